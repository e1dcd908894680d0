"""Checks on what users pass in. Shapes are always checked, values only if not traced."""

import numbers
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np
from jax import Array

from jboost._support.compiling import known
from jboost._support.errors import JboostError
from jboost._support.limits import MAX_ROWS


def require_float64() -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise JboostError(
            'jboost needs float64, which is off: add jax.config.update("jax_enable_x64", True) '
            "at the top of your program"
        )


def as_float64(value: Any, name: str) -> Array:
    """A float64 JAX array that stays concrete, even inside a user's `jit`, if `value` is."""
    require_float64()
    if isinstance(value, Array) and value.dtype == np.float64 and not value.weak_type:
        return value
    if np.ma.is_masked(value):
        raise JboostError(f"{name} has masked entries: drop those rows, or fill them")
    try:
        host = value if isinstance(value, Array) else known(value)
    except ValueError:
        raise JboostError(f"{name} is ragged: give every row the same length") from None
    given = jax.numpy.asarray(value) if host is None else host
    if given.dtype.kind not in "fiu":
        raise JboostError(f"{name} must hold real numbers, not {given.dtype}: convert it first")
    if isinstance(given, Array):
        return given.astype(np.float64)
    with jax.ensure_compile_time_eval():
        # Copied, since JAX may otherwise share the memory of an array that the user then edits.
        return jax.device_put(np.array(given, dtype=np.float64))


def in_unit(value: Any, unit: str, name: str) -> Any:
    """An astropy Quantity as plain numbers in `unit`; anything else as it is."""
    if not hasattr(value, "unit") or value.unit is None:
        return value
    from astropy import units

    try:
        return units.Quantity(value, dtype=float).to_value(unit, units.spectral())
    except units.UnitsError:
        raise JboostError(f"{name} is in {value.unit}: give it in {unit}") from None


def require_all(value: Any, holds: Callable[[Any], Any], name: str, rule: str) -> None:
    """Refuse, naming the first entry that is not finite or for which `holds` is false."""
    host = known(value)
    if host is None:
        return
    good = np.isfinite(host) & holds(host)
    if not good.all():
        first = np.unravel_index(np.argmin(good), host.shape)
        where = f"[{', '.join(map(str, first))}]" if first else ""
        shown = "NaN" if np.isnan(host[first]) else f"{host[first]:.6g}"
        raise JboostError(f"{name}{where} is {shown}: {rule}")


def require_finite(value: Any, name: str) -> None:
    require_all(value, lambda _: True, name, "drop that row, or give it a finite value")


def scalar(value: Any, holds: Callable[[Any], Any], name: str, rule: str) -> Any:
    require_float64()
    # A plain number goes into a compiled call faster than onto a device first.
    number = np.asarray(value) if type(value) is float else as_float64(value, name)
    if number.ndim:
        raise JboostError(f"{name} has shape {number.shape}: give one number, or use jax.vmap")
    require_all(number, holds, name, rule)
    return number


def whole_number(value: Any, name: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise JboostError(f"{name} is {value!r}: give a plain integer from {least} to {most}")
    if not least <= int(value) <= most:
        raise JboostError(f"{name} is {value}: give an integer from {least} to {most}")
    return int(value)


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise JboostError(f"unknown {name} {value!r}: use one of {', '.join(choices)}")
    return value


def frequencies(nu: Any, name: str = "nu") -> Array:
    """Positive frequencies in Hz along one axis, in any order. One number counts as one row."""
    nu = in_unit(nu, "Hz", name)
    if getattr(nu, "size", 0) > MAX_ROWS:
        raise JboostError(f"{name} has {nu.size} rows: thin it to at most {MAX_ROWS}")
    nu = as_float64(nu, name)
    if nu.ndim > 1 or nu.size == 0:
        raise JboostError(f"{name} has shape {nu.shape}: give a flat list of frequencies in Hz")
    require_all(nu, lambda v: v > 0, name, "frequencies must be finite and positive, in Hz")
    with jax.ensure_compile_time_eval():
        return nu if nu.ndim else nu[None]


def grid(nu: Any, name: str = "nu") -> Array:
    """A table's frequencies, which ascend or descend."""
    nu = frequencies(nu, name)
    host = known(nu)
    if host is not None:
        wrong = np.flatnonzero(np.diff(host) * np.sign(host[-1] - host[0]) <= 0)
        if wrong.size:
            raise JboostError(
                f"{name} must ascend or descend, but rows {wrong[0]} and {wrong[0] + 1} repeat or "
                "are out of order: sort the rows and merge repeats, as read_table does"
            )
    return nu
