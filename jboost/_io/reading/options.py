"""The options of `read_table`, and their checks."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from jboost._inputs import checks
from jboost._io.files import FilePath, Source
from jboost._io.reading.units import given_unit, parse_unit, to_hertz
from jboost._physics.constants import NU21, T0
from jboost._support.errors import Argument, JboostError, Option
from jboost._support.ranges import parse_ranges

ColumnKey = int | str
ColumnKeys = ColumnKey | Sequence[ColumnKey]

_DECIMAL_MARKS = {None: None, "point": ".", "comma": ",", ".": ".", ",": ","}


@dataclass
class Options:
    """The fields are `read_table`'s signature. The other attributes are their checked forms."""

    source: Source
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

    def __post_init__(self) -> None:
        self.t0_kelvin = _kelvin(self.t0, "t0")
        self.cmb = None if self.includes_cmb is None else _kelvin(self.includes_cmb, "includes_cmb")
        self.rest_hertz = _hertz(self.rest_frequency)
        self.axis_unit = given_unit(self.x, "x")  # dropped if the axis gets converted to Hz
        self.value_unit = given_unit(self.unit, "unit")
        self.error_unit = given_unit(self.sigma_unit, "sigma_unit")
        if self.missing is not None:
            number = checks.real_numbers(self.missing, "missing")
            if number.size != 1:
                raise JboostError(Argument("missing"), f" has {number.size} numbers: give one")
            self.missing = float(number.item())
        if self.layout is not None:
            checks.one_of(self.layout, "layout", ("columns", "rows"))
        if self.decimal not in _DECIMAL_MARKS:
            checks.one_of(self.decimal, "decimal", ("point", "comma"))
        self.decimal_mark = _DECIMAL_MARKS[self.decimal]
        lines = "" if self.skip_lines is None else _listed(self.skip_lines)
        self.skipped = parse_ranges(lines)
        if lines and not self.skipped:
            example = Option("skip_lines", "1-3,57")
            raise JboostError(f"{lines[:40]!r} is no line number: count from 1, as in ", example)

    def kept_models(self, count: int) -> Sequence[int]:
        """The indices that `models` picks among `count` spectra."""
        chosen = "all" if self.models is None else _listed(self.models)
        if chosen == "all":
            return range(count)
        if not (ranges := parse_ranges(chosen, highest=count)):
            cause = f" is {ascii(self.models)[:40]}, and the file has {count}: count from 1, as in "
            raise JboostError(Argument("models"), cause, Option("models", f"1-{count}"))
        return [number - 1 for numbers in ranges for number in numbers]


def _listed(numbers: object) -> str:
    """A number, a list or text, as text with commas. A masked entry reads "--"."""
    return ",".join(map(str, np.ma.array(numbers).ravel()))


def _kelvin(value: checks.Number, name: str) -> float:
    rule = "give the blackbody's temperature in K, as in ", Option(name, T0)
    if isinstance(value, bool):
        raise JboostError(Argument(name), f" is {value}: ", *rule)
    return float(np.asarray(checks.scalar(value, lambda v: v > 0, name, *rule, unit="K")))


def _hertz(value: checks.Number | str) -> float:
    """A frequency given as a number of Hz, a Quantity, or text such as "1420.4 MHz"."""
    plain: object = value
    if not isinstance(value, str):
        plain = checks.real_numbers(value, "rest_frequency", "Hz")
    try:
        number = float(np.asarray(plain))
    except (TypeError, ValueError):
        unit = parse_unit(str(value))
        is_plain = unit and unit.is_axis and not unit.is_redshift and not unit.ambiguity
        number = to_hertz(np.ones(1), unit, NU21)[0] if unit and is_plain else math.nan
    if not 0 < number < math.inf:
        example = Option("rest_frequency", "1420.4MHz")
        raise JboostError(f"{value!r} is no rest frequency: give one as in ", example)
    return float(number)
