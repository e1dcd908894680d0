"""From a table to the hyperparameters that a fitted `Auto` holds."""

import dataclasses
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Bool, Float

from jboost._inputs.table import Table
from jboost._numerics import loops, padding
from jboost._numerics.batches import each_table
from jboost._physics.observer import Observer
from jboost._physics.projection import Panels
from jboost._support.arrays import Rows, Scalar
from jboost._support.compiling import compiled, concrete
from jboost._support.errors import warn
from jboost.methods._auto import _artefacts, _method, _nodes, _noise
from jboost.methods._auto._likelihood import Fit
from jboost.methods._auto._method import Auto
from jboost.methods._auto._nodes import Nodes
from jboost.methods._auto._noise import TINY
from jboost.methods._auto._search import Problem, search

# The likelihood's best power sits low in a posterior that is skewed upwards.
_LOG_POWER_SHIFT = 1.5
# σ allows for this much more ln(power): the first figure where a degree of freedom has the first
# signal-to-noise ratio or more, and the second where it has the second or less.
_MARGINS, _CLEAR_SIGNAL, _FAINT_SIGNAL = (3.0, 8.5), 300.0, 50.0


class Stated(NamedTuple):
    """What the user says of the errors. Each flag says whether what follows it was given."""

    has_accuracy: Bool[Array, ""]
    r_err: Scalar
    a_err: Scalar
    has_sigma: Bool[Array, ""]


def fit(method: Auto, table: Table, observer: Observer) -> Auto:
    """Fit each table of a batch by itself. Gradients treat the choices as fixed."""
    # Only the base matters here, so other values of lmax and beta need not compile again.
    space = _method.own_space(observer)
    base = dataclasses.replace(observer, lmax=0, panels=Panels(1), quantity=space)
    has_accuracy = np.bool_(method.r_err is not None or method.a_err is not None)
    has_sigma = np.bool_(table.sigma is not None)
    stated = has_accuracy, method.r_err or 0.0, method.a_err or 0.0, has_sigma
    # The same program serves a table without σ, which then stands in for its own.
    columns = (table.t_ant, table.t_ant if table.sigma is None else table.sigma)
    fields = each_table(_fit_padded, columns, (table.nu, base, stated), table.t_ant.ndim - 1)
    flags = concrete(fields.pop("understated"))
    if flags is not None and flags.any():
        whose = f"{flags.sum()} of the {flags.size} tables' " if flags.ndim else "the table's "
        warn(
            f"{whose}sigma is far smaller than the scatter or the artefacts in its values, so Auto "
            "used the errors that it found: check the unit of sigma, or leave it out"
        )
    return method._with(space=space, **fields)


def _fit_padded(columns: tuple[Rows, Rows], shared: tuple[Any, ...]) -> dict[str, Array]:
    grid, observer, stated = shared
    size = _method.padded_rows(len(grid))
    nu, t_ant, sigma = (padding.padded(column, size, grid) for column in (grid, *columns))
    # Apart, so that the fit itself is compiled once for every quantity and reference.
    linear = _linear(nu, t_ant, observer, small=True)
    # On an everyday table, a fit takes less time than compiling it well would.
    fields = _fit_in_turn(nu, t_ant, sigma, *linear, Stated(*stated), small=size <= 1024)
    return _method.with_rows(fields, len(grid))


@compiled
def _linear(nu: Rows, t_ant: Rows, observer: Observer) -> tuple[Rows, Rows]:
    """The table in the observer's own space, and the Jacobian of that."""
    nu, t_ant, observer = lax.stop_gradient((nu, t_ant, observer))
    space = _method.own_space(observer)
    return jax.jvp(lambda t: _method.into(space, t, nu, observer), (t_ant,), (jnp.ones_like(nu),))


@partial(compiled, loops=True)
def _fit_in_turn(*arguments: Array | Stated) -> dict[str, Array]:
    # Under `vmap` each table still takes only the steps that it needs, and LAPACK gets no batch.
    return sequential_vmap(_fit_one)(*lax.stop_gradient(arguments))


def _fit_one(
    grid: Rows, t_ant: Rows, sigma: Rows, linear: Rows, jacobian: Rows, stated: Stated
) -> dict[str, Array]:
    """Set the flat rows apart, and fit the others."""
    mask, columns = padding.mask(grid), jnp.stack([grid, t_ant, sigma, linear, jacobian])
    flat = _nodes.flat_shares(grid, t_ant, linear)
    columns = loops.varying(columns[:, _nodes.fitted_rows(flat, mask)], stated)
    fields = _fit_rows(columns, loops.varying(stated, columns))
    spread = _method.map_rows(lambda values: values[_nodes.nearest_fitted(flat)], fields)
    return spread | {"nu": grid, "_flat": flat}


def _fit_rows(columns: Float[Array, "5 rows"], stated: Stated) -> dict[str, Array]:
    nu, t_ant, sigma, linear, jacobian = columns
    problem, scales = _problem(nu, t_ant, sigma, linear, jacobian, stated)
    found, nodes = search(problem), problem.nodes
    k, best = found.best.transform, found.best.fit
    variance, scale, jacobian = best.noise.variance(), scales[k], problem.jacobians[k]
    smooth = ~found.white * _artefacts.smooth_error(best, problem.bins)
    # A stated accuracy is a bound, so it stands for 2σ.
    bias = jnp.sqrt(smooth**2 + (found.hidden * jacobian) ** 2 + (problem.accuracy[k] / 2) ** 2)
    # On a few exact rows any feature looks like a corner, and σ holds what they cannot resolve.
    corners = _noise.corners(jnp.log(nu), problem.windows, best.y, variance)
    rough = found.outliers | (corners & problem.has_outliers(found.best.given))
    decay = jnp.exp(jnp.log(best.decay).mean(where=nodes.mask))
    overruled = (found.best.given == 0) | (~stated.has_accuracy & found.artefacts.any())
    return {
        "logarithmic": k.astype(float),
        "scale": scale,
        "noise": scale * jnp.sqrt(variance),
        "log_power": best.log_power[nodes.rows] + _LOG_POWER_SHIFT,
        "decay": decay,
        "start": best.start,
        "margin": _margin(jnp.where(k == 1, 1 / scale, best.y), best, nodes),
        "rough": rough.astype(float),
        "artefacts": scale * found.artefacts * jacobian,
        "bias": scale * bias,
        "doubt": found.doubt,
        "white": found.white.astype(float),
        "_local_decay": best.decay / decay,
        "_positive": jnp.all(t_ant > 0).astype(float),
        "understated": stated.has_sigma & overruled,
    }


def _problem(
    nu: Rows, t_ant: Rows, sigma: Rows, linear: Rows, jacobian: Rows, stated: Stated
) -> tuple[Problem, Float[Array, "2"]]:
    """The table under both transforms, and the scale of each."""
    log_nu, nodes, positive = jnp.log(nu), Nodes.of(nu), jnp.where(t_ant > 0, t_ant, 1)
    unit, ys = jnp.where(t_ant.any(), abs(t_ant).max(), 1), jnp.stack([linear, jnp.log(positive)])
    scales = jnp.where(ys.any(1), abs(ys).max(1), 1)
    ys, jacobians = ys / scales[:, None], jnp.stack([jacobian, 1 / positive]) / scales[:, None]
    # In the far Wien tail a zero's Jacobian is e^700, whose square would overflow.
    jacobians = jnp.clip(jacobians * unit, TINY, 1 / TINY)
    outline = _noise.envelope(log_nu, _noise.despiked(abs(t_ant) / unit * jacobians[0], log_nu))
    possible, windows = jnp.stack([True, jnp.all(t_ant > 0)]), _noise.Differences.on(log_nu)
    return Problem(
        nodes,
        _artefacts.Bins.of(nodes),
        windows,
        ys,
        jacobians,
        jnp.stack([outline, jnp.ones_like(outline) / scales[1]]),
        jnp.where(possible, jnp.log(jacobians).sum(1, where=nodes.mask), -jnp.inf),
        lax.map(lambda one: _noise.estimate(log_nu, windows, t_ant / unit, *one), (ys, jacobians)),
        jacobians * stated.has_sigma * sigma / unit,
        jacobians * (stated.r_err * abs(t_ant) + stated.a_err) / unit,
        stated.has_sigma,
        stated.has_accuracy,
    ), scales


def _margin(signal: Rows, best: Fit, nodes: Nodes) -> Scalar:
    """How much more power σ allows for. A faint signal leaves more room for the unseen."""
    freedom = jnp.trapezoid(best.cutoff, nodes.x) / jnp.pi
    signal_to_noise = jnp.sqrt((signal**2 / best.noise.variance()).sum(where=nodes.mask) / freedom)
    faintness = jnp.log(_CLEAR_SIGNAL / signal_to_noise) / math.log(_CLEAR_SIGNAL / _FAINT_SIGNAL)
    least, most = _MARGINS
    return least + (most - least) * jnp.clip(faintness, 0, 1)
