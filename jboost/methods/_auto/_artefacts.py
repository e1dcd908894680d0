"""Stage 5: tell a code's artefacts from signal, by a sweep of the assumed noise.

A *code* is the program that wrote the table, and *artefacts* are its errors of interpolation or
integration. The likelihood always follows them, since they are in the table. So the table is
refitted with more and more noise, one *level* at a time, and we watch the cut-off frequency k in
each *bin* of a few rows (`_bins.py`). That is the highest frequency that the spline follows, and
the prior's power q goes as the noise's variance times k²⁴.

- A physical spectrum is analytic. Its k hardly falls as the noise rises.
- Artefacts have kinks in some derivative, and so a power-law spectrum. Their k falls quickly.

The posterior σ of the sixth derivative goes as the noise times k^6.5, so it rises for the first and
falls for the second. A fall is an *improvement*: the spline has let go of something rough.

Real lines improve too, at the level that wipes them out. But on the way there k stalls, because a
line has no overtones. So what goes after a *stall* is kept as real. If they stand only a little
above the known errors, that is a close call, and the wiggles are marked as ambiguous.

Each bin ends with a *height*: the number of levels that removed its artefacts. Heights count only
in a *run* of neighbouring bins, since one corner or one line improves just a few. They then give
the noise with which the table is fitted again.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int

from jboost._numerics import loops, spline
from jboost._support.arrays import Rows
from jboost.methods._auto._bins import RUN_REACH, Bins, PerBin
from jboost.methods._auto._fit import cutoff_of
from jboost.methods._auto._likelihood import Noise, Trial, maximise
from jboost.methods._auto._nodes import Nodes
from jboost.methods._auto._problem import EXCEEDS, Problem
from jboost.methods._auto._rows import TINY, RowFlags, either, largest_within

# ln of the ratio of one level's error to the last one's, which is half a decade.
_LEVEL = math.log(10) / 2
# This many levels lead from the least noise that a table is given, 1e-13, up to its own size.
_MOST_LEVELS = 26
# The most steps of the likelihood at each level, which starts from the fit one level below.
_STEPS_AT_A_LEVEL = 8
# A bin stops after this many levels with no improvement. A cubic's overtones are 2.4 levels apart.
_PATIENCE = 3
# An improvement is a fall of the sixth derivative's σ by at least this factor.
_IMPROVEMENT = 1.2
# When two levels are compared, the higher one is charged this power of the ratio of their errors.
_PRICE = 0.5
# A fit with more degrees of freedom a row than this only interpolates, which shows nothing.
_INTERPOLATING = 0.45
# Nothing improves by leaving the whole table fewer degrees of freedom than a plain spectrum has.
_PLAIN_DEGREES = 6.0
# Over white noise, artefacts take at least this many degrees of freedom with them at each level.
# What takes fewer is one real feature.
_DEGREES_A_LEVEL = 6.0
# No code is wrong by more than this fraction of its spectrum, unless the user says so.
_LARGEST_ERROR = 0.03
# The rms of a few rows may be this many times the error that they were drawn with.
_SCATTER = 1.5

# The amplitude of large kinks falls no faster than this power of k. That is 1.5 for a corner.
_KINK_INDEX = 2.0
# k has stalled once ln of the error has risen by this much more than such kinks would explain.
_STALL = 0.65
# Artefacts that have lasted for more than this many levels come from a code with long steps, which
# may have larger smooth errors too. So the stall that is allowed then grows with the levels.
_MANY_LEVELS = 5.0
# Above this fraction of the Nyquist frequency, a stall is often just the gap between two overtones.
_FINE_CUTOFF = 0.2
# So there it counts for only this much.
_FINE_WEIGHT = 0.3
# What stands more than this many levels above the known errors is plainly real.
_DOUBTFUL_LEVELS = 5
# Wiggles that were kept are ambiguous only if they hold this many degrees of freedom. Fewer are the
# features of a plain spectrum.
_WIGGLE_DEGREES = 16.0
# The smooth errors of a cubic or a solver stall too, so a stall counts only once the assumed error
# has passed this fraction of the spectrum.
_SMOOTH_ERROR = 2e-4

# Where the errors are known not to be white, even a short group of bins may rise by this many
# levels.
_SHORT_RUN_LEVELS = 1.5
# The residuals may lower the best level by this much, which is less than down to the one that
# failed.
_MOST_LOWERED = 0.7
# The error that is assumed, divided by the chosen level's. Too little costs far more than too much.
_MARGIN = 1.2
# Unless the user says so, the artefacts' error stays under this fraction of the spectrum.
_LARGEST_ASSUMED = 0.02

# White residuals correlate by no more than this many σ at any lag.
_WHITE_LIMIT = 4.5
# The lags that are tested, in rows.
_LAGS = np.arange(1, 13)[:, None]


class Artefacts(NamedTuple):
    """What the sweep found. Errors are fractions of the table's peak.

    Attributes:
        error: the white noise that stands for the artefacts.
        traces: the largest error that was seen anywhere, even outside a run.
        rival_power: where wiggles were kept though they may be artefacts, the change of ln q that
            would smooth them away. It is negative there, and zero elsewhere.
    """

    error: Rows
    traces: Array
    rival_power: Rows


class Level(NamedTuple):
    """What a fit is like in each bin.

    Attributes:
        height: its levels above the first fit.
        log_sigma: ln σ of the sixth derivative, up to a constant.
        price: what the levels so far add to that, when they are compared.
        leverage: its degrees of freedom a row.
        log_cutoff: ln k, with k as a fraction of the Nyquist frequency.
        sharpest: the same for the sharpest structure nearby.
        needed: the height of the white noise that has as much power as its residuals.
    """

    height: PerBin
    log_sigma: PerBin
    price: PerBin
    leverage: PerBin
    log_cutoff: PerBin
    sharpest: PerBin
    needed: PerBin

    def beats(self, other: "Level") -> Bool[Array, "bins"]:
        return self.log_sigma + self.price < other.log_sigma + other.price


class Sweep(NamedTuple):
    """The state of each bin.

    Attributes:
        first, latest: the lowest and the highest level so far.
        sure: the best level among those that removed only artefacts.
        possible: the best level if what came after a stall is an artefact too.
        lowest_sigma: `log_sigma` at the last improvement.
        idle: a count of patience. It restarts when a nearby bin improves, and stands still while
            the spline interpolates. It is set to `_PATIENCE` to stop the bin.
        present_stall: the running sum of `_stall_between`, which is kept from going below zero.
        stall: its largest value so far.
    """

    first: Level
    latest: Level
    sure: Level
    possible: Level
    lowest_sigma: PerBin
    idle: PerBin
    present_stall: PerBin
    stall: PerBin

    def next_heights(self) -> PerBin:
        return jnp.where(self.idle < _PATIENCE, self.latest.height + 1, self.latest.height)


class _Setting(NamedTuple):
    """What stays the same throughout a sweep. Errors are in the units of the fitted values.

    Attributes:
        size: the table's own.
        variance: the first fit's noise.
        unit: the error at a height of zero.
        stated: whether the noise holds an accuracy that the user stated.
        white: whether the first fit's residuals look like white noise.
    """

    nodes: Nodes
    bins: Bins
    size: Rows
    variance: Rows
    unit: Rows
    stated: Bool[Array | np.bool_, ""]
    white: Bool[Array, ""]

    def added_error(self, heights: PerBin) -> Rows:
        """What raises the error, in quadrature, by so many levels."""
        return self.unit * jnp.sqrt(jnp.expm1(2 * _LEVEL * self.bins.at_rows(heights)))


class _Measured(NamedTuple):
    """A level, and what else `_advance` needs of its fit.

    Attributes:
        error: the assumed error, as a fraction of the spectrum.
        plausible: whether any code could be as wrong as its residuals are.
    """

    level: Level
    error: PerBin
    plausible: Bool[Array, "bins"]


def find_artefacts(
    problem: Problem,
    first: Trial,
    space_index: Int[Array, ""],
    exact: Bool[Array, ""],
    white: Bool[Array, ""],
) -> Artefacts:
    """Sweep the noise upwards from a finished fit.

    Args:
        problem: the table.
        first: the best fit to it so far.
        space_index: whether that fit is to the table or to its logarithm.
        exact: whether that fit has no fitted noise, but only the stated errors and rounding.
        white: whether its residuals look like white noise.
    """
    space = problem.space(space_index)
    stated = problem.stated
    bins = Bins.of(problem.nodes)
    variance = first.noise.variance()
    # Relative noise vanishes where the spectrum changes sign, but artefacts do not.
    (log_fraction,) = bins.means(jnp.log(variance / space.size**2) / 2)
    unit = space.size * jnp.exp(bins.at_rows(bins.without_dips(log_fraction)))
    setting = _Setting(problem.nodes, bins, space.size, variance, unit, stated.accuracy, white)

    # With r_err=0 the user has asked for every wiggle to be kept.
    wanted = ~stated.accuracy | space.accuracy.any()
    sweep = _sweep(first, setting, wanted)
    error = _MARGIN * setting.added_error(bins.sloped(_heights(sweep, setting)))
    limited = error / jnp.hypot(1, error / (_LARGEST_ASSUMED * space.size))
    error = jnp.where(stated.accuracy, error, limited)
    rival_power = _rival_power(sweep, setting)

    # If the table's own σ explains its scatter, artefacts count only at EXCEEDS² times that σ.
    sigma_rules = stated.sigma & ~stated.accuracy & exact
    counts = ~sigma_rules | problem.exceeds(error / EXCEEDS, space.sigma)
    improved = bins.mask & (bins.at_rows(jnp.sign(sweep.sure.height)) > 0.5)
    seen = unit * jnp.exp(_LEVEL * bins.at_rows(sweep.sure.needed)) / space.jacobian
    return Artefacts(
        error=jnp.where(counts, error / space.jacobian, 0),
        traces=jnp.where(improved & ~exact, seen, 0).max(),
        rival_power=jnp.where(counts, rival_power, 0),
    )


def look_white(trial: Trial, mask: RowFlags) -> Bool[Array, ""]:
    """Whether the residuals correlate only as white noise does once its slow part is fitted."""
    scores = trial.residual * lax.rsqrt(trial.noise.variance())
    scores = jnp.where(mask, scores, 0)
    # White noise without its frequencies below π × leverage has this autocorrelation.
    leverage = jnp.minimum(trial.leverage, _INTERPOLATING)
    expected = -leverage * jnp.sinc(_LAGS * leverage) / (1 - leverage)

    earlier_row = np.arange(len(mask)) - _LAGS
    earlier = scores[np.maximum(earlier_row, 0)]
    excess = scores * earlier - expected * (scores**2 + earlier**2) / 2
    excess = jnp.where(earlier_row >= 0, excess, 0)
    significance = abs(excess.sum(1)) / (jnp.linalg.norm(excess, axis=1) + TINY)
    smooths = trial.leverage.mean(where=mask) < _INTERPOLATING
    return smooths & (significance.max() < _WHITE_LIMIT)


def _sweep(first: Trial, setting: _Setting, wanted: Bool[Array, ""]) -> Sweep:
    def unfinished(state: tuple[Sweep, Trial]) -> Array:
        return wanted & (setting.bins.used & (state[0].idle < _PATIENCE)).any()

    def next_level(state: tuple[Sweep, Trial]) -> tuple[Sweep, Trial]:
        sweep, trial = state
        heights = sweep.next_heights()
        noise = Noise.fixed(setting.variance + setting.added_error(heights) ** 2)
        trial = maximise(
            trial._replace(noise=noise), setting.nodes, jnp.asarray(_STEPS_AT_A_LEVEL, int)
        )
        return _advance(sweep, _measure(trial, heights, setting), setting), trial

    zeros = jnp.zeros(len(setting.bins.used))
    measured = _measure(first, zeros, setting)
    level = measured.level
    sweep = Sweep(
        first=level,
        latest=level,
        sure=level,
        possible=level,
        lowest_sigma=level.log_sigma,
        idle=zeros,
        present_stall=zeros,
        stall=zeros,
    )
    sweep, _ = loops.while_loop(unfinished, next_level, (sweep, first))
    return sweep


def _measure(trial: Trial, heights: PerBin, setting: _Setting) -> _Measured:
    nodes = setting.nodes
    variance = trial.noise.variance()
    relative_variance = variance / setting.size**2
    cutoff = cutoff_of(trial.log_power[nodes.of_rows], variance, nodes.step) * nodes.step / jnp.pi

    # The posterior variance of the sixth derivative is the noise's times k¹³. Past the Nyquist
    # frequency it is the prior's own, which is all that is left between the rows.
    k = jnp.maximum(cutoff, _PLAIN_DEGREES / nodes.mask.sum())
    of_sixth = relative_variance * k**13 * jnp.maximum(k, 1) ** (2 * spline.ORDER - 13)

    scaled = trial.residual / setting.unit
    largest_error = jnp.where(setting.stated, 0, _LARGEST_ERROR * setting.size)
    largest_variance = _SCATTER**2 * setting.variance + largest_error**2
    of_sixth, leverage, log_cutoff, power, step_power, excess, relative_variance = (
        setting.bins.means(
            of_sixth,
            trial.leverage,
            jnp.log(cutoff),
            scaled**2 + TINY,
            jnp.diff(scaled, prepend=scaled[0]) ** 2 + TINY,
            trial.residual**2 / largest_variance,
            relative_variance,
        )
    )
    # The residuals' power lies around the frequency that their steps give. White noise would need
    # this variance to have as much power below that frequency.
    white_variance = power * jnp.pi / jnp.sqrt(step_power / power)
    level = Level(
        height=heights,
        log_sigma=jnp.log(of_sixth) / 2,
        price=jnp.zeros_like(heights),
        leverage=leverage,
        log_cutoff=log_cutoff,
        sharpest=largest_within(jnp.log(of_sixth / relative_variance) / 13, RUN_REACH),
        needed=jnp.log(white_variance) / (2 * _LEVEL),
    )
    return _Measured(level, jnp.sqrt(relative_variance), excess < 1)


def _stall_between(below: Level, level: Level) -> PerBin:
    """How much more ln of the error rose in this step than kinks would explain by the fall of k."""
    rise = _LEVEL * (level.height - below.height)
    fall = below.sharpest - level.sharpest
    unexplained = rise - _KINK_INDEX * fall
    # k means nothing while the spline still interpolates.
    weight = jnp.where(below.sharpest < jnp.log(_INTERPOLATING), _FINE_WEIGHT, 0)
    weight = jnp.where(level.sharpest + fall / 2 < jnp.log(_FINE_CUTOFF), 1, weight)
    return weight * unexplained


def _advance(sweep: Sweep, measured: _Measured, setting: _Setting) -> Sweep:
    """Count the next level as an improvement or as idle, and keep it where it is the best."""
    smoothed = sweep.latest.leverage < _INTERPOLATING
    level = measured.level._replace(
        price=sweep.latest.price + jnp.where(smoothed, _PRICE * _LEVEL, 0)
    )
    active = measured.plausible & (sweep.idle < _PATIENCE)
    improved = active & (level.log_sigma < sweep.lowest_sigma - jnp.log(_IMPROVEMENT))

    # Over white noise even the smallest smooth wiggles are more likely real than a code's.
    counts = setting.white | (measured.error > _SMOOTH_ERROR)
    added_stall = jnp.where(counts, _stall_between(sweep.latest, level), 0)
    present_stall = jnp.maximum(sweep.present_stall + added_stall, 0)
    stall = jnp.maximum(sweep.stall, present_stall)
    allowed_stall = _STALL * jnp.maximum(sweep.sure.height / _MANY_LEVELS, 1)
    surely_artefact = setting.stated | (stall < allowed_stall)
    within_doubt = surely_artefact | (level.height <= sweep.sure.height + _DOUBTFUL_LEVELS)

    # Between two kinks there is nothing to improve at first, so a bin waits for its neighbours.
    improved_nearby = largest_within(1.0 * (improved & setting.bins.used), RUN_REACH) > 0
    idle = jnp.where(level.leverage < _INTERPOLATING, sweep.idle + 1, sweep.idle)
    idle = jnp.where(improved_nearby, 0, idle)
    goes_on = active & (level.height < _MOST_LEVELS)
    return Sweep(
        first=sweep.first,
        latest=level,
        sure=either(improved & surely_artefact & level.beats(sweep.sure), level, sweep.sure),
        possible=either(
            improved & within_doubt & level.beats(sweep.possible), level, sweep.possible
        ),
        lowest_sigma=jnp.where(improved, level.log_sigma, sweep.lowest_sigma),
        idle=jnp.where(goes_on, idle, _PATIENCE),
        present_stall=present_stall,
        stall=stall,
    )


def _heights(sweep: Sweep, setting: _Setting) -> PerBin:
    """The artefacts' heights, where they come in runs and are more than one feature."""
    bins = setting.bins
    best = sweep.sure
    improved = bins.used & (best.height > 0)
    # The levels are coarse, so the best one's residuals say where between them to stand.
    refined = jnp.clip(best.needed, best.height - _MOST_LOWERED, best.height + 1)
    own = jnp.where(improved, refined, 0)
    surely_not_white = ~setting.white & (sweep.first.leverage < _INTERPOLATING)
    outside_runs = jnp.where(surely_not_white, jnp.minimum(own, _SHORT_RUN_LEVELS), 0)
    heights = jnp.maximum(bins.runs(own), outside_runs)

    found = improved & (heights > 0)
    freed = _degrees_freed(sweep.first, best, found, bins)
    levels = best.height.sum(where=found) / jnp.maximum(found.sum(), 1)
    one_feature = setting.white & ~setting.stated & (freed < _DEGREES_A_LEVEL * levels)
    return jnp.where(one_feature, 0, heights)


def _rival_power(sweep: Sweep, setting: _Setting) -> Rows:
    """How ln q would change if the ambiguous wiggles were smoothed away at the present noise."""
    bins = setting.bins
    ambiguous = bins.used & (sweep.possible.height > sweep.sure.height)
    ambiguous &= bins.runs(1.0 * ambiguous) > 0
    ambiguous &= _degrees_freed(sweep.sure, sweep.possible, ambiguous, bins) > _WIGGLE_DEGREES
    fall = 2 * spline.ORDER * (sweep.sure.log_cutoff - sweep.possible.log_cutoff)
    fall = jnp.where(ambiguous, jnp.maximum(fall, 0), 0)
    return -bins.at_rows(largest_within(fall, 1))


def _degrees_freed(lower: Level, higher: Level, chosen: Bool[Array, "bins"], bins: Bins) -> Array:
    """How many fewer degrees of freedom the higher level has in the chosen bins."""
    rows_in_a_bin = bins.mask.sum() / bins.used.sum()
    return rows_in_a_bin * (lower.leverage - higher.leverage).sum(where=chosen)
