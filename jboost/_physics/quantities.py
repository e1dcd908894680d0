"""Conversions among occupation number, antenna and thermodynamic temperature, K_CMB and intensity.

With x = hν/kT, a blackbody's occupation number is η = 1/(eˣ − 1). Any η has the antenna temperature
T_ant = (hν/k) η, and the thermodynamic temperature T_th = (hν/k)/ln(1 + 1/η).

A background may add 1e-9 of the blackbody, or 1e300 times it. So no conversion subtracts one total
from another. Where a formula has several cases, the input of the unused case is made harmless too.
Otherwise its NaN would reach the gradient of `jnp.where`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jboost._physics.constants import JANSKY, KELVIN_PER_HZ, C, K

# The largest x for which eˣ is safely within the range of float64.
LARGEST_EXPONENT = 700.0

# Beyond this x, the slope of T_th at zero excess is set to zero. It grows as eˣ, and would overflow
# a gradient.
_LARGEST_X_WITH_SLOPE = 300


def planck_occupation(x: Array) -> Array:
    """η = 1/(eˣ − 1), in a form that underflows to zero instead of overflowing."""
    return jnp.exp(-x) / -jnp.expm1(-x)


def blackbody_antenna(nu: Array, temperature: ArrayLike) -> Array:
    """A blackbody's antenna temperature, in K."""
    photon_kelvin = KELVIN_PER_HZ * nu  # hν/k
    return photon_kelvin * planck_occupation(photon_kelvin / temperature)


def per_antenna(quantity: str, nu: Array, t0: ArrayLike) -> Array:
    """The factor that turns an antenna temperature at `nu` into `quantity`.

    It is 1 for "antenna". It is also 1 for "thermodynamic", which no factor can give.
    """
    if quantity == "intensity":
        return 2 * K / (C**2 * JANSKY) * nu**2
    if quantity == "linearised":
        half_x = KELVIN_PER_HZ * nu / (2 * t0)
        return (jnp.sinh(half_x) / half_x) ** 2
    return jnp.ones_like(nu)


def to_antenna(values: Array, quantity: str, nu: Array, t0: ArrayLike) -> Array:
    """What a background adds to the blackbody in any quantity, as an antenna temperature."""
    if quantity == "thermodynamic":
        return antenna_excess(values, nu, t0)
    return values / per_antenna(quantity, nu, t0)


def from_antenna(t_ant: Array, quantity: str, nu: Array, t0: ArrayLike) -> Array:
    """The inverse of `to_antenna`."""
    if quantity == "thermodynamic":
        return thermodynamic_excess(t_ant, nu, t0)
    return t_ant * per_antenna(quantity, nu, t0)


def thermodynamic_excess(t_ant: Array, nu: Array, temperature: ArrayLike) -> Array:
    """How far T_th rises when `t_ant` is added to a blackbody at `temperature`.

    NaN where the total occupation number is not positive.
    """
    return excess_over(t_ant, blackbody_terms(nu, temperature))


class BlackbodyTerms(NamedTuple):
    """What `excess_over` needs to know of the blackbody. A prepared operator computes it once."""

    temperature: Array
    occupation_per_kelvin: Array  # k/hν, the η of an antenna temperature of 1 K
    x: Array  # hν/kT
    occupation: Array  # η
    inverse_occupation: Array  # 1/η, kept finite


def blackbody_terms(nu: Array, temperature: ArrayLike) -> BlackbodyTerms:
    photon_kelvin = KELVIN_PER_HZ * nu  # hν/k
    x = photon_kelvin / temperature
    return BlackbodyTerms(
        temperature=jnp.asarray(temperature),
        occupation_per_kelvin=1 / photon_kelvin,
        x=x,
        occupation=planck_occupation(x),
        inverse_occupation=jnp.expm1(jnp.minimum(x, LARGEST_EXPONENT)),
    )


def excess_over(t_ant: Array, blackbody: BlackbodyTerms) -> Array:
    """`thermodynamic_excess`, from the blackbody's precomputed terms.

    Adding Δη to the blackbody's η₀ gives the total η. That lowers x to x′ = ln(1 + 1/η), and raises
    T_th by T (x − x′)/x′. Either the drop x − x′ or the remainder x′ may be tiny. So the one that
    may be tiny comes from a logarithm, and the other by subtraction from x. There are three cases:

        weak,    Δη ≤ η₀:              x − x′ = ln(1 + q),   q = (Δη/η₀)/(1 + η)
        dense,   Δη > η₀ and η ≥ 1:    x′ = ln(1 + q),       q = 1/η
        dilute,  Δη > η₀ and η < 1:    x′ = −ln q,           q = η/(1 + η)

    The dilute case avoids 1/η, whose Taylor series would lose digits. The cases share one division
    and one `log1p`, which keeps a Taylor series of this function cheap.
    """
    x = blackbody.x
    added = t_ant * blackbody.occupation_per_kelvin
    total = blackbody.occupation + added
    strong = added > blackbody.occupation
    dilute = strong & (total < 1)
    dense = strong & ~dilute

    empty_wien_tail = (added == 0) & (x > _LARGEST_X_WITH_SLOPE)
    weak_numerator = jnp.where(strong | empty_wien_tail, 0, added) * blackbody.inverse_occupation
    strong_numerator = jnp.where(dilute, total, 1)
    numerator = jnp.where(strong, strong_numerator, weak_numerator)
    q = numerator / (total + jnp.where(dense, 0, 1))

    # In the dilute case, write ln q as ln q₀ + ln(1 + (q − q₀)/q₀), where q₀ is q held constant.
    # Then no derivative holds 1/q², which would overflow in the Wien tail.
    q_held = lax.stop_gradient(jnp.where(dilute, q, 1))
    argument = (q - jnp.where(dilute, q_held, 0)) * (1 / q_held)
    varying_part = jnp.log1p(argument)
    logarithm = jnp.where(dilute, -jnp.log(q_held) - varying_part, varying_part)

    drop = jnp.where(strong, x - logarithm, logarithm)
    remainder = jnp.where(strong, logarithm, x - logarithm)
    unphysical = (added < 0) & (total <= 0)
    return jnp.where(unphysical, jnp.nan, blackbody.temperature * drop / remainder)


def antenna_excess(delta_t: Array, nu: Array, temperature: ArrayLike) -> Array:
    """The antenna temperature that raises a blackbody's T_th by `delta_t`.

    If that takes x to x′, then η changes by (exp(−x′) − exp(−x))/((1 − exp(−x))(1 − exp(−x′))).
    """
    photon_kelvin = KELVIN_PER_HZ * nu  # hν/k
    x = photon_kelvin / temperature
    x_new = photon_kelvin / (temperature + delta_t)
    drop = x_new * delta_t / temperature  # x − x′, without the subtraction

    # Take the larger exponential out of the numerator, so that the other factor cannot overflow.
    warmer = drop > 0
    smaller_x = jnp.where(warmer, x_new, x)
    # `abs` would have the wrong slope where the drop is zero.
    distance = jnp.where(warmer, drop, -drop)
    smaller_minus_larger = jnp.exp(-smaller_x) * jnp.expm1(-distance)
    numerator = jnp.where(warmer, -smaller_minus_larger, smaller_minus_larger)
    denominator = jnp.expm1(-x) * jnp.expm1(-x_new)
    return photon_kelvin * numerator / denominator
