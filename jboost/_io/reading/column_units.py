"""A column's unit, between what its heading says and what the options say."""

from dataclasses import replace

from jboost._io.reading.labels import Label
from jboost._io.reading.units import Unit, required_unit
from jboost._support.errors import JboostError, Option, warn


def given_unit(text: object, keyword: str) -> Unit | None:
    if text is None:
        return None
    unit = required_unit(text, keyword)
    if unit.remark or unit.doubt:
        warn(unit.remark or f"{unit.doubt}; it is read as written")
    return unit


def unit_of_column(label: Label, title: str, given: Unit | None, keyword: str) -> Unit:
    """The option's unit if there is one, with a warning if the heading disagrees."""
    stated = label.unit
    if given is not None:
        refines = (
            stated and is_kelvin(stated) and stated.agrees_with(replace(given, kind=stated.kind))
        )
        if stated and not stated.doubt and not refines and not stated.agrees_with(given):
            warn(f"{title} says {stated}, but it is read as {given}, as asked")
        elif label.log10 and not given.log10:
            warn(
                f"{title} is read as plain numbers: for logarithms give ",
                Option(keyword, f"log10({given.text})"),
            )
        return given
    if stated is None or stated.is_axis != (keyword == "x"):
        cause = (
            f"{label.written!r} is no unit for" if label.written else "nothing gives the unit of"
        )
        one, other = ("z", "MHz") if keyword == "x" else ("mK", "Jy/sr")
        raise JboostError(
            f"{cause} {title}: say what it holds, as in ",
            Option(keyword, one),
            " or ",
            Option(keyword, other),
        )
    if stated.doubt:
        raise JboostError(f"in {title}, {stated.doubt}: say which with ", Option(keyword))
    if stated.remark:
        warn(stated.remark)
    return stated


def is_kelvin(unit: Unit) -> bool:
    """A temperature that does not say which kind it is."""
    return unit.kind == "antenna temperature" and "_" not in unit.text
