"""Conversions among η, T_ant, T_th, K_CMB and intensity, none of which subtracts two totals.

Each `where` guards its unused branch's input too, or that branch's NaN would reach a gradient.
"""

import math
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jboost._physics.constants import JANSKY, KELVIN_PER_HZ, C, K

LARGEST_EXPONENT = 700.0


def planck_occupation(x: Array) -> Array:
    """η = 1/(eˣ − 1), in a form that underflows to zero instead of overflowing."""
    return jnp.exp(-x) / -jnp.expm1(-x)


def blackbody_antenna(nu: Array, temperature: ArrayLike) -> Array:
    """A blackbody's antenna temperature, in K."""
    quantum = KELVIN_PER_HZ * nu
    return quantum * planck_occupation(quantum / temperature)


def per_antenna(quantity: str, nu: Array, t0: ArrayLike) -> Array:
    """What turns an antenna temperature at `nu` into a quantity that is linear in it."""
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


def blackbody_terms(nu: Array, temperature: ArrayLike) -> tuple[ArrayLike, ...]:
    """What `excess_over` needs of the blackbody, which a prepared operator works out once."""
    quantum = KELVIN_PER_HZ * nu
    x = quantum / temperature
    inverse_planck = jnp.expm1(jnp.minimum(x, LARGEST_EXPONENT))
    return temperature, 1 / quantum, x, planck_occupation(x), inverse_planck


def excess_over(t_ant: Array, terms: Iterable[Any]) -> Array:
    temperature, per_kelvin, x, planck, inverse_planck = terms
    extra = t_ant * per_kelvin
    total = planck + extra

    # x is the sum of hν/kT_th and of the drop that `t_ant` causes. Take the logarithm that gives
    # the one that may be tiny, and the other by subtraction.
    dominant = extra > planck
    # Far in the Wien tail the slope at zero is eˣ, which would overflow a gradient.
    relative = jnp.where(dominant | (extra == 0) & (x > 300), 0, extra) * inverse_planck
    # ln(1 + 1/η) as −ln(η/(1 + η)) where η is small: the series of 1/η would lose digits.
    sparse = dominant & (total < 1)
    top = jnp.where(dominant, jnp.where(sparse, total, 1), relative)
    quotient = top / (total + jnp.where(dominant & ~sparse, 0, 1))
    # ln q = ln q0 + ln(1 + (q − q0)/q0) with q0 held fixed. So one logarithm carries the
    # derivatives of every case, and none has a 1/q², which would overflow in the Wien tail.
    held = lax.stop_gradient(jnp.where(sparse, quotient, 1))
    change = jnp.log1p((quotient - jnp.where(sparse, held, 0)) * (1 / held))
    part = jnp.where(sparse, -jnp.log(held) - change, change)
    drop, remainder = jnp.where(dominant, x - part, part), jnp.where(dominant, part, x - part)
    return jnp.where((extra < 0) & (total <= 0), jnp.nan, temperature * drop / remainder)


def antenna_excess(delta_t: Array, nu: Array, temperature: ArrayLike) -> Array:
    """The antenna temperature that raises a blackbody's T_th by `delta_t`."""
    quantum = KELVIN_PER_HZ * nu
    x, x_raised = quantum / temperature, quantum / (temperature + delta_t)
    drop = x_raised * delta_t / temperature
    warmer = drop > 0
    gap = jnp.where(warmer, drop, -drop)
    difference = jnp.exp(-jnp.where(warmer, x_raised, x)) * jnp.expm1(-gap)
    return (
        quantum
        * jnp.where(warmer, -difference, difference)
        / (jnp.expm1(-x) * jnp.expm1(-x_raised))
    )


def frequency_unit(nu: float) -> tuple[str, float]:
    """The unit to show a frequency in, and its size in Hz."""
    power = min(max(int(math.log10(nu) // 3), 0), 4)
    return ("Hz", "kHz", "MHz", "GHz", "THz")[power], 1000.0**power
