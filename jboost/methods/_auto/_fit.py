"""From a table to the hyperparameters that a fitted `Auto` holds."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Bool, Float

from jboost._inputs.table import Table
from jboost._numerics import loops, padding, spline
from jboost._numerics.batches import each_table
from jboost._physics.observer import Observer
from jboost._physics.panels import Panels
from jboost._support.compiling import compiled, concrete
from jboost._support.errors import warn
from jboost.methods._auto import _artefacts, _method, _nodes, _noise
from jboost.methods._auto._artefacts import Bins, Scales, Sweep, either
from jboost.methods._auto._likelihood import Fit, Noise, maximise
from jboost.methods._auto._method import Auto
from jboost.methods._auto._nodes import Nodes
from jboost.methods._auto._noise import TINY, Differences

_LOG_POWER_SHIFT = 1.5
_MARGINS, _CLEAR_SIGNAL, _FAINT_SIGNAL = (3.0, 8.5), 300.0, 50.0
_NOISE_EXCEEDS, _ARTEFACTS_EXCEED, _PLAIN_SHARE = 3.0, 10.0, 1 / 8
_COLD_CUTOFF, _COLD_DECAY = 1.5, 0.5
_COLD_STEPS, _COLD_ROWS, _STEPS_PER_DOUBLING, _WARM_STEPS, _LEVEL_STEPS = 36, 256, 4, 14, 8
_DECAY, _VETO = 0.3, 15.0
_DECAY_WITH_ARTEFACTS = 0.2
_SHORT = 64
_LARGE_ERROR = 0.015
# Each cold start has a transform, a noise that is estimated or given, and λ times the step. The last
# job is the warm start.
_TRANSFORM, _GIVEN, _DECAY_A_ROW = np.transpose([*itertools.product((0, 1), (0, 1), (0, 1, 2))])
_WARM = len(_TRANSFORM)


class Stated(NamedTuple):
    """What the user says of the errors. Each flag says whether what follows it was given."""

    has_accuracy: Array
    r_err: Array
    a_err: Array
    has_sigma: Array


def fit(method: Auto, table: Table, observer: Observer) -> Auto:
    """Fit each table of a batch by itself. Gradients treat the choices as fixed."""
    # Only the base matters here, so other values of lmax and beta need not compile again.
    space = _method.own_space(observer)
    base = dataclasses.replace(observer, lmax=0, panels=Panels(1), quantity=space)
    has_accuracy = np.bool_(method.r_err is not None or method.a_err is not None)
    stated = (
        has_accuracy,
        method.r_err or 0.0,
        method.a_err or 0.0,
        np.bool_(table.sigma is not None),
    )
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
    return dataclasses.replace(method, space=space, **fields)


def _fit_padded(columns: tuple[Array, Array], shared: tuple[Any, ...]) -> dict[str, Array]:
    grid, observer, stated = shared
    size = _method.padded_rows(len(grid))
    nu, t_ant, sigma = (padding.padded(column, size, grid) for column in (grid, *columns))
    # Apart, so that the fit itself is compiled once for every quantity and reference.
    linear = _linear(nu, t_ant, observer, small=True)
    fields = _fit_compiled(nu, t_ant, sigma, *linear, Stated(*stated), small=size <= 1024)
    return _method.with_rows(fields, len(grid))


@compiled
def _linear(nu: Array, t_ant: Array, observer: Observer) -> tuple[Array, Array]:
    """The table in the observer's own space, and the Jacobian of that."""
    nu, t_ant, observer = lax.stop_gradient((nu, t_ant, observer))
    space = _method.own_space(observer)
    return jax.jvp(lambda t: _method.into(space, t, nu, observer), (t_ant,), (jnp.ones_like(nu),))


def _in_turn(*arguments: Array | Stated) -> dict[str, Array]:
    # Under `vmap` each table still takes only the steps that it needs, and LAPACK gets no batch.
    found: dict[str, Array] = sequential_vmap(_fit_one)(*lax.stop_gradient(arguments))
    return found


_fit_compiled = compiled(_in_turn, loops=True)


class Transforms(NamedTuple):
    """The table in the observer's own space and as a logarithm, each scaled to at most 1.

    Attributes:
        jacobians: those of `ys` by the table over its largest value.
        sizes: what a relative error of 1 in the table's envelope does to `ys`.
        log_jacobians: their sums, which make marginal likelihoods comparable; −∞ if there is none.
    """

    ys: Float[Array, "2 rows"]
    jacobians: Float[Array, "2 rows"]
    sizes: Float[Array, "2 rows"]
    scales: Float[Array, "2"]
    log_jacobians: Float[Array, "2"]


def _transforms(
    log_nu: Array, t_ant: Array, unit: Array, linear: Array, jacobian: Array
) -> Transforms:
    positive = jnp.where(t_ant > 0, t_ant, 1)
    ys = jnp.stack([linear, jnp.log(positive)])
    scales = abs(ys).max(1)
    scales = jnp.where(scales > 0, scales, 1)
    # In the far Wien tail a zero's Jacobian is e^700, whose square would overflow.
    jacobians = jnp.clip(
        jnp.stack([jacobian, 1 / positive]) / scales[:, None] * unit, TINY, 1 / TINY
    )
    outline = _noise.envelope(log_nu, _noise.despiked(abs(t_ant) / unit * jacobians[0], log_nu))
    sizes = jnp.stack([outline, jnp.ones_like(outline) / scales[1]])
    sums = jnp.log(jacobians).sum(1, where=padding.mask(log_nu))
    sums = jnp.where(jnp.stack([True, jnp.all(t_ant > 0)]), sums, -jnp.inf)
    return Transforms(ys / scales[:, None], jacobians, sizes, scales, sums)


def _fit_one(
    grid: Array, t_ant: Array, sigma: Array, linear: Array, jacobian: Array, stated: Stated
) -> dict[str, Array]:
    """Set the flat rows apart, and fit the others."""
    columns = loops.varying(
        jnp.stack([grid, t_ant, sigma, linear, jacobian]), (grid, t_ant, sigma, linear)
    )
    grid, t_ant, _, linear, _ = columns
    # A constant T_ant is flat only where the observer's own quantity is constant too.
    drifts = (jnp.diff(t_ant) == 0) & (
        abs(jnp.diff(linear)) > 1e-3 * abs(linear[1:] * jnp.diff(jnp.log(grid)))
    )
    flat = _nodes.flat_shares(t_ant, padding.mask(grid), ~drifts.any() | (t_ant == 0))
    by_row, fields = _fit_rows(*columns[:, _nodes.fitted_rows(flat, padding.mask(grid))], stated)
    spread = jnp.stack(list(by_row.values()))[:, _nodes.nearest_fitted(flat)]
    return dict(zip(by_row, spread, strict=True)) | fields | {"nu": grid, "_flat": flat}


class Search(NamedTuple):
    """The best fit so far, with its transform and its job; and the best of each kind of noise."""

    job: Array
    fit: Fit
    transform: Array
    given: Array
    score: Array
    scores: Float[Array, "2"]
    cutoffs: Float[Array, "2 nodes"]
    noises: Float[Array, "2 rows"]


def _fit_rows(
    nu: Array, t_ant: Array, sigma: Array, linear: Array, jacobian: Array, stated: Stated
) -> tuple[dict[str, Array], dict[str, Array]]:
    log_nu, nodes = jnp.log(nu), Nodes.of(nu)
    unit = jnp.where(jnp.any(t_ant != 0), abs(t_ant).max(), 1)
    forms = _transforms(log_nu, t_ant, unit, linear, jacobian)
    bins, windows = Bins.of(nodes), Differences.on(log_nu)
    accuracy = forms.jacobians * (stated.r_err * abs(t_ant) + stated.a_err) / unit
    claimed = stated.has_sigma * forms.jacobians * sigma / unit

    with jax.named_scope("S_noise"):
        estimated = lax.map(
            lambda one: _noise.estimate(log_nu, windows, t_ant / unit, *one), forms[:2]
        )
    too_noisy = _plainly(estimated.variance() > (_NOISE_EXCEEDS * claimed) ** 2, nodes.mask).all()
    short = nodes.mask.sum() <= _SHORT
    told = stated.has_sigma | stated.has_accuracy
    exact = stated.has_accuracy & (stated.r_err == 0) & (stated.a_err == 0)
    cold_steps = _COLD_STEPS + (
        _STEPS_PER_DOUBLING * jnp.log2(jnp.maximum(nodes.mask.sum() / _COLD_ROWS, 1)).astype(int)
    ).astype(int)
    nothing = jnp.zeros_like(nu)

    def cold(job: Array, noises: Noise, outliers: Array) -> Fit:
        """A spline that nearly interpolates. From there the likelihood smooths away only noise."""
        k, given, decay = (jnp.asarray(x)[job] for x in (_TRANSFORM, _GIVEN, _DECAY_A_ROW))
        noise = jax.tree.map(lambda x: x[k], noises).plus(outliers[k] * (1 - given * short))
        own = jnp.diff(nodes.x[nodes.rows], prepend=0.0, append=1.0)
        own = jnp.maximum(own[1:], own[:-1])
        decay = jnp.maximum(decay * 1 / jnp.maximum(nodes.step, 0.7 * own), 1)
        squares = (_COLD_CUTOFF / nodes.step) ** 2 + decay**2
        variance = jnp.where(given & stated.has_sigma & ~too_noisy, noise.floor, noise.variance())
        log_power = jnp.log(variance * nodes.step) + spline.ORDER * jnp.log(squares)
        noise = noise._replace(shape=noise.shape * (1 - given), level=noise.level * (1 - given))
        start = jnp.stack([0, _COLD_DECAY / nodes.step[0]])
        return Fit(
            forms.ys[k],
            noise,
            nodes.interpolate(log_power),
            decay,
            start,
            nothing,
            nothing,
            jnp.ones_like(nodes.x),
            jnp.full((), -np.inf, float),
        )

    def warm(fit: Fit, share: Array) -> Fit:
        """A prior with more decay and the same cut-off frequencies."""
        typical = jnp.exp(jnp.trapezoid(jnp.log(fit.cutoff), nodes.x))
        most = 12 / spline.block_lengths(nodes.x).max()
        decay = jnp.where(
            0.0 > 0, share * fit.cutoff[nodes.rows], jnp.minimum(share * typical, most)
        )
        old, new = (
            jnp.repeat(nodes.block_decay(d), spline.BLOCK) ** 2 + fit.cutoff**2
            for d in (fit.decay, decay)
        )
        return fit._replace(
            log_power=fit.log_power + spline.ORDER * jnp.log(new / old), decay=decay
        )

    def turn(before: tuple, last: Array) -> tuple:
        search, error, doubt, was_white, _, unseen = before
        again = error.any()
        k, first = search.transform, search.fit.noise
        own = first.shape * jnp.exp(first.level) * (forms.jacobians / forms.jacobians[k]) ** 2
        noises = estimated.plus(claimed).plus(accuracy)
        held = noises.floor + own + (error * forms.jacobians) ** 2
        noises = either(again, Noise(0 * held, 0 * held, held), noises)
        assumed = jnp.where(stated.has_sigma & ~too_noisy, noises.floor, noises.variance())
        with jax.named_scope("S_outl"):
            outliers = jax.vmap(_noise.outlier_errors, (None, 0, 0))(windows, forms.ys, assumed)
        kinds = jnp.stack([too_noisy | ~stated.has_sigma, short | stated.has_sigma & ~too_noisy])
        kinds = jnp.where(again, jnp.arange(2) == search.given, kinds)
        wanted = (
            kinds[_GIVEN]
            & (short | (_DECAY_A_ROW == 0))
            & jnp.isfinite(forms.log_jacobians[_TRANSFORM])
        )
        wanted = jnp.append(wanted & (again | ~last), last)
        jobs = np.arange(_WARM + 1)

        def next_job(job: Array) -> Array:
            return jnp.where(wanted & (jobs > job), jobs, _WARM + 1).min()

        def searching(state):
            return state[0].job <= _WARM

        def unfinished(state):
            return searching(state) | (~last & ~exact & state[1].unfinished(bins))

        def advance(state):
            search, sweep, fit, scales = state

            @jax.named_scope("S_propose")
            def propose():
                is_warm = search.job == _WARM
                share = jnp.where(again, _DECAY_WITH_ARTEFACTS, _DECAY)
                start = lax.cond(
                    is_warm,
                    lambda: warm(search.fit, share),
                    lambda: cold(search.job, noises, outliers),
                )
                return start, jnp.where(is_warm, _WARM_STEPS, cold_steps).astype(int), scales

            @jax.named_scope("S_raised")
            def raised():
                first = search.fit
                scales = Scales.of(first, bins, forms.sizes[search.transform], stated.has_accuracy)
                floor = scales.variance + scales.added_error(bins, sweep.next_heights()) ** 2
                start = either(sweep.started(), fit, first)._replace(
                    noise=Noise(nothing, nothing, floor)
                )
                return start, sweep.started() * _LEVEL_STEPS, scales

            start, steps, scales = lax.cond(searching(state), propose, raised)
            with jax.named_scope("S_max"):
                fit = maximise(start, nodes, steps)

            @jax.named_scope("S_compared")
            def compared():
                is_warm = search.job == _WARM
                k = jnp.where(is_warm, search.transform, jnp.asarray(_TRANSFORM)[search.job])
                given = jnp.where(is_warm, search.given, jnp.asarray(_GIVEN)[search.job])
                missed = ((fit.residual / forms.jacobians[k]) ** 2).mean(where=nodes.mask)
                cost = 6.0 * jnp.log1p(missed / _LARGE_ERROR**2) + jnp.where(told, 20.0, 8.0)
                score = fit.log_likelihood + forms.log_jacobians[k] - (1 - given) * ~again * cost
                better = score + jnp.where(short, 0.0, _VETO) * is_warm >= search.score
                own = (jnp.arange(2) == given) & (score > search.scores)
                found = search._replace(fit=fit, transform=k, given=given, score=score)
                return either(better, found, search)._replace(
                    job=next_job(search.job),
                    scores=jnp.where(own, score, search.scores),
                    cutoffs=jnp.where(own[:, None], fit.cutoff, search.cutoffs),
                    noises=jnp.where(
                        own[:, None],
                        jnp.sqrt(fit.noise.variance()) / forms.jacobians[k],
                        search.noises,
                    ),
                ), sweep

            def judged():
                with jax.named_scope("S_judged"):
                    return search, _artefacts.judged(sweep, fit, nodes, bins, scales)

            return *lax.cond(searching(state), compared, judged), fit, scales

        search = search._replace(
            job=next_job(-1),
            score=jnp.where(again, -jnp.inf, search.score),
            scores=jnp.where(again, -jnp.inf, search.scores),
        )
        scales = Scales(nothing + 1, nothing + 1, nothing + 1, stated.has_accuracy)
        search, sweep, _, scales = loops.while_loop(
            unfinished, advance, (search, Sweep.before_start(), search.fit, scales)
        )
        with jax.named_scope("S_verdict"):
            k = search.transform
            white = jnp.where(
                last, was_white & ~again, _artefacts.look_white(search.fit, nodes.mask)
            )
            seen, unsure = _artefacts.verdict(sweep, bins, scales, white)
            counts = (
                ~stated.has_sigma
                | (search.given == 0)
                | stated.has_accuracy
                | _plainly(seen > _ARTEFACTS_EXCEED * claimed[k], nodes.mask)
            )
            hidden = (search.given == 0) * _artefacts.hidden_error(sweep, bins, scales)
            error, doubt, unseen = either(
                last,
                (error, doubt, unseen),
                (counts * seen / forms.jacobians[k], counts * unsure, hidden / forms.jacobians[k]),
            )
        return (
            search,
            error,
            doubt,
            white,
            outliers[k] * (1 - search.given * short) > 0,
            unseen,
        ), (sweep, scales)

    zero, none = jnp.zeros((), int), jnp.full(2, -jnp.inf, float)
    blank = Fit(
        nothing,
        Noise(nothing, nothing, nothing),
        nodes.x,
        nothing,
        none,
        nothing,
        nothing,
        nodes.x,
        none[0],
    )
    start = Search(
        zero, blank, zero, zero, none[0], none, jnp.stack([nodes.x] * 2), jnp.stack([nothing] * 2)
    )
    (search, error, doubt, white, outliers, unseen), sweeps = loops.scan(
        turn, (start, nothing, nothing, zero > 0, nothing > 0, nothing), jnp.array([False, True])
    )

    k, best = search.transform, search.fit
    variance, scale = best.noise.variance(), forms.scales[k]
    # A stated accuracy is a bound, so it stands for 2σ.
    bias = jnp.hypot(~white * _artefacts.smooth_error(best, bins), accuracy[k] / 2)
    bias = jnp.hypot(bias, unseen * forms.jacobians[k])
    lead = search.scores[0] - search.scores[1]
    torn = ~told & (lead < 8.0) & (lead > -16.0) & (search.noises[0].mean(where=nodes.mask) > 1e-4)
    bias = jnp.hypot(bias, torn * search.given * search.noises[0] * forms.jacobians[k])
    finer = 2 * spline.ORDER * jnp.log(search.cutoffs[1] / search.cutoffs[0])[nodes.rows]
    doubt = jnp.where(torn, jnp.where(search.given, -TINY, jnp.maximum(finer, TINY)), doubt)
    rough = outliers | _noise.corners(log_nu, windows, best.y, variance)
    decay = jnp.exp(jnp.log(best.decay).mean(where=nodes.mask))
    by_row = {
        "noise": scale * jnp.sqrt(variance),
        "log_power": best.log_power[nodes.rows] + _LOG_POWER_SHIFT,
        "_local_decay": best.decay / decay,
        "rough": rough.astype(float),
        "artefacts": scale * error * forms.jacobians[k],
        "bias": scale * bias,
        "doubt": doubt,
    }
    return by_row, {
        "logarithmic": k.astype(float),
        "_positive": jnp.isfinite(forms.log_jacobians[1]).astype(float),
        "scale": scale,
        "decay": decay,
        "start": best.start,
        "margin": _margin(jnp.where(k == 1, 1 / scale, best.y), best, nodes),
        "white": white.astype(float),
        "understated": stated.has_sigma
        & ((search.given == 0) | ~stated.has_accuracy & error.any()),
    }


def _plainly(exceeds: Array, mask: Array) -> Array:
    return exceeds.mean(-1, where=mask) > _PLAIN_SHARE


def _margin(signal: Array, best: Fit, nodes: Nodes) -> Array:
    """How much more power σ allows for. A faint signal leaves more room for the unseen."""
    freedom = jnp.trapezoid(best.cutoff, nodes.x) / jnp.pi
    signal_to_noise = jnp.sqrt((signal**2 / best.noise.variance()).sum(where=nodes.mask) / freedom)
    faintness = jnp.log(_CLEAR_SIGNAL / signal_to_noise) / math.log(_CLEAR_SIGNAL / _FAINT_SIGNAL)
    least, most = _MARGINS
    return least + (most - least) * jnp.clip(faintness, 0, 1)
