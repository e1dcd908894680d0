"""Where the spline's nodes lie: at the table's rows, and in its widest steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jboost._numerics import padding
from jboost._numerics.spline import BLOCK

# Without nodes of its own a gap, or a step of a sparse table, is bridged with false certainty.
_LEAST_EXTRA = 48
# Rows to each side over which a step is averaged: enough to even out a ragged grid.
_STEP_REACH = 10


class Nodes(NamedTuple):
    """The nodes of a grid that may be padded. Those of the padding lie at x = 1.

    Attributes:
        x: ln ν, scaled to run from 0 to 1.
        rows: the node of each row.
        real: which rows are not padding.
        lowest: ν at x = 0.
        span: the range of ln ν.
    """

    x: Array
    rows: Array
    real: Array
    lowest: Array
    span: Array

    def position(self, nu: Array) -> Array:
        return jnp.log(nu / self.lowest) / self.span

    def spread(self, values: Array) -> Array:
        """Values of the real rows at their nodes, with zeros at the others."""
        return jnp.zeros_like(self.x).at[self.rows].add(jnp.where(self.real, values, 0))

    def interpolate(self, values: Array) -> Array:
        return jnp.interp(self.x, self.x[self.rows], values)

    @jax.jit
    def step(self) -> Array:
        """The mean step in x around each row."""
        x, last = self.x[self.rows], self.real.sum() - 1
        row = jnp.minimum(jnp.arange(len(x)), last)
        low, high = jnp.maximum(row - _STEP_REACH, 0), jnp.minimum(row + _STEP_REACH, last)
        return (x[high] - x[low]) / (high - low)


def nodes_of(grid: Array) -> Nodes:
    grid = lax.stop_gradient(grid)
    logs, real = jnp.log(grid / grid[0]), padding.real_rows(grid)
    x = jnp.where(grid < grid[-1], logs / logs[-1], 1)
    # Enough to fill the last block, shared among the steps by the squares of their widths.
    extra = _LEAST_EXTRA + -(real.sum() + _LEAST_EXTRA) % BLOCK
    shares = (jnp.arange(_LEAST_EXTRA + BLOCK) + 0.5) / extra
    wanted = jnp.append(0, jnp.cumsum(jnp.diff(x) ** 2))
    added = jnp.interp(shares, wanted / wanted[-1], x, right=1)
    total = -(-(len(grid) + _LEAST_EXTRA) // BLOCK) * BLOCK
    rows = jnp.arange(len(grid)) + jnp.searchsorted(added, x, method="compare_all")
    merged = jnp.sort(jnp.concatenate([x, added]))[:total]
    return Nodes(merged, jnp.where(real, rows, total - 1), real, grid[0], logs[-1])
