"""Turn whatever a user passes as a function into a pytree that maps one frequency to one value.

A function may read any state, so it is traced again at every call, and compiled code is reused only
if the new trace equals the old one. Only jboost's own formulas are taken on trust. A function that
JAX cannot trace raises `Untraceable`, and is left to `sampling`.
"""

import contextlib
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NoReturn, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr

from jboost._inputs import checks
from jboost._inputs.checks import Numbers
from jboost._numerics import jaxprs
from jboost._numerics.jaxprs import Elementwise, Untraceable
from jboost._physics.harmonics import SpectralFunction
from jboost._support.compiling import compiled, concrete, tracing
from jboost._support.errors import JboostError

# Frequency in Hz to antenna temperature in K, written for one frequency or for a vector of them.
UserFunction: TypeAlias = Callable[[Any], Numbers]

# What JAX raises when a function needs the value of something that is being traced.
NOT_CONCRETE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerBoolConversionError,
    jax.errors.ConcretizationTypeError,
)
# What a function raises when it is given one frequency but wants a vector, or the reverse.
WRONG_SHAPE = (TypeError, ValueError, IndexError)

# The length of the vector on which a function is tried. It is unlikely to match one of its own.
_TRIAL_LENGTH = 23


def pointwise(function: UserFunction, name: str) -> SpectralFunction:
    """The function as it is now, in a pytree that `jax.jit` takes. `name` is for messages."""
    checks.require_function(function, name)
    if _is_own(function):
        return function  # type: ignore[return-value]
    require_plain_parameters(function)

    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        snapshot = _snapshot(function, name)
        meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(snapshot))
        mesh = next((each for each in meshes if each.explicit_axes), mesh)
        if mesh.empty:
            return snapshot
    return OnMesh(lambda nu: _at_one_frequency(function, nu, name).reshape(()), mesh)


class OnMesh(eqx.Module):
    """A function on a mesh of devices, where a trace holds for only one sharding of its arguments.

    So no trace is kept. The closure is new at each call, and is traced where it is used.
    """

    closure: SpectralFunction = eqx.field(static=True)
    mesh: jax.sharding.AbstractMesh = eqx.field(static=True)

    def __call__(self, nu: Array) -> Array:
        return self.closure(nu)


def _is_own(node: object) -> bool:
    """Whether it is built of nothing but numbers and the classes of `jboost.spectra`."""
    if isinstance(node, tuple):
        return all(_is_own(part) for part in node)
    if type(node).__module__.startswith("jboost.spectra."):
        return all(_is_own(part) for part in vars(node).values())
    return _is_parameter(node)


def _is_parameter(leaf: object) -> bool:
    """A subclass of NumPy's array is not one, since JAX would drop its unit or its mask."""
    if type(leaf) is np.ndarray:
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, Array | float)


def require_plain_parameters(function: object) -> None:
    """JAX drops a unit silently, and nothing says which one the formula expects."""
    for path, leaf in jax.tree.leaves_with_path(function):
        if not isinstance(leaf, np.ndarray):
            continue
        if checks.unit_of(leaf) is not None or np.ma.is_masked(leaf):
            raise JboostError(
                f"the parameter {jax.tree_util.keystr(path).lstrip('.')} has a unit or a mask: "
                "give plain numbers, in the unit that the formula expects"
            )


# Calling the function


def in_kelvin(function: UserFunction, nu: Array, name: str) -> Array:
    """What a user's function gives at `nu`, as plain antenna temperatures."""
    if _gives_a_unit(function):
        host = concrete(nu)
        if host is None:
            raise Untraceable(
                f"the {name} returns a Quantity, whose unit JAX would drop: return plain "
                "numbers, in K"
            )
        value = function(host)
    else:
        value = function(nu)
    return checks.as_float64(value, f"the {name}'s result", "K")


def _gives_a_unit(function: UserFunction) -> bool:
    """Only a NumPy frequency shows it, since a JAX array times a Quantity is a bare JAX array."""
    if _is_own(function) or sys.modules.keys().isdisjoint(("astropy.units", "pint", "unyt")):
        return False
    units = []

    def record_unit() -> None:
        units.append(checks.unit_of(function(np.array([1e8]))))

    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        jax.eval_shape(record_unit)  # so that none of the function's JAX code runs
    return any(unit is not None for unit in units)


def _at_one_frequency(function: UserFunction, nu: Array, name: str) -> Array:
    """One value. It has an axis of length 1 if the function is written for vectors."""
    try:
        try:
            value = in_kelvin(function, nu, name)
        except (*NOT_CONCRETE, JboostError):
            raise
        except WRONG_SHAPE:
            value = in_kelvin(function, nu[None], name)
    except JboostError:
        raise
    except Exception as error:
        raise Untraceable(
            f"the {name} is not a JAX function ({type(error).__name__}): write it with jax.numpy "
            "and jnp.where, or tabulate it and pass jboost.Table(nu, values)"
        ) from error
    if value.size == 0:  # as from a difference between neighbours
        refuse_mixing(name)
    if value.size != 1:
        raise JboostError(
            f"the {name} returns shape {value.shape} for one frequency: return one real "
            "temperature, and batch over parameters with jax.vmap"
        )
    return value


# Tracing it


@dataclass(frozen=True)
class _Trace:
    """The static part of a snapshot. Two that are equal share a compilation.

    Attributes:
        digest, opaque: the jaxpr's `fingerprint`.
        structure: the function's structure as a pytree.
        identities: the ids of the callables in it. Only traces of one function are equal.
        name: what messages call it.
        jaxpr: takes the parameters and then the frequency. It holds no constants.
        fixed: the function's leaves, with None in the place of each parameter.
    """

    digest: bytes
    opaque: tuple[object, ...]
    structure: Any
    identities: tuple[int, ...]
    name: str
    jaxpr: Jaxpr = field(compare=False)
    fixed: list[Any] = field(compare=False)

    def __hash__(self) -> int:
        return hash(self.digest)

    @property
    def output_shape(self) -> tuple[int, ...]:
        output: Any = self.jaxpr.outvars[0].aval
        return output.shape


class _Snapshot(eqx.Module):
    """A trace, with the arrays that it closed over and the function's own parameters."""

    constants: list[Array]
    parameters: list[Any]
    trace: _Trace = eqx.field(static=True)

    def __call__(self, nu: Array) -> Array:
        (value,) = jax.core.eval_jaxpr(self.trace.jaxpr, self.constants, *self.parameters, nu)
        return jnp.reshape(value, jnp.shape(nu))

    def original(self) -> UserFunction:
        return _assembled(self.trace.structure, self.trace.fixed, self.parameters)

    def __reduce__(self) -> tuple[Any, ...]:
        """A trace does not pickle, so the function goes instead and is traced on arrival."""
        return _restored, (self.original(), self.trace.name, self.constants, self.trace.digest)


def _snapshot(function: UserFunction, name: str, shape: tuple[int, ...] = ()) -> _Snapshot:
    """The function for frequencies of the given shape."""
    try:
        return _traced(function, name, shape, _is_parameter)
    except Untraceable:
        if not any(_is_parameter(leaf) for leaf in jax.tree.leaves(function)):
            raise
        # It may need the values of its parameters, as for an `if`, so try again with them fixed.
        return _traced(function, name, shape, lambda _: False)


def _traced(
    function: UserFunction,
    name: str,
    shape: tuple[int, ...],
    is_parameter: Callable[[object], bool],
) -> _Snapshot:
    leaves, structure = jax.tree.flatten(function)
    parameters = [leaf for leaf in leaves if is_parameter(leaf)]
    fixed = [None if is_parameter(leaf) else leaf for leaf in leaves]
    evaluate = _at_a_vector if shape else _at_one_frequency

    def call(parameters: list[Any], nu: Array) -> Array:
        return evaluate(_assembled(structure, fixed, parameters), nu, name)

    traced = jax.make_jaxpr(call)(parameters, np.ones(shape))
    if jaxprs.calls_back_unbatched(traced):
        raise Untraceable(
            f"the {name} calls back to Python for one frequency: tabulate it and pass "
            "jboost.Table(nu, values)"
        )

    digest, opaque = jaxprs.fingerprint(traced)
    # A bound method is a new object each time that it is looked up, so its owner stands for it.
    owners = [getattr(leaf, "__self__", leaf) for leaf in fixed if callable(leaf)]
    trace = _Trace(
        digest=digest,
        opaque=opaque,
        structure=structure,
        identities=tuple(id(owner) for owner in owners),
        name=name,
        jaxpr=jaxprs.without_constants(traced),
        fixed=fixed,
    )
    constants = [_frozen(constant) for constant in traced.consts]
    return _Snapshot(constants, [_frozen(parameter) for parameter in parameters], trace)


def _frozen(value: Any) -> Any:
    """A NumPy array is copied, since its owner may write to it while an operator holds it."""
    return value if isinstance(value, Array | float) else np.array(value)


def _assembled(structure: Any, fixed: list[Any], parameters: list[Any]) -> UserFunction:
    remaining = iter(parameters)
    leaves = [next(remaining) if leaf is None else leaf for leaf in fixed]
    return jax.tree.unflatten(structure, leaves)


def _restored(
    function: UserFunction, name: str, constants: list[Array], digest: bytes
) -> _Snapshot:
    checks.require_float64()
    now = _snapshot(function, name)
    if now.trace.digest != digest:
        raise JboostError(
            f"the {name} is no longer the function that was pickled, since its code or its state "
            "differs: call prepare again in this process"
        )
    return _Snapshot(constants, now.parameters, now.trace)


# What its trace shows


def wraps_a_table(function: SpectralFunction | None) -> bool:
    """Whether a function from `pointwise` interpolates linearly in the frequency."""
    return isinstance(function, _Snapshot) and jaxprs.interpolates_linearly(function.trace.jaxpr)


def require_elementwise(function: SpectralFunction | None, nu: Array) -> Array | None:
    """Refuse a function from `pointwise` whose value at one frequency depends on the others.

    jboost calls a function on one frequency at a time, where `t / t.max()` is a constant. So one
    that is written for vectors is also called on a vector that spans `nu`, and both must agree. Any
    other may do what it likes with a vector, such as sum its components over the frequencies too.

    Returns:
        None if all is well. While JAX traces the verdict, the verdict, to be put into `valid`.
    """
    if not isinstance(function, _Snapshot):
        return None
    trace = function.trace
    if trace.output_shape == () and not jaxprs.combines_one_value(trace.jaxpr):
        return None
    try:
        of_vector = _snapshot(function.original(), trace.name, (_TRIAL_LENGTH,))
    except Untraceable:
        return None

    if tracing((function, of_vector, nu)):
        verdict = _agree(function, of_vector, nu)
    else:
        with jax.core.eval_context():  # so that the verdict is concrete inside a caller's `jit`
            verdict = _agree(function, of_vector, nu, small=True)
    if concrete(verdict) is None:
        return verdict
    if not verdict:
        refuse_mixing(trace.name)
    return None


def _at_a_vector(function: UserFunction, nu: Array, name: str) -> Array:
    try:
        return in_kelvin(function, nu, name).reshape(nu.shape)
    except Exception as error:
        raise Untraceable(f"the {name} does not take a vector") from error


@compiled
def _agree(of_one: _Snapshot, of_vector: _Snapshot, nu: Array) -> Array:
    of_one, of_vector, nu = jax.lax.stop_gradient((of_one, of_vector, nu))
    trial = jnp.geomspace(0.999 * nu.min(), 1.001 * nu.max(), _TRIAL_LENGTH)
    one_by_one = Elementwise(of_one)
    separate = one_by_one(trial)
    difference = abs(of_vector(trial) - separate)
    # A solver shares its steps among a vector's entries, and float32 sums them in another order.
    tolerance = 1e-9 if one_by_one.precision.full else 1e-3
    return ~jnp.any(difference > tolerance * jnp.nanmax(abs(separate)))


def refuse_mixing(name: str) -> NoReturn:
    raise JboostError(
        f"the {name}'s value at one frequency depends on the others that it is called with, as in "
        "t / t.max() or nu / nu[0]: work such numbers out beforehand, wrap a function of one "
        "frequency in vectorize, or tabulate it and pass jboost.Table(nu, values)"
    )
