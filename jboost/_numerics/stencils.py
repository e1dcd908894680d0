"""Linear maps along a table's rows: finite differences, interpolation and low-pass filters."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.layout import Layout, with_layout_constraint
from jaxtyping import Float, Int

from jboost._numerics.padding import last_row


class Stencil(NamedTuple):
    """Output i is the sum over j of `weights[..., j, i] * values[rows[j, i]]`."""

    rows: Int[Array, "size n"]
    weights: Float[Array, "*orders size n"]

    def apply(self, values: Float[Array, "... rows"]) -> Float[Array, "... n"]:
        taps = [self.weights[..., j, :] * values[..., rows] for j, rows in enumerate(self.rows)]
        return sum(taps[1:], taps[0])


def nearest_row(grid: Float[Array, "rows"], points: Float[Array, "n"]) -> Int[Array, "n"]:
    """For each point, the closest row of an ascending grid."""
    return jnp.searchsorted((grid[1:] + grid[:-1]) / 2, points)


def rows_around(
    centres: Int[Array, "n"], size: int, grid: Float[Array, "rows"]
) -> Int[Array, "size n"]:
    """Rows, centred except where an end of the grid pushes them inwards.

    None of them is padding, so a stencil gives the same on a padded grid.
    """
    return jnp.clip(centres - size // 2, 0, last_row(grid) + 1 - size) + jnp.arange(size)[:, None]


def fornberg(offsets: Float[Array, "size"], order: int) -> Float[Array, "order+1 size"]:
    """Weights that give f⁽ᵏ⁾(0)/k! from f at `offsets`.

    These are the weights of Fornberg (1988), built as he does, one node at a time: column j holds
    the Taylor coefficients of the j-th Lagrange polynomial.
    """

    def add_node(weights: Array, node: Array) -> tuple[Array, None]:
        own = jnp.arange(len(offsets)) == node
        raised = jnp.pad(weights[:-1], ((1, 0), (0, 0)))
        product = (raised - offsets[node] * weights) / jnp.where(own, 1, offsets - offsets[node])
        return jnp.where(own, weights, product), None

    one = jnp.zeros_like(offsets, shape=(order + 1, len(offsets))).at[0].set(1)
    return lax.scan(add_node, one, jnp.arange(len(offsets)))[0]


def expansion(
    grid: Float[Array, "rows"], points: Float[Array, "n"], rows: Int[Array, "size n"], order: int
) -> Stencil:
    """Gives xᵏ f⁽ᵏ⁾(x)/k! at each of `points`, `(order + 1, n)`, from f on a positive grid."""
    offsets = (grid[rows] - points) / points
    return Stencil(rows, jax.vmap(lambda o: fornberg(o, order), 1, 2)(offsets))


def interpolation(grid: Float[Array, "rows"], points: Float[Array, "n"], size: int) -> Stencil:
    rows = rows_around(nearest_row(grid, points), size, grid)
    return Stencil(rows, expansion(grid, points, rows, 0).weights[0])


class FourierFilter(NamedTuple):
    """Damp mode k of N by exp(−(k/fN)²). A straight line passes unchanged.

    The table is continued by point reflection about each end, which keeps the value and the slope
    continuous there, whatever they are.
    """

    f: Float[Array, ""]

    def apply(self, values: Float[Array, "*batch rows"]) -> Float[Array, "*batch rows"]:
        rows = values.shape[-1]
        line = values[..., :1] + (values[..., -1:] - values[..., :1]) * jnp.linspace(0, 1, rows)
        wave = values - line
        periodic = jnp.concatenate([wave, -wave[..., -2:0:-1]], axis=-1)
        modes = jnp.linspace(0, 0.5, rows)
        response = jnp.exp(-((modes / self.f) ** 2)) + jnp.exp(-(((1 - modes) / self.f) ** 2))
        damped = _row_major(jnp.fft.rfft(_row_major(periodic))) * (response / response[0])
        return line + _row_major(jnp.fft.irfft(_row_major(damped), 2 * rows - 2))[..., :rows]

    def variance(self) -> Float[Array, ""]:
        """Of the Gaussian that it convolves with, in rows²."""
        return (1 / (math.sqrt(2) * math.pi * self.f)) ** 2


def _row_major(x: Array) -> Array:
    """In a loop, newer XLA may hand a CPU's FFT a transposed batch, which the FFT then refuses."""
    if jax.__version_info__ < (0, 11):
        return x
    layout = Layout(tuple(range(x.ndim)))
    return lax.platform_dependent(
        x, cpu=lambda x: with_layout_constraint(x, layout), default=lambda x: x
    )


class RunningMean(NamedTuple):
    stencil: Stencil

    @staticmethod
    def of(grid: Array, u: Array, window: int, sigma: Array | None) -> "RunningMean":
        """Over `window` rows, with Gaussian weights in `u`, or equal ones if `sigma` is None."""
        rows = rows_around(jnp.arange(len(u)), window, grid)
        weights = (
            jnp.ones(rows.shape) if sigma is None else jnp.exp(-(((u[rows] - u) / sigma) ** 2) / 2)
        )
        return RunningMean(Stencil(rows, weights / weights.sum(0)))

    def apply(self, values: Float[Array, "*batch rows"]) -> Float[Array, "*batch rows"]:
        return self.stencil.apply(values)

    def variance(self) -> Float[Array, "rows"]:
        """How far it spreads each row, in rows²."""
        rows, weights = self.stencil
        return (weights * (rows - jnp.arange(rows.shape[1])) ** 2).sum(0)


Filter = FourierFilter | RunningMean
