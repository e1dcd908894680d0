"""∫ f dx from one point to each row of an uneven grid, as a linear map of the rows' values.

Each interval is integrated under the polynomial through its two ends and a few rows on each side.
Those rows are kept apart by a share of the interval's width. Otherwise the close rows beside a gap,
or a pair that nearly coincide, would set the polynomial's high derivatives by their noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# From each row to the next one outwards. Across gaps in 21-cm troughs these give under twice the noise
# of a cubic spline, and mostly less bias.
_LEAST_SPACINGS = (1 / 16, 1 / 8, 1 / 4)


class Antiderivative(NamedTuple):
    """Entry i of `rows` and `weights` integrates interval i; the last goes from `home` to start."""

    rows: Array  # (n, stencil)
    weights: Array  # (n, stencil)
    home: Array  # the row nearest to the start

    @staticmethod
    def of(x: Array, start: Array, each_side: int) -> "Antiderivative":
        """For ascending `x`, from `start` within it, by polynomials of degree 2 `each_side` + 1."""
        last = len(x) - 1
        home = jnp.argmin(abs(x - start))
        around = jnp.clip(jnp.searchsorted(x, start) - 1, 0, last - 1)
        rows, used = _stencils(x, jnp.append(jnp.arange(last), around), each_side)
        low, high = jnp.append(x[:-1], x[home]), jnp.append(x[1:], start)
        positions, gauss = np.polynomial.legendre.leggauss(each_side + 1)
        points = low[:, None] + (high - low)[:, None] * (positions[None] + 1) / 2
        means = jnp.einsum("g,igk->ik", gauss / 2, _lagrange(x[rows], used, points))
        return Antiderivative(rows, (high - low)[:, None] * means, home)

    def __call__(self, f: Array) -> Array:
        """Along the first axis of `f`, `(n, columns)`."""
        terms = (w[:, None] * f[rows] for w, rows in zip(self.weights.T, self.rows.T, strict=True))
        parts = sum(terms, jnp.zeros_like(f))
        # Summed outwards from the start, so that a large, far part of f costs a near one no digits.
        above = (jnp.arange(len(f) - 1) >= self.home)[:, None]
        up = jnp.cumsum(jnp.where(above, parts[:-1], 0), axis=0)
        down = jnp.cumsum(jnp.where(above, 0, parts[:-1])[::-1], axis=0)[::-1]
        return jnp.pad(up, ((1, 0), (0, 0))) - jnp.pad(down, ((0, 1), (0, 0))) - parts[-1:]


def _stencils(x: Array, interval: Array, each_side: int) -> tuple[Array, Array]:
    """The rows for each interval, and which of them exist: near an end there are fewer."""
    left, right, last = interval, interval + 1, len(x) - 1
    width = x[right] - x[left]
    rows = [left, right]
    for share in _LEAST_SPACINGS[:each_side]:
        spacing = share * width
        left = jnp.minimum(left, jnp.searchsorted(x, x[jnp.maximum(left, 0)] - spacing)) - 1
        beyond = jnp.searchsorted(x, x[jnp.minimum(right, last)] + spacing)
        right = jnp.maximum(right + 1, beyond)
        rows += [left, right]
    chosen = jnp.stack(rows, axis=-1)
    return jnp.clip(chosen, 0, last), (chosen >= 0) & (chosen <= last)


def _lagrange(nodes: Array, used: Array, points: Array) -> Array:
    """The basis of the used `nodes` `(n, k)` at `points` `(n, g)`, as `(n, g, k)`."""
    basis = used[:, None, :] * jnp.ones_like(points)[:, :, None]
    for j in range(nodes.shape[-1]):
        other = used & used[:, j, None] & (np.arange(nodes.shape[-1]) != j)[None]
        gap = jnp.where(other, nodes - nodes[:, j, None], 1)
        factor = (points - nodes[:, j, None])[:, :, None] / gap[:, None, :]
        basis = basis * jnp.where(other[:, None, :], factor, 1)
    return basis
