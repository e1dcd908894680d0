"""Spherical harmonics, HEALPix pixels, and the Legendre coefficients b_ℓ of axisymmetric beams.

The harmonics are polynomials in a unit vector, so that they are smooth at the poles.
"""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from jboost._inputs import checks
from jboost._inputs.checks import Numbers
from jboost._numerics import legendre
from jboost._physics.harmonics import norms
from jboost._support.arrays import Floats, Integers
from jboost._support.compiling import concrete, standard_promotion
from jboost._support.errors import JboostError, require_extra, warn
from jboost._support.limits import MAX_LMAX

MAX_NSIDE = 8192

require_healpy = partial(require_extra, "healpy", "HEALPix maps")


def healpy_order(lmax: int) -> tuple[Integers, Integers]:
    """ℓ and m of each coefficient: all ℓ at m = 0, then all at m = 1, and so on."""
    m, ell = np.triu_indices(lmax + 1)
    return ell, m


def zonal(cosine: Float[Array, "*shape"], lmax: int) -> Float[Array, "*shape ells"]:
    """Y_ℓ0 for each ℓ up to `lmax`."""
    return _without_sine(cosine, lmax, mmax=0)[..., 0]


def rotation(axis: Float[Array, "*shape 3"], lmax: int) -> Complex[Array, "*shape lm"]:
    """a_ℓm/a_ℓ0 = √(4π/(2ℓ + 1)) Y*_ℓm(axis), for a pattern symmetric about `axis`."""
    ell, m = healpy_order(lmax)
    x, y, z = jnp.moveaxis(axis, -1, 0)
    # The powers of sin θ e^−iφ.
    powers = [jnp.ones_like(x, dtype=complex)]
    for _ in range(lmax):
        powers.append(powers[-1] * (x - 1j * y))
    azimuthal = jnp.stack(powers, axis=-1)[..., m]
    polar = _without_sine(z, lmax, mmax=lmax)[..., ell, m]
    return polar / norms(lmax)[ell] * azimuthal


def _without_sine(cosine: Array, lmax: int, mmax: int) -> Float[Array, "... ells ms"]:
    """Y_ℓm divided by (sin θ e^iφ)^m, with the Condon–Shortley phase.

    For each m it starts from the constant at ℓ = m, and rises by the three-term recurrence
    cos θ Y_(ℓ−1)m = c_ℓm Y_ℓm + c_(ℓ−1)m Y_(ℓ−2)m, where c_ℓm² = (ℓ² − m²)/(4ℓ² − 1).
    """
    m = np.arange(mmax + 1)
    at_ell_equal_m = np.cumprod(np.r_[(4 * np.pi) ** -0.5, -np.sqrt(1 + 0.5 / m[1:])])

    def coupling(ell: int) -> Floats:
        return np.sqrt(np.maximum(ell**2 - m**2, 0) / abs(4 * ell**2 - 1))

    zeros = jnp.zeros((*cosine.shape, mmax + 1))
    rows = [zeros, zeros]  # for ℓ = −2 and −1
    for ell in range(lmax + 1):
        raised = cosine[..., None] * rows[-1] - coupling(ell - 1) * rows[-2]
        start = np.where(m == ell, at_ell_equal_m, 0)
        rows.append(raised / np.where(m < ell, coupling(ell), 1) + start)
    return jnp.stack(rows[2:], axis=-2)


@standard_promotion()
def gaussian_beam(fwhm: Numbers, lmax: int = 6) -> Array:
    r"""A Gaussian beam, $b_\ell = e^{-\ell(\ell + 1)\sigma^2/2}$, as healpy's `gauss_beam` gives.

    Here $\sigma$ is `fwhm`/$\sqrt{8 \ln 2}$. Up to a width of 60°, $b_1$ is within 1% of that
    of the profile $e^{-\theta^2/2\sigma^2}$; give a wider beam's profile to `tabulated_beam`.

    Args:
        fwhm: the full width at half maximum in degrees: one, or one for each frequency.
        lmax: the highest multipole.

    Returns:
        The dimensionless $b_\ell$, `(..., lmax + 1)`, after the axes of `fwhm`.

    Examples:
        >>> print(gaussian_beam(60.0, lmax=2).round(3))
        [1.    0.821 0.553]
    """
    width = checks.as_float64(fwhm, "fwhm", "deg")
    checks.require_all(width, lambda v: v >= 0, "fwhm", "give a width in degrees, not negative")
    ell = np.arange(checks.whole_number(lmax, "lmax", 0, MAX_LMAX) + 1)
    return jnp.exp(-ell * (ell + 1) * jnp.radians(width)[..., None] ** 2 / (16 * math.log(2)))


@standard_promotion()
def tabulated_beam(theta: Numbers, response: Numbers, lmax: int = 6) -> Array:
    r"""A symmetric beam, $b_\ell = \int B\,P_\ell(\cos\theta)\,d\Omega / \int B\,d\Omega$.

    Args:
        theta: angles from the pointing in degrees, `(rows,)`, ascending, from 0 to at most 180.
        response: the power B at each angle, `(rows,)` or `(n, rows)`, in any normalisation but not
            in decibels. It is linear between rows and zero outside them.
        lmax: the highest multipole.

    Returns:
        The dimensionless $b_\ell$, `(lmax + 1,)` or `(n, lmax + 1)`.

    Examples:
        >>> print(tabulated_beam([0, 90], [1, 1], lmax=1))  # half of the sky
        [1.  0.5]
    """
    degrees = checks.as_float64(theta, "theta", "deg")
    power = checks.as_float64(response, "response")
    lmax = checks.whole_number(lmax, "lmax", 0, MAX_LMAX)
    if degrees.ndim != 1 or degrees.size < 2 or power.shape[-1:] != degrees.shape:
        raise JboostError(
            f"response has shape {power.shape} and theta has {degrees.shape}: give two or more "
            "angles, with one value for each on the last axis"
        )
    rule = "give angles from 0 to 180 degrees"
    checks.require_all(degrees, lambda v: (v >= 0) & (v <= 180 + 1e-9), "theta", rule)
    checks.require_all(jnp.diff(degrees), lambda v: v > 0, "theta's step", "sort the angles")
    host = concrete(degrees)
    if host is not None and np.isclose(host[-1], [np.pi / 2, np.pi], rtol=1e-4).any():
        warn(
            f"theta ends at {host[-1]:.5g}, and is read in degrees: convert it if it is in radians"
        )
    checks.require_finite(power, "response")

    # Gauss–Legendre on each interval, where the power is a blend of that at its two ends.
    angle = jnp.radians(degrees)
    along, weights = legendre.gauss_on_unit_interval(lmax + 10)
    step = jnp.diff(angle)[:, None]
    nodes = angle[:-1, None] + step * along
    polynomials = zonal(jnp.cos(nodes), lmax) / norms(lmax)
    terms = (step * weights * jnp.sin(nodes))[..., None] * polynomials
    moments = power[..., :-1] @ ((1 - along) @ terms) + power[..., 1:] @ (along @ terms)
    rule = "give the power on a linear scale, not in decibels"
    checks.require_all(moments[..., 0], lambda v: v > 0, "the response's integral", rule)
    return moments / moments[..., :1]


def pixel_count(nside: int, nest: bool) -> int:
    nside = checks.whole_number(nside, "nside", 1, MAX_NSIDE)
    if nest and nside.bit_count() != 1:
        raise JboostError(f"nside is {nside}: nested maps need a power of two")
    return 12 * nside**2


def centres(nside: int, pixels: Integers, nest: bool) -> Floats:
    """Unit vectors towards the centres of HEALPix pixels."""
    return np.stack(require_healpy().pix2vec(nside, pixels, nest=nest), axis=-1)
