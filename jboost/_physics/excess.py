"""The one step of a fast form that is not linear."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jboost._physics import quantities
from jboost._physics.observer import Observer


class Excess(NamedTuple):
    """`Observer.excess` with the base worked out. With no `base` it changes nothing."""

    base: Array | None

    @staticmethod
    def of(nu: ArrayLike, observer: Observer) -> "Excess":
        return Excess(_base(nu, observer) if observer.thermodynamic else None)

    def __call__(self, t_ant: Array) -> Array:
        return t_ant if self.base is None else quantities.excess_over(t_ant, *self.base)


@jax.jit
def _base(nu: Array, observer: Observer) -> Array:
    terms = quantities.blackbody_terms(nu, observer.base_temperature(nu))
    return jnp.stack(jnp.broadcast_arrays(*terms))
