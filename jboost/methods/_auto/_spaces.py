"""What the spline may be fitted to: T_ant, its logarithm, or the excess in T_th."""

import jax.numpy as jnp
from jax import Array

from jboost._physics import quantities
from jboost._physics.observer import Observer

LINEAR_SPACES = ("antenna", "thermodynamic")


def own_space(observer: Observer) -> str:
    """The space in which the observer's multipoles are linear."""
    return LINEAR_SPACES[observer.thermodynamic]


def into(space: str, t_ant: Array, nu: Array, observer: Observer) -> Array:
    if space == "thermodynamic":
        return quantities.thermodynamic_excess(t_ant, nu, observer.base_temperature(nu))
    return jnp.log(t_ant) if space == "logarithm" else t_ant


def excess_from(space: str, y: Array, nu: Array, observer: Observer) -> Array:
    if space == own_space(observer):
        return y
    if space == "thermodynamic":
        return quantities.antenna_excess(y, nu, observer.base_temperature(nu))
    return observer.excess(jnp.exp(y) if space == "logarithm" else y, nu)
