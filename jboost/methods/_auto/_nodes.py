"""The spline's nodes: the rows that it is fitted to, and more points in the widest steps.

A stored fit means a prior on these nodes, so their positions are part of the stored format.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jboost._numerics import padding
from jboost._numerics.lookup import search_sorted
from jboost._numerics.spline import BLOCK, AtNodes
from jboost._support.arrays import Observed, Rows, Scalar
from jboost.methods._auto._rows import RowFlags, RowIndices, stretches

# The fewest nodes that are added. Without them a wide step is bridged with false certainty.
_ADDED_NODES = 48
# The step is averaged over this many rows to each side, which evens out a ragged grid.
_STEP_REACH = 10
# On an even grid an added node can fall exactly on a row. This puts it just after the row, where
# rounding would put it on either side.
_TIE = 1e-9


class Nodes(NamedTuple):
    """The nodes of a grid that may be padded. Those of the padding lie at x = 1.

    Each spline begins with a new block, so the one before it repeats its last node to fill its own.

    Attributes:
        x: ln ν, scaled to run from 0 to 1.
        of_rows: the node of each row.
        row_below: the last row at or before each node.
        restarts: the blocks that begin a spline.
        mask: which rows are not padding.
        first, last: for each row, the first and the last row of its spline.
        step: the mean step in x around each row.
        lowest: ν at x = 0.
        span: the range of ln ν.
    """

    x: AtNodes
    of_rows: RowIndices
    row_below: Int[Array, "nodes"]
    restarts: Bool[Array, "blocks"]
    mask: RowFlags
    first: RowIndices
    last: RowIndices
    step: Rows
    lowest: Scalar
    span: Scalar

    @staticmethod
    def of(grid: Rows, restarts: RowFlags, room: int) -> "Nodes":
        """`restarts` marks the rows that begin a new spline. Only the first `room` of them do."""
        grid = lax.stop_gradient(grid)
        mask = padding.mask(grid)
        last_row = padding.last_row(grid)
        logs = jnp.log(grid / grid[0])
        x = jnp.where(grid < grid[-1], logs / logs[-1], 1)
        restarts &= jnp.cumsum(restarts) <= room
        first, last = stretches(jnp.roll(restarts, -1), last_row)

        added, row_before_added = _added_nodes(x, restarts, last_row)
        row = jnp.arange(len(grid))
        unfilled = row + search_sorted(row_before_added, row)
        length_before = unfilled - unfilled[jnp.roll(first, 1)]
        fillers = jnp.cumsum(jnp.where(restarts, -length_before % BLOCK, 0))
        node_of_added = jnp.arange(len(added)) + row_before_added + 1 + fillers[row_before_added]

        blocks = -(-(len(grid) + _ADDED_NODES + room * (BLOCK - 1)) // BLOCK)
        count = blocks * BLOCK
        of_rows = jnp.where(mask, unfilled + fillers, count - 1)
        placed = jnp.zeros(count).at[node_of_added].set(added, mode="drop").at[of_rows].set(x)
        rows_at_node = jnp.zeros(count, int).at[of_rows].add(mask)
        row_below = jnp.cumsum(rows_at_node) - 1
        first_nodes = jnp.arange(0, count, BLOCK)
        return Nodes(
            x=lax.cummax(placed),
            of_rows=of_rows,
            row_below=row_below,
            restarts=of_rows[first[row_below[first_nodes]]] == first_nodes,
            mask=mask,
            first=first,
            last=last,
            step=_mean_steps(x, first, last, last_row),
            lowest=grid[0],
            span=logs[-1],
        )

    def position(self, nu: Observed) -> Observed:
        return jnp.log(nu / self.lowest) / self.span

    def used_blocks(self) -> Int[Array, ""]:
        """How many blocks there are before the padding."""
        return self.of_rows[self.mask.sum() - 1] // BLOCK + 1

    def first_blocks(self, splines: int) -> Int[Array, "splines"]:
        """The block with which each spline begins. One that does not exist gets the last block."""
        blocks = search_sorted(jnp.cumsum(self.restarts), jnp.arange(splines) + 1)
        return jnp.minimum(blocks, len(self.restarts) - 1)

    def first_rows(self) -> Int[Array, "blocks"]:
        """The row at or before each block's first node."""
        return self.row_below[::BLOCK]

    def scatter(self, values: Rows) -> AtNodes:
        """Each row's value at its node, with zeros at the other nodes."""
        is_row = self.of_rows[self.row_below] == jnp.arange(len(self.x))
        return jnp.where(is_row, values[self.row_below], 0)

    def interpolate(self, values: Rows) -> AtNodes:
        """Linearly in x, from the rows to every node."""
        below = self.row_below
        above = jnp.minimum(below + 1, len(values) - 1)
        x_below = self.x[self.of_rows[below]]
        width = self.x[self.of_rows[above]] - x_below
        along = (self.x - x_below) / jnp.where(width > 0, width, 1)
        return values[below] + (values[above] - values[below]) * along

    def block_decay(self, decay: Rows) -> Float[Array, "blocks"]:
        """λ in each block of the spline: the geometric mean over its nodes."""
        return jnp.exp(self.interpolate(jnp.log(decay)).reshape(-1, BLOCK).mean(1))


def _added_nodes(
    x: Rows, restarts: RowFlags, last_row: Int[Array, ""]
) -> tuple[Float[Array, "added"], Int[Array, "added"]]:
    """The added nodes, and the row before each. Steps get them by the squares of their widths."""
    # Without a restart, the last row then ends a block.
    count = _ADDED_NODES + -(last_row + 1 + _ADDED_NODES) % BLOCK
    quantiles = (jnp.arange(_ADDED_NODES + BLOCK) + 0.5) / count
    steps = jnp.where(restarts[1:], 0, jnp.diff(x))
    demand = jnp.append(0, jnp.cumsum(steps**2))
    demand /= jnp.where(demand[-1] > 0, demand[-1], 1)

    # Those that are not needed have a quantile past 1, and become padding.
    before = search_sorted(demand, quantiles + _TIE) - 1
    before = jnp.minimum(before, last_row)
    after = jnp.minimum(before + 1, last_row)
    width = demand[after] - demand[before]
    along = jnp.clip((quantiles - demand[before]) / jnp.where(width > 0, width, 1), 0, 1)
    return x[before] + along * (x[after] - x[before]), before


def _mean_steps(x: Rows, first: RowIndices, last: RowIndices, last_row: Int[Array, ""]) -> Rows:
    row = jnp.minimum(jnp.arange(len(x)), last_row)
    low = jnp.maximum(row - _STEP_REACH, first)
    high = jnp.minimum(row + _STEP_REACH, last)
    # A spline of one row has no step of its own.
    return jnp.where(high > low, (x[high] - x[low]) / jnp.maximum(high - low, 1), 1 / last_row)
