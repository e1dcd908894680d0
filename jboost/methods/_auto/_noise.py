"""Stage 2: what a table's differences say ahead of any fit: its white noise, outliers and corners.

A smooth spectrum vanishes in divided differences of high order, and its errors stay. In a short
table they still hold signal, so there the estimate of the noise is only an upper bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jboost._support.arrays import Rows, Scalar
from jboost.methods._auto._likelihood import Noise, level_stiffness, log_variance_step
from jboost.methods._auto._nodes import Nodes
from jboost.methods._auto._rows import TINY, RowFlags, despiked, envelope, largest_within

# The order of the differences.
DIFFERENCE_ORDER = 8

# Every computed table is wrong by a few hundred roundings of float64, as a fraction of its
# envelope.
_PRECISION = 1e-13
# A steep tail is not followed below this fraction of the errors near the peak.
_TAIL_FRACTION = 1e-3

# A radiometer's noise falls as ν^−2.5, and one that is even in intensity as ν^−2. This serves both.
_FALLING_INDEX = 2.25
# The slope, which turns an error of frequency into one of value, is taken over this many rows to
# each side.
_SLOPE_REACH = 3
# The noisy slope can imitate any noise a little. So that shape must lower the mean cost by this
# much.
_SLOPE_HANDICAP = 0.7
# Noise that peaks where the table does could explain a narrow line away as a whole. So a row's
# noise is at most this fraction of its value...
_LARGEST_RELATIVE = 0.1
# ...plus this many times the table's typical noise.
_PEAKED = 5.0
# The mixes of a relative error with each other kind that are tried.
_MIXES = 24
# They span at most this range in ln of the ratio of the two variances.
_MIX_RANGE = 40.0
# They go this much further at each end, so that either kind can win alone.
_MIX_OVERSHOOT = 4.0
# The differences follow Student's t with these degrees of freedom, so that the few large ones at a
# corner do not set the level.
_STUDENT_DEGREES = 6
# Neighbouring differences share most of their rows, so each counts for this much.
_INDEPENDENT_FRACTION = 1 / 3
# The steps that fit a shape's overall scale. It has settled to a few per cent by then.
_SCALE_STEPS = 12
# The steps that let the level vary along the table. The likelihood refines it later.
_LEVEL_STEPS = 6

# A difference stands out at this many σ. White noise does so once in 500 million rows.
_STANDS_OUT = 6.0
# An outlier stands out at this many σ.
_OUTLIER_SIGMAS = 12.0
# It also explains this fraction of the squared differences that hold it.
_OUTLIER_FRACTION = 0.9
# An outlier's σ is this many times its error, which leaves it almost no weight.
_OUTLIER_DISCOUNT = 10.0
# At a corner the eighth differences are at least this fraction of the fourth. That is 0.7 for a
# kink, and 0.5 for a Gaussian whose σ is one row.
_CORNER_RATIO = 0.5

PerWindow = Float[Array, "windows"]


class Differences(NamedTuple):
    """One divided difference for each window of rows, scaled to pass white noise at unit gain.

    Attributes:
        rows: those of each window. One that would reach the padding repeats the last that does not.
        mask: the windows that are not such repeats, and that hold no break.
    """

    rows: Int[Array, "width windows"]
    weights: Float[Array, "width windows"]
    mask: Bool[Array, "windows"]

    @staticmethod
    def on(nodes: Nodes, order: int = DIFFERENCE_ORDER) -> "Differences":
        """Fewer rows than a window needs give one difference of a lower order."""
        x = nodes.x[nodes.of_rows]
        last_row = nodes.mask.sum() - 1
        first = jnp.arange(len(x) - order)
        last_first = jnp.maximum(last_row - order, 0)
        rows = jnp.arange(order + 1)[:, None] + jnp.minimum(first, last_first)

        scaled = (x[rows] - x[rows[0]]) / (x[rows[-1]] - x[rows[0]])
        gaps = scaled[:, None] - scaled
        weights = (rows <= last_row) / jnp.where(gaps == 0, 1, gaps).prod(1)

        distinct = first <= last_first
        unbroken = distinct & (nodes.last[first] >= first + order)
        # If every piece is shorter than a window, the breaks count as noise.
        mask = jnp.where(unbroken.any(), unbroken, distinct)
        return Differences(rows, weights / jnp.linalg.norm(weights, axis=0), mask)

    def of(self, y: Rows) -> PerWindow:
        return (self.weights * y[self.rows]).sum(0)

    def variance(self, variance: Rows) -> PerWindow:
        """That of the differences, from that of independent rows."""
        return (self.weights**2 * variance[self.rows]).sum(0)

    def at_rows(self, values: PerWindow) -> Rows:
        """Each window's value at its middle row, and the outermost ones at the ends."""
        return jnp.pad(values, len(self.rows) // 2, mode="edge")


def estimate_noise(
    nodes: Nodes, differences: Differences, y: Rows, size: Rows, jacobian: Rows, rounding: Rows
) -> Noise:
    """The white noise in `y`.

    Args:
        nodes: the rows' positions.
        differences: on those rows.
        y: the table in one space.
        size: what a relative error of 1 in the table would do to `y`.
        jacobian: what an absolute error of 1 would do.
        rounding: the variance that runs of rounded values have in `y`.
    """
    floor = rounding + _tail_variance(nodes, differences, y, size)
    least = differences.variance(floor)
    squares = differences.of(y) ** 2 + least

    shapes, handicaps = _shapes(nodes, y, size, jacobian)
    spreads = jax.vmap(differences.variance)(shapes)
    costs, log_scales = jax.vmap(lambda one: _fit_scale(one, squares, least, differences.mask))(
        spreads
    )
    best = jnp.nanargmin(costs + handicaps)
    scale = jnp.exp(log_scales[best])

    half = DIFFERENCE_ORDER // 2
    stiffness = level_stiffness(nodes)[half:-half]

    def refine(level: PerWindow, _: None) -> tuple[PerWindow, None]:
        fitted = scale * spreads[best] * jnp.exp(level)
        counts = jnp.where(differences.mask, _INDEPENDENT_FRACTION * fitted / (fitted + least), 0)
        seen = counts * _tempered(squares / (fitted + least))
        return level + log_variance_step(level, seen, counts, stiffness), None

    level, _ = lax.scan(refine, jnp.zeros_like(squares), length=_LEVEL_STEPS)
    level = differences.at_rows(level)
    shape = scale * shapes[best]

    variance = shape * jnp.exp(level) + floor
    typical = jnp.exp(jnp.log(variance).mean(where=nodes.mask))
    # Where the table is faint there is no peak to lose, and so no limit.
    limit = jnp.where(
        size > _LARGEST_RELATIVE * size.max(), (_LARGEST_RELATIVE * size) ** 2, jnp.inf
    )
    highest_level = jnp.log((limit + _PEAKED**2 * typical) / shape)
    return Noise(shape, jnp.minimum(level, highest_level), floor, highest_level)


def outlier_errors(differences: Differences, y: Rows, variance: Rows) -> Rows:
    """A large σ for each row that alone explains the differences near it. Others get zero."""
    weights = differences.weights * lax.rsqrt(differences.variance(variance))
    weights = jnp.where(differences.mask, weights, 0)
    scores = (weights * y[differences.rows]).sum(0)

    # For each row, fit an error in that row alone to the scores of the windows that hold it.
    terms = jnp.stack([weights * scores, weights**2, jnp.broadcast_to(scores**2, weights.shape)])
    match, norm, total = jnp.zeros((3, len(y))).at[:, differences.rows].add(terms)
    error = match / jnp.where(norm > 0, norm, 1)
    explained = error * match

    is_best = explained == largest_within(explained, DIFFERENCE_ORDER // 2)
    is_enough = explained > jnp.maximum(_OUTLIER_SIGMAS**2, _OUTLIER_FRACTION * total)
    return jnp.where(is_best & is_enough, _OUTLIER_DISCOUNT * abs(error), 0)


def corners(nodes: Nodes, eighth: Differences, y: Rows, variance: Rows) -> RowFlags:
    """The rows at the heart of differences that stand out, and do not shrink with their order."""
    half = DIFFERENCE_ORDER // 2
    fourth = Differences.on(nodes, half)
    high = jnp.where(eighth.mask, abs(eighth.of(y)), 0)
    low = jnp.where(fourth.mask, abs(fourth.of(y)), 0)
    stands_out = eighth.at_rows(high**2 > _STANDS_OUT**2 * eighth.variance(variance))

    high = eighth.at_rows(high)
    largest_high = largest_within(high, half)
    largest_low = largest_within(fourth.at_rows(low), half)
    at_heart = high > largest_high / 2
    return stands_out & at_heart & (largest_high > _CORNER_RATIO * largest_low)


def _tail_variance(nodes: Nodes, differences: Differences, y: Rows, size: Rows) -> Rows:
    """A floor under the noise, so that a fit does not chase a steep tail through every decade."""
    log_nu = nodes.x[nodes.of_rows] * nodes.span
    outline = envelope(log_nu, size + _TAIL_FRACTION * despiked(abs(y), log_nu))

    # The typical relative error, in the windows where the table is near its envelope.
    half = DIFFERENCE_ORDER // 2
    window_sizes = jnp.sqrt(differences.variance(size**2))
    prominence = jnp.where(differences.mask, window_sizes / outline[half:-half] + TINY, 0)
    errors = jnp.clip(abs(differences.of(y)) / (window_sizes + TINY), np.finfo(float).eps / 2, 1)
    near_the_peak = jnp.exp(jnp.log(errors) @ prominence / prominence.sum())
    return (outline * (_TAIL_FRACTION * near_the_peak + _PRECISION)) ** 2


def _shapes(
    nodes: Nodes, y: Rows, size: Rows, jacobian: Rows
) -> tuple[Float[Array, "shapes rows"], Float[Array, "shapes"]]:
    """The variances that are tried, up to a factor, and the handicap of each.

    Each mixes a relative error with one of three others: an absolute error, one that falls with
    frequency, and the error that comes of rounding the frequencies.
    """
    log_nu = nodes.x[nodes.of_rows] * nodes.span
    row = jnp.minimum(jnp.arange(len(y)), nodes.last)
    low = jnp.maximum(row - _SLOPE_REACH, nodes.first)
    high = jnp.minimum(row + _SLOPE_REACH, nodes.last)
    slope = (y[high] - y[low]) / (log_nu[high] - log_nu[low] + TINY)

    relative = size**2 + TINY**2
    falling = jacobian * jnp.exp(-_FALLING_INDEX * log_nu)
    # A little of the relative error keeps the slope's from vanishing at a maximum.
    others = jnp.stack([jacobian**2, falling**2, slope**2 + 1e-4 * relative])

    # ln of the factor at which the other kind is as large as the relative error, in each row.
    crossings = jnp.log(relative / others)
    highest = crossings.max(1)
    lowest = jnp.maximum(crossings.min(1), highest - _MIX_RANGE)
    log_factors = jnp.linspace(lowest - _MIX_OVERSHOOT, highest + _MIX_OVERSHOOT, _MIXES)
    shapes = relative + jnp.exp(log_factors)[..., None] * others
    handicaps = jnp.tile(jnp.array([0, 0, _SLOPE_HANDICAP]), _MIXES)
    return shapes.reshape(-1, len(y)), handicaps


def _fit_scale(
    spread: PerWindow, squares: PerWindow, least: PerWindow, mask: Bool[Array, "windows"]
) -> tuple[Scalar, Scalar]:
    """Fit `squares` as e^s `spread` + `least`. Returns −2 ln(likelihood) a window, and s."""

    def refine(log_scale: Scalar, _: None) -> tuple[Scalar, None]:
        fitted = spread * jnp.exp(log_scale)
        total = fitted + least
        weights = jnp.where(mask, fitted / total, 0)
        mean_square = (weights * _tempered(squares / total)).sum() / weights.sum()
        return log_scale + jnp.log(mean_square), None

    # The mean logarithm of a χ² is about 1 below the logarithm of its mean.
    guess = jnp.log(squares / spread).mean(where=mask) + 1
    log_scale, _ = lax.scan(refine, guess, length=_SCALE_STEPS)
    total = spread * jnp.exp(log_scale) + least
    tails = (_STUDENT_DEGREES + 1) * jnp.log1p(squares / total / _STUDENT_DEGREES)
    return (jnp.log(total) + tails).mean(where=mask), log_scale


def _tempered(squares: Array) -> Array:
    """What a square counts for under Student's t."""
    return (_STUDENT_DEGREES + 1) * squares / (_STUDENT_DEGREES + squares)
