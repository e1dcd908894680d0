"""The least error that a row is given, however exact the table looks."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboost._numerics import padding
from jboost.methods._auto._differences import Differences

# A few hundred roundings of float64, as any computed table has.
_PRECISION = 1e-13
# Tails are not followed below this share of the errors near the peak, unless they fall no faster
# than ν to this power, which is steeper than any background's power law.
_TAIL_SHARE, _STEEPEST = 1e-3, 4.0
# Stands for zero where a logarithm or a ratio is taken. Its square is still far from underflow.
TINY = 1e-60
# A wild row counts for at most this many times the median of the five rows around it.
_SPIKE = 3.0
# Printed digits are coarser for large values than for small ones, by up to this factor here.
_COARSEST_ROUNDING = 100.0
# Fewer steps than this, or one that is this share of the table's range, are jumps in the signal.
_FEWEST_STEPS, _LARGEST_STEP = 9, 1 / 50


def despiked(sizes: Array, x: Array) -> Array:
    """So that a wild row does not set the scale of the errors."""
    last = padding.last_row(x)
    around = abs(jnp.minimum(jnp.arange(len(sizes)), last) + np.arange(-2, 3)[:, None])
    median = jnp.sort(sizes[last - abs(last - around)], axis=0)[2]
    return jnp.minimum(sizes, _SPIKE * median)


def envelope(log_nu: Array, size: Array) -> Array:
    """The least curve above `size` that is nowhere steep. It bridges the changes of sign."""
    log_size, slope = jnp.log(size + TINY), _STEEPEST * log_nu
    from_below = lax.cummax(log_size + slope) - slope
    return jnp.exp(jnp.maximum(from_below, lax.cummax(log_size - slope, reverse=True) + slope))


def tail_variance(log_nu: Array, runs: Differences, y: Array, size: Array) -> Array:
    """`size` is what a relative error of 1 in the table would do to `y`."""
    outline = envelope(log_nu, size + _TAIL_SHARE * despiked(abs(y), log_nu))
    sizes, edge = jnp.sqrt(runs.variance(size**2)), runs.order // 2
    prominence = runs.real * (sizes / outline[edge:-edge] + TINY)
    ratios = jnp.clip(abs(runs.of(y)) / (sizes + TINY), np.finfo(float).eps / 2, 1)
    near_the_peak = jnp.exp(jnp.log(ratios) @ prominence / prominence.sum())
    return (outline * (_TAIL_SHARE * near_the_peak + _PRECISION)) ** 2


def plateau_variance(log_nu: Array, t_ant: Array) -> Array:
    """Rounding to few digits leaves runs of equal values, each worth only one measurement."""
    row, real = jnp.arange(len(t_ant)), padding.real_rows(log_nu)[1:]
    steps = jnp.where(real, abs(jnp.diff(t_ant)), jnp.inf)
    before, after = jnp.append(jnp.inf, steps), jnp.append(steps, jnp.inf)
    first = lax.cummax(jnp.where(before > 0, row, 0))
    last = lax.cummin(jnp.where(after > 0, row, len(row)), reverse=True)
    smallest = jnp.where(steps > 0, steps, jnp.inf).min()
    coarsest = jnp.where(t_ant == 0, 1, _COARSEST_ROUNDING) * smallest
    largest = jnp.minimum(coarsest, _LARGEST_STEP * jnp.ptp(t_ant))
    quantum = jnp.minimum(jnp.minimum(before[first], after[last]), largest)
    rounded = (real & (steps > 0)).sum() >= _FEWEST_STEPS
    return jnp.where(rounded, quantum**2 / 12 * (last - first), 0)
