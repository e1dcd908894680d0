"""The options of `read_table`, and their checks."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, Protocol

import numpy as np

from jboost._inputs import checks
from jboost._inputs.axis import Axis
from jboost._io.files import FilePath, Source
from jboost._io.reading.units import Unit, given_unit, parse_squared_unit, parse_unit, to_hertz
from jboost._physics.constants import NU21, T0
from jboost._support.errors import Argument, JboostError, Option
from jboost._support.ranges import parse_ranges


class ArrayOrTable(Protocol):
    """An array, a DataFrame or an astropy table, described without importing their libraries."""

    def __array__(self) -> Any: ...


TableSource = Source | ArrayOrTable | Mapping[Any, Any] | Sequence[Any]

ColumnKey = int | str
ColumnKeys = ColumnKey | Sequence[ColumnKey]

_DECIMAL_MARKS = {None: None, "point": ".", "comma": ",", ".": ".", ",": ","}


@dataclass(eq=False)
class Options:
    """The fields are `read_table`'s signature. The other attributes are their checked forms."""

    source: TableSource
    _: KW_ONLY
    x: str | None = None
    unit: str | None = None
    x_column: ColumnKey | None = None
    y_column: ColumnKeys | None = None
    sigma_column: ColumnKeys | None = None
    sigma_unit: str | None = None
    weight_column: ColumnKey | None = None
    includes_cmb: checks.Number | None = None
    rest_frequency: checks.Number | str = NU21
    t0: checks.Number = T0
    missing: float | None = None
    layout: Literal["columns", "rows"] | None = None
    decimal: Literal["point", "comma"] | None = None
    skip_lines: str | int | Sequence[int] | None = None
    hdu: int | str | None = None
    axis: checks.Numbers | FilePath | None = None
    models: int | str | Sequence[int] | None = None
    flag_column: ColumnKeys | None = None

    def __post_init__(self) -> None:
        self.t0_kelvin = _kelvin(self.t0, "t0")
        self.cmb = None if self.includes_cmb is None else _kelvin(self.includes_cmb, "includes_cmb")
        self.rest_hertz = _hertz(self.rest_frequency)
        self.axis_unit = given_unit(self.x, "x")
        self.shown_axis: Axis | None = None
        self.value_unit = given_unit(self.unit, "unit")
        self.error_unit, self.error_power = _error_unit(self.sigma_unit)
        if self.missing is not None:
            self.missing = _one_number(self.missing, "missing")
        if self.layout is not None:
            checks.one_of(self.layout, "layout", ("columns", "rows"))
        if self.decimal not in _DECIMAL_MARKS:
            checks.one_of(self.decimal, "decimal", ("point", "comma"))
        self.decimal_mark = _DECIMAL_MARKS[self.decimal]
        self.skipped = _line_numbers(self.skip_lines)

    def note_axis_in_hertz(self, shown: Axis | None) -> None:
        """Record that a decoder has converted the axis to Hz, so that `x` no longer describes it.

        `shown` is the axis as it was, for figures.
        """
        self.axis_unit = None
        self.shown_axis = shown

    def kept_models(self, count: int) -> Sequence[int]:
        """The indices that `models` picks among `count` spectra."""
        chosen = "all" if self.models is None else _listed(self.models)
        if chosen == "all":
            return range(count)
        ranges = parse_ranges(chosen, highest=count)
        if not ranges:
            cause = f" is {ascii(self.models)[:40]}, and the file has {count}: count from 1, as in "
            raise JboostError(Argument("models"), cause, Option("models", f"1-{count}"))
        return [number - 1 for numbers in ranges for number in numbers]


def _listed(numbers: object) -> str:
    """A number, a list or text, as text with commas. A masked entry reads "--"."""
    return ",".join(map(str, np.ma.array(numbers).ravel()))


def _line_numbers(given: object) -> list[range]:
    text = "" if given is None else _listed(given)
    ranges = parse_ranges(text)
    if text and not ranges:
        example = Option("skip_lines", "1-3,57")
        raise JboostError(f"{text[:40]!r} is no line number: count from 1, as in ", example)
    return ranges


def _error_unit(text: object) -> tuple[Unit | None, int | None]:
    """The unit of σ, and the power of σ that the column holds if the unit says so."""
    if text is not None and (squared := parse_squared_unit(str(text))):
        return squared
    return given_unit(text, "sigma_unit"), None


def _one_number(value: object, name: str) -> float:
    numbers = checks.real_numbers(value, name)
    if numbers.size != 1:
        raise JboostError(Argument(name), f" has {numbers.size} numbers: give one")
    return float(numbers.item())


def _kelvin(value: checks.Number, name: str) -> float:
    rule = ("give the blackbody's temperature in K, as in ", Option(name, T0))
    if isinstance(value, bool):
        raise JboostError(Argument(name), f" is {value}: ", *rule)
    kelvin = checks.scalar(value, lambda v: v > 0, name, *rule, unit="K")
    return float(np.asarray(kelvin))


def _hertz(value: checks.Number | str) -> float:
    """A frequency given as a number of Hz, a Quantity, or text such as "1420.4 MHz"."""
    plain = value if isinstance(value, str) else checks.real_numbers(value, "rest_frequency", "Hz")
    try:
        hertz = float(np.asarray(plain))
    except (TypeError, ValueError):
        hertz = _hertz_in_text(str(value))
    if not 0 < hertz < math.inf:
        example = Option("rest_frequency", "1420.4MHz")
        raise JboostError(f"{value!r} is no rest frequency: give one as in ", example)
    return hertz


def _hertz_in_text(text: str) -> float:
    """NaN if it is no frequency. "1420.4 MHz" is read as one of a unit that has a factor."""
    unit = parse_unit(text)
    if unit is None or not unit.is_axis or unit.is_redshift or unit.ambiguity:
        return math.nan
    return float(to_hertz(np.ones(1), unit, NU21)[0])
