"""Linear maps along a table's rows: differences, interpolation, filters and an integral."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.layout import Layout, with_layout_constraint
from jaxtyping import Bool, Float, Int

from jboost._numerics.padding import last_row
from jboost._support.arrays import Rows, Scalar

# The widest interval that the first, second, ... row beyond its end may serve, in that row's own
# steps. Across gaps these give at most about twice a cubic spline's noise, and less bias.
_WIDEST = np.array([np.inf, 48, 16, 5, 1.5, 1.5, 1.5])
_STENCIL = 8
_GAUSS_NODES = 10


class Stencil(NamedTuple):
    """Output i is the sum over j of `weights[..., j, i] * values[rows[j, i]]`."""

    rows: Int[Array, "size n"]
    weights: Float[Array, "*orders size n"]

    def apply(self, values: Float[Array, "... rows"]) -> Float[Array, "... n"]:
        taps = [self.weights[..., j, :] * values[..., rows] for j, rows in enumerate(self.rows)]
        return sum(taps[1:], taps[0])


def nearest_row(grid: Rows, points: Float[Array, "n"]) -> Int[Array, "n"]:
    """For each point, the closest row of an ascending grid."""
    return jnp.searchsorted((grid[1:] + grid[:-1]) / 2, points)


def rows_around(centres: Int[Array, "n"], size: int, grid: Rows) -> Int[Array, "size n"]:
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
    grid: Rows, points: Float[Array, "n"], rows: Int[Array, "size n"], order: int
) -> Stencil:
    """Gives xᵏ f⁽ᵏ⁾(x)/k! at each of `points`, `(order + 1, n)`, from f on a positive grid."""
    offsets = (grid[rows] - points) / points
    return Stencil(rows, jax.vmap(lambda o: fornberg(o, order), 1, 2)(offsets))


def interpolation(grid: Rows, points: Float[Array, "n"], size: int) -> Stencil:
    rows = rows_around(nearest_row(grid, points), size, grid)
    return Stencil(rows, expansion(grid, points, rows, 0).weights[0])


class FourierFilter(NamedTuple):
    """Damp mode k of N by exp(−(k/fN)²). A straight line passes unchanged.

    The table is continued by point reflection about each end, which keeps the value and the slope
    continuous there, whatever they are.
    """

    f: Scalar

    def apply(self, values: Float[Array, "*batch rows"]) -> Float[Array, "*batch rows"]:
        rows = values.shape[-1]
        line = values[..., :1] + (values[..., -1:] - values[..., :1]) * jnp.linspace(0, 1, rows)
        wave = values - line
        periodic = jnp.concatenate([wave, -wave[..., -2:0:-1]], axis=-1)
        modes = jnp.linspace(0, 0.5, rows)
        response = jnp.exp(-((modes / self.f) ** 2)) + jnp.exp(-(((1 - modes) / self.f) ** 2))
        damped = _row_major(jnp.fft.rfft(_row_major(periodic))) * (response / response[0])
        return line + _row_major(jnp.fft.irfft(_row_major(damped), 2 * rows - 2))[..., :rows]

    def variance(self) -> Scalar:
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


class RunningMean(Stencil):
    @staticmethod
    def of(grid: Rows, u: Rows, window: int, sigma: Scalar | None) -> "RunningMean":
        """Over `window` rows, with Gaussian weights in `u`, or equal ones if `sigma` is None."""
        rows = rows_around(jnp.arange(len(u)), window, grid)
        weights = (
            jnp.ones(rows.shape) if sigma is None else jnp.exp(-(((u[rows] - u) / sigma) ** 2) / 2)
        )
        return RunningMean(rows, weights / weights.sum(0))

    def variance(self) -> Rows:
        """How far it spreads each row, in rows²."""
        return (self.weights * (self.rows - jnp.arange(self.rows.shape[1])) ** 2).sum(0)


Filter = FourierFilter | RunningMean


class Antiderivative(NamedTuple):
    """∫ f/x³ dx from x = 1 to each row of an uneven grid.

    On each interval, f is the polynomial through its two ends and the rows around them. Rows much
    closer together than the interval is wide are passed over, since their noise would set its high
    derivatives. So a wide gap is bridged by a cubic, and a very wide one by a line.

    Entry i of `rows` and `weights` integrates interval i; the last goes from `home` to 1.
    """

    rows: Int[Array, "n stencil"]
    weights: Float[Array, "n stencil"]
    home: Int[Array, ""]  # the row nearest to 1

    @staticmethod
    def of(x: Float[Array, "n"], check: bool = False) -> "Antiderivative":
        """For an ascending `x` that spans 1. With `check`, a rule to gauge the error by."""
        last = len(x) - 1
        home = jnp.argmin(abs(x - 1))
        around = jnp.clip(jnp.searchsorted(x, 1.0) - 1, 0, last - 1)
        rows, used = _rows_for(x, jnp.append(jnp.arange(last), around), check)
        low, high = jnp.append(x[:-1], x[home])[:, None], jnp.append(x[1:], 1)[:, None]
        positions, gauss = np.polynomial.legendre.leggauss(_GAUSS_NODES)
        # In ln x, where the integrand is smooth however wide the interval.
        span = jnp.log(high / low)
        points = low * jnp.exp(span * (positions[None] + 1) / 2)
        measure = span * gauss[None] / (2 * points**2)
        weights = jnp.einsum("ig,igk->ik", measure, _lagrange(x[rows], used, points))
        return Antiderivative(rows, weights, home)

    def __call__(self, f: Float[Array, "n columns"]) -> Float[Array, "n columns"]:
        terms = (w[:, None] * f[rows] for w, rows in zip(self.weights.T, self.rows.T, strict=True))
        parts = sum(terms, jnp.zeros_like(f))
        # Summed outwards from x = 1, so that a large, far part of f costs a near one no digits.
        above = (jnp.arange(len(f) - 1) >= self.home)[:, None]
        up = jnp.cumsum(jnp.where(above, parts[:-1], 0), axis=0)
        down = jnp.cumsum(jnp.where(above, 0, parts[:-1])[::-1], axis=0)[::-1]
        return jnp.pad(up, ((1, 0), (0, 0))) - jnp.pad(down, ((0, 1), (0, 0))) - parts[-1:]


def _rows_for(
    x: Float[Array, "n"], interval: Int[Array, "n"], check: bool
) -> tuple[Int[Array, "n size"], Bool[Array, "n size"]]:
    """The rows around each interval, and which of them to use."""
    left, steps, count = interval[:, None], jnp.diff(x), min(_STENCIL, len(x))
    rows = jnp.clip(left + 1 - count // 2, 0, len(x) - count) + jnp.arange(count)[None]
    beyond = jnp.where(rows > left, rows - left - 1, left - rows)
    inwards = steps[jnp.where(rows > left, rows - 1, rows)]
    used = steps[left] <= jnp.asarray(_WIDEST)[beyond] * inwards
    for side in (rows > left, rows <= left) if check else ():
        # Without the outermost row on each side or, where none is used, with the first.
        outermost = beyond.max(axis=-1, keepdims=True, where=side & used, initial=1)
        used = used ^ (side & (beyond == outermost))
    return rows, used


def _lagrange(
    nodes: Float[Array, "n k"], used: Bool[Array, "n k"], points: Float[Array, "n g"]
) -> Float[Array, "n g k"]:
    """The basis of the used `nodes` at `points`."""
    basis = used[:, None, :] * jnp.ones_like(points)[:, :, None]
    for j in range(nodes.shape[-1]):
        other = used & used[:, j, None] & (np.arange(nodes.shape[-1]) != j)[None]
        gap = jnp.where(other, nodes - nodes[:, j, None], 1)
        factor = (points - nodes[:, j, None])[:, :, None] / gap[:, None, :]
        basis = basis * jnp.where(other[:, None, :], factor, 1)
    return basis
