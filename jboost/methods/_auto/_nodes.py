"""Where the spline's nodes lie: at the table's rows, and in its widest steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jboost._numerics.spline import BLOCK

# Without nodes of its own a gap, or a step of a sparse table, is bridged with false certainty.
_LEAST_EXTRA = 48


class Nodes(NamedTuple):
    """`x` is ln ν scaled to run from 0 to 1, and `rows` says which nodes are the table's."""

    x: Array
    rows: Array
    lowest: Array
    span: Array

    def position(self, nu: Array) -> Array:
        return jnp.log(nu / self.lowest) / self.span

    def spread(self, values: Array) -> Array:
        """Values of the rows at the nodes, with zeros between."""
        return jnp.zeros_like(self.x).at[self.rows].set(values, unique_indices=True)

    def interpolate(self, values: Array) -> Array:
        return jnp.interp(self.x, self.x[self.rows], values)


def nodes_of(grid: Array) -> Nodes:
    grid = lax.stop_gradient(grid)
    logs = jnp.log(grid / grid[0])
    x = logs / logs[-1]
    extra = _LEAST_EXTRA + -(len(grid) + _LEAST_EXTRA) % BLOCK
    wanted = jnp.append(0, jnp.cumsum(jnp.diff(x) ** 2))
    added = jnp.interp((jnp.arange(extra) + 0.5) / extra, wanted / wanted[-1], x)
    rows = jnp.arange(len(grid)) + jnp.searchsorted(added, x, method="compare_all")
    return Nodes(jnp.sort(jnp.concatenate([x, added])), rows, grid[0], logs[-1])


def typical_step(x: Array, reach: int = 10) -> Array:
    """The mean step around each row."""
    row = jnp.arange(len(x))
    low, high = jnp.maximum(row - reach, 0), jnp.minimum(row + reach, len(x) - 1)
    return (x[high] - x[low]) / (high - low)
