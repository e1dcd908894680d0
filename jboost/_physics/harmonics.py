"""The Doppler-shifted sky as a function of w, the cosine from the velocity, and its a_ℓ0."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jboost._numerics import series, taylor
from jboost._numerics.jaxprs import Elementwise
from jboost._support.arrays import Floats, Observed, PerEll, Scalar

# One frequency in Hz to one temperature in K.
SpectralFunction = Callable[[Array], Array]

ROOT_4PI = math.sqrt(4 * math.pi)

_BLACKBODY_TERMS = 1024  # enough for |β| < 0.96

SEVEN_COSINES = np.array([1, math.sqrt(0.5), 0.5, 0, -0.5, -math.sqrt(0.5), -1])

# Trombetti et al. 2024, Table 1: A_ℓ, then d_ℓ,1 to d_ℓ,4. For odd ℓ, d_ℓ,2 is in units of √2.
_TABLE_1 = (
    (Fraction(1, 630), 29, 120, 64, 204),
    (Fraction(1, 210), 29, 60, 32, 0),
    (Fraction(1, 693), 121, 396, -352, -330),
    (Fraction(2, 135), 13, 15, -56, 0),
    (Fraction(8, 385), 9, -10, -16, 34),
    (Fraction(32, 189), 1, -3, 4, 0),
    (Fraction(64, 693), 1, -6, 8, -6),
)


def lorentz_factor(beta: Scalar) -> Scalar:
    return 1 / jnp.sqrt((1 - beta) * (1 + beta))


def rest_frequency(nu: Array, beta: Scalar, w: Array | float) -> Array:
    return lorentz_factor(beta) * nu * (1 - beta * w)


def unshifted_cosine(beta: Scalar) -> Scalar:
    """The w at which the rest frequency is the observed one."""
    return beta / (1 + 1 / lorentz_factor(beta))


def sky_values(
    excess: Elementwise, nu: Observed, beta: Scalar, w: Float[Array, "cosines"]
) -> Float[Array, "cosines n"]:
    """The sky, (ν/ν′) excess(ν′)."""
    ratio = lorentz_factor(beta) * (1 - beta * w[:, None])
    return excess(ratio * nu) * (1 / ratio)


def sky_series(
    excess: Elementwise, nu: Observed, beta: Scalar, w: Scalar, order: int
) -> list[Observed]:
    """The sky's Taylor coefficients about one cosine w."""
    gamma = lorentz_factor(beta)
    ratio = series.padded([gamma * (1 - beta * w), -gamma * beta], order + 1)
    return taylor.propagate(lambda r: excess(r * nu) / r, ratio)


class Multipoles(NamedTuple):
    """An excess over the base, split so that ΔR needs no subtraction.

    Attributes:
        rest: the excess at the observed frequencies for an observer at rest.
        motion: what the motion adds to its a_ℓ0.
        valid: where the method can be trusted.
        sigma: the 1σ error of `total()`, if known.
        share: `motion[0] / rest` of a base, which stays finite where both underflow.
    """

    rest: Float[Array, "*batch #n"]
    motion: Float[Array, "*batch ells #n"]
    valid: Bool[Array, "*batch #n"]
    sigma: Float[Array, "*batch ells n"] | None = None
    share: Observed | None = None

    def total(self) -> Float[Array, "*batch ells n"]:
        monopole = np.arange(self.motion.shape[-2])[:, None] == 0
        return self.motion + jnp.where(monopole, ROOT_4PI * self.rest[..., None, :], 0)


def norms(lmax: int) -> Floats:
    """Y_ℓ0/P_ℓ = √((2ℓ + 1)/4π), which turns a_ℓ0 into an amplitude."""
    return np.sqrt((2 * np.arange(lmax + 1) + 1) / (4 * np.pi))


def seven_weights(lmax: int) -> Floats:
    """a_ℓ0 from the sky at `SEVEN_COSINES`."""
    weights = []
    for ell, (scale, first, second, third, centre) in enumerate(_TABLE_1[: lmax + 1]):
        side = np.array([first, second * math.sqrt(2) ** (ell % 2), third])
        weights.append(float(scale) * np.r_[side, centre, (-1) ** ell * side[::-1]])
    return np.array(weights) / norms(lmax)[:, None]


def seven_moments(lmax: int, order: int) -> Floats:
    """The seven-direction solution for wᵏ, `(lmax + 1, order + 1)`.

    Summed in rational arithmetic, so the terms that must cancel do so exactly.
    """

    def moment(ell: int, k: int) -> float:
        scale, first, second, third, centre = _TABLE_1[ell]
        pair = first + Fraction(second, 2 ** (k // 2)) + Fraction(third, 2**k)
        return (
            0 if (ell + k) % 2 else float(scale * (2 * pair + centre * (k == 0))) / norms(ell)[-1]
        )

    return np.array([[moment(ell, k) for k in range(order + 1)] for ell in range(lmax + 1)])


def legendre_moments(lmax: int, order: int) -> Floats:
    """The exact a_ℓ0 of wᵏ, `(lmax + 1, order + 1)`. To order 6 it equals `seven_moments`."""
    moments = np.zeros((lmax + 1, order + 1))
    for ell in range(min(lmax, order) + 1):
        k = np.arange(ell + 2, order + 1, 2)
        leading = math.factorial(ell) / math.prod(range(1, 2 * ell, 2)) / norms(ell)[-1]
        moments[ell, ell::2] = np.cumprod(np.r_[leading, k * (k - 1) / ((k - ell) * (k + ell + 1))])
    return moments


def blackbody(temperature: Scalar, beta: Scalar, lmax: int) -> Multipoles:
    """The multipoles of T_th = T/γ(1 − βw), from its geometric series. The same at every ν."""
    powers = jnp.power(beta, np.arange(1, _BLACKBODY_TERMS + 1))
    gamma = lorentz_factor(beta)
    motion = jnp.dot(legendre_moments(lmax, _BLACKBODY_TERMS)[:, 1:], powers) / gamma
    motion = motion.at[0].add(-ROOT_4PI * beta * unshifted_cosine(beta))
    converged = abs(powers[-1:]) < 1e-14
    return Multipoles(temperature[None], temperature * motion[:, None], converged)


def wien_share(x: Array, beta: Scalar) -> Array:
    """`motion[0] / rest` of η = e⁻ˣ: √4π [exp((1 − γ)x) sinh(z)/z − 1], with z = γβx."""
    gamma = lorentz_factor(beta)
    z = jnp.maximum(gamma * abs(beta) * x, 1e-100)
    growth = jnp.exp(z - gamma * beta * unshifted_cosine(beta) * x)
    return ROOT_4PI * (growth * -jnp.expm1(-2 * z) / (2 * z) - 1)


def from_series(
    terms: Float[Array, "orders n"] | list[Observed], moments: Floats, beta: Scalar
) -> tuple[Observed, PerEll]:
    """`rest` and `motion` from Taylor coefficients about w = 0."""
    w = unshifted_cosine(beta)
    shift = jnp.zeros_like(terms[0])
    for term in terms[:0:-1]:
        shift = (shift + term) * w
    motion = [
        sum((m * term for m, term in zip(row[1:], terms[1:], strict=True) if m), 0 * shift)
        for row in moments
    ]
    return terms[0] + shift, jnp.stack([motion[0] - ROOT_4PI * shift, *motion[1:]])
