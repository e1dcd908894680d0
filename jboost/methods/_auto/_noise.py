"""What a table's differences say, ahead of any fit: its white noise, outliers and corners.

A smooth spectrum vanishes in divided differences of high order, and its errors stay. In a short
table they still hold signal, so there the estimate of the noise is only an upper bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jboost._numerics import padding
from jboost._support.arrays import Rows
from jboost.methods._auto._likelihood import Noise, level_stiffness, log_variance_step
from jboost.methods._auto._nodes import equal_runs, rounding_step

ORDER = 8
# Stands for zero where a logarithm or a ratio is taken. Its square is still far from underflow.
TINY = 1e-60
# A few hundred roundings of float64, as any computed table has.
_PRECISION = 1e-13
# Tails are not followed below this share of the errors near the peak, unless they fall no faster
# than ν to this power, which is steeper than any background's power law.
_TAIL_SHARE, _STEEPEST = 1e-3, 4.0
# An outlier counts for at most this many times the median of the five rows around it.
_SPIKE = 3.0
# A radiometer's noise falls as ν^−2.5, and one that is even in intensity as ν^−2.
_FALLING_INDEX = 2.25
# The mixes of relative and absolute noise that are tried: how many, the widest range of
# ln(absolute / relative variance), and how far past each end of it, so that either can win alone.
_MIXES, _MIX_RANGE, _MIX_BELOW, _MIX_ABOVE = 24, 40.0, 2.0, 6.0
# Student's t, so that the few large differences at a corner do not set the level.
_STUDENT_DEGREES = 6
# Neighbouring differences share most of their rows, so each counts for this much.
_INDEPENDENT_SHARE = 1 / 3
# Both iterations have settled to a few per cent by then, and the search refines the level.
_SCALE_STEPS, _LEVEL_STEPS = 12, 6
# In σ. White noise passes it once in 500 million rows.
_STANDS_OUT = 6.0
# An outlier stands twice as far out, and explains this share of the differences that hold it.
_OUTLIER_SHARE = 0.9
# An outlier's σ over its error, which leaves it almost no weight.
_OUTLIER_DISCOUNT = 10.0
# At a kink the eighth differences are 0.7 of the fourth, and for a Gaussian whose σ is a row 0.5.
_CORNER_RATIO = 0.5


class Differences(NamedTuple):
    """One difference for each window of rows, scaled to pass white noise at unit gain.

    Attributes:
        rows: windows that would reach the padding repeat the last one that does not.
        mask: which windows are not such repeats.
    """

    rows: Int[Array, "width windows"]
    weights: Float[Array, "width windows"]
    mask: Bool[Array, "windows"]

    @staticmethod
    def on(x: Rows, order: int = ORDER) -> "Differences":
        """Fewer rows than a window needs give one difference of a lower order."""
        first, last_first = jnp.arange(len(x) - order), padding.last_row(x) - order
        rows = jnp.arange(order + 1)[:, None] + jnp.minimum(first, jnp.maximum(last_first, 0))
        scaled = (x[rows] - x[rows[0]]) / (x[rows[-1]] - x[rows[0]])
        gaps = scaled[:, None] - scaled
        weights = (rows <= last_first + order) / jnp.where(gaps == 0, 1, gaps).prod(1)
        return Differences(
            rows, weights / jnp.linalg.norm(weights, axis=0), first <= jnp.maximum(last_first, 0)
        )

    def of(self, y: Rows) -> Float[Array, "windows"]:
        return (self.weights * y[self.rows]).sum(0)

    def variance(self, variance: Rows) -> Float[Array, "windows"]:
        """That of the differences, from that of independent rows."""
        return (self.weights**2 * variance[self.rows]).sum(0)

    def at_rows(self, values: Float[Array, "windows"]) -> Rows:
        """Each window's value at its middle row, and the outermost ones at the ends."""
        return jnp.pad(values, len(self.rows) // 2, mode="edge")


def despiked(sizes: Rows, x: Rows) -> Rows:
    """So that an outlier does not set the scale of the errors."""
    last = padding.last_row(x)
    around = abs(jnp.minimum(jnp.arange(len(sizes)), last) + np.arange(-2, 3)[:, None])
    median = jnp.sort(sizes[last - abs(last - around)], axis=0)[2]
    return jnp.minimum(sizes, _SPIKE * median)


def envelope(log_nu: Rows, size: Rows) -> Rows:
    """The least curve above `size` that is nowhere steep. It bridges the changes of sign."""
    log_size, slope = jnp.log(size + TINY), _STEEPEST * log_nu
    from_below = lax.cummax(log_size + slope) - slope
    return jnp.exp(jnp.maximum(from_below, lax.cummax(log_size - slope, reverse=True) + slope))


def estimate(log_nu: Rows, windows: Differences, t_ant: Rows, y: Rows, jacobian: Rows) -> Noise:
    """The noise of `y`, a function of `t_ant` with that Jacobian."""
    size = despiked(abs(t_ant) * jacobian, log_nu)
    floor = _tail_variance(log_nu, windows, y, size)
    floor += _rounding_variance(log_nu, t_ant) * jacobian**2
    least = windows.variance(floor)
    squares = windows.of(y) ** 2 + least
    shape = _best_shape(_shapes(log_nu, size, jacobian), windows, squares, least)
    stiffness = level_stiffness(padding.mask(log_nu))[ORDER:]
    spread = windows.variance(shape)

    def refine(level: Array, _: None) -> tuple[Array, None]:
        free = spread * jnp.exp(level)
        count = windows.mask * _INDEPENDENT_SHARE * free / (free + least)
        seen = count * _tempered(squares / (free + least))
        return level + log_variance_step(level, seen, count, stiffness), None

    level = lax.scan(refine, jnp.zeros_like(squares), length=_LEVEL_STEPS)[0]
    return Noise(shape, windows.at_rows(level), floor)


def _tail_variance(log_nu: Rows, windows: Differences, y: Rows, size: Rows) -> Rows:
    """`size` is what a relative error of 1 in the table would do to `y`."""
    outline = envelope(log_nu, size + _TAIL_SHARE * despiked(abs(y), log_nu))
    sizes = jnp.sqrt(windows.variance(size**2))
    prominence = windows.mask * (sizes / outline[ORDER // 2 : -ORDER // 2] + TINY)
    ratios = jnp.clip(abs(windows.of(y)) / (sizes + TINY), np.finfo(float).eps / 2, 1)
    near_the_peak = jnp.exp(jnp.log(ratios) @ prominence / prominence.sum())
    return (outline * (_TAIL_SHARE * near_the_peak + _PRECISION)) ** 2


def _rounding_variance(log_nu: Rows, t_ant: Rows) -> Rows:
    """Rounding to few digits leaves runs of equal values, each worth only one measurement."""
    mask = padding.mask(log_nu)
    first, last = equal_runs(t_ant, mask)
    steps = jnp.where(mask[1:], abs(jnp.diff(t_ant)), jnp.inf)
    before, after = jnp.append(jnp.inf, steps), jnp.append(steps, jnp.inf)
    quantum = jnp.minimum(jnp.minimum(before[first], after[last]), rounding_step(t_ant))
    # Fewer steps than one difference spans are jumps in the signal.
    rounded = (mask[1:] & (steps > 0)).sum() > ORDER
    return jnp.where(rounded, quantum**2 / 12 * (last - first), 0)


def _shapes(log_nu: Rows, size: Rows, jacobian: Rows) -> Float[Array, "mixes rows"]:
    """Variances that mix a relative error with an absolute one, which is level or falls."""
    relative = size**2 + TINY**2
    falling = jnp.exp(-2 * _FALLING_INDEX * (log_nu - log_nu[0]) * np.array([[0], [1]]))
    absolute = jacobian**2 * falling
    crossings = jnp.log(relative / absolute)
    lowest = jnp.maximum(crossings.min(1), crossings.max(1) - _MIX_RANGE)
    shares = jnp.linspace(lowest - _MIX_BELOW, crossings.max(1) + _MIX_ABOVE, _MIXES)
    return (relative + jnp.exp(shares)[..., None] * absolute).reshape(-1, len(size))


def _best_shape(
    shapes: Float[Array, "mixes rows"],
    windows: Differences,
    squares: Float[Array, "windows"],
    least: Float[Array, "windows"],
) -> Rows:
    """The shape that best explains the squared differences, at its best scale."""

    def cost_and_scale(shape: Array) -> tuple[Array, Array]:
        spread = windows.variance(shape)

        def refine(log_scale: Array, _: None) -> tuple[Array, None]:
            free = spread * jnp.exp(log_scale)
            share, ratio = windows.mask * free / (free + least), squares / (free + least)
            return log_scale + jnp.log(share @ _tempered(ratio) / share.sum()), None

        # The mean logarithm of a χ² is about 1 below the logarithm of its mean.
        guess = jnp.log(squares / spread).mean(where=windows.mask) + 1
        log_scale = lax.scan(refine, guess, length=_SCALE_STEPS)[0]
        total = spread * jnp.exp(log_scale) + least
        tails = (_STUDENT_DEGREES + 1) * jnp.log1p(squares / total / _STUDENT_DEGREES)
        return (jnp.log(total) + tails).mean(where=windows.mask), log_scale

    costs, log_scales = jax.vmap(cost_and_scale)(shapes)
    best = jnp.nanargmin(costs)
    return shapes[best] * jnp.exp(log_scales[best])


def _tempered(squares: Array) -> Array:
    """What a square counts for under Student's t."""
    return (_STUDENT_DEGREES + 1) * squares / (_STUDENT_DEGREES + squares)


def outlier_errors(windows: Differences, y: Rows, variance: Rows) -> Rows:
    """A σ that leaves almost no weight to each row that alone explains the differences near it."""
    weights = windows.mask * windows.weights * lax.rsqrt(windows.variance(variance))
    scores = (weights * y[windows.rows]).sum(0)
    terms = jnp.stack([weights * scores, weights**2, jnp.broadcast_to(scores**2, weights.shape)])
    match, norm, total = jnp.zeros((3, len(y))).at[:, windows.rows].add(terms)
    error = match / jnp.where(norm > 0, norm, 1)
    explained = error * match
    enough = jnp.maximum((2 * _STANDS_OUT) ** 2, _OUTLIER_SHARE * total)
    alone = (explained == _largest_nearby(explained)) & (explained > enough)
    return jnp.where(alone, _OUTLIER_DISCOUNT * abs(error), 0)


def corners(x: Rows, high: Differences, y: Rows, variance: Rows) -> Bool[Array, "rows"]:
    """The rows at the heart of differences that stand out, and do not shrink with their order."""
    low, sizes = Differences.on(x, ORDER // 2), abs(high.of(y))
    stands_out = high.mask & (sizes**2 > _STANDS_OUT**2 * high.variance(variance))
    sizes = high.at_rows(sizes)
    largest, of_low = map(_largest_nearby, (sizes, low.at_rows(abs(low.of(y)))))
    return (
        jnp.pad(stands_out, ORDER // 2) & (largest > _CORNER_RATIO * of_low) & (2 * sizes > largest)
    )


def _largest_nearby(values: Rows) -> Rows:
    return lax.reduce_window(values, -jnp.inf, lax.max, (ORDER + 1,), (1,), "SAME")
