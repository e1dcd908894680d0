"""Checks on what users pass in. Shapes are always checked, and values only if they are not traced.

Every numeric argument goes through `as_float64` or `real_numbers`. NumPy and JAX both drop a unit
or a mask silently, so no argument may reach them first.

Throughout, `name` is the argument that an error blames, and `remedy` is the rest of the message.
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

# A list of only these types can hide neither a unit nor a mask.
_PLAIN_NUMBER_TYPES = {float, int, np.float64}

# Frequencies that are all below this are probably not in Hz. The Galaxy is opaque there, while the
# numbers of a radio band in MHz, or of an infrared band in GHz, do stay below it.
_LOWEST_HERTZ = 1e5


def require_float64() -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise JboostError(
            'jboost needs float64, which is off: add jax.config.update("jax_enable_x64", True) '
            "at the top of your program"
        )


def as_float64(value: object, name: str, unit: str = "") -> Array:
    """A float64 JAX array that stays concrete, even inside a user's `jit`, if `value` is.

    A Quantity is converted to `unit`, or is refused if it cannot be. The default is a pure number.
    """
    require_float64()
    if isinstance(value, Array) and value.dtype == np.float64 and not value.weak_type:
        return value
    given = real_numbers(value, name, unit)
    if isinstance(given, Array):
        return given.astype(np.float64)
    with jax.ensure_compile_time_eval():
        # Make a copy. JAX may otherwise share the memory of an array that the user then edits.
        return jax.device_put(np.array(given, dtype=np.float64))


def real_numbers(value: object, name: str, unit: str = "") -> Array | np.ndarray:
    """`value` as an array of real numbers in `unit`. It needs neither a device nor float64."""
    value = in_unit(value, unit, name)
    if has_masked(value):
        raise JboostError(Argument(name), " has masked entries: drop those rows, or fill them")
    try:
        array = _as_array(value)
    except (TypeError, ValueError):
        raise JboostError(Argument(name), " is ragged: give every row the same length") from None
    _require_real(array, name)
    return array


def _as_array(value: object) -> Array | np.ndarray:
    """A JAX array as it is, a list that holds tracers as a JAX array, and the rest as NumPy's."""
    if isinstance(value, Array):
        return value
    host = concrete(value)
    return jax.numpy.asarray(value) if host is None else host


def has_masked(value: object) -> bool:
    """Whether `value`, or anything in its nested lists, has a masked entry."""
    return any(np.ma.is_masked(array) for array in _arrays_in(value))


def _require_real(array: Array | np.ndarray, name: str) -> None:
    if array.dtype.kind not in "fiu":  # float, integer or unsigned integer
        raise JboostError(
            Argument(name), f" must hold real numbers, not {array.dtype}: convert it first"
        )


def in_unit(value: Any, unit: str, name: str) -> Any:
    """`value`, with each Quantity in it turned into plain numbers in `unit`.

    Masks are kept. Anything that has no unit is left as it is.
    """
    if _may_hide_arrays(value):
        parts = [in_unit(part, unit, name) for part in value]
        return tuple(parts) if isinstance(value, tuple) else parts

    own_unit = _own_unit(value)
    if own_unit is None:
        return value
    magnitude = np.asarray(getattr(value, "magnitude", value))  # pint keeps its numbers there
    _require_real(magnitude, name)
    converted = _convert_unit(magnitude, own_unit, unit, name)
    if np.ma.is_masked(value):
        return np.ma.masked_array(converted, np.ma.getmask(value))
    return converted


def _convert_unit(magnitude: np.ndarray, source: Any, target: str, name: str) -> Any:
    """Numbers in the unit `source`, in the unit `target`. A wavelength converts to a frequency."""
    from astropy import units  # It is slow to import, and most calls have no units.

    try:
        # The unit of another package is parsed from its name.
        is_astropy_unit = hasattr(source, "is_equivalent")
        astropy_unit = source if is_astropy_unit else units.Unit(str(source))
        converted = astropy_unit.to(target, magnitude.astype(float), units.spectral())
    except ValueError:
        shown = str(source) or "no unit"
        remedy = f"give it in {target}" if target else "give a plain number, with no unit"
        raise JboostError(Argument(name), f" is in {shown}: {remedy}") from None
    return np.asarray(converted)[()]  # The index turns an array with no axes into a scalar.


def unit_of(value: object) -> Any:
    """The unit of a Quantity, or of the first Quantity in a list. None if there is none."""
    for array in _arrays_in(value):
        unit = _own_unit(array)
        if unit is not None:
            return unit
    return None


def _own_unit(value: object) -> Any:
    """The unit that one array or number carries, or None."""
    if isinstance(value, Array) or _is_date(value):
        return None
    unit = getattr(value, "unit", None)
    if unit is not None:
        return unit
    return getattr(value, "units", None)  # as pint, unyt and xarray spell it


def _is_date(value: object) -> bool:
    """Whether it holds dates. Those of pandas have a `unit`, but it is only their resolution."""
    dtype = getattr(value, "dtype", None)
    return isinstance(value, datetime) or getattr(dtype, "kind", None) == "M"


def _may_hide_arrays(value: object) -> TypeGuard[Sequence[object]]:
    """Whether it is a list or a tuple that holds more than plain numbers."""
    if not isinstance(value, list | tuple):
        return False
    types = set(map(type, value))
    return not types <= _PLAIN_NUMBER_TYPES


def _arrays_in(value: object) -> Iterator[object]:
    """The innermost items of nested lists, or else `value` itself."""
    if _may_hide_arrays(value):
        for part in value:
            yield from _arrays_in(part)
    else:
        yield value


def require_all(value: object, holds: Condition, name: str, *remedy: Part) -> None:
    """Refuse `value` unless every entry is finite and satisfies `holds`.

    The error names the first bad entry, as in "nu[3] is -1: ...".
    """
    host = concrete(value)
    if host is None:
        return
    good = np.isfinite(host) & holds(host)
    if good.all():
        return

    first_bad = np.unravel_index(np.argmin(good), host.shape)
    subscript = ""
    if host.ndim > 0:
        subscript = "[" + ", ".join(map(str, first_bad)) + "]"
    entry = host[first_bad]
    shown = "NaN" if np.isnan(entry) else f"{entry:.6g}"
    raise JboostError(Argument(name), f"{subscript} is {shown}: ", *remedy)


def require_finite(
    value: object, name: str, remedy: str = "drop that row, or give it a finite value"
) -> None:
    """Refuse NaN and infinity."""
    require_all(value, lambda _: True, name, remedy)


def require_function(function: object, name: str) -> None:
    if not callable(function):
        raise JboostError(
            Argument(name),
            f" is a {type(function).__name__}: pass a function of frequency, or "
            "jboost.Table(nu, t_ant)",
        )


def require_finite_spectrum(t_ant: Array | Floats, nu: ArrayLike) -> None:
    """Refuse a function's values `t_ant`, at the rest frequencies `nu`, unless they are finite.

    Neither array may be traced.
    """
    finite = np.isfinite(t_ant)
    if not finite.all():
        first = np.argmin(finite)
        raise JboostError(
            f"the spectrum is {np.ravel(t_ant)[first]} at {np.ravel(nu)[first]:.6g} Hz: "
            "make it finite over the Doppler range of every frequency"
        )


def scalar(value: object, holds: Condition, name: str, *remedy: Part, unit: str = "") -> Any:
    """One finite float64 in `unit` that satisfies `holds`, as an array of NumPy's or of JAX's."""
    require_float64()
    # A Python float stays on the host. A compiled call takes it faster from there.
    number = np.asarray(value) if type(value) is float else as_float64(value, name, unit)
    if number.ndim > 0:
        raise JboostError(
            Argument(name), f" has shape {number.shape}: give one number, or use jax.vmap"
        )
    require_all(number, holds, name, *remedy)
    return number


def finite(value: Number, name: str, unit: str = "") -> Array:
    """One finite number in `unit`."""
    return scalar(value, lambda _: True, name, "give a finite number", unit=unit)


def positive(value: Number, name: str, unit: str = "") -> Array:
    """One positive number in `unit`."""
    if unit == "":
        remedy = "give a positive number"
    elif unit == "K":
        remedy = "give a positive temperature in K"
    else:
        remedy = f"give a positive number, in {unit}"
    return scalar(value, lambda v: v > 0, name, remedy, unit=unit)


def whole_number(value: Any, name: str, least: int, most: int) -> int:
    """An integer from `least` to `most`. A float, a bool or an array is refused."""
    wanted = f"integer from {least} to {most}"
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise JboostError(Argument(name), f" is {value!r}: give a plain {wanted}")
    if not least <= int(value) <= most:
        raise JboostError(Argument(name), f" is {value}: give an {wanted}")
    return int(value)


def one_of(value: object, name: str, choices: Collection[str]) -> str:
    """A plain string that is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise JboostError(f"unknown {name} {value!r}: use one of {', '.join(choices)}")
    return str(value)


def frequencies(nu: Numbers, name: str = "nu") -> Array:
    """Positive frequencies in Hz along one axis, in any order. One number counts as one row."""
    without_unit = in_unit(nu, "Hz", name)
    require_within(MAX_ROWS, Argument(name), getattr(without_unit, "size", 0), "rows", "thin it")
    hertz = as_float64(without_unit, name)
    if hertz.ndim > 1 or hertz.size == 0:
        raise JboostError(
            Argument(name), f" has shape {hertz.shape}: give a flat list of frequencies in Hz"
        )
    require_all(hertz, lambda v: v > 0, name, "frequencies must be finite and positive, in Hz")
    warn_if_not_hertz(nu, name)
    if hertz.ndim == 1:
        return hertz
    with jax.ensure_compile_time_eval():
        return hertz[None]


def warn_if_not_hertz(given: object, name: str = "nu") -> None:
    """Warn of plain numbers that are too low to be in Hz. A Quantity's unit is believed."""
    if unit_of(given) is not None:
        return
    host = concrete(given)
    if host is None or host.size == 0:
        return
    highest = host.max()
    if highest < _LOWEST_HERTZ:
        shown = f"at most {highest:.6g}" if host.size > 1 else f"{highest:.6g}"
        warn(
            f"{name} is {shown} Hz, too low for any cosmic background, and is "
            "used as it is: if it is in MHz or GHz, multiply it by 1e6 or 1e9"
        )


def grid(nu: Numbers, name: str = "nu") -> Array:
    """A table's frequencies in Hz, which must strictly ascend or strictly descend."""
    hertz = frequencies(nu, name)
    host = concrete(hertz)
    if host is None:
        return hertz

    direction = np.sign(host[-1] - host[0])
    wrong_steps = np.flatnonzero(np.diff(host) * direction <= 0)
    if wrong_steps.size > 0:
        row = wrong_steps[0]
        raise JboostError(
            Argument(name),
            f" must ascend or descend, but rows {row} and {row + 1} repeat or "
            "are out of order: sort the rows and merge repeats, as read_table does",
        )
    return hertz
