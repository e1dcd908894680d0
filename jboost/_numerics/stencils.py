"""Linear maps along a table's rows: finite differences, interpolation and smoothing filters."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.layout import Layout, with_layout_constraint
from jaxtyping import Float, Int

from jboost._numerics import loops
from jboost._numerics.padding import last_row
from jboost._support.arrays import Rows, Scalar


class Stencil(NamedTuple):
    """A weighted sum of a few rows for each output.

    Output i is the sum over j of `weights[..., j, i] * values[rows[j, i]]`.
    """

    rows: Int[Array, "size n"]
    weights: Float[Array, "*orders size n"]

    def apply(self, values: Float[Array, "... rows"]) -> Float[Array, "... n"]:
        total = self.weights[..., 0, :] * values[..., self.rows[0]]
        for j in range(1, len(self.rows)):
            total = total + self.weights[..., j, :] * values[..., self.rows[j]]
        return total


def nearest_row(grid: Rows, points: Float[Array, "n"]) -> Int[Array, "n"]:
    """For each point, the closest row of an ascending grid."""
    midpoints = (grid[1:] + grid[:-1]) / 2
    return jnp.searchsorted(midpoints, points)


def rows_around(centres: Int[Array, "n"], size: int, grid: Rows) -> Int[Array, "size n"]:
    """The `size` consecutive rows around each of `centres`, shifted inwards at the grid's ends.

    None of them is padding, so a stencil gives the same result on a padded grid.
    """
    row_count = last_row(grid) + 1
    first = jnp.clip(centres - size // 2, 0, row_count - size)
    return first + jnp.arange(size)[:, None]


def fornberg(offsets: Float[Array, "size"], order: int) -> Float[Array, "order+1 size"]:
    """Finite-difference weights. Row k gives f⁽ᵏ⁾(0)/k! from the values of f at `offsets`.

    These are the weights of Fornberg (1988, Math. Comp. 51, 699). Column j holds the Taylor
    coefficients at 0 of the Lagrange polynomial of node j, which is the product of
    (x − x_m)/(x_j − x_m) over the other nodes m. Each step of the scan multiplies in one node m.
    """
    nodes = jnp.arange(len(offsets))

    def multiply_in(weights: Array, node: Array) -> tuple[Array, None]:
        is_own_column = nodes == node
        # Multiplying a polynomial by x moves each coefficient up by one order.
        times_x = jnp.pad(weights[:-1], ((1, 0), (0, 0)))
        numerator = times_x - offsets[node] * weights
        denominator = jnp.where(is_own_column, 1, offsets - offsets[node])
        return jnp.where(is_own_column, weights, numerator / denominator), None

    # Every column starts as the polynomial 1.
    start = jnp.zeros((order + 1, len(offsets))).at[0].set(1)
    weights, _ = loops.scan(multiply_in, start, nodes, like=offsets)
    return weights


def expansion(
    grid: Rows, points: Float[Array, "n"], rows: Int[Array, "size n"], order: int
) -> Stencil:
    """The stencil that gives xᵏ f⁽ᵏ⁾(x)/k! at `points`, `(order + 1, n)`, on a positive grid."""
    relative_offsets = (grid[rows] - points) / points
    at_each_point = jax.vmap(lambda offsets: fornberg(offsets, order), in_axes=1, out_axes=2)
    return Stencil(rows, at_each_point(relative_offsets))


def interpolation(grid: Rows, points: Float[Array, "n"], size: int) -> Stencil:
    """The stencil that evaluates, at `points`, the polynomial through the nearest `size` rows."""
    rows = rows_around(nearest_row(grid, points), size, grid)
    weights = expansion(grid, points, rows, order=0).weights[0]
    return Stencil(rows, weights)


class FourierFilter(NamedTuple):
    """A low-pass filter that damps mode k of N by exp(−(k/fN)²). A straight line passes unchanged.

    The table is continued by point reflection about each end. That keeps the value and the slope
    continuous there, whatever they are, so the transform meets no step.
    """

    f: Scalar

    def apply(self, values: Float[Array, "*batch rows"]) -> Float[Array, "*batch rows"]:
        rows = values.shape[-1]
        first = values[..., :1]
        last = values[..., -1:]
        line = first + (last - first) * jnp.linspace(0, 1, rows)

        # Without the line through its ends the table is zero at both, so an odd extension of it
        # is the point reflection.
        detrended = values - line
        periodic = jnp.concatenate([detrended, -detrended[..., -2:0:-1]], axis=-1)

        modes = _row_major(jnp.fft.rfft(_row_major(periodic)))
        damped = modes * self._gain(rows)
        smoothed = _row_major(jnp.fft.irfft(_row_major(damped), periodic.shape[-1]))
        return line + smoothed[..., :rows]

    def variance(self) -> Scalar:
        """The variance of the Gaussian that the filter convolves with, in rows²."""
        return (1 / (math.sqrt(2) * math.pi * self.f)) ** 2

    def _gain(self, mode_count: int) -> Float[Array, "modes"]:
        """The gain of each mode of a real transform, which is 1 for the constant mode."""
        frequency = jnp.linspace(0, 0.5, mode_count)  # k/N, in cycles per row
        direct = jnp.exp(-((frequency / self.f) ** 2))
        # Mode N − k is the alias of mode k, and the paper's filter has a term for each.
        aliased = jnp.exp(-(((1 - frequency) / self.f) ** 2))
        gain = direct + aliased
        return gain / gain[0]


def _row_major(array: Array) -> Array:
    """The same array, which XLA must keep in row-major order on a CPU.

    Inside a loop, newer XLA may hand the CPU's FFT a transposed batch, which the FFT then refuses.
    """
    if jax.__version_info__ < (0, 11):
        return array
    layout = Layout(tuple(range(array.ndim)))
    return lax.platform_dependent(
        array, cpu=lambda x: with_layout_constraint(x, layout), default=lambda x: x
    )


class RunningMean(Stencil):
    """A weighted mean of the rows around each row."""

    @staticmethod
    def of(grid: Rows, u: Rows, window: int, sigma: Scalar | None) -> "RunningMean":
        """The mean of `window` rows.

        The weights are a Gaussian of width `sigma` in the coordinate `u`. They are equal if `sigma`
        is None.
        """
        rows = rows_around(jnp.arange(len(u)), window, grid)
        if sigma is None:
            weights = jnp.ones(rows.shape)
        else:
            distance = (u[rows] - u) / sigma
            weights = jnp.exp(-(distance**2) / 2)
        return RunningMean(rows, weights / weights.sum(0))

    def variance(self) -> Rows:
        """The variance of each row's kernel about that row, in rows²."""
        offsets = self.rows - jnp.arange(self.rows.shape[1])
        return (self.weights * offsets**2).sum(0)


Filter = FourierFilter | RunningMean
