"""The running integral of f(x)/x³ on an uneven grid, which `invert` needs.

On each interval of the grid, f is replaced by the polynomial through the interval's two ends and
the rows around them. That polynomial, divided by x³, is integrated by Gauss–Legendre quadrature.

A row is left out of the polynomial if its own step is much shorter than the interval, since its
noise would then set the high derivatives. So a wide gap is bridged by a cubic, and a very wide one
by a straight line.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

# The most rows that one interval's polynomial passes through.
_STENCIL_SIZE = 8

# Entry k is for the row that lies k rows beyond an end of the interval. That row is used only if
# the interval is at most this many times as wide as the row's own step. Across gaps, these limits
# give at most about twice the noise of a cubic spline, and less bias.
_WIDEST_INTERVAL = np.array([np.inf, 48, 16, 5, 1.5, 1.5, 1.5])

_GAUSS_NODES = 10


class Antiderivative(NamedTuple):
    """The linear map from f on a grid to ∫ f/x³ dx, taken from x = 1 to each row.

    Attributes:
        rows: the rows of f that each integral uses. Entry i is for the interval from row i to row
            i + 1. The last entry is for the short piece from the row `origin` to x = 1.
        weights: the weight of each of those rows.
        origin: the row that is nearest to x = 1.
    """

    rows: Int[Array, "n size"]
    weights: Float[Array, "n size"]
    origin: Int[Array, ""]

    @staticmethod
    def of(x: Float[Array, "n"], other_order: bool = False) -> "Antiderivative":
        """The map for an ascending grid `x` whose range includes 1.

        With `other_order` the polynomials have another degree. The difference between the two maps
        estimates the error of the interpolation.
        """
        interval_count = len(x) - 1
        origin = jnp.argmin(abs(x - 1))
        interval_of_one = jnp.clip(jnp.searchsorted(x, 1.0) - 1, 0, interval_count - 1)
        intervals = jnp.append(jnp.arange(interval_count), interval_of_one)
        rows, used = _choose_rows(x, intervals, other_order)

        lower = jnp.append(x[:-1], x[origin])
        upper = jnp.append(x[1:], 1)
        points, point_weights = _gauss_rule(lower[:, None], upper[:, None])
        basis = _lagrange_basis(x[rows], used, points)
        weights = jnp.einsum("ig,igk->ik", point_weights, basis)
        return Antiderivative(rows, weights, origin)

    def __call__(self, f: Float[Array, "n"]) -> Float[Array, "n"]:
        integrals = jnp.zeros_like(f)
        for weights, rows in zip(self.weights.T, self.rows.T, strict=True):
            integrals = integrals + weights * f[rows]
        over_intervals = integrals[:-1]
        origin_to_one = integrals[-1]

        # Sum outwards from the origin, so that large values of f far from it cost no digits nearby.
        above_origin = jnp.arange(len(f) - 1) >= self.origin
        upwards = jnp.cumsum(jnp.where(above_origin, over_intervals, 0))
        downwards = jnp.cumsum(jnp.where(above_origin, 0, over_intervals)[::-1])[::-1]
        from_origin = jnp.pad(upwards, (1, 0)) - jnp.pad(downwards, (0, 1))
        return from_origin - origin_to_one


def _gauss_rule(
    lower: Float[Array, "n 1"], upper: Float[Array, "n 1"]
) -> tuple[Float[Array, "n nodes"], Float[Array, "n nodes"]]:
    """Points and weights for ∫ f/x³ dx from each of `lower` to each of `upper`.

    The rule is Gauss–Legendre's in ln x, where the integrand f/x² is smooth however wide the
    interval is.
    """
    nodes, node_weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)
    log_width = jnp.log(upper / lower)
    points = lower * jnp.exp(log_width * (nodes[None] + 1) / 2)
    weights = log_width * node_weights[None] / (2 * points**2)
    return points, weights


def _choose_rows(
    x: Float[Array, "n"], intervals: Int[Array, "n"], other_order: bool
) -> tuple[Int[Array, "n size"], Bool[Array, "n size"]]:
    """The rows around each interval, and which of them its polynomial passes through."""
    size = min(_STENCIL_SIZE, len(x))
    left_end = intervals[:, None]
    first_row = jnp.clip(left_end + 1 - size // 2, 0, len(x) - size)
    rows = first_row + jnp.arange(size)[None]

    steps = jnp.diff(x)
    on_right = rows > left_end
    rows_beyond = jnp.where(on_right, rows - left_end - 1, left_end - rows)
    # A row's own step is the one that leads from it towards the interval.
    own_step = steps[jnp.where(on_right, rows - 1, rows)]
    used = steps[left_end] <= jnp.asarray(_WIDEST_INTERVAL)[rows_beyond] * own_step
    if not other_order:
        return rows, used

    # On each side, drop the outermost row that is used. If only the interval's own end is used
    # there, add the next row instead.
    for side in (on_right, ~on_right):
        outermost = rows_beyond.max(axis=-1, keepdims=True, where=side & used, initial=1)
        toggled = side & (rows_beyond == outermost)
        used = used ^ toggled
    return rows, used


def _lagrange_basis(
    nodes: Float[Array, "n size"], used: Bool[Array, "n size"], points: Float[Array, "n points"]
) -> Float[Array, "n points size"]:
    """The Lagrange polynomials of the `used` nodes, at `points`. An unused node's is zero."""
    size = nodes.shape[-1]
    basis = used[:, None, :] * jnp.ones_like(points)[:, :, None]
    for j in range(size):
        # Every used node k other than j gains the factor (x − x_j)/(x_k − x_j), if j is used too.
        node = nodes[:, j, None]
        is_other = np.arange(size) != j
        gains_factor = used & used[:, j, None] & is_other[None]
        distance = jnp.where(gains_factor, nodes - node, 1)
        factor = (points - node)[:, :, None] / distance[:, None, :]
        basis = basis * jnp.where(gains_factor[:, None, :], factor, 1)
    return basis
