"""What a spline may be fitted to, which we call its *space*.

The multipoles are linear in the excess, which is T_ant itself for most quantities, and the excess
in T_th for the thermodynamic one. A positive table may also be fitted as ln T_ant.
"""

import jax.numpy as jnp
from jax import Array

from jboost._physics import quantities
from jboost._physics.observer import Observer

LINEAR_SPACES = ("antenna", "thermodynamic")
LOGARITHM = "logarithm"


def own_space(observer: Observer) -> str:
    """The space in which the observer's multipoles are linear."""
    return "thermodynamic" if observer.thermodynamic else "antenna"


def into(space: str, t_ant: Array, nu: Array, observer: Observer) -> Array:
    if space == "thermodynamic":
        return quantities.thermodynamic_excess(t_ant, nu, observer.base_temperature(nu))
    return jnp.log(t_ant) if space == LOGARITHM else t_ant


def excess_from(space: str, y: Array, nu: Array, observer: Observer) -> Array:
    """The observer's excess, from a value in any space."""
    if space == own_space(observer):
        return y
    if space == "thermodynamic":
        return quantities.antenna_excess(y, nu, observer.base_temperature(nu))
    return observer.excess(jnp.exp(y) if space == LOGARITHM else y, nu)
