"""Small operations along a table's rows, which several stages share."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jboost._numerics import padding
from jboost._support.arrays import Rows

RowFlags = Bool[Array, "rows"]
RowIndices = Int[Array, "rows"]
Tree = TypeVar("Tree")

# Stands for zero where a logarithm or a ratio is taken. Its square is still far from underflow.
TINY = 1e-60
# Values whose relative difference is under this may be one number that went through float32.
FLOAT32 = 1e-6
# An envelope falls no faster than ν to this power, which is steeper than any background's power
# law.
_STEEPEST_INDEX = 4.0
# So that an outlier sets no scale, a row counts for at most this many times the median of five.
_SPIKE = 3.0


def stretches(ends: RowFlags, last_row: Int[Array, ""]) -> tuple[RowIndices, RowIndices]:
    """The first and the last row of the stretch that each row is in. `ends` marks the last rows."""
    row = jnp.arange(len(ends))
    begins = jnp.append(True, ends[:-1])
    first = lax.cummax(jnp.where(begins, row, 0))
    last = lax.cummin(jnp.where(ends, row, last_row), reverse=True)
    return first, last


def largest_within(values: Float[Array, "n"], reach: int) -> Float[Array, "n"]:
    """The largest value within `reach` places of each place. This is a morphological dilation."""
    return lax.reduce_window(values, -jnp.inf, lax.max, (2 * reach + 1,), (1,), "SAME")


def smallest_within(values: Float[Array, "n"], reach: int) -> Float[Array, "n"]:
    """The smallest value within `reach` places of each place. This is a morphological erosion."""
    return -largest_within(-values, reach)


def despiked(sizes: Rows, x: Rows) -> Rows:
    """`sizes` without its outliers. `x` is the grid, which tells the rows from the padding."""
    last = padding.last_row(x)
    around = jnp.minimum(jnp.arange(len(sizes)), last) + np.arange(-2, 3)[:, None]
    reflected = last - abs(last - abs(around))
    median = jnp.sort(sizes[reflected], axis=0)[2]
    return jnp.minimum(sizes, _SPIKE * median)


def envelope(log_nu: Rows, sizes: Rows) -> Rows:
    """The lowest curve above `sizes` that is nowhere steep. It bridges a spectrum's zeros."""
    log_sizes = jnp.log(sizes + TINY)
    ramp = _STEEPEST_INDEX * log_nu
    from_below = lax.cummax(log_sizes + ramp) - ramp
    from_above = lax.cummax(log_sizes - ramp, reverse=True) + ramp
    return jnp.exp(jnp.maximum(from_below, from_above))


def either(condition: Bool[Array, "..."], if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), if_true, if_false)
