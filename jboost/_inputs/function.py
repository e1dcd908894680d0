"""Turn whatever a user passes as a function into a pytree that maps one frequency to one value.

A function may read any state, so it is traced again at every call, and compiled code is reused only
if the new trace equals the old one. Only jboost's own formulas are taken on trust.

A function that JAX cannot trace is sampled, as one polynomial about each observed frequency.
"""

import contextlib
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr
from jaxtyping import Float
from numpy.polynomial import chebyshev

from jboost._inputs import checks
from jboost._inputs.checks import Numbers
from jboost._numerics import jaxprs
from jboost._numerics.jaxprs import Untraceable
from jboost._physics.harmonics import SpectralFunction
from jboost._support.arrays import Flags, Floats
from jboost._support.compiling import compiled, concrete, tracing
from jboost._support.errors import JboostError

# Frequency in Hz to antenna temperature in K, written for one frequency or for a vector of them.
UserFunction: TypeAlias = Callable[[Any], Numbers]

_NOT_CONCRETE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerBoolConversionError,
    jax.errors.ConcretizationTypeError,
)

_POINTS = chebyshev.chebpts1(32)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_POINTS, len(_POINTS) - 1)).T
_TAIL = 6  # the last coefficients, which measure the noise
_NARROWEST, _WIDEST = 1e-3, 0.7  # half-widths in ln ν
_ROUGHEST = 1e-5  # noise past that of float32 is a corner, or a feature that the points miss


def pointwise(function: UserFunction, name: str) -> SpectralFunction:
    """The function as it is now, in a pytree that `jax.jit` takes."""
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
    return OnMesh(lambda nu: _one_value(function, nu, name), mesh)


class OnMesh(eqx.Module):
    """On a mesh a trace holds only for arguments that are sharded one way, so none is kept.

    The closure is new at each call. It is traced where it is used, and is found in no cache.
    """

    closure: SpectralFunction = eqx.field(static=True)
    mesh: jax.sharding.AbstractMesh = eqx.field(static=True)

    def __call__(self, nu: Array) -> Array:
        return self.closure(nu)


def require_plain_parameters(function: object) -> None:
    """JAX drops a unit silently, and nothing says which one the formula expects."""
    for path, leaf in jax.tree.leaves_with_path(function):
        if isinstance(leaf, np.ndarray) and (
            checks.unit_of(leaf) is not None or np.ma.is_masked(leaf)
        ):
            raise JboostError(
                f"the parameter {jax.tree_util.keystr(path).lstrip('.')} has a unit or a mask: "
                "give plain numbers, in the unit that the formula expects"
            )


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
    """Only a NumPy frequency shows it: a JAX array times a Quantity is a bare JAX array."""
    if _is_own(function) or sys.modules.keys().isdisjoint(("astropy.units", "pint", "unyt")):
        return False
    units = []
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        jax.eval_shape(lambda: units.append(checks.unit_of(function(np.array([1e8])))))
    return any(unit is not None for unit in units)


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
            value = in_kelvin(function, nu, name)
        except (*_NOT_CONCRETE, JboostError):
            raise
        except (TypeError, ValueError, IndexError):
            value = in_kelvin(function, nu[None], name)
    except JboostError:
        raise
    except Exception as error:
        raise Untraceable(
            f"the {name} is not a JAX function ({type(error).__name__}): write it with jax.numpy "
            "and jnp.where, or tabulate it and pass jboost.Table(nu, values)"
        ) from error
    if value.size != 1:
        raise JboostError(
            f"the {name} returns shape {value.shape} for one frequency: return one real "
            "temperature, and batch over parameters with jax.vmap"
        )
    return value.reshape(())


@dataclass(frozen=True)
class _Trace:
    """A trace. Two share a compilation if they are equal and come from the same function."""

    digest: bytes
    opaque: tuple[object, ...]
    structure: Any
    identities: tuple[int, ...]
    name: str
    jaxpr: Jaxpr = field(compare=False)
    fixed: list[Any] = field(compare=False)  # the function's leaves, with None for a parameter

    def __hash__(self) -> int:
        return hash(self.digest)


class _Snapshot(eqx.Module):
    """A trace, with the arrays that it closed over and the function's own parameters."""

    constants: list[Array]
    parameters: list[Any]
    trace: _Trace = eqx.field(static=True)

    def __call__(self, nu: Array) -> Array:
        return jax.core.eval_jaxpr(self.trace.jaxpr, self.constants, *self.parameters, nu)[0]

    def __reduce__(self) -> tuple[Any, ...]:
        """A trace does not pickle, so the function goes instead and is traced on arrival."""
        trace = self.trace
        function = _assembled(trace.structure, trace.fixed, self.parameters)
        return _restored, (function, trace.name, self.constants, trace.digest)


def _snapshot(function: UserFunction, name: str) -> _Snapshot:
    try:
        return _traced(function, name, _is_parameter)
    except Untraceable:
        if not any(map(_is_parameter, jax.tree.leaves(function))):
            raise
        return _traced(function, name, lambda _: False)  # it may need their values, as for an `if`


def _traced(function: UserFunction, name: str, is_parameter: Callable[[object], bool]) -> _Snapshot:
    leaves, structure = jax.tree.flatten(function)
    parameters = [leaf for leaf in leaves if is_parameter(leaf)]
    fixed = [None if is_parameter(leaf) else leaf for leaf in leaves]

    def call(parameters: list[Any], nu: Array) -> Array:
        return _one_value(_assembled(structure, fixed, parameters), nu, name)

    traced = jax.make_jaxpr(call)(parameters, np.float64(1))
    if jaxprs.calls_back_unbatched(traced):
        raise Untraceable(
            f"the {name} calls back to Python for one frequency: tabulate it and pass "
            "jboost.Table(nu, values)"
        )
    identities = tuple(id(getattr(leaf, "__self__", leaf)) for leaf in fixed if callable(leaf))
    jaxpr = jaxprs.without_constants(traced)
    trace = _Trace(*jaxprs.fingerprint(traced), structure, identities, name, jaxpr, fixed)
    return _Snapshot([*map(_frozen, traced.consts)], [*map(_frozen, parameters)], trace)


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
    if now.trace.digest != digest:
        raise JboostError(
            f"the {name} is no longer the function that was pickled, since its code or its state "
            "differs: call prepare again in this process"
        )
    return _Snapshot(constants, now.parameters, now.trace)


class Patch(eqx.Module):
    """A Chebyshev series in the frequency, on `middle` ± `half`."""

    middle: Float[Array | np.ndarray, "*n"]
    half: Float[Array | np.ndarray, "*n"]
    coefficients: Float[Array | np.ndarray, "*n degrees"]

    def __call__(self, nu: Array) -> Array:
        x, coefficients = (nu - self.middle) / self.half, jnp.asarray(self.coefficients)

        def clenshaw(pair: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], None]:
            return (term + 2 * x * pair[0] - pair[1], pair[0]), None

        (first, second), _ = lax.scan(clenshaw, (0 * x, 0 * x), coefficients, reverse=True)
        return first - x * second


class Patches(NamedTuple):
    """One for each frequency. `noisier` keeps two more terms, which shows what the noise does."""

    best: Patch
    noisier: Patch
    smooth: Flags


def sample(
    spectrum: UserFunction,
    traced: SpectralFunction | None,
    nu: Array,
    beta: Array,
    problem: Untraceable,
) -> Patches:
    """Sampling needs numbers. While JAX traces any of them, the first complaint stands."""
    if tracing((traced, nu, beta)):
        raise problem
    if traced is not None:
        with jax.core.eval_context():
            at_each = compiled(jaxprs.Elementwise(traced).__call__)
            return patches(at_each, np.asarray(nu), float(beta))
    try:
        with jax.ensure_compile_time_eval():
            return patches(spectrum, np.asarray(nu), float(beta))
    except _NOT_CONCRETE:
        raise problem from None


def patches(function: UserFunction, nu: Floats, beta: float) -> Patches:
    """Differences within the Doppler range lose three digits for each ℓ. So each window is doubled
    for as long as its polynomial still matches the function to the function's own noise.
    """
    width = max(np.arctanh(abs(beta)), _NARROWEST)
    seen = _window(nu, width)
    values = _values(function, seen)
    checks.require_finite_spectrum(values, seen)
    coefficients, size = values @ _TO_COEFFICIENTS, abs(values).max(1)
    widths, noise = np.full(len(nu), width), _noise(coefficients)

    rows = np.arange(len(nu))
    while (width := 2 * width) <= _WIDEST and len(rows):
        wider = _values_or_nan(function, _window(nu[rows], width))
        trial = wider @ _TO_COEFFICIENTS
        # Noise grows with the values. A narrow line may fall between the wider window's points.
        allowed = noise[rows] * np.clip(abs(wider).max(1) / (size[rows] + 1e-300), 1, 10)
        inner = (seen[0] / nu[0] - np.cosh(width)) / np.sinh(width)
        missed = abs(chebyshev.chebval(inner, trial.T) - values[rows]).max(1)
        good = (_noise(trial) <= 4 * allowed) & (missed <= 30 * allowed)
        rows = rows[good]
        coefficients[rows], widths[rows] = trial[good], width

    signal = abs(coefficients) > 2 * _noise(coefficients)[:, None]
    degrees = np.arange(len(_POINTS))
    last = (signal * degrees).max(1, keepdims=True)
    best, noisier = (
        Patch(nu * np.cosh(widths), nu * np.sinh(widths), coefficients * (degrees <= last + more))
        for more in (0, 2)
    )
    return Patches(best, noisier, noise <= _ROUGHEST * size.max())


def _window(nu: Floats, width: float) -> Floats:
    return nu[:, None] * (np.cosh(width) + np.sinh(width) * _POINTS)


def _noise(coefficients: Floats) -> Floats:
    rounding = np.finfo(float).eps * abs(coefficients).max(1)
    return np.maximum(abs(coefficients[:, -_TAIL:]).max(1), rounding)


def _values(function: UserFunction, nu: Floats) -> Floats:
    """In K, from one call if the function takes a vector, or else from one for each frequency."""
    try:
        values = _plain(function(nu.ravel()))
        return values.reshape(nu.shape)
    except (TypeError, ValueError, IndexError):
        return np.array([_plain(function(one)).item() for one in nu.flat]).reshape(nu.shape)


def _values_or_nan(function: UserFunction, windows: Floats) -> Floats:
    """The caller did not ask for these frequencies, and the model may well refuse them."""
    try:
        with np.errstate(all="ignore"):
            values = _values(function, windows)
    except Exception:
        if len(windows) == 1:
            return np.full(windows.shape, np.nan)
        return np.concatenate([_values_or_nan(function, w) for w in np.array_split(windows, 2)])
    return np.where(np.isfinite(values), values, np.nan)


def _plain(value: checks.Numbers) -> Floats:
    return np.asarray(checks.real_numbers(value, "the spectrum's result", "K"), float)
