"""Where the spline lies: which rows it is fitted to, and where its nodes are.

A run of equal values, such as the zeros after reionisation, is a *flat* piece of its own. The
spline is fitted to the other rows alone, since it would ring through the run.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jboost._numerics import padding, spline
from jboost._numerics.spline import BLOCK
from jboost._support.arrays import Observed, Rows, Scalar

# Without nodes of its own a gap, or a step of a sparse table, is bridged with false certainty.
_LEAST_EXTRA = 48
# Rows to each side over which a step is averaged: enough to even out a ragged grid.
_STEP_REACH = 10
# A block is extrapolated backwards from its end, which loses about e^(3λ × its length) in
# precision. A fit keeps that product near the first figure, and no stored one passes the second.
_SAFE_DECAY, _MOST_DECAY_IN_A_BLOCK = 6.0, 12.0
# Beside a run that rounding made, the steps are at most this many units of the last digit. A table
# with more runs than this, zeros apart, is a staircase.
_FEW = 4
# Rows curve into a run if the third step from it is this many times the second, as a parabola's
# is. Then so many of its rows are fitted too, to hold the spline's end in place.
_TANGENT, _ANCHORS = 1.5, 3
# A flat piece has a spectral index under this.
_FLAT_INDEX = 1e-3
# Values that agree this well may be one number that went through float32.
FLOAT32 = 1e-6


class Nodes(NamedTuple):
    """The nodes of a grid that may be padded. Those of the padding lie at x = 1.

    Attributes:
        x: ln ν, scaled to run from 0 to 1: the rows, and more points in the widest steps.
        rows: the node of each row.
        below: the last row at or before each node.
        mask: which rows are not padding.
        step: the mean step in x around each row.
        lowest: ν at x = 0.
        span: the range of ln ν.
    """

    x: Float[Array, "nodes"]
    rows: Int[Array, "rows"]
    below: Int[Array, "nodes"]
    mask: Bool[Array, "rows"]
    step: Rows
    lowest: Scalar
    span: Scalar

    @staticmethod
    def of(grid: Rows) -> "Nodes":
        grid = lax.stop_gradient(grid)
        logs, mask = jnp.log(grid / grid[0]), padding.mask(grid)
        x, last = jnp.where(grid < grid[-1], logs / logs[-1], 1), mask.sum() - 1
        # Enough to fill the last block, shared among the steps by the squares of their widths.
        extra = _LEAST_EXTRA + -(last + 1 + _LEAST_EXTRA) % BLOCK
        shares = (jnp.arange(_LEAST_EXTRA + BLOCK) + 0.5) / extra
        wanted = jnp.append(0, jnp.cumsum(jnp.diff(x) ** 2))
        added = jnp.interp(shares, wanted / wanted[-1], x, right=1)
        total = -(-(len(grid) + _LEAST_EXTRA) // BLOCK) * BLOCK
        rows = jnp.arange(len(grid)) + jnp.searchsorted(added, x, method="compare_all")
        rows = jnp.where(mask, rows, total - 1)
        merged = jnp.sort(jnp.concatenate([x, added]))[:total]
        below = jnp.cumsum(jnp.zeros(total, int).at[rows].add(mask)) - 1

        row = jnp.minimum(jnp.arange(len(x)), last)
        low, high = jnp.maximum(row - _STEP_REACH, 0), jnp.minimum(row + _STEP_REACH, last)
        step = (x[high] - x[low]) / (high - low)
        return Nodes(merged, rows, below, mask, step, grid[0], logs[-1])

    def position(self, nu: Observed) -> Observed:
        return jnp.log(nu / self.lowest) / self.span

    def scatter(self, values: Rows) -> Float[Array, "nodes"]:
        """Each row's value at its node, with zeros at the others."""
        is_row = self.rows[self.below] == jnp.arange(len(self.x))
        return jnp.where(is_row, (values * self.mask)[self.below], 0)

    def interpolate(self, values: Rows) -> Float[Array, "nodes"]:
        pair = jnp.minimum(self.below + np.array([[0], [1]]), len(self.rows) - 1)
        (left, right), (below, above) = self.x[self.rows[pair]], values[pair]
        return below + (above - below) * (self.x - left) / jnp.where(right > left, right - left, 1)

    def block_decay(self, decay: Rows) -> Float[Array, "blocks"]:
        """λ in each block of the spline."""
        typical = jnp.exp(self.interpolate(jnp.log(decay)).reshape(-1, BLOCK).mean(1))
        return jnp.minimum(typical, _MOST_DECAY_IN_A_BLOCK / spline.block_lengths(self.x))

    def safe_decay(self, decay: Rows) -> Rows:
        return jnp.minimum(decay, _SAFE_DECAY / spline.block_lengths(self.x)[self.rows // BLOCK])


def fitted_rows(flat: Rows, mask: Bool[Array, "rows"]) -> Int[Array, "rows"]:
    """The indices of the rows that the spline is fitted to, padded with the last of them."""
    fitted = mask & (flat <= 0)
    return jnp.argsort(~fitted)[jnp.minimum(jnp.arange(len(flat)), fitted.sum() - 1)]


def nearest_fitted(flat: Rows) -> Int[Array, "rows"]:
    """For each row, the place among `fitted_rows` of itself or of the one before it."""
    return jnp.maximum(jnp.cumsum(flat <= 0) - 1, 0)


def equal_runs(
    t_ant: Rows, mask: Bool[Array, "rows"]
) -> tuple[Int[Array, "rows"], Int[Array, "rows"]]:
    """The first and the last row of the run of equal values that each row is in."""
    row, changes = jnp.arange(len(t_ant)), jnp.diff(t_ant) != 0
    first = lax.cummax(jnp.where(jnp.append(True, changes), row, 0))
    ends = jnp.where(jnp.append(changes, False), row, mask.sum() - 1)
    return first, lax.cummin(ends, reverse=True)


def rounding_step(t_ant: Rows) -> Rows:
    """The most that the last printed digit of each value can be worth.

    Every difference, of any order, is a multiple of that digit, and so is the remainder of one by
    another. It is worth the same everywhere if the decimals are fixed, and up to ten times its
    least share of a value if not.
    """
    sizes = jnp.maximum(abs(t_ant[2:]), jnp.maximum(abs(t_ant[1:-1]), abs(t_ant[:-2])))
    first, second = abs(jnp.diff(t_ant[1:])), abs(jnp.diff(t_ant, 2))
    least = jnp.minimum(
        jnp.where(first > 0, first, jnp.inf), jnp.where(second > FLOAT32 * sizes, second, jnp.inf)
    )
    relative = jnp.where(t_ant == 0, 0, 10 * (least / sizes).min() * abs(t_ant))
    times = jnp.round(first / least.min())
    rest = abs(first - times * least.min())
    is_real = rest > FLOAT32 * (sizes + times * sizes[least.argmin()])
    return jnp.maximum(jnp.where(is_real, rest, least.min()).min(), relative)


def flat_shares(grid: Rows, t_ant: Rows, excess: Rows) -> Rows:
    """On a flat row, how much of the next step is flat too, and elsewhere zero.

    Within a run that is 1. At its edge it ends where the rows beyond would meet its value. It is
    negative on the flat rows that the spline is fitted to as well.
    """
    mask = padding.mask(grid)
    # A constant T_ant is flat only if the excess is constant too, as it is at radio frequencies.
    drifts = abs(jnp.diff(excess)) > _FLAT_INDEX * abs(excess[1:] * jnp.diff(jnp.log(grid)))
    allowed = (t_ant == 0) | ~(drifts & (jnp.diff(t_ant) == 0)).any()
    (first, last), row, end = equal_runs(t_ant, mask), jnp.arange(len(t_ant)), mask.sum() - 1
    beyond = jnp.stack([first, last])[:, None] + jnp.array([[-1, -2, -3], [1, 2, 3]])[..., None]
    beyond = jnp.clip(beyond, 0, end)
    near, far, farther = (t_ant[beyond] - t_ant).swapaxes(0, 1)
    first_step, second_step = jnp.diff(
        grid[beyond[:, :2]], axis=1, prepend=grid[jnp.stack([first, last])[:, None]]
    ).swapaxes(0, 1)
    # Two rows to each side of a symmetric peak are equal too.
    long = (last - first >= 2) | (last > first) & ((first == 0) | (last == end))
    # In a noisy table that is rounded, each further equal value has a chance of 1 in this.
    steepness = jnp.maximum(abs(near), abs(far) / 2).max(0) / (_FEW * rounding_step(t_ant))
    flat = long & allowed & ((last - first) * jnp.log(steepness) > jnp.log(end))
    flat &= (t_ant == 0) | ((flat & (row == first) & (t_ant != 0)).sum() <= _FEW)
    flat &= (mask & ~flat).sum() >= 2

    steps = near / (far - near) * second_step / first_step
    shares = jnp.where((steps > 0) & (steps < 1), 1 - steps, FLOAT32)
    at_edge = jnp.stack([(row == first) & (row > 0), (row == last) & (row < end)])
    tangent = ((farther - far) / (far - near) > _TANGENT) & (near != 0)
    anchors = (tangent & (jnp.stack([row - first, last - row]) < _ANCHORS)).any(0)
    return flat * jnp.where(at_edge, shares, 1).min(0) * jnp.where(anchors, -1, 1)
