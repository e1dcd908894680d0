"""Multipoles of a function from its values alone, as plain quadrature sums.

Multipole ℓ of a smooth spectrum is about βˡ times its values. So in float64 a plain sum gives the
dipole to 1e-13, and loses three digits with each further ℓ. It takes no derivative, which makes it
several times cheaper to run, to differentiate and to compile than `projection`'s integrals. It is
also the right tool at a step or a corner, where no multipole is small.

The check must see the whole of each panel, or a step outside the outermost nodes would be missed.
So the usual rule is Gauss–Lobatto, whose nodes include the ends. A panel that may end on a break
takes Gauss–Legendre nodes instead, and two more values from just inside its ends.
"""

import functools
from typing import NamedTuple

import equinox.internal as eqxi
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float
from numpy.polynomial.chebyshev import chebpts2, chebvander
from numpy.polynomial.legendre import legvander

from jboost._numerics import legendre
from jboost._numerics.jaxprs import Elementwise, Precision
from jboost._physics import harmonics
from jboost._physics.harmonics import Multipoles
from jboost._physics.panels import Ends, Panels, sum_of_first
from jboost._support.arrays import Floats, Observed, PerEll, Scalar

# A traced speed below this is raised to it, and the result is scaled back down. Rounding costs ε/β
# of the dipole, while the scaling costs (βν/L)² for a feature of width L.
_SLOWEST = 2e-6
# Where the check looks at a panel that may end on a break.
_NEAR_ENDS = np.array([-1.0, 1.0]) * (1 - 1e-4)
# The Chebyshev points, both ends included, on which `roughness` is measured.
_ROUGHNESS_COSINES = chebpts2(13)


class _Sum(NamedTuple):
    """What the motion adds to each a_ℓ0, and an estimate of the quadrature's error."""

    motion: PerEll
    error: Observed


def node_count(lmax: int) -> int:
    """The nodes in one panel. The error budget in `projection` gives the reason."""
    return max(lmax + 7, 13)


def from_values(
    function: Elementwise, nu: Observed, beta: Scalar, lmax: int, panels: Panels
) -> Multipoles:
    """The projection on Y_ℓ0, with a check of its convergence."""
    too_slow = abs(beta) < _SLOWEST
    speed = jnp.where(too_slow, _SLOWEST, beta)
    slowdown = jnp.where(too_slow, beta / _SLOWEST, 1)

    rest = function(nu)
    panel = functools.partial(_panel_sum, function, nu, rest, speed, lmax, avoid_ends=False)
    found = panels.total_of_cheap(panel, jnp.array([[-1.0], [1.0]]), speed)
    valid = _converged(found, rest, speed, function.precision)
    if lmax > 1:
        # The highest multipole must stand a hundred times above the rounding of the values.
        valid &= 1e-13 * abs(rest) <= abs(found.motion[-1]).max()

    # The change in the monopole goes as β², and multipole ℓ as βˡ.
    powers = [2, *range(1, lmax + 1)]
    scales = jnp.stack([slowdown**power for power in powers])
    smooth = Multipoles(rest, scales[:, None] * found.motion, valid)
    return with_breaks(smooth, function, nu, beta, panels)


def with_breaks(
    smooth: Multipoles, function: Elementwise, nu: Observed, beta: Scalar, panels: Panels
) -> Multipoles:
    """Correct multipoles that ignore `panels.breaks`, wherever the Doppler range holds a break.

    There the sky is summed piece by piece, between the cosines that see a break. Those cosines
    move with the breaks and with β, so differentiating the sum gives the right gradient.
    """
    if panels.breaks is None:
        return smooth
    lmax = len(smooth.motion) - 1
    cosines, in_range = _cosines_of_breaks(panels.breaks, nu, beta)
    ones = jnp.ones_like(cosines[:1])
    edges = jnp.concatenate([-ones, jnp.sort(cosines, axis=0), ones])
    panel = functools.partial(_panel_sum, function, nu, smooth.rest, beta, lmax, avoid_ends=True)

    def piece(index: Array) -> _Sum:
        return panels.total_of_cheap(panel, lax.dynamic_slice_in_dim(edges, index, 2), beta)

    pieces = 1 + eqxi.unvmap_max(in_range.sum(axis=0).max())
    found = sum_of_first(piece, pieces, most=len(edges) - 1)
    valid = _converged(found, smooth.rest, beta, function.precision)

    # A break may be too weak to show above the rounding of the values, as when a line's strength
    # is zero. The smooth result is then the more precise, but it lacks the break's gradient.
    difference = lax.stop_gradient(smooth.motion - found.motion)
    rounding = 30 * max(function.precision.rounding, np.finfo(float).eps) * abs(smooth.rest)
    only_gradient = found.motion - lax.stop_gradient(found.motion)
    precise = lax.stop_gradient(smooth.motion) + only_gradient
    motion = jnp.where(abs(difference) <= rounding, precise, found.motion)

    has_break = in_range.any(axis=0)
    return Multipoles(
        rest=smooth.rest,
        motion=jnp.where(has_break, motion, smooth.motion),
        valid=jnp.where(has_break, valid, smooth.valid),
    )


def _cosines_of_breaks(
    breaks: Float[Array, "breaks"], nu: Observed, beta: Scalar
) -> tuple[Float[Array, "breaks n"], Bool[Array, "breaks n"]]:
    """The cosine at which each frequency sees each break, or 1 if none does; and whether one does.

    It solves ν′ = γν(1 − βw) in a form that keeps its digits at low speeds.
    """
    gamma = harmonics.lorentz_factor(beta)
    breaks = jnp.where(jnp.isnan(breaks), 0, breaks)  # an unused place, which no direction sees
    beta_times_w = (nu - breaks[:, None]) / (gamma * nu) + beta * harmonics.unshifted_cosine(beta)
    in_range = abs(beta_times_w) < abs(beta)
    cosines = jnp.where(in_range, beta_times_w, 1) / jnp.where(in_range, beta, 1)
    return cosines, in_range


def _panel_sum(
    function: Elementwise,
    nu: Observed,
    rest: Observed,
    beta: Scalar,
    lmax: int,
    low: Ends,
    high: Ends,
    avoid_ends: bool,
) -> _Sum:
    """The sum over one panel. Its ends are `(1, 1)`, or `(1, n)` if they follow the frequency."""
    rule = legendre.gauss if avoid_ends else legendre.lobatto
    points, weights = rule(node_count(lmax))
    half_width = (high - low) / 2

    def cosines(points: np.ndarray) -> Array:
        return low + half_width * (points[:, None] + 1)

    def change_at(w: Array) -> Array:
        shift = harmonics.lorentz_factor(beta) * (1 - beta * w)
        return function(shift * nu) * (1 / shift) - rest

    w = cosines(points)
    change = change_at(w)
    two_pi_y = 2 * np.pi * harmonics.norms(lmax)[:, None, None] * legendre.polynomials(w, lmax)
    motion = _weighted_sums(two_pi_y * half_width * weights[:, None], change)
    near_ends = lax.stop_gradient(change_at(cosines(_NEAR_ENDS))) if avoid_ends else None
    error = _error(points, lax.stop_gradient(change), near_ends)
    return _Sum(motion, lax.stop_gradient(half_width[0]) * error)


def _error(
    points: Floats, values: Float[Array, "nodes n"], near_ends: Float[Array, "2 n"] | None
) -> Observed:
    """An estimate of the error of a sum on [−1, 1], from the Legendre series through the values.

    The sum is exact to about twice the series' last degree. A smooth function's coefficients go on
    falling as they have from the middle degree to the last, so they are extrapolated that far. A
    corner's fall slowly, and give it away.
    """
    nodes = len(points)
    to_series = np.linalg.inv(legvander(points, nodes - 1))
    # Degrees come in pairs, since a symmetric function has no odd ones.
    degrees = [nodes // 2 - 1, nodes // 2, *range(nodes - 4, nodes)]
    coefficients = abs(_weighted_sums(to_series[degrees, :, None], values))
    middle, next_to_last, last = coefficients.reshape(3, 2, -1).sum(axis=1)

    def extrapolated(pair: Array, steps: float) -> Array:
        return pair * (pair / (middle + pair + 1e-300)) ** steps

    # Aliasing can cancel a corner's last pair, so the pair before it is taken to the same degree.
    truncation = jnp.maximum(extrapolated(last, 2), extrapolated(next_to_last, 3.5))
    if near_ends is None:
        return truncation

    # A smooth function's series misses the ends by about its next coefficient, and no more.
    to_ends = legvander(_NEAR_ENDS, nodes - 1) @ to_series
    missed = abs(_weighted_sums(to_ends[..., None], values) - near_ends).sum(axis=0)
    outermost_gap = 1 + points[0]
    return truncation + outermost_gap * jnp.maximum(missed - 8 * last, 0)


def _weighted_sums(
    weights: Float[Array | np.ndarray, "sums nodes #n"], values: Float[Array, "nodes n"]
) -> Float[Array, "sums n"]:
    """A matrix product that XLA fuses with the function, so that the values are never stored."""
    return (weights * values).sum(axis=1)


def _converged(found: _Sum, rest: Observed, beta: Scalar, precision: Precision) -> Bool[Array, "n"]:
    size = abs(found.motion).sum(axis=0)
    # A coarse type rounds the frequency, which moves w by ε/β. A solver's values are rough too.
    relative = 1e-9 + 5 * precision.rounding / jnp.maximum(abs(beta), 1e-3)
    if precision.iterates:
        relative += 1e-4
    noise = max(1e-12, 10 * precision.rounding) * abs(rest)
    negligible = 1e-13 * size.max() + 1e-300
    return found.error <= relative * size + noise + negligible


def roughness(function: Elementwise, nu: Observed, beta: Scalar) -> Observed:
    """How far the sky's values are from smooth: the largest of their last Chebyshev coefficients.

    A jump anywhere in the Doppler range gives about a tenth of its height.
    """
    degree = len(_ROUGHNESS_COSINES) - 1
    to_tail = np.linalg.inv(chebvander(_ROUGHNESS_COSINES, degree))[-4:]
    values = harmonics.sky_values(function, nu, beta, jnp.asarray(_ROUGHNESS_COSINES))
    return abs(jnp.dot(to_tail, lax.stop_gradient(values))).max(axis=0)
