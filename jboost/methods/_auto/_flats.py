"""Runs of equal values, which are either flat pieces of a spectrum or the work of rounding.

The zeros after reionisation are a flat piece: a spline would ring through them. A slowly varying
spectrum that was printed with few digits has runs too, but there they are only a kind of noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jboost._numerics import padding
from jboost._support.arrays import Rows
from jboost.methods._auto._rows import FLOAT32, RowFlags, RowIndices, stretches

# Beside a run that rounding made, the steps are at most this many units of the last digit.
_ROUNDED_STEP = 4
# A table with more flat runs than this, zeros apart, is a staircase that stands for a smooth curve.
_MOST_PLATEAUS = 4
# A table with fewer changes of value than this has jumps in its signal, and is not rounded.
_FEWEST_ROUNDED_STEPS = 9
# A flat piece has a spectral index under this, in the space in which it is kept constant.
_FLAT_INDEX = 1e-3
# The rows curve into a run if the third step from it is this many times the second. The ratio is
# between 5/3 and 3 for a parabola that touches the run, and 1 for a corner.
_TANGENT_RATIO = 1.5
# The spline is then fitted to this many of the run's rows too, which hold its end in place.
_ANCHORS = 3
# A corner is placed by extrapolation, which may miss its step by this fraction of the step.
_LEEWAY = 0.5
# A found break stays this fraction of a step from both rows, so that each remains in its piece.
_OFF_THE_ROW = 0.01


class Flats(NamedTuple):
    """The flat pieces of a table.

    Attributes:
        flat: their rows.
        anchors: those of their rows that the neighbouring spline is fitted to as well.
        edges: the frequency at which one begins or ends in the step after each row, or infinity.
    """

    flat: RowFlags
    anchors: RowFlags
    edges: Rows


def find_flats(grid: Rows, t_ant: Rows, excess: Rows, has_declared: RowFlags) -> Flats:
    """`has_declared` marks the rows with a declared break in the step after them."""
    row = jnp.arange(len(grid))
    end = padding.last_row(grid)
    first, last = equal_runs(t_ant, end)

    # The first axis of these arrays is the side of the run: below it, and above it.
    outwards = np.array([[-1], [1]])
    edge = jnp.stack([first, last])
    beyond = [jnp.clip(edge + distance * outwards, 0, end) for distance in (1, 2, 3)]
    near, far, farther = (t_ant[rows] - t_ant for rows in beyond)

    # Two rows to either side of a symmetric peak are equal too, so a run inside needs three.
    at_an_end = (first == 0) | (last == end)
    long_enough = last - first >= jnp.where(at_an_end, 1, 2)
    # In a noisy table that is rounded, each further equal value has a chance of 1 in `steepness`.
    # The run is flat if so many of them are unlikely anywhere in the table.
    outer_step = jnp.maximum(abs(near), abs(far) / 2).max(0)
    steepness = outer_step / (_ROUNDED_STEP * rounding_step(t_ant))
    unlikely = (last - first) * jnp.log(steepness) > jnp.log(end)
    flat = long_enough & unlikely

    # Zeros are flat in every space. Other values must pass two more tests.
    plateaus = (flat & (row == first) & (t_ant != 0)).sum()
    flat &= (t_ant == 0) | ((plateaus <= _MOST_PLATEAUS) & _stays_constant(grid, t_ant, excess))
    # The spline needs some rows of its own.
    flat &= (padding.mask(grid) & ~flat).sum() >= 2

    curves_in = (near != 0) & ((farther - far) / (far - near) > _TANGENT_RATIO)
    declared_there = has_declared[jnp.stack([first - 1, last])]
    close = abs(row - edge) < _ANCHORS
    anchors = flat & (curves_in & close & ~declared_there).any(0)

    below, above = _meeting_points(grid[edge], grid[beyond[0]], grid[beyond[1]], near, far)
    ends_here = flat & (row == last) & (row < end)
    begins_next = jnp.roll(flat & (row == first) & (row > 0), -1)
    edges = jnp.where(ends_here, above, jnp.where(begins_next, jnp.roll(below, -1), jnp.inf))
    return Flats(flat, anchors, edges)


def equal_runs(t_ant: Rows, last_row: Array) -> tuple[RowIndices, RowIndices]:
    """The first and the last row of the run of equal values that each row is in."""
    return stretches(jnp.append(jnp.diff(t_ant) != 0, False), last_row)


def rounding_step(t_ant: Rows) -> Rows:
    """The most that the last printed digit of each value can be worth.

    Every first or second difference is a multiple of that digit, and so is the remainder when one
    is divided by another. With a fixed number of decimals the digit is worth the same everywhere.
    With a fixed number of figures its fraction of the value varies by a factor of ten.
    """
    sizes = jnp.maximum(abs(t_ant[2:]), jnp.maximum(abs(t_ant[1:-1]), abs(t_ant[:-2])))
    steps = abs(jnp.diff(t_ant[1:]))
    bends = abs(jnp.diff(t_ant, 2))
    nonzero = jnp.minimum(
        jnp.where(steps > 0, steps, jnp.inf), jnp.where(bends > FLOAT32 * sizes, bends, jnp.inf)
    )
    with_fixed_figures = jnp.where(t_ant == 0, 0, 10 * (nonzero / sizes).min() * abs(t_ant))

    smallest = nonzero.min()
    multiples = jnp.round(steps / smallest)
    remainders = abs(steps - multiples * smallest)
    is_real = remainders > FLOAT32 * (sizes + multiples * sizes[nonzero.argmin()])
    with_fixed_decimals = jnp.where(is_real, remainders, smallest).min()
    return jnp.maximum(with_fixed_decimals, with_fixed_figures)


def rounding_variance(grid: Rows, t_ant: Rows) -> Rows:
    """The extra variance in the runs that rounding made, each of which is only one measurement."""
    is_step = padding.mask(grid)[1:]
    first, last = equal_runs(t_ant, padding.last_row(grid))
    steps = jnp.where(is_step, abs(jnp.diff(t_ant)), jnp.inf)
    step_before = jnp.append(jnp.inf, steps)[first]
    step_after = jnp.append(steps, jnp.inf)[last]
    quantum = jnp.minimum(jnp.minimum(step_before, step_after), rounding_step(t_ant))
    is_rounded = (is_step & (steps > 0)).sum() >= _FEWEST_ROUNDED_STEPS
    return jnp.where(is_rounded, quantum**2 / 12 * (last - first), 0)


def _stays_constant(grid: Rows, t_ant: Rows, excess: Rows) -> Array:
    """Whether equal values of T_ant have equal excesses too, as they do at radio frequencies."""
    allowed = _FLAT_INDEX * abs(excess[1:] * jnp.diff(jnp.log(grid)))
    drifts = (jnp.diff(t_ant) == 0) & (abs(jnp.diff(excess)) > allowed)
    return ~drifts.any()


def _meeting_points(
    edge_nu: Float[Array, "sides rows"],
    near_nu: Float[Array, "sides rows"],
    far_nu: Float[Array, "sides rows"],
    near: Float[Array, "sides rows"],
    far: Float[Array, "sides rows"],
) -> Float[Array, "sides rows"]:
    """Where the line through the two rows beside a run meets its value, or else the step's middle.

    `near` and `far` are those rows' values minus the run's.
    """
    crossing = near_nu - near * (far_nu - near_nu) / (far - near)
    along = (crossing - edge_nu) / (near_nu - edge_nu)
    return edge_nu + (near_nu - edge_nu) * within_a_step(along)


def within_a_step(along: Array) -> Array:
    """A corner's place along a step, kept off both rows. One outside it is put in its middle."""
    inside = (along > -_LEEWAY) & (along < 1 + _LEEWAY)
    return jnp.where(inside, jnp.clip(along, _OFF_THE_ROW, 1 - _OFF_THE_ROW), 0.5)
