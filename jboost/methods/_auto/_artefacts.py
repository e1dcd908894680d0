"""Tell a code's artefacts from signal, by a sweep of the assumed noise.

A spline that is told too small an error follows a code's artefacts, and its sixth derivative is
then theirs. For a true spectrum a larger error can only make that derivative less certain. Where it
makes it *more* certain, which is an improvement, the spline has let go of something that has none.
The table is refitted at level after level of the noise, and judged in bins of a few rows.
"""

import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jboost._numerics import spline
from jboost._support.arrays import Rows
from jboost.methods._auto._likelihood import Fit
from jboost.methods._auto._nodes import Nodes
from jboost.methods._auto._noise import TINY

# A bin has at least the rows that one kink disturbs. In a long table it has one part in this many
# of the rows, or of the range of ln ν if that is less, so there are at most twice as many bins.
_FEWEST_ROWS, _PARTS = 6, 64
_INDEX = np.arange(2 * _PARTS)
# Artefacts come in runs. A run has no gap of this many bins to each side of one, an eighth of a
# long table in all, and is at least as long. What is shorter is a feature: a corner, or a line. A
# strong line disturbs more bins, so a run that stands over a level above its surroundings must
# reach further.
_RUN_REACH, _LONG_REACH = 4, 7
# Where the errors are known not to be white, even a shorter run may rise by this many levels.
_SHORT_RUN = 1.5
# ln of the ratio of one level's error to the last one's: half a decade. So many span float64.
_LEVEL, _MOST_LEVELS = math.log(10) / 2, 26
# Levels without improvement after which a bin stops. A cubic's harmonics are up to 2.4 levels
# apart.
_PATIENCE = 4
# An improvement is a fall of the derivative's σ by at least this factor.
_IMPROVEMENT = 1.2
# Nothing improves by leaving the whole table fewer degrees of freedom than a plain spectrum has.
# Over white noise, a run of artefacts frees the fit of as many for each level that it takes. After
# this many idle levels what goes next may be a real feature, so the second figure holds.
_PLAIN_DEGREES, _FEATURE_DEGREES, _WAIT = 6.0, 16.0, 2
# No code is wrong by more than this share of its spectrum, unless the user says so.
_LARGEST_ERROR = 0.03
# The rms of a few rows may stand this far above the errors that they were drawn with.
_SCATTER = 1.5
# How far, in levels, the residuals may lower the best one: never as low as the level that failed.
_MOST_LOWERED = 0.7
# The error that is assumed, over the chosen level's. Too little costs far more than too much.
# Unless the user says so, it stays under this share of the spectrum, past which it wipes that out.
_MARGIN, _LARGEST_ASSUMED = 1.2, 0.02
# Idle levels, from the first, after which wiggles stand clear of the noise like real ones: over
# white noise, and over errors that are not white and so may be their own overtones.
_CLEAR_OF_WHITE, _CLEAR_OF_OTHER = 1, 3
# A fit with more degrees of freedom a row than this only interpolates, which shows nothing.
_INTERPOLATING = 0.45
# White residuals correlate by no more than this many σ at any of these lags.
_WHITE_LIMIT, _LAGS = 4.5, np.arange(1, 13)[:, None]
# In σ. A larger residual counts as this one, so that no single row decides.
_OUTLIER = 3.0
# No fit can see the smooth part of a code's error. For linear interpolation it is √5 times the rms
# of the rest, which stands for all codes here.
_BIAS = math.sqrt(5)
# A table of at most so many bins has no room for two runs. If it shows artefacts anywhere, it may
# be wrong everywhere, by up to this share of its peak.
_FEW_BINS, _HIDDEN = 20, 0.005

Tree = TypeVar("Tree")


class Bins(NamedTuple):
    """`place` is each row's position in bins, and `used` says which bins have rows."""

    place: Rows
    mask: Bool[Array, "rows"]
    used: Bool[Array, "bins"]

    @staticmethod
    def of(nodes: Nodes) -> "Bins":
        shares = jnp.maximum(1 / nodes.mask.sum(), nodes.step)
        widths = nodes.mask * jnp.minimum(_PARTS * shares, 1 / _FEWEST_ROWS)
        count = jnp.clip(jnp.round(widths.sum()), 1, len(_INDEX))
        place = (jnp.cumsum(widths) - widths / 2) / widths.sum() * count
        return Bins(place, nodes.mask, count > _INDEX)

    def means(self, *values: Rows) -> Float[Array, "values bins"]:
        """Over the rows of each bin, and at half weight those of its neighbours."""
        rows = jnp.where(self.mask, jnp.stack([*values, jnp.ones_like(self.place)]), 0)
        sums = jax.ops.segment_sum(rows.T, self.place.astype(int) + 1, len(_INDEX) + 2)
        sums = (sums[:-2] + 2 * sums[1:-1] + sums[2:]).T
        return self._extended(sums[:-1] / jnp.maximum(sums[-1], 1))

    def at_rows(self, values: Float[Array, "bins"]) -> Rows:
        place = jnp.clip(self.place - 0.5, 0, self.used.sum() - 1)
        below, share = place.astype(int), place % 1
        return values[below] * (1 - share) + self._extended(values)[below + 1] * share

    def runs(self, heights: Float[Array, "bins"]) -> Float[Array, "bins"]:
        """`heights`, which are zero where nothing was found, without short gaps and short runs."""
        margin = 2 * _LONG_REACH
        joined = _erode(_dilate(jnp.pad(heights * self.used, margin)))
        long, short = (_dilate(_erode(joined, reach), reach) for reach in (_LONG_REACH, _RUN_REACH))
        # Closed again, so that a run which comes near an end goes on to it.
        return self.closed(jnp.minimum(short, long + 1)[margin:-margin])

    def closed(self, values: Float[Array, "bins"]) -> Float[Array, "bins"]:
        """Without the dips that are shorter than a run."""
        dilated = _dilate(jnp.where(self.used, values, -jnp.inf))
        return self._extended(_erode(jnp.where(self.used, dilated, jnp.inf)))

    def sloped(self, heights: Float[Array, "bins"]) -> Float[Array, "bins"]:
        """`heights` widened by a bin, and then falling by no more than 1 a bin."""
        distance = np.maximum(abs(_INDEX[:, None] - _INDEX) - 1, 0)
        return (heights * self.used - distance).max(1).clip(0)

    def _extended(self, values: Float[Array, "... bins"]) -> Float[Array, "... bins"]:
        return values[..., jnp.minimum(_INDEX, self.used.sum() - 1)]


def _dilate(values: Float[Array, "bins"], reach: int = _RUN_REACH) -> Float[Array, "bins"]:
    return lax.reduce_window(values, -jnp.inf, lax.max, (2 * reach + 1,), (1,), "SAME")


def _erode(values: Float[Array, "bins"], reach: int = _RUN_REACH) -> Float[Array, "bins"]:
    return -_dilate(-values, reach)


class Level(NamedTuple):
    """What a fit is like in each bin.

    Attributes:
        height: levels above the first fit.
        log_sigma: ln σ of the sixth derivative.
        price: what the levels so far add to that, when they are compared.
        leverage: degrees of freedom a row.
        detail: ln of the power over the noise's: 24 times ln of the cut-off in radians a row.
        needed: the height of the white noise that has as much power as the residuals.
    """

    height: Float[Array, "bins"]
    log_sigma: Float[Array, "bins"]
    price: Float[Array, "bins"]
    leverage: Float[Array, "bins"]
    detail: Float[Array, "bins"]
    needed: Float[Array, "bins"]


class Sweep(NamedTuple):
    """The state of each bin.

    Attributes:
        lowest: `log_sigma` at the last improvement.
        idle: levels since then. The bin has stopped if these are `_PATIENCE`.
        waited: `idle` before the first improvement, or −1 until then.
    """

    bottom: Level
    latest: Level
    best: Level
    lowest: Float[Array, "bins"]
    idle: Float[Array, "bins"]
    waited: Float[Array, "bins"]

    @staticmethod
    def before_start() -> "Sweep":
        """Its first step judges the first fit itself, at a height of zero."""
        zeros = jnp.zeros(len(_INDEX))
        level = Level(zeros - 1, *[zeros] * 5)
        return Sweep(level, level, level, zeros, zeros, zeros - 1)

    def started(self) -> Bool[Array, ""]:
        return self.latest.height[0] >= 0

    def unfinished(self, bins: Bins) -> Bool[Array, ""]:
        return (bins.used & (self.idle < _PATIENCE)).any()

    def next_heights(self) -> Float[Array, "bins"]:
        return self.latest.height + (self.idle < _PATIENCE)


class Scales(NamedTuple):
    """What a sweep measures against, in the fit's units.

    Attributes:
        size: the table's own.
        unit: the error at a height of zero.
        variance: the first fit's noise.
        stated: whether that holds an accuracy that the user stated.
    """

    size: Rows
    unit: Rows
    variance: Rows
    stated: Bool[Array, ""]

    @staticmethod
    def of(first: Fit, bins: Bins, size: Rows, stated: Bool[Array, ""]) -> "Scales":
        variance = first.noise.variance()
        # Relative noise vanishes where the spectrum changes sign, but artefacts do not.
        share = bins.closed(bins.means(jnp.log(variance / size**2))[0]) / 2
        return Scales(size, size * jnp.exp(bins.at_rows(share)), variance, stated)

    def added_error(self, bins: Bins, heights: Float[Array, "bins"]) -> Rows:
        """What raises the error, in quadrature, by so many levels."""
        return self.unit * jnp.sqrt(jnp.expm1(2 * _LEVEL * bins.at_rows(heights)))


def judged(sweep: Sweep, fit: Fit, nodes: Nodes, bins: Bins, scales: Scales) -> Sweep:
    """Count the fit at the next heights as an improvement or as idle, and keep it where best."""
    variance, scaled = fit.noise.variance(), fit.residual / scales.unit
    per_row = (2 * spline.ORDER - 1) * jnp.log(nodes.step)
    detail = fit.log_power[nodes.rows] - jnp.log(variance) + per_row
    wary = ~scales.stated & (bins.at_rows(sweep.idle) >= _WAIT)
    fewest = jnp.where(wary, _FEATURE_DEGREES, _PLAIN_DEGREES) / nodes.mask.sum()
    largest = _SCATTER**2 * scales.variance + (~scales.stated * _LARGEST_ERROR * scales.size) ** 2
    watched, leverage, detail, power, steps, excess = bins.means(
        _derivative_variance(variance / scales.size**2, detail, fewest),
        fit.leverage,
        detail,
        scaled**2 + TINY,
        jnp.diff(scaled, prepend=scaled[0]) ** 2 + TINY,
        fit.residual**2 / largest,
    )
    # White noise with the residuals' power at their own frequency, which their steps give.
    needed = jnp.log(power * jnp.pi * jnp.sqrt(power / steps)) / (2 * _LEVEL)
    # A higher level is better only if that σ falls faster than the root of the error rises.
    smoothed = sweep.started() & (sweep.latest.leverage < _INTERPOLATING)
    price = sweep.latest.price + _LEVEL / 2 * smoothed
    level = Level(sweep.next_heights(), jnp.log(watched) / 2, price, leverage, detail, needed)

    idle = jnp.where(excess < 1, sweep.idle, _PATIENCE)
    active, best = idle < _PATIENCE, sweep.best
    improved = active & (level.log_sigma < sweep.lowest - math.log(_IMPROVEMENT))
    better = improved & (level.log_sigma + level.price < best.log_sigma + best.price)
    # Between two kinks there is nothing to improve at first, so a bin waits for its neighbours.
    nearby = _dilate(1.0 * (improved & bins.used)) > 0
    after = jnp.where(active & nearby, 0, idle + (leverage < _INTERPOLATING))
    moved = Sweep(
        sweep.bottom,
        level,
        either(better, level, best),
        jnp.where(improved, level.log_sigma, sweep.lowest),
        jnp.where(level.height < _MOST_LEVELS, after, _PATIENCE),
        jnp.where(improved & (sweep.waited < 0), idle, sweep.waited),
    )
    first = sweep._replace(bottom=level, latest=level, best=level, lowest=level.log_sigma)
    return either(sweep.started(), moved, first)


def _derivative_variance(variance: Rows, detail: Rows, least_cutoff: Rows) -> Rows:
    """The posterior variance of the sixth derivative, up to a factor that no fit changes.

    It is the noise's variance times the cut-off frequency to the power 13. A cut-off past what the
    rows can hold means that the prior's own power is all that is left between them.
    """
    cutoff = jnp.maximum(jnp.exp(detail / (2 * spline.ORDER)) / jnp.pi, least_cutoff)
    return variance * cutoff**13 * jnp.maximum(cutoff, 1) ** (2 * spline.ORDER - 13)


def verdict(sweep: Sweep, bins: Bins, scales: Scales, white: Bool[Array, ""]) -> tuple[Rows, Rows]:
    """The white error that stands for the artefacts, and `Auto.doubt`."""
    bottom, best, stated = sweep.bottom, sweep.best, scales.stated
    # The levels are coarse, so the best one's residuals say where between them to stand.
    refined = jnp.clip(best.needed, best.height - _MOST_LOWERED, best.height + 1)
    own = jnp.where(bins.used & (best.height > 0), refined, 0)
    short = ~white * (bottom.leverage < _INTERPOLATING) * jnp.minimum(own, _SHORT_RUN)
    heights = jnp.maximum(bins.runs(own), short)

    found = bins.used & (heights > 0) & (best.height > 0)
    shed = (bottom.leverage - best.leverage).sum(where=found) * bins.mask.sum() / bins.used.sum()
    feature = white & ~stated & (shed * found.sum() < _PLAIN_DEGREES * best.height @ found)
    clear = sweep.waited >= jnp.where(white, _CLEAR_OF_WHITE, _CLEAR_OF_OTHER)
    ambiguous = ~stated & ~feature & (2 * (found & clear).sum() > found.sum())
    # Over white noise such wiggles are more likely real, and over a code's errors they are not.
    kept = feature | (ambiguous & white)
    error = _MARGIN * scales.added_error(bins, bins.sloped(heights))
    error /= jnp.hypot(1, ~stated * error / (_LARGEST_ASSUMED * scales.size))
    lost = found * jnp.maximum(bottom.detail - best.detail, 0)
    doubt = ambiguous * bins.at_rows(_dilate(lost, 1))
    return jnp.where(kept, 0, error), jnp.where(kept, -doubt, doubt)


def hidden_error(sweep: Sweep, bins: Bins, scales: Scales) -> Rows:
    """The smooth error of a code whose own grid is too coarse to leave a run of artefacts."""
    improved = bins.at_rows(1.0 * (sweep.best.height > 0)) > 0.5
    errors = improved * bins.mask * scales.unit * jnp.exp(_LEVEL * bins.at_rows(sweep.best.needed))
    coarse = bins.used.sum() <= _FEW_BINS
    return coarse * jnp.minimum(
        _BIAS * errors.max(), jnp.minimum(_HIDDEN * scales.size.max(), scales.size)
    )


def look_white(fit: Fit, mask: Bool[Array, "rows"]) -> Bool[Array, ""]:
    """Whether the residuals correlate only as white noise does once its slow part is fitted."""
    scores = mask * jnp.clip(fit.residual * lax.rsqrt(fit.noise.variance()), -_OUTLIER, _OUTLIER)
    leverage, before = jnp.minimum(fit.leverage, _INTERPOLATING), np.arange(len(mask)) - _LAGS
    expected = -leverage * jnp.sinc(_LAGS * leverage) / (1 - leverage)
    other = scores[np.maximum(before, 0)]
    excess = (before >= 0) * (scores * other - expected * (scores**2 + other**2) / 2)
    significance = abs(excess.sum(1)) / (jnp.linalg.norm(excess, axis=1) + TINY)
    return (fit.leverage.mean(where=mask) < _INTERPOLATING) & (significance.max() < _WHITE_LIMIT)


def smooth_error(fit: Fit, bins: Bins) -> Rows:
    """The size of the smooth error that goes with residuals which are not white."""
    variance = fit.noise.variance()
    share, typical = bins.means(
        jnp.minimum(fit.residual**2 / variance, _OUTLIER**2), jnp.log(variance)
    )
    return _BIAS * jnp.sqrt(bins.at_rows(_dilate(share, 1)) * jnp.exp(bins.at_rows(typical)))


def either(first: Bool[Array, ""], one: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), one, other)
