"""Pad rows to a few sizes, so that a table with a new number of rows compiles nothing.

The padding repeats the last row. An ascending grid therefore tells how many of its rows are real,
and every formula stays finite on the others.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jboost._support.arrays import Rows
from jboost._support.compiling import concrete

_SMALL_SIZES = (32, 128, 256, 512)


def size_for(rows: int) -> int:
    """Past the small sizes there are four to each doubling, so at most a fifth is padding."""
    step = 2 ** (rows.bit_length() - 3) if rows > _SMALL_SIZES[-1] else 1
    return next((size for size in _SMALL_SIZES if size >= rows), -(-rows // step) * step)


def padded(
    values: Float[Array, "... rows"], size: int, grid: Rows | None = None
) -> Float[Array, "... size"]:
    """`values` with `size` rows on its last axis; put in rising order of `grid`, if given."""
    rows = values.shape[-1]
    index = np.minimum(np.arange(size), rows - 1)
    order = None if grid is None else concrete(grid)
    if grid is not None and order is None:
        return values[..., jnp.where(grid[0] > grid[-1], rows - 1 - index, index)]
    falling = order is not None and order[0] > order[-1]
    return _taken(values, rows - 1 - index if falling else index)


def cut(values: Array, rows: int) -> Array:
    return values if values.shape[-1] == rows else _taken(values, np.arange(rows))


def _taken(values: Array, index: np.ndarray) -> Array:
    """On the host where that is possible, since JAX would compile it for each new shape."""
    host = concrete(values)
    if host is None:
        return values[..., index]
    with jax.ensure_compile_time_eval():
        return jax.device_put(host[..., index])


def last_row(x: Rows) -> Int[Array, ""]:
    """The index of the last real row of an ascending grid."""
    return (x < x[-1]).sum()


def mask(x: Rows) -> Bool[Array, "rows"]:
    return jnp.arange(len(x)) <= last_row(x)
