"""Search for the hyperparameters: which transform, which noise, which decay, and any artefacts.

The first turn fits each cold start, keeps the best, and sweeps the noise from it. The second fits
the cold starts again if that found artefacts, and then tries the best with more decay. All of these
fits run in one loop, so that the likelihood is compiled once.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jboost._numerics import loops, spline
from jboost._support.arrays import Rows
from jboost.methods._auto import _artefacts, _noise
from jboost.methods._auto._artefacts import Bins, Scales, Sweep, either
from jboost.methods._auto._likelihood import Fit, Noise, maximise
from jboost.methods._auto._nodes import Nodes
from jboost.methods._auto._noise import Differences

# Up to this many rows, the differences of a table may hold more signal than noise.
_SHORT = 64
# Each cold start has a transform, a noise that is estimated or given, and a λ times the step. Only
# a short table tries a λ above zero, which is what lets the spline turn within a few rows.
_STARTS = np.array([*itertools.product((0, 1), (0, 1), (0, 1, 2))])
_WARM = len(_STARTS)
# A cold start resolves this many radians a row, which is about half of what the rows can hold.
_COLD_CUTOFF = 1.5
# λ follows this share of a step that is wider than the rest, or the spline would sag across it.
_WIDE_STEP = 0.7
# The most steps from a cold start, from a finished fit, and from the sweep's level below.
_COLD_STEPS, _WARM_STEPS, _LEVEL_STEPS = 48, 14, 8
# λ over the typical cut-off frequency. Some decay keeps the ends from swinging. The likelihood
# would take more, which costs accuracy in the high derivatives, so it only has a veto, at this
# loss.
_DECAY, _VETO = 0.3, 15.0
# The prior of the noise. It must earn this much in ln(likelihood) over an exact reading, or the
# second figure over an error that the user stated; and few tables are wrong by this share of their
# peak.
_ODDS, _ODDS_IF_STATED, _LARGE_ERROR = 8.0, 20.0, 0.015
# A table's own σ is plainly too small where its differences are this many times larger, or its
# artefacts the square of that, on this share of the rows.
_EXCEEDS, _PLAIN_SHARE = 3.0, 1 / 8


class Problem(NamedTuple):
    """A table in the observer's own space and as a logarithm, each scaled to at most 1.

    Attributes:
        jacobians: those of `ys` by the table over its largest value.
        sizes: what a relative error of 1 in the table's envelope does to `ys`.
        log_jacobians: their sums, which make likelihoods comparable; −∞ if there is no logarithm.
        estimated: the noise that its differences show.
        sigma, accuracy: the errors that the user stated, or zeros.
    """

    nodes: Nodes
    bins: Bins
    windows: Differences
    ys: Float[Array, "2 rows"]
    jacobians: Float[Array, "2 rows"]
    sizes: Float[Array, "2 rows"]
    log_jacobians: Float[Array, "2"]
    estimated: Noise
    sigma: Float[Array, "2 rows"]
    accuracy: Float[Array, "2 rows"]
    has_sigma: Bool[Array, ""]
    has_accuracy: Bool[Array, ""]

    def is_short(self) -> Bool[Array, ""]:
        return self.nodes.mask.sum() <= _SHORT

    def exceeds_sigma(self, error: Rows, sigma: Rows) -> Bool[Array, ""]:
        return (error > _EXCEEDS * sigma).mean(-1, where=self.nodes.mask) > _PLAIN_SHARE

    def sigma_suffices(self) -> Bool[Array, ""]:
        scatter = jnp.sqrt(self.estimated.variance())
        return self.has_sigma & ~self.exceeds_sigma(scatter, self.sigma).all()

    def first_variance(self, noise: Noise) -> Float[Array, "... rows"]:
        return jnp.where(self.sigma_suffices(), noise.floor, noise.variance())

    def has_outliers(self, given: Int[Array, ""]) -> Bool[Array, ""]:
        """In an exact reading of a short table, a lone row is a feature."""
        return (given == 0) | ~self.is_short()


class Best(NamedTuple):
    """The best fit so far, and the two readings of the table: with noise estimated, and given.

    Attributes:
        given: 1 if its noise is only what the user stated and what rounding leaves.
        scores: ln of the posterior probability of the best fit of each reading.
        cutoffs, errors: their cut-off frequencies, and their noise over the table's largest value.
    """

    fit: Fit
    transform: Int[Array, ""]
    given: Int[Array, ""]
    scores: Float[Array, "2"]
    cutoffs: Float[Array, "2 nodes"]
    errors: Float[Array, "2 rows"]


class Findings(NamedTuple):
    """`artefacts` and `hidden`, a smooth error, are shares of the table's largest value."""

    best: Best
    artefacts: Rows
    hidden: Rows
    doubt: Rows
    white: Bool[Array, ""]
    outliers: Bool[Array, "rows"]


def search(problem: Problem) -> Findings:
    nothing, zero = jnp.zeros_like(problem.ys[0]), jnp.zeros((), int)
    fit = _cold(problem, zero, problem.estimated, jnp.zeros_like(problem.ys))
    best = Best(fit, zero, zero, fit.start, jnp.stack([fit.cutoff] * 2), problem.ys)
    start = Findings(best, nothing, nothing, nothing, zero > 0, nothing > 0)
    turns = jnp.array([False, True])
    found = loops.scan(lambda before, last: (_turn(problem, before, last), None), start, turns)[0]
    return _with_both_readings(problem, found)


def _turn(problem: Problem, before: Findings, last: Bool[Array, ""]) -> Findings:
    again, short, mask = before.artefacts.any(), problem.is_short(), problem.nodes.mask
    noises = problem.estimated.plus(problem.sigma).plus(problem.accuracy)
    noises = either(again, _with_artefacts(problem, noises, before), noises)
    variances = problem.first_variance(noises)
    outliers = jax.vmap(_noise.outlier_errors, (None, 0, 0))(problem.windows, problem.ys, variances)

    readings = jnp.stack([~problem.sigma_suffices(), short | problem.sigma_suffices()])
    readings = jnp.where(again, jnp.arange(2) == before.best.given, readings & ~last)
    transform, given, decay = _STARTS.T
    wanted = readings[given] & (short | (decay == 0))
    wanted &= problem.log_jacobians[transform] > -np.inf
    best = before.best._replace(scores=jnp.where(again | ~last, -jnp.inf, before.best.scores))
    # Told that the table is exact, it keeps every wiggle.
    sweeps = ~last & (problem.accuracy.any() | ~problem.has_accuracy)
    best, sweep, scales = _run(
        problem, best, jnp.append(wanted, last), noises, outliers, sweeps, again
    )

    k, white = best.transform, _artefacts.look_white(best.fit, mask)
    artefacts, doubt = _artefacts.verdict(sweep, problem.bins, scales, white)
    hidden = (1 - best.given) * _artefacts.hidden_error(sweep, problem.bins, scales)
    counts = ~problem.has_sigma | problem.has_accuracy | (best.given == 0)
    counts |= problem.exceeds_sigma(artefacts / _EXCEEDS, problem.sigma[k])
    artefacts, hidden = jnp.stack([counts * artefacts, hidden]) / problem.jacobians[k]
    kept = before.artefacts, before.hidden, before.doubt, before.white & ~again
    found = either(last, kept, (artefacts, hidden, counts * doubt, white))
    return Findings(best, *found, problem.has_outliers(best.given) & (outliers[k] > 0))


def _run(
    problem: Problem,
    best: Best,
    wanted: Bool[Array, "jobs"],
    noises: Noise,
    outliers: Float[Array, "2 rows"],
    sweeps: Bool[Array, ""],
    again: Bool[Array, ""],
) -> tuple[Best, Sweep, Scales]:
    """The wanted jobs in order, which are the cold starts and the warm one; then the sweep."""
    nodes, bins, jobs = problem.nodes, problem.bins, np.arange(_WARM + 1)
    State = tuple[Array, Best, Sweep, Scales, Fit]

    def job_after(job: Array | int) -> Array:
        return jnp.where(wanted & (jobs > job), jobs, _WARM + 1).min()

    def advance(state: State) -> State:
        job, best, sweep, scales, fit = state

        def cold() -> tuple[Fit, Array | int, Scales]:
            return _cold(problem, job, noises, outliers), _COLD_STEPS, scales

        def warm() -> tuple[Fit, Array | int, Scales]:
            return _decaying(best.fit, nodes, again), _WARM_STEPS, scales

        def raised() -> tuple[Fit, Array | int, Scales]:
            scales = Scales.of(best.fit, bins, problem.sizes[best.transform], problem.has_accuracy)
            variance = scales.variance + scales.added_error(bins, sweep.next_heights()) ** 2
            below = either(sweep.started(), fit, best.fit)
            steps = sweep.started() * _LEVEL_STEPS
            return below._replace(noise=Noise.fixed(variance)), steps, scales

        def typed(start: Fit, steps: Array | int, scales: Scales) -> tuple[Fit, Array, Scales]:
            return loops.varying((start, jnp.asarray(steps, int), scales), problem.ys)

        branches = [lambda make=make: typed(*make()) for make in (cold, warm, raised)]
        start, steps, scales = lax.switch(job - _WARM + 1, branches)
        fit = maximise(start, nodes, steps)
        best, sweep = lax.cond(
            job <= _WARM,
            lambda: (_compared(problem, best, job, fit), sweep),
            lambda: (best, _artefacts.judged(sweep, fit, nodes, bins, scales)),
        )
        return job_after(job), best, sweep, scales, fit

    def unfinished(state: State) -> Array:
        return (state[0] <= _WARM) | (sweeps & state[2].unfinished(bins))

    ones = jnp.ones_like(best.fit.y)
    unswept = Sweep.before_start(), Scales(ones, ones, ones, problem.has_accuracy)
    return loops.while_loop(unfinished, advance, (job_after(-1), best, *unswept, best.fit))[1:4]


def _cold(
    problem: Problem, job: Int[Array, ""], noises: Noise, outliers: Float[Array, "2 rows"]
) -> Fit:
    """A spline that nearly interpolates. From there the likelihood smooths away only noise."""
    nodes, (k, given, decay) = problem.nodes, jnp.asarray(_STARTS)[job]
    noise = Noise(*(part[k] for part in noises)).plus(outliers[k] * problem.has_outliers(given))
    steps = jnp.diff(nodes.x[nodes.rows], prepend=0.0, append=1.0)
    steps = jnp.maximum(nodes.step, _WIDE_STEP * jnp.maximum(steps[1:], steps[:-1]))
    decay = nodes.safe_decay(jnp.maximum(decay / steps, 1))
    variance = problem.first_variance(noise)
    squares = (_COLD_CUTOFF / nodes.step) ** 2 + decay**2
    log_power = nodes.interpolate(jnp.log(variance * nodes.step) + spline.ORDER * jnp.log(squares))
    start = jnp.stack([0, _COLD_CUTOFF / 3 / nodes.step[0]])
    noise, nothing = either(given, Noise.fixed(noise.floor), noise), jnp.zeros_like(variance)
    untried = nothing, nothing, jnp.ones_like(nodes.x), jnp.full((), -np.inf, float)
    return Fit(problem.ys[k], noise, log_power, decay, start, *untried)


def _decaying(fit: Fit, nodes: Nodes, has_artefacts: Bool[Array, ""]) -> Fit:
    """A prior with more decay and the same cut-off frequencies."""
    typical, cutoff = jnp.exp(jnp.trapezoid(jnp.log(fit.cutoff), nodes.x)), fit.cutoff[nodes.rows]
    # Where the spline follows every row, as at a corner, it needs twice the decay to stay tame.
    resolved = jnp.minimum(cutoff * nodes.step / jnp.pi, 1)
    # Artefacts swell the noise in some parts only, so that one λ suits the whole table less well.
    typical *= jnp.where(has_artefacts, 2 / 3, 1)
    decay = nodes.safe_decay(_DECAY * jnp.maximum(typical, 2 * resolved**2 * cutoff))
    old, new = (nodes.block_decay(d).repeat(spline.BLOCK) ** 2 for d in (fit.decay, decay))
    change = spline.ORDER * jnp.log((new + fit.cutoff**2) / (old + fit.cutoff**2))
    return fit._replace(log_power=fit.log_power + change, decay=decay)


def _compared(problem: Problem, best: Best, job: Int[Array, ""], fit: Fit) -> Best:
    is_warm = job == _WARM
    k, given = either(is_warm, (best.transform, best.given), (*jnp.asarray(_STARTS)[job, :2],))
    missed = ((fit.residual / problem.jacobians[k]) ** 2).mean(where=problem.nodes.mask)
    odds = jnp.where(problem.has_sigma | problem.has_accuracy, _ODDS_IF_STATED, _ODDS)
    cost = odds + _ODDS * jnp.log1p(missed / _LARGE_ERROR**2)
    score = fit.log_likelihood + problem.log_jacobians[k] - fit.noise.shape.any() * cost
    # A logarithm that leaves rows far below itself has lost them, and may go anywhere there.
    lost = (k == 1) & ((fit.residual < -problem.sizes[1]).sum(where=problem.nodes.mask) > 1)
    score = jnp.where(lost, -jnp.inf, score)
    better = score + _VETO * (is_warm & ~problem.is_short()) >= best.scores.max()
    own = (jnp.arange(2) == given) & (score > best.scores)
    error = jnp.sqrt(fit.noise.variance()) / problem.jacobians[k]
    return Best(
        *either(better, (fit, k, given), (best.fit, best.transform, best.given)),
        jnp.where(own, score, best.scores),
        jnp.where(own[:, None], fit.cutoff, best.cutoffs),
        jnp.where(own[:, None], error, best.errors),
    )


def _with_artefacts(problem: Problem, noises: Noise, first: Findings) -> Noise:
    """The first fit's noise, held fixed. Were it free, it would sink beside the artefacts."""
    shape, level, _ = first.best.fit.noise
    white = shape * jnp.exp(level) / problem.jacobians[first.best.transform] ** 2
    return Noise.fixed(noises.floor + (white + first.artefacts**2) * problem.jacobians**2)


def _with_both_readings(problem: Problem, found: Findings) -> Findings:
    """Where a short table may be exact or noisy, σ holds the reading that was not taken."""
    best, nodes = found.best, problem.nodes
    lead = best.scores[0] - best.scores[1]
    torn = ~problem.has_sigma & ~problem.has_accuracy & (lead < _ODDS) & (lead > -3 * _ODDS)
    # Smaller errors than the square of a large one are not worth a word.
    torn &= best.errors[0].mean(where=nodes.mask) > _LARGE_ERROR**2
    finer = 2 * spline.ORDER * jnp.log(best.cutoffs[1] / best.cutoffs[0])[nodes.rows]
    # An exact reading holds the noisy one as a hidden error, so its `doubt` gives only a sign.
    doubt = jnp.where(best.given, -_noise.TINY, jnp.maximum(finer, _noise.TINY))
    hidden = jnp.hypot(found.hidden, torn * best.given * best.errors[0])
    return found._replace(hidden=hidden, doubt=jnp.where(torn, doubt, found.doubt))
