"""From a table to the numbers that a fitted `Auto` holds."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jboost._inputs.table import Table
from jboost._numerics import loops, padding
from jboost._numerics.each import each_table
from jboost._physics.observer import Observer
from jboost._physics.panels import Panels
from jboost._support.compiling import jit_by_size
from jboost.methods._auto import _artefacts, _differences, _noise, _residuals, _spaces
from jboost.methods._auto._artefacts import Artefacts
from jboost.methods._auto._evidence import Fit
from jboost.methods._auto._fitted import Fitted
from jboost.methods._auto._nodes import Nodes, nodes_of
from jboost.methods._auto._noise import Noise
from jboost.methods._auto._search import Found, Stage, either, search, unsearched
from jboost.methods._auto._versions import Versions, versions_of

# The evidence's best power sits low in a posterior that is skewed upwards.
_LOG_POWER_SHIFT = 1.5
# σ allows for this much more ln(power): the first figure where a degree of freedom has the first
# signal-to-noise ratio or more, and the second where it has the second or less.
_MARGINS, _CLEAR_SIGNAL, _FAINT_SIGNAL = (3.0, 8.5), 300.0, 50.0
# A table's own σ is plainly too small where its differences are this many times larger, or its
# artefacts the second figure, on this share of the rows.
_NOISE_EXCEEDS, _ARTEFACTS_EXCEED, _PLAIN_SHARE = 3.0, 10.0, 1 / 8
# Up to this many rows, a fit takes less time than compiling it well would.
_SMALL = 1024


class Stated(NamedTuple):
    """What the user says of the errors. Each flag says whether what follows it was given."""

    has_accuracy: bool
    r_err: float
    a_err: float
    has_sigma: bool


class _Outcome(NamedTuple):
    """The artefacts' error is a share of the table's largest value, to serve both versions."""

    found: Found
    artefacts: Artefacts
    wild: Array


def fit(
    table: Table, observer: Observer, r_err: float | None = None, a_err: float | None = None
) -> tuple[Fitted, Array]:
    """Fit each table of a batch by itself. Gradients treat the choices as fixed.

    Also gives, for each, whether its `sigma` was set aside as too small.
    """
    # Only the base matters here, so other values of lmax and beta need not compile again.
    quantity = _spaces.own_space(observer)
    base = dataclasses.replace(observer, lmax=0, panels=Panels(1), quantity=quantity)
    has_accuracy = r_err is not None or a_err is not None
    stated = Stated(has_accuracy, r_err or 0.0, a_err or 0.0, table.sigma is not None)
    # The same program serves a table without σ, which then stands in for its own.
    columns = (table.t_ant, table.t_ant if table.sigma is None else table.sigma)
    found: tuple[Fitted, Array] = each_table(
        _fit_padded, columns, (table.nu, base, stated), table.t_ant.ndim - 1
    )
    return found


def _fit_padded(
    columns: tuple[Array, Array], shared: tuple[Array, Observer, Stated]
) -> tuple[Fitted, Array]:
    grid, observer, stated = shared
    size = padding.size_for(len(grid))
    nu, t_ant, sigma = (padding.padded(column, size, grid) for column in (grid, *columns))
    # Apart, so that the fit itself is compiled once for every quantity and reference.
    versions = versions_of(nu, t_ant, observer, small=True)
    fitted, understated = _fit_compiled(nu, t_ant, sigma, versions, stated, small=size <= _SMALL)
    return fitted.with_rows(len(grid)), understated


@functools.partial(jit_by_size, loops=True)
def _fit_compiled(*arguments: Array | Versions | Stated) -> tuple[Fitted, Array]:
    # Under `vmap` each table still takes only the steps that it needs, and LAPACK gets no batch.
    found: tuple[Fitted, Array] = sequential_vmap(_fit_one)(*lax.stop_gradient(arguments))
    return found


def _fit_one(
    nu: Array, t_ant: Array, sigma: Array, versions: Versions, stated: Stated
) -> tuple[Fitted, Array]:
    """The noise, then the search, then what is kept of it."""
    nu, t_ant, sigma = loops.varying((nu, t_ant, sigma), (nu, t_ant, sigma, versions))
    log_nu, nodes, unit = jnp.log(nu), nodes_of(nu), versions.unit
    accuracy = versions.gains * (stated.r_err * abs(t_ant) + stated.a_err) / unit
    claimed = versions.gains * sigma / unit

    noises = lax.map(lambda one: _noise.estimate(log_nu, t_ant / unit, *one), versions[:2])
    too_noisy = _plainly(noises.variance() > (_NOISE_EXCEEDS * claimed) ** 2, nodes.real).all()
    noises = either(stated.has_sigma, _with_sigma(noises, claimed, too_noisy), noises)
    outcome = _search_twice(nodes, versions, noises.plus(accuracy), claimed, stated, too_noisy)
    overruled = too_noisy | (~stated.has_accuracy & outcome.artefacts.error.any())
    return _kept(nu, nodes, versions, outcome, accuracy), stated.has_sigma & overruled


def _kept(
    nu: Array, nodes: Nodes, versions: Versions, outcome: _Outcome, accuracy: Array
) -> Fitted:
    version, best, artefacts = outcome.found.version, outcome.found.fit, outcome.artefacts
    variance, scale = best.noise.variance(), versions.scales[version]
    # A stated accuracy is a bound, so it stands for 2σ.
    bias = jnp.hypot(~artefacts.white * _residuals.bias(best, nodes), accuracy[version] / 2)
    rough = outcome.wild | _differences.corners(jnp.log(nu), best.y, variance)
    return Fitted(
        nu=nu,
        logarithmic=version.astype(float),
        scale=scale,
        noise=scale * jnp.sqrt(variance),
        log_power=best.prior.log_power[nodes.rows] + _LOG_POWER_SHIFT,
        decay=best.prior.decay,
        start=best.prior.start,
        margin=_margin(jnp.where(version == 1, 1 / scale, best.y), best, nodes),
        rough=rough.astype(float),
        artefacts=scale * artefacts.error * versions.gains[version],
        bias=scale * bias,
        doubt=artefacts.doubt,
        white=artefacts.white.astype(float),
    )


def _with_sigma(noises: Noise, claimed: Array, too_small: Array) -> Noise:
    """The table's own σ in place of the estimate, or beside it if it is too small."""
    alone = Noise(claimed**2, jnp.zeros_like(claimed), noises.floor)
    return either(too_small, noises.plus(claimed), alone)


def _plainly(exceeds: Array, real: Array) -> Array:
    return exceeds.mean(-1, where=real) > _PLAIN_SHARE


def _search_twice(
    nodes: Nodes,
    versions: Versions,
    noises: Noise,
    claimed: Array,
    stated: Stated,
    too_noisy: Array,
) -> _Outcome:
    """Fit with white noise, look for artefacts, and if there are any fit again with them."""
    free_noise = ~stated.has_sigma | too_noisy
    exact = stated.has_accuracy & (stated.r_err == 0) & (stated.a_err == 0)
    nothing = jnp.zeros_like(versions.ys[0])

    def artefacts_of(found: Found, white: Array) -> Artefacts:
        size, gain = versions.sizes[found.version], versions.gains[found.version]
        seen = _artefacts.find(found.fit, nodes, size, jnp.asarray(stated.has_accuracy), white)
        plain = _plainly(seen.error > _ARTEFACTS_EXCEED * claimed[found.version], nodes.real)
        counts = free_noise | stated.has_accuracy | plain
        return Artefacts(counts * seen.error / gain, counts * seen.doubt, seen.white)

    # A loop, so that `search` is compiled once.
    def turn(before: _Outcome, last: Array) -> tuple[_Outcome, None]:
        again = before.artefacts.error.any()
        assumed, wild = jax.vmap(_noise.discounting_wild_rows, (0, None, 0))(
            either(again, _with_artefacts(noises, versions, before), noises),
            nodes.x[nodes.rows],
            versions.ys,
        )
        stage = Stage(afresh=again | ~last, last=last, free_noise=free_noise & ~again)
        found = search(nodes, versions.ys, assumed, versions.bonuses, before.found, stage)
        white = _residuals.look_white(found.fit, nodes.real)
        white = jnp.where(last, before.artefacts.white & ~again, white)
        unchanged = loops.varying(before.artefacts._replace(white=white), found)
        artefacts = lax.cond(last | exact, lambda *_: unchanged, artefacts_of, found, white)
        return _Outcome(found, artefacts, wild[found.version]), None

    none = Artefacts(nothing, nothing, jnp.zeros((), bool))
    start = _Outcome(unsearched(nodes, versions.ys, noises), none, nothing > 0)
    return loops.scan(turn, start, jnp.array([False, True]))[0]


def _with_artefacts(noises: Noise, versions: Versions, first: _Outcome) -> Noise:
    """The first fit's noise, held fixed. Were it free, it would sink beside the artefacts."""
    version = first.found.version
    own = jax.tree.map(lambda x: x[version], noises)._replace(level=first.found.fit.noise.level)
    shape = own.shape * jnp.exp(own.level) * (versions.gains / versions.gains[version]) ** 2
    held = Noise(shape, jnp.zeros_like(shape), noises.floor)
    return held.plus(first.artefacts.error * versions.gains)


def _margin(signal: Array, best: Fit, nodes: Nodes) -> Array:
    """How much more power σ allows for. A faint signal leaves more room for the unseen."""
    freedom = jnp.trapezoid(best.cutoff, nodes.x) / jnp.pi
    signal_to_noise = jnp.sqrt((signal**2 / best.noise.variance()).sum(where=nodes.real) / freedom)
    faintness = jnp.log(_CLEAR_SIGNAL / signal_to_noise) / math.log(_CLEAR_SIGNAL / _FAINT_SIGNAL)
    least, most = _MARGINS
    return least + (most - least) * jnp.clip(faintness, 0, 1)
