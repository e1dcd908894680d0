"""Numbers and units as brief text, for reprs, summaries and figures."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jboost._support.compiling import concrete, tracing

# An array of up to this many values is written out in full.
_MOST_LISTED = 6
# A larger array than this shows only its shape, so that printing never copies or scans a batch.
_MOST_SCANNED = 1_000_000
# A repr that is wider than this gives each field a line.
_LINE_WIDTH = 100
_FREQUENCY_UNITS = (("THz", 1e12), ("GHz", 1e9), ("MHz", 1e6), ("kHz", 1e3))
# Nobody counts X-rays in THz, so from this frequency on it is Hz again, with a power of ten.
_HIGHEST_WITH_PREFIX = 1e16
# How the units that a file spells in ASCII are printed.
_SYMBOLS = {
    "um": "µm",
    "micron": "µm",
    "Angstrom": "Å",
    "AA": "Å",
    "ueV": "µeV",
    "cm-1": "cm⁻¹",
    "1/cm": "cm⁻¹",
    "/cm": "cm⁻¹",
}


def brief_repr(instance: Any, /, **units: str) -> str:
    """The repr of a dataclass, with the unit of each field that has one.

    Private fields are left out, and so are empty ones. None is shown only where it overrides a
    default, as in `Fourier(prefilter=None)`.
    """
    texts = {}
    for field in dataclasses.fields(instance):
        value = getattr(instance, field.name, None)
        has_default = field.default not in (None, dataclasses.MISSING)
        if field.name.startswith("_") or (value is None and not has_default):
            continue
        texts[field.name] = brief(value, units.get(field.name, ""))
    return fields_repr(instance, **texts)


def fields_repr(instance: object, /, **texts: str | None) -> str:
    """A repr of the given fields, each of which is already text. None leaves a field out."""
    name = type(instance).__name__
    fields = [f"{key}={text}" for key, text in texts.items() if text is not None]
    one_line = f"{name}({', '.join(fields)})"
    if len(one_line) <= _LINE_WIDTH and "\n" not in one_line:
        return one_line
    body = ",\n".join(fields).replace("\n", "\n  ")
    return f"{name}(\n  {body}\n)"


def brief(value: object, unit: str = "") -> str:
    """A number or an array in a few words. Anything else gets its own repr.

    Examples:
        >>> brief(7.83e7, "Hz"), brief(np.linspace(-1, 2, 50), "K")
        ('78.3 MHz', '<50 values from -1 to 2 K>')
    """
    if not isinstance(value, float | np.ndarray | np.generic | jax.Array):
        return repr(value)
    shape = np.shape(value)
    count = " × ".join(map(str, shape)) + " values" if shape else "value"
    in_unit = f" in {unit}" if unit else ""
    if tracing(value):
        return f"<traced {count}{in_unit}>"

    is_deleted = isinstance(value, jax.Array) and value.is_deleted()
    numbers = None if is_deleted or np.size(value) > _MOST_SCANNED else concrete(value)
    if numbers is None or numbers.dtype.kind not in "biuf":
        return f"<{count}{in_unit}>"
    if numbers.size <= _MOST_LISTED:
        return _listed(numbers, unit)
    if numbers.dtype == bool:
        return f"<{count}, {numbers.sum()} true>"

    finite = numbers[np.isfinite(numbers)]
    if not finite.size:
        return f"<{count}, none finite>"
    if (numbers == finite[0]).all():
        return f"<{count}, all {_listed(finite[0], unit)}>"
    return f"<{count} from {_span(float(finite.min()), float(finite.max()), unit)}>"


def _listed(numbers: np.ndarray, unit: str) -> str:
    """Every value, in one unit."""
    if numbers.dtype == bool:
        return repr(numbers.tolist())
    smallest = min(abs(numbers[np.isfinite(numbers)]), default=0)
    unit, size = _multiple(unit, float(smallest))
    return f"{_nested((numbers / size).tolist())} {unit}".strip()


def _nested(values: Any) -> str:
    if isinstance(values, list):
        return f"[{', '.join(map(_nested, values))}]"
    return f"{values:.6g}"


def _span(low: float, high: float, unit: str) -> str:
    low_unit, low_size = _multiple(unit, low)
    high_unit, high_size = _multiple(unit, high)
    start = f"{low / low_size:.4g}"
    if low_unit != high_unit:
        start += f" {low_unit}"
    return f"{start} to {high / high_size:.4g} {high_unit}".strip()


def _multiple(unit: str, value: float) -> tuple[str, float]:
    """Hz gets a prefix, and any other unit stays as it is."""
    return frequency_unit(abs(value)) if unit == "Hz" else (unit, 1.0)


def frequency_unit(nu: float) -> tuple[str, float]:
    """The multiple of Hz that suits a frequency: its symbol, and its size in Hz."""
    for symbol, size in _FREQUENCY_UNITS:
        if size <= nu < _HIGHEST_WITH_PREFIX:
            return symbol, size
    return "Hz", 1.0


def unit_symbol(unit: str) -> str:
    """A unit as it is printed: µm for "um"."""
    return _SYMBOLS.get(unit.replace(" ", ""), unit)
