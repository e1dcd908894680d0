"""The Doppler-shifted sky, and its multipoles a_ℓ0.

The sky depends on direction only through w, the cosine of the angle from the velocity. At the
observed frequency ν it is (ν/ν′) excess(ν′), where ν′ = γν(1 − βw) is the *rest frequency*.
`Observer` defines the excess.
"""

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

# A function from one frequency in Hz to one temperature in K.
SpectralFunction = Callable[[Array], Array]

# The a_00 of a sky that is 1 everywhere.
ROOT_4PI = math.sqrt(4 * math.pi)

# The length of the blackbody's series in β, which is enough for |β| < 0.96.
_BLACKBODY_TERMS = 1024

# That series has converged if its last power of β is below this.
_BLACKBODY_TOLERANCE = 1e-14

# The directions in which Trombetti et al. 2024 evaluate the sky.
SEVEN_COSINES = np.array([1, math.sqrt(0.5), 0.5, 0, -0.5, -math.sqrt(0.5), -1])


class _PaperWeights(NamedTuple):
    """One row of Table 1 of Trombetti et al. 2024: the weights of the seven directions in a_ℓ0."""

    scale: Fraction  # A_ℓ
    at_one: int  # d_ℓ,1, for w = ±1
    at_root_half: int  # d_ℓ,2, for w = ±√2/2. For odd ℓ it is in units of √2.
    at_half: int  # d_ℓ,3, for w = ±1/2
    at_zero: int  # d_ℓ,4, for w = 0


_TABLE_1 = (
    _PaperWeights(Fraction(1, 630), 29, 120, 64, 204),
    _PaperWeights(Fraction(1, 210), 29, 60, 32, 0),
    _PaperWeights(Fraction(1, 693), 121, 396, -352, -330),
    _PaperWeights(Fraction(2, 135), 13, 15, -56, 0),
    _PaperWeights(Fraction(8, 385), 9, -10, -16, 34),
    _PaperWeights(Fraction(32, 189), 1, -3, 4, 0),
    _PaperWeights(Fraction(64, 693), 1, -6, 8, -6),
)


def lorentz_factor(beta: Scalar) -> Scalar:
    return 1 / jnp.sqrt((1 - beta) * (1 + beta))


def rest_frequency(nu: Array, beta: Scalar, w: Array | float) -> Array:
    """ν′, the frequency in the background's frame of what is seen at `nu` in the direction `w`."""
    return lorentz_factor(beta) * nu * (1 - beta * w)


def unshifted_cosine(beta: Scalar) -> Scalar:
    """The w at which ν′ = ν. It is (1 − 1/γ)/β, written so that nothing cancels at small β."""
    return beta / (1 + 1 / lorentz_factor(beta))


def sky_values(
    excess: Elementwise, nu: Observed, beta: Scalar, w: Float[Array, "cosines"]
) -> Float[Array, "cosines n"]:
    """The sky, (ν/ν′) excess(ν′), at each of the cosines `w`."""
    ratio = lorentz_factor(beta) * (1 - beta * w[:, None])  # ν′/ν
    return excess(ratio * nu) * (1 / ratio)


def sky_series(
    excess: Elementwise, nu: Observed, beta: Scalar, w: Scalar, order: int
) -> list[Observed]:
    """The sky's Taylor coefficients in the cosine, about `w`, from order 0 to `order`."""
    gamma = lorentz_factor(beta)
    # The ratio ν′/ν is linear in w, so its own series has only a value and a slope.
    value = gamma * (1 - beta * w)
    slope = -gamma * beta
    ratio_series = series.padded([value, slope], order + 1)
    return taylor.propagate(lambda ratio: excess(ratio * nu) / ratio, ratio_series)


class Multipoles(NamedTuple):
    """The multipoles of an excess, in two parts: its value at rest, and what the motion adds.

    The motion changes the monopole by a fraction of order β², which is what ΔR measures. Keeping
    the parts separate gives ΔR without subtracting two nearly equal numbers.

    Attributes:
        rest: the excess at the observed frequencies, for an observer at rest.
        motion: what the motion adds to each a_ℓ0.
        valid: where the method can be trusted.
        sigma: the 1σ error of `total()`, if it is known.
        monopole_ratio: `motion[0] / rest`, in a form that stays finite where both underflow. Only
            `Observer.base` sets it.
    """

    rest: Float[Array, "*batch #n"]
    motion: Float[Array, "*batch ells #n"]
    valid: Bool[Array, "*batch #n"]
    sigma: Float[Array, "*batch ells n"] | None = None
    monopole_ratio: Observed | None = None

    def total(self) -> Float[Array, "*batch ells n"]:
        """The whole of each a_ℓ0. The value at rest adds to the monopole alone."""
        ells = np.arange(self.motion.shape[-2])[:, None]
        monopole_at_rest = ROOT_4PI * self.rest[..., None, :]
        return self.motion + jnp.where(ells == 0, monopole_at_rest, 0)


def norms(lmax: int) -> Floats:
    """Y_ℓ0/P_ℓ = √((2ℓ + 1)/4π) for ℓ from 0 to `lmax`. It turns a_ℓ0 into an amplitude."""
    ells = np.arange(lmax + 1)
    return np.sqrt((2 * ells + 1) / (4 * np.pi))


def seven_weights(lmax: int) -> Floats:
    """The matrix `(lmax + 1, 7)` that gives a_ℓ0 from the sky at `SEVEN_COSINES`."""
    weights = []
    for ell, row in enumerate(_TABLE_1[: lmax + 1]):
        forward = np.array([row.at_one, row.at_root_half, row.at_half], dtype=float)
        if ell % 2 == 1:
            forward[1] *= math.sqrt(2)
        backward = (-1) ** ell * forward[::-1]
        weights.append(float(row.scale) * np.concatenate([forward, [row.at_zero], backward]))
    return np.array(weights) / norms(lmax)[:, None]


def seven_moments(lmax: int, order: int) -> Floats:
    """The a_ℓ0 that the seven directions give for a sky of wᵏ, `(lmax + 1, order + 1)`.

    The sums are in rational arithmetic, so the terms that must cancel do so exactly.
    """
    moments = np.zeros((lmax + 1, order + 1))
    for ell, row in enumerate(_TABLE_1[: lmax + 1]):
        # Only the powers with the parity of ℓ contribute. For those, w and −w count alike.
        for k in range(ell % 2, order + 1, 2):
            # For odd k, the √2 of d_ℓ,2 and one factor of w = √2/2 multiply to 1.
            from_root_half = Fraction(row.at_root_half, 2 ** (k // 2))
            from_half = Fraction(row.at_half, 2**k)
            total = 2 * (row.at_one + from_root_half + from_half)
            if k == 0:
                total += row.at_zero
            moments[ell, k] = float(row.scale * total)
    return moments / norms(lmax)[:, None]


def legendre_moments(lmax: int, order: int) -> Floats:
    """The exact a_ℓ0 of a sky of wᵏ, `(lmax + 1, order + 1)`. To order 6 it is `seven_moments`.

    The power wᵏ holds P_ℓ only if k − ℓ is even and not negative. In wˡ, the coefficient of P_ℓ is
    ℓ!/(2ℓ − 1)!!. Each step from k − 2 to k multiplies it by k(k − 1)/((k − ℓ)(k + ℓ + 1)).
    """
    moments = np.zeros((lmax + 1, order + 1))
    for ell in range(min(lmax, order) + 1):
        double_factorial = math.prod(range(1, 2 * ell, 2))
        leading = math.factorial(ell) / double_factorial / norms(ell)[ell]
        k = np.arange(ell + 2, order + 1, 2)
        ratios = k * (k - 1) / ((k - ell) * (k + ell + 1))
        moments[ell, ell::2] = np.cumprod(np.concatenate([[leading], ratios]))
    return moments


def blackbody(temperature: Scalar, beta: Scalar, lmax: int) -> Multipoles:
    """A blackbody's multipoles in thermodynamic temperature, which are the same at every ν.

    Its sky is T/(γ(1 − βw)), which is the geometric series (T/γ) Σ βᵏwᵏ.
    """
    powers = jnp.power(beta, np.arange(1, _BLACKBODY_TERMS + 1))
    moments = legendre_moments(lmax, _BLACKBODY_TERMS)
    motion = jnp.dot(moments[:, 1:], powers) / lorentz_factor(beta)
    # The term k = 0 differs from the value at rest by T(1/γ − 1) = −Tβw₀, where w₀ is the
    # unshifted cosine.
    motion = motion.at[0].add(-ROOT_4PI * beta * unshifted_cosine(beta))
    converged = abs(powers[-1:]) < _BLACKBODY_TOLERANCE
    return Multipoles(rest=temperature[None], motion=temperature * motion[:, None], valid=converged)


def wien_monopole_ratio(x: Array, beta: Scalar) -> Array:
    """`motion[0] / rest` for Wien's law, η = e⁻ˣ.

    It is √4π [exp((1 − γ)x) sinh(z)/z − 1], with z = γ|β|x. The exponentials are combined first,
    since sinh(z) alone may overflow.
    """
    gamma = lorentz_factor(beta)
    z = jnp.maximum(gamma * abs(beta) * x, 1e-100)  # The floor avoids 0/0 at rest.
    gamma_minus_one = gamma * beta * unshifted_cosine(beta)
    growth = jnp.exp(z - gamma_minus_one * x)
    mean_over_sky = growth * -jnp.expm1(-2 * z) / (2 * z)
    return ROOT_4PI * (mean_over_sky - 1)


def from_series(
    terms: Float[Array, "orders n"] | list[Observed], moments: Floats, beta: Scalar
) -> tuple[Observed, PerEll]:
    """The `rest` and `motion` of `Multipoles`, from the sky's Taylor coefficients about w = 0.

    `moments[ell, k]` is the a_ℓ0 of wᵏ.
    """
    # The value at rest is the sky at the unshifted cosine. Horner's rule gives how far that lies
    # from the constant term.
    w = unshifted_cosine(beta)
    offset = jnp.zeros_like(terms[0])
    for k in reversed(range(1, len(terms))):
        offset = (offset + terms[k]) * w
    rest = terms[0] + offset

    motion = []
    for moments_of_ell in moments:
        # Unlike plain zeros, this start is NaN wherever any term is not finite.
        total = 0 * offset
        for moment, term in zip(moments_of_ell[1:], terms[1:], strict=True):
            if moment != 0:
                total = total + moment * term
        motion.append(total)

    # The constant term adds √4π (rest − offset) to the monopole, and `Multipoles` counts `rest`.
    motion[0] = motion[0] - ROOT_4PI * offset
    return rest, jnp.stack(motion)
