"""Checking the options of `read_table` that are numbers, lists or choices."""

import math
import re
from collections.abc import Sequence

import numpy as np

from jboost._inputs import checks
from jboost._io.reading import units
from jboost._io.reading.columns import numbered
from jboost._io.reading.units import parse_unit
from jboost._physics.constants import NU21, T0
from jboost._support.errors import Argument, JboostError, Option

_DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def models(chosen: object, count: int) -> Sequence[int]:
    if chosen is None or (isinstance(chosen, str) and chosen == "all"):
        return range(count)
    spans = [numbered(part, count) for part in _parts(chosen)]
    if not spans or not all(spans):
        raise JboostError(
            Argument("models"),
            f" is {ascii(chosen)[:40]}, and the file has {count}: count from 1, as in ",
            Option("models", f"1-{count}"),
        )
    return [at for span in spans for at in span]


def _parts(numbers: object) -> list[str]:
    """A number, a list, or text with commas, as texts. A masked entry reads "--"."""
    entries: np.ndarray = np.ma.array(numbers).ravel()
    return [part for each in entries for part in str(each).split(",")]


def decimal_mark(name: str | None) -> str | None:
    if name is None:
        return None
    return _DECIMAL_MARKS.get(name) or checks.one_of(name, "decimal", ("point", "comma"))


def missing_mark(missing: checks.Number) -> float:
    number = checks.real_numbers(missing, "missing")
    if number.size != 1:
        raise JboostError(Argument("missing"), f" has shape {number.shape}: give one number")
    return float(number.item())


def line_spans(lines: object) -> list[range]:
    spans = []
    for part in () if lines is None else _parts(lines):
        span = re.fullmatch(r"\s*([1-9]\d{0,9})(?:-(\d{1,10}))?\s*", part)
        if not span or int(span[2] or span[1]) < int(span[1]):
            raise JboostError(
                f"{part!r} is no line number: count from 1, as in ", Option("skip_lines", "1-3,57")
            )
        spans.append(range(int(span[1]), int(span[2] or span[1]) + 1))
    return spans


def kelvin(value: checks.Number, name: str) -> float:
    rule = "give the blackbody's temperature in K, as in ", Option(name, T0)
    if isinstance(value, bool):
        raise JboostError(Argument(name), f" is {value}: ", *rule)
    number = checks.in_unit(value, "K", name)
    return float(np.asarray(checks.scalar(number, lambda v: v > 0, name, *rule)))


def hertz(value: checks.Number | str) -> float:
    """A frequency given as a number of Hz, a Quantity, or text such as "1420.4 MHz"."""
    plain: object = value
    if not isinstance(value, str):
        plain = checks.real_numbers(checks.in_unit(value, "Hz", "rest_frequency"), "rest_frequency")
    try:
        number = float(np.asarray(plain))
    except (TypeError, ValueError):
        unit = parse_unit(str(value))
        is_plain = unit and unit.is_axis and "redshift" not in unit.kind and not unit.doubt
        number = units.to_hertz(np.ones(1), unit, NU21)[0] if unit and is_plain else math.nan
    if not 0 < number < math.inf:
        raise JboostError(
            f"{value!r} is no rest frequency: give one as in ",
            Option("rest_frequency", "1420.4MHz"),
        )
    return float(number)
