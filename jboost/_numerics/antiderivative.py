"""∫ f/x³ dx from x = 1 to each row of an uneven grid, as a linear map of the rows' values.

On each interval, f is the polynomial through its two ends and the rows around them. Rows that lie
much closer together than the interval is wide are passed over, since their noise would set the
polynomial's high derivatives. So a wide gap is bridged by a cubic, and a very wide one by a line.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

# The widest interval that the first, second, ... row beyond its end may serve, in that row's own
# steps. Across gaps these give at most about twice a cubic spline's noise, and less bias.
_WIDEST = np.array([np.inf, 48, 16, 5, 1.5, 1.5, 1.5])
_STENCIL = 8
_GAUSS_NODES = 10


class Antiderivative(NamedTuple):
    """Entry i of `rows` and `weights` integrates interval i; the last goes from `home` to 1."""

    rows: Int[Array, "n stencil"]
    weights: Float[Array, "n stencil"]
    home: Int[Array, ""]  # the row nearest to 1

    @staticmethod
    def of(x: Float[Array, "n"], check: bool = False) -> "Antiderivative":
        """For an ascending `x` that spans 1. With `check`, a rule to gauge the error by."""
        last = len(x) - 1
        home = jnp.argmin(abs(x - 1))
        around = jnp.clip(jnp.searchsorted(x, 1.0) - 1, 0, last - 1)
        rows, used = _stencils(x, jnp.append(jnp.arange(last), around), check)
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


def _stencils(x: Float[Array, "n"], interval: Int[Array, "n"], check: bool) -> tuple[Array, Array]:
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
