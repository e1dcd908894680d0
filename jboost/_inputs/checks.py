"""Checks on what users pass in. Shapes are always checked, values only if not traced.

Every numeric argument goes through `as_float64`. NumPy and JAX both drop a unit or a mask silently,
so no argument may reach them first.
"""

import numbers
from collections.abc import Callable, Collection, Iterator, Sequence
from datetime import datetime
from typing import Any, TypeAlias, TypeGuard

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jboost._support.arrays import Flags, Floats
from jboost._support.compiling import concrete
from jboost._support.errors import Argument, JboostError, Part, warn
from jboost._support.limits import MAX_ROWS, require_within

# An astropy Quantity is a NumPy array, so both of these admit one.
Number: TypeAlias = ArrayLike
Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]
Condition: TypeAlias = Callable[[Floats], Flags | bool]

_BARE = {float, int, np.float64}
# The Galaxy is opaque below this, and radio bands in MHz or infrared ones in GHz stay below it.
_LOWEST_HERTZ = 1e5


def require_float64() -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise JboostError(
            'jboost needs float64, which is off: add jax.config.update("jax_enable_x64", True) '
            "at the top of your program"
        )


def as_float64(value: object, name: str, unit: str = "") -> Array:
    """A float64 JAX array that stays concrete, even inside a user's `jit`, if `value` is.

    A Quantity is converted to `unit`, by default a pure number, or else is refused.
    """
    require_float64()
    if isinstance(value, Array) and value.dtype == np.float64 and not value.weak_type:
        return value
    given = real_numbers(value, name, unit)
    if isinstance(given, Array):
        return given.astype(np.float64)
    with jax.ensure_compile_time_eval():
        # Copied, since JAX may otherwise share the memory of an array that the user then edits.
        return jax.device_put(np.array(given, dtype=np.float64))


def real_numbers(value: object, name: str, unit: str = "") -> Array | np.ndarray:
    """The checks of `as_float64` alone, which need no device and no float64."""
    value = in_unit(value, unit, name)
    if has_masked(value):
        raise JboostError(Argument(name), " has masked entries: drop those rows, or fill them")
    try:
        host = value if isinstance(value, Array) else concrete(value)
        given = jax.numpy.asarray(value) if host is None else host
    except (TypeError, ValueError):
        raise JboostError(Argument(name), " is ragged: give every row the same length") from None
    _require_real(given, name)
    return given


def has_masked(value: object) -> bool:
    return any(map(np.ma.is_masked, _arrays_in(value)))


def _require_real(given: Array | np.ndarray, name: str) -> None:
    if given.dtype.kind not in "fiu":
        raise JboostError(
            Argument(name), f" must hold real numbers, not {given.dtype}: convert it first"
        )


def in_unit(value: Any, unit: str, name: str) -> Any:
    """Each Quantity in `value` as plain numbers in `unit`, with its mask; the rest as it is."""
    if _is_nested(value):
        parts = [in_unit(part, unit, name) for part in value]
        return tuple(parts) if isinstance(value, tuple) else parts
    own = _own_unit(value)
    if own is None:
        return value
    from astropy import units

    given = np.asarray(getattr(value, "magnitude", value))
    _require_real(given, name)
    try:
        source = own if hasattr(own, "is_equivalent") else units.Unit(str(own))
        plain = np.asarray(source.to(unit, given.astype(float), units.spectral()))[()]
    except ValueError:
        remedy = f"give it in {unit}" if unit else "give a plain number, with no unit"
        raise JboostError(Argument(name), f" is in {str(own) or 'no unit'}: {remedy}") from None
    return np.ma.masked_array(plain, np.ma.getmask(value)) if np.ma.is_masked(value) else plain


def unit_of(value: object) -> Any:
    """The unit of a Quantity, or of the first one in a list. None if there is none."""
    return next((unit for unit in map(_own_unit, _arrays_in(value)) if unit is not None), None)


def _own_unit(value: object) -> Any:
    # The `unit` of pandas's dates is their resolution.
    if isinstance(value, Array | datetime) or getattr(getattr(value, "dtype", 0), "kind", 0) == "M":
        return None
    unit = getattr(value, "unit", None)
    # The plural is pint's, unyt's and xarray's.
    return getattr(value, "units", None) if unit is None else unit


def _is_nested(value: object) -> TypeGuard[Sequence[object]]:
    """Whether it is a list that may hide a unit or a mask."""
    return isinstance(value, list | tuple) and not set(map(type, value)) <= _BARE


def _arrays_in(value: object) -> Iterator[object]:
    if _is_nested(value):
        for part in value:
            yield from _arrays_in(part)
    else:
        yield value


def require_all(value: object, holds: Condition, name: str, *rule: Part) -> None:
    """Refuse, naming the first entry that is not finite or for which `holds` is false."""
    host = concrete(value)
    if host is None:
        return
    good = np.isfinite(host) & holds(host)
    if not good.all():
        first = np.unravel_index(np.argmin(good), host.shape)
        where = f"[{', '.join(map(str, first))}]" if first else ""
        shown = "NaN" if np.isnan(host[first]) else f"{host[first]:.6g}"
        raise JboostError(Argument(name), f"{where} is {shown}: ", *rule)


def require_finite(value: object, name: str, rule: str = "") -> None:
    require_all(value, lambda _: True, name, rule or "drop that row, or give it a finite value")


def require_function(function: object, name: str) -> None:
    if not callable(function):
        raise JboostError(
            Argument(name),
            f" is a {type(function).__name__}: pass a function of frequency, or "
            "jboost.Table(nu, t_ant)",
        )


def require_finite_spectrum(t_ant: Array | Floats, nu: ArrayLike) -> None:
    """For a function's values at the Doppler-shifted frequencies `nu`, both concrete."""
    finite = np.isfinite(t_ant)
    if not finite.all():
        first = np.argmin(finite)
        raise JboostError(
            f"the spectrum is {np.ravel(t_ant)[first]} at {np.ravel(nu)[first]:.6g} Hz: "
            "make it finite over the Doppler range of every frequency"
        )


def scalar(value: object, holds: Condition, name: str, *rule: Part, unit: str = "") -> Any:
    require_float64()
    # A plain number goes into a compiled call faster than onto a device first.
    number = np.asarray(value) if type(value) is float else as_float64(value, name, unit)
    if number.ndim:
        raise JboostError(
            Argument(name), f" has shape {number.shape}: give one number, or use jax.vmap"
        )
    require_all(number, holds, name, *rule)
    return number


def finite(value: Number, name: str, unit: str = "") -> Array:
    return scalar(value, lambda _: True, name, "give a finite number", unit=unit)


def positive(value: Number, name: str, unit: str = "") -> Array:
    rule = "give a positive " + {"": "number", "K": "temperature in K"}.get(
        unit, f"number, in {unit}"
    )
    return scalar(value, lambda v: v > 0, name, rule, unit=unit)


def whole_number(value: Any, name: str, least: int, most: int) -> int:
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if is_integer and least <= value <= most:
        return int(value)
    fault = f"{value}: give an" if is_integer else f"{value!r}: give a plain"
    raise JboostError(Argument(name), f" is {fault} integer from {least} to {most}")


def one_of(value: object, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise JboostError(f"unknown {name} {value!r}: use one of {', '.join(choices)}")
    return str(value)


def frequencies(nu: Numbers, name: str = "nu") -> Array:
    """Positive frequencies in Hz along one axis, in any order. One number counts as one row."""
    given, hertz = nu, in_unit(nu, "Hz", name)
    require_within(MAX_ROWS, Argument(name), getattr(hertz, "size", 0), "rows", "thin it")
    nu = as_float64(hertz, name)
    if nu.ndim > 1 or nu.size == 0:
        raise JboostError(
            Argument(name), f" has shape {nu.shape}: give a flat list of frequencies in Hz"
        )
    require_all(nu, lambda v: v > 0, name, "frequencies must be finite and positive, in Hz")
    warn_if_not_hertz(given, name)
    with jax.ensure_compile_time_eval():
        return nu if nu.ndim else nu[None]


def warn_if_not_hertz(given: object, name: str = "nu") -> None:
    """Warn of plain numbers that are too low for Hz. A Quantity is taken at its word."""
    host = None if unit_of(given) is not None else concrete(given)
    if host is not None and host.size and host.max() < _LOWEST_HERTZ:
        value = f"{'at most ' * (host.size > 1)}{host.max():.6g}"
        warn(
            f"{name} is {value} Hz, too low for any cosmic background, and is "
            "used as it is: if it is in MHz or GHz, multiply it by 1e6 or 1e9"
        )


def grid(nu: Numbers, name: str = "nu") -> Array:
    """A table's frequencies, which ascend or descend."""
    nu = frequencies(nu, name)
    host = concrete(nu)
    if host is not None:
        wrong = np.flatnonzero(np.diff(host) * np.sign(host[-1] - host[0]) <= 0)
        if wrong.size:
            raise JboostError(
                Argument(name),
                f" must ascend or descend, but rows {wrong[0]} and {wrong[0] + 1} repeat or "
                "are out of order: sort the rows and merge repeats, as read_table does",
            )
    return nu
