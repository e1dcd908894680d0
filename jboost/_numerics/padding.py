"""Pad rows to a few sizes, so that a table with a new number of rows compiles nothing.

The padding repeats the last row. An ascending grid therefore tells how many of its rows are real,
and every formula stays finite on the others.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jboost._support.arrays import Rows
from jboost._support.compiling import concrete

# A table is padded to the first of these sizes that holds it.
_SMALL_SIZES = (32, 128, 256, 512)


def size_for(rows: int) -> int:
    """The size to which a table of this many rows is padded."""
    for size in _SMALL_SIZES:
        if rows <= size:
            return size
    # Past those there are four sizes to each doubling, so at most a fifth is padding.
    power_of_two = 2 ** (rows.bit_length() - 1)
    step = power_of_two // 4
    return step * math.ceil(rows / step)


def padded(
    values: Float[Array, "... rows"], size: int, grid: Rows | None = None
) -> Float[Array, "... size"]:
    """`values` with `size` rows on its last axis. If `grid` descends, they are reversed first."""
    last = values.shape[-1] - 1
    forwards = np.minimum(np.arange(size), last)
    backwards = last - forwards
    if grid is None:
        return _take(values, forwards)
    host = concrete(grid)
    if host is None:
        return values[..., jnp.where(grid[0] > grid[-1], backwards, forwards)]
    return _take(values, backwards if host[0] > host[-1] else forwards)


def cut(values: Array, rows: int) -> Array:
    """The first `rows` rows, without the padding."""
    return values if values.shape[-1] == rows else _take(values, np.arange(rows))


def _take(values: Array, index: np.ndarray) -> Array:
    """`values[..., index]`, in NumPy if possible, since JAX would compile it for each new shape."""
    host = concrete(values)
    if host is None:
        return values[..., index]
    with jax.ensure_compile_time_eval():
        return jax.device_put(host[..., index])


def last_row(x: Rows) -> Int[Array, ""]:
    """The index of the last real row of an ascending grid."""
    return (x < x[-1]).sum()


def mask(x: Rows) -> Bool[Array, "rows"]:
    """Which rows of an ascending grid are real."""
    return jnp.arange(len(x)) <= last_row(x)
