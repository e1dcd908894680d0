"""Look values up in an ascending array, in the way that compiles fastest for its size.

A binary search is a loop of several kernels, and a kernel takes longer to compile than a small
table takes to compare with every value.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

# Up to this many comparisons of every entry with every value are quicker than a binary search.
_MOST_COMPARISONS = 2**20


def search_sorted(ascending: Array, values: Array, side: str = "left") -> Int[Array, "..."]:
    """As `jnp.searchsorted`."""
    if ascending.size * values.size > _MOST_COMPARISONS:
        return jnp.searchsorted(ascending, values, side).astype(int)
    before = ascending < values[..., None] if side == "left" else ascending <= values[..., None]
    return before.sum(-1)


def nearest(ascending: Float[Array, "n"], values: Array) -> Int[Array, "..."]:
    """The index of the entry that is nearest to each value. Of equal entries it is the first."""
    midpoints = (ascending[1:] + ascending[:-1]) / 2
    return search_sorted(midpoints, jnp.minimum(values, ascending[-1]))


def interpolate(values: Array, ascending: Float[Array, "n"], heights: Float[Array, "n"]) -> Array:
    """As `jnp.interp`."""
    above = jnp.clip(search_sorted(ascending, values), 1, len(ascending) - 1)
    below = above - 1
    width = ascending[above] - ascending[below]
    along = jnp.clip((values - ascending[below]) / jnp.where(width > 0, width, 1), 0, 1)
    return heights[below] + along * (heights[above] - heights[below])
