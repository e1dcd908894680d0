"""Turn whatever a user passes as a function into a pytree that maps one frequency to one value."""

from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jboost._support.errors import JboostError

_NOT_JAX = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerBoolConversionError,
    jax.errors.ConcretizationTypeError,
)


class Pointwise(eqx.Module):
    """A spectrum, called on one frequency whether it was written for a scalar or for a vector."""

    function: Any

    def __call__(self, nu: Array) -> Array:
        try:
            return self._checked(nu)
        except _NOT_JAX as error:
            raise JboostError(
                "the spectrum is not a JAX function: write it with jax.numpy and jnp.where, or "
                "tabulate it and pass jboost.Table(nu, values)"
            ) from error

    def _checked(self, nu: Array) -> Array:
        try:
            value = jnp.asarray(self.function(nu))
        except _NOT_JAX:
            raise
        except (TypeError, ValueError, IndexError):
            value = jnp.asarray(self.function(nu[None]))
        if value.size != 1 or jnp.iscomplexobj(value):
            raise JboostError(
                f"the spectrum returns {value.dtype}{list(value.shape)} for one frequency: return "
                "one real temperature, and batch over parameters with jax.vmap"
            )
        return value.reshape(()).astype(float)


@dataclass(frozen=True)
class _Program:
    """A traced function. Two are the same compilation if the function and its trace are."""

    function: Any = field(compare=False)
    identity: int
    text: str
    jaxpr: Any = field(compare=False)


class _Snapshot(eqx.Module):
    """An opaque callable as it is now, so that a change of its state is never missed."""

    constants: list[Array]
    program: _Program = eqx.field(static=True)

    def __call__(self, nu: Array) -> Array:
        return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, nu)[0]


def pointwise(function: Any, name: str) -> Pointwise | _Snapshot:
    """A pytree of arrays, which `jax.jit` takes without compiling again for new parameters."""
    if not callable(function):
        raise JboostError(
            f"{name} is a {type(function).__name__}: pass a function of frequency, or "
            "jboost.Table(nu, t_ant)"
        )
    if all(isinstance(x, Array | np.ndarray | float) for x in jax.tree.leaves(function)):
        return Pointwise(function)
    traced = jax.make_jaxpr(lambda nu: Pointwise(function)(nu))(np.float64(1))
    identity = id(getattr(function, "__self__", function))
    program = _Program(function, identity, str(traced.jaxpr), traced.jaxpr)
    return _Snapshot(list(traced.consts), program)
