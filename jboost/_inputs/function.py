"""Turn whatever a user passes as a function into a pytree that maps one frequency to one value.

A function may read any state, so it is traced again at every call, and compiled code is reused only
if the new trace equals the old one. Only jboost's own formulas are taken on trust.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr

from jboost._inputs import checks
from jboost._inputs.checks import Numbers
from jboost._numerics.programs import Fingerprint, fingerprint
from jboost._physics.doppler import SpectralFunction
from jboost._support.errors import Argument, JboostError

# Frequency in Hz to antenna temperature in K, written for one frequency or for a vector of them.
UserFunction: TypeAlias = Callable[[Any], Numbers]

_NOT_JAX = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerBoolConversionError,
    jax.errors.ConcretizationTypeError,
)


def pointwise(function: UserFunction, name: str) -> SpectralFunction:
    """The function as it is now, in a pytree that `jax.jit` takes."""
    if not callable(function):
        raise JboostError(
            Argument(name),
            f" is a {type(function).__name__}: pass a function of frequency, or "
            "jboost.Table(nu, t_ant)",
        )
    if _is_own(function):
        return function  # type: ignore[return-value]
    if not jax.sharding.get_abstract_mesh().empty:
        # Here a trace holds only for arguments that are sharded one way. A new closure is traced
        # where it is used, and is found in no cache.
        return jax.tree_util.Partial(lambda nu: _one_value(function, nu, name))
    return _snapshot(function, name)


def kelvin(value: Numbers, name: str) -> Array:
    """What a user's function returned, as plain antenna temperatures."""
    label = f"the {name}'s result"
    return checks.as_float64(checks.in_unit(value, "K", label), label)


def _is_own(node: object) -> bool:
    """Whether it is built of nothing but numbers and the classes of `jboost.spectra`."""
    if isinstance(node, tuple):
        return all(map(_is_own, node))
    if type(node).__module__.startswith("jboost.spectra."):
        return all(map(_is_own, vars(node).values()))
    return _is_parameter(node)


def _is_parameter(leaf: object) -> bool:
    """A subclass of NumPy's array is not one, since JAX would drop its unit or its mask."""
    if type(leaf) is np.ndarray:
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, Array | float)


def _one_value(function: UserFunction, nu: Array, name: str) -> Array:
    try:
        try:
            given = function(nu)
        except (*_NOT_JAX, JboostError):
            raise
        except (TypeError, ValueError, IndexError):
            given = function(nu[None])
    except _NOT_JAX as error:
        raise JboostError(
            f"the {name} is not a JAX function: write it with jax.numpy and jnp.where, or "
            "tabulate it and pass jboost.Table(nu, values)"
        ) from error
    value = kelvin(given, name)
    if value.size != 1:
        raise JboostError(
            f"the {name} returns shape {value.shape} for one frequency: return one real "
            "temperature, and batch over parameters with jax.vmap"
        )
    return value.reshape(())


@dataclass(frozen=True)
class _Program:
    """A trace. Two share a compilation if they are equal and come from the same function."""

    fingerprint: Fingerprint
    structure: Any
    identities: tuple[int, ...]
    name: str
    jaxpr: Jaxpr = field(compare=False)
    fixed: list[Any] = field(compare=False)  # the function's leaves, with None for a parameter

    def __hash__(self) -> int:
        return hash(self.fingerprint.digest)


class _Snapshot(eqx.Module):
    """A trace, with the arrays that it closed over and the function's own parameters."""

    constants: list[Array]
    parameters: list[Any]
    program: _Program = eqx.field(static=True)

    def __call__(self, nu: Array) -> Array:
        return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *self.parameters, nu)[0]

    def __reduce__(self) -> tuple[Any, ...]:
        """A trace does not pickle, so the function goes instead and is traced on arrival."""
        program = self.program
        function = _assembled(program.structure, program.fixed, self.parameters)
        return _restored, (function, program.name, self.constants, program.fingerprint.digest)


def _snapshot(function: UserFunction, name: str) -> _Snapshot:
    leaves, structure = jax.tree.flatten(function)
    parameters = [leaf for leaf in leaves if _is_parameter(leaf)]
    fixed = [None if _is_parameter(leaf) else leaf for leaf in leaves]

    def call(parameters: list[Any], nu: Array) -> Array:
        return _one_value(_assembled(structure, fixed, parameters), nu, name)

    traced = jax.make_jaxpr(call)(parameters, np.float64(1))
    identities = tuple(id(getattr(leaf, "__self__", leaf)) for leaf in fixed if callable(leaf))
    program = _Program(fingerprint(traced), structure, identities, name, traced.jaxpr, fixed)
    return _Snapshot([*map(_frozen, traced.consts)], [*map(_frozen, parameters)], program)


def _frozen(value: Any) -> Any:
    """A NumPy array is copied, since its owner may write to it while an operator holds it."""
    return value if isinstance(value, Array | float) else np.array(value)


def _assembled(structure: Any, fixed: list[Any], parameters: list[Any]) -> UserFunction:
    given = iter(parameters)
    return jax.tree.unflatten(structure, [next(given) if leaf is None else leaf for leaf in fixed])


def _restored(
    function: UserFunction, name: str, constants: list[Array], digest: bytes
) -> _Snapshot:
    checks.require_float64()
    now = _snapshot(function, name)
    if now.program.fingerprint.digest != digest:
        raise JboostError(
            f"the {name} is no longer the function that was pickled, since its code or its state "
            "differs: call prepare again in this process"
        )
    return _Snapshot(constants, now.parameters, now.program)
