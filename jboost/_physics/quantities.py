"""Conversions among η, T_ant, T_th, K_CMB and intensity, none of which subtracts two totals.

Each `where` guards its unused branch's input too, or that branch's NaN would reach a gradient.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jboost._physics.constants import JANSKY, KELVIN_PER_HZ, C, K

LARGEST_EXPONENT = 700.0


def planck_occupation(x: ArrayLike) -> Array:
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


def exponent(occupation: Array) -> Array:
    """hν/kT_th = ln(1 + 1/η)."""
    crowded = occupation > 1
    sparse = jnp.where(crowded, 1.0, occupation)
    # Scaling by a constant keeps 1/η² out of the second derivative, where it would overflow.
    scale = lax.stop_gradient(sparse)
    log_sparse = jnp.log(sparse / scale) + jnp.log(scale)
    return (
        jnp.log1p(jnp.where(crowded, 1 / jnp.where(crowded, occupation, 1.0), sparse)) - log_sparse
    )


def thermodynamic_excess(t_ant: Array, nu: Array, temperature: ArrayLike) -> Array:
    """How far T_th rises when `t_ant` is added to a blackbody at `temperature`.

    NaN where the total occupation number is not positive.
    """
    quantum = KELVIN_PER_HZ * nu
    x = quantum / temperature
    planck, extra = planck_occupation(x), t_ant / quantum
    dominant = extra > planck

    slight = jnp.where(dominant, 0.0, extra)
    inverse_planck = jnp.expm1(jnp.minimum(x, LARGEST_EXPONENT))
    drop = jnp.log1p(slight * inverse_planck / (1 + planck + slight))
    perturbed = temperature * drop / (x - drop)

    overtaken = quantum / exponent(jnp.where(dominant, planck + extra, 1.0)) - temperature
    excess = jnp.where(dominant, overtaken, perturbed)
    return jnp.where((extra < 0) & (planck + extra <= 0), jnp.nan, excess)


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
