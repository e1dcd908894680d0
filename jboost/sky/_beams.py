"""The Legendre coefficients b_ℓ of beams that are symmetric about their pointing."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jboost._inputs import checks
from jboost._inputs.checks import Numbers
from jboost._physics.harmonics import norms
from jboost._support.compiling import known
from jboost._support.errors import JboostError, warn
from jboost._support.limits import MAX_LMAX
from jboost.sky import _harmonics
from jboost.sky._modes import broadcasting
from jboost.sky._quadrature import gauss_legendre


@broadcasting
def gaussian_beam(fwhm: Numbers, lmax: int = 6) -> Array:
    """b_ℓ = exp(−ℓ(ℓ + 1)σ²/2), with σ = fwhm/√(8 ln 2), as `(..., lmax + 1)`.

    This is healpy's `gauss_beam`. Its b_1 is that of the profile exp(−θ²/2σ²) to 1% up to a width
    of 60°; for a wider beam give the profile to `tabulated_beam`.

    Args:
        fwhm: the full width at half maximum in degrees: one, or one for each frequency.
        lmax: the highest multipole.

    Examples:
        >>> print(gaussian_beam(60.0, lmax=2).round(3))
        [1.    0.821 0.553]
    """
    width = checks.as_float64(checks.in_unit(fwhm, "deg", "fwhm"), "fwhm")
    checks.require_all(width, lambda v: v >= 0, "fwhm", "give a width in degrees, not negative")
    ell = np.arange(checks.whole_number(lmax, "lmax", 0, MAX_LMAX) + 1)
    return jnp.exp(-ell * (ell + 1) * jnp.radians(width)[..., None] ** 2 / (16 * math.log(2)))


@broadcasting
def tabulated_beam(theta: Numbers, response: Numbers, lmax: int = 6) -> Array:
    """b_ℓ = ∫ B P_ℓ(cos θ) sin θ dθ / ∫ B sin θ dθ, as `(..., lmax + 1)`.

    Args:
        theta: angles from the pointing in degrees, `(rows,)`, ascending, from 0 to at most 180.
        response: the power B at each angle, `(rows,)` or `(n, rows)`, in any normalisation but not
            in decibels. It is linear between rows and zero outside them.
        lmax: the highest multipole.

    Examples:
        >>> print(tabulated_beam([0, 90], [1, 1], lmax=1))  # half of the sky
        [1.  0.5]
    """
    degrees = checks.as_float64(checks.in_unit(theta, "deg", "theta"), "theta")
    power = checks.as_float64(response, "response")
    lmax = checks.whole_number(lmax, "lmax", 0, MAX_LMAX)
    if degrees.ndim != 1 or degrees.size < 2 or power.shape[-1:] != degrees.shape:
        raise JboostError(
            f"response has shape {power.shape} and theta has {degrees.shape}: give two or more "
            "angles, with one value for each on the last axis"
        )
    _require_angles(degrees)
    checks.require_finite(power, "response")

    angle, (along, weights) = jnp.radians(degrees), gauss_legendre(lmax + 10)
    step = jnp.diff(angle)[:, None]
    nodes = angle[:-1, None] + step * along
    legendre = _harmonics.zonal(jnp.cos(nodes), lmax) / norms(lmax)
    terms = (step * weights * jnp.sin(nodes))[..., None] * legendre
    moments = power[..., :-1] @ ((1 - along) @ terms) + power[..., 1:] @ (along @ terms)
    rule = "give the power on a linear scale, not in decibels"
    checks.require_all(moments[..., 0], lambda v: v > 0, "the response's integral", rule)
    return moments / moments[..., :1]


def _require_angles(degrees: Array) -> None:
    rule = "give angles from 0 to 180 degrees"
    checks.require_all(degrees, lambda v: (v >= 0) & (v <= 180 + 1e-9), "theta", rule)
    checks.require_all(jnp.diff(degrees), lambda v: v > 0, "theta's step", "sort the angles")
    host = known(degrees)
    if host is not None and np.isclose(host[-1], [np.pi / 2, np.pi], rtol=1e-4).any():
        warn(
            f"theta ends at {host[-1]:.5g}, and is read in degrees: convert it if it is in radians"
        )
