"""Choosing the columns and their units, from the options first and then from the header."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jboost._io.reading.labels import Label, parse_label
from jboost._io.reading.sheet import Sheet, is_index
from jboost._io.reading.units import Unit, required_unit
from jboost._support.errors import JboostError, warn

ColumnKey = int | str

_SPAN = re.compile(r"([0-9]{1,9})(?:-([0-9]{1,9}))?")
_LISTED_COLUMNS = 12


@dataclass(frozen=True)
class Column:
    index: int
    unit: Unit


class Columns:
    """A sheet's columns, handed out to one part after another."""

    def __init__(self, sheet: Sheet) -> None:
        self._sheet = sheet
        self._width = sheet.values.shape[1]
        self._labels = [parse_label(text) for text in sheet.labels] or [Label("")] * self._width
        # A header that names no axis says nothing that can be relied on.
        self._has_header = any(label.is_axis for label in self._labels)
        # An empty column is passed over, unless it is headed as the one that should be read.
        numeric = np.ravel(np.isfinite(sheet.values).any(axis=0))
        self._free = {
            n: None
            for n, label in enumerate(self._labels)
            if numeric[n] or label.is_axis or label.is_value
        }

    def take(self, key: ColumnKey | Sequence[ColumnKey] | None, keyword: str) -> list[int] | None:
        """The columns that the user named, or None if that is left to the header."""
        if key is None or (keyword == "y_column" and isinstance(key, str) and key == "all"):
            return None
        keys = [key] if np.ndim(key) == 0 else list(key)  # type: ignore[arg-type]
        found = [index for part in keys for index in self._find(str(part), keyword)]
        if keyword in ("x_column", "y_column") and not found:
            raise JboostError(f"no column is chosen: name one with {keyword}=...")
        if keyword in ("x_column", "weight_column") and len(found) > 1:
            raise JboostError(f"{key!r} is {len(found)} columns: name one with {keyword}=...")
        for index in found:
            self._free.pop(index, None)
        return found

    def default_axis(self, unit: Unit | None) -> int:
        axes = [n for n in self._free if self._labels[n].is_axis]
        alike = [
            n for n in axes if unit and (own := self._labels[n].unit) and own.kind == unit.kind
        ]
        rest = [n for n in self._free if not self._numbers_rows(n)]
        if not (choices := alike or axes or rest):
            raise JboostError(
                "no column of numbers is left for the axis: name it with x_column=..."
            )
        del self._free[choices[0]]
        return choices[0]

    def default_values(self, unit: Unit | None, every: bool) -> list[int]:
        others = [
            n
            for n in self._free
            if not ((label := self._labels[n]).is_axis or label.is_error or label.is_weight)
            and not self._numbers_rows(n)
        ]
        if self._width == 2:  # whatever its heading, as in "energy density"
            others = list(self._free)
        if not others:
            raise JboostError(
                f"no column of numbers is left for the values, among {self._listing()}: "
                "check the separators, or name one with y_column=..."
            )
        chosen = (
            others if every else [self._likeliest(others, unit) if self._has_header else others[0]]
        )
        for index in chosen:
            del self._free[index]
        return chosen

    def default_weights(self) -> list[int]:
        return [n for n in self._free if self._labels[n].is_weight][:1]

    def default_errors(self, values: list[int]) -> list[int]:
        """Errors that plainly belong to `values`: one beside each, or the only ones in the file."""
        errors = [n for n in self._free if self._labels[n].is_error and self._fits_values(n)]
        spectra = {n for n, label in enumerate(self._labels) if label.is_value} | set(values)
        if len(spectra) == 1:
            return errors if len(errors) == 1 else []
        beside = [n + 1 for n in values]
        return beside if {n + 1 for n in spectra} <= set(errors) else []

    def with_unit(self, index: int, given: Unit | None, keyword: str) -> Column:
        label, title = self._labels[index], self._sheet.title(index)
        stated = label.unit
        if given is not None:
            refines = (
                stated
                and _is_kelvin(stated)
                and stated.agrees_with(replace(given, kind=stated.kind))
            )
            if stated and not stated.doubt and not refines and not stated.agrees_with(given):
                warn(f"{title} says {stated}, but it is read as {given}, as asked")
            elif label.log10 and not given.log10:
                warn(
                    f"{title} is read as plain numbers: "
                    f'for logarithms give {keyword}="log10({given.text})"'
                )
            return Column(index, given)
        example = '"z" or x="MHz"' if keyword == "x" else '"mK" or unit="Jy/sr"'
        if stated is None or stated.is_axis != (keyword == "x"):
            cause = (
                f"{label.written!r} is no unit for"
                if label.written
                else "nothing gives the unit of"
            )
            raise JboostError(f"{cause} {title}: say what it holds, as in {keyword}={example}")
        if stated.doubt:
            raise JboostError(f"in {title}, {stated.doubt}: say which with {keyword}=...")
        if stated.remark:
            warn(stated.remark)
        return Column(index, stated)

    def errors_with_unit(self, index: int, given: Unit | None, values: Column) -> Column:
        own, theirs = self._labels[index].unit, self._labels[values.index].unit
        if given is None and (own == theirs or not self._labels[index].written):
            return Column(index, values.unit)
        unit = self.with_unit(index, given, "sigma_unit").unit
        if _is_kelvin(unit) and "temperature" in values.unit.kind:
            unit = replace(unit, kind=values.unit.kind)
        if unit.log10 and unit != values.unit:
            raise JboostError(
                "errors in log10 must be in the values' own unit: convert them, or name another "
                "with sigma_unit=..."
            )
        return Column(index, unit)

    def _likeliest(self, columns: list[int], unit: Unit | None) -> int:
        likely = [n for n in columns if self._labels[n].is_value] or columns
        alike = [
            n for n in likely if unit and (own := self._labels[n].unit) and own.agrees_with(unit)
        ]
        likely = alike or likely
        if len(likely) > 1:
            doubt = f"{len(likely)} columns could hold the spectrum ({self._listing(likely)})"
            cure = 'choose with y_column=..., or take them all with y_column="all"'
            if likely[0] != 1:  # the second column is the default, as it is without a header
                raise JboostError(f"{doubt}: {cure}")
            warn(f"{doubt}, and column 2 is read: {cure}")
        return likely[0]

    def _fits_values(self, index: int) -> bool:
        label = self._labels[index]
        of_axis = re.search(r"(?:^|[\W_])(?:z|nu|freq)(?:$|[\W_]|err)", label.name, re.IGNORECASE)
        return not label.unit.is_axis if label.unit else not (label.written or of_axis)

    def _numbers_rows(self, index: int) -> bool:
        """An index as pandas or R writes it, which only a header can tell from an axis."""
        if index or not self._sheet.labels:
            return False
        name = self._labels[0].name.lower()
        unnamed = name in ("", "index", "unnamed: 0", "row", "id", "n", "no", "i", "#")
        return unnamed and is_index(self._sheet.values[:, 0])

    def _find(self, key: str, keyword: str) -> list[int]:
        span = _SPAN.fullmatch(key.strip())
        if span and 1 <= int(span[1]) <= int(span[2] or span[1]) <= self._width:
            return list(range(int(span[1]) - 1, int(span[2] or span[1])))
        names = [label.name for label in self._labels]
        for spelling in (str.strip, _loosely):
            for headings in (self._sheet.labels, names):
                if key.strip() and (
                    found := [n for n, h in enumerate(headings) if spelling(h) == spelling(key)]
                ):
                    return found
        if key.lower() == "none":
            return []
        if "," in key:
            return [index for part in key.split(",") for index in self._find(part, keyword)]
        tails = [
            n
            for n, name in enumerate(names)
            if key and _loosely(name.rpartition(":")[2]) == _loosely(key)
        ]
        if len(tails) == 1:
            return tails
        raise JboostError(
            f"there is no column {key!r}: choose {keyword}=... among {self._listing()}"
        )

    def _listing(self, indices: Sequence[int] = ()) -> str:
        if not self._sheet.labels:
            return f"columns 1 to {self._width}"
        indices = indices or range(self._width)
        titles = [self._sheet.title(n).removeprefix("column ") for n in indices[:_LISTED_COLUMNS]]
        return ", ".join(titles) + ", ..." * (len(indices) > _LISTED_COLUMNS)


def given_unit(text: object, keyword: str) -> Unit | None:
    if text is None:
        return None
    unit = required_unit(text, keyword)
    if unit.remark or unit.doubt:
        warn(unit.remark or f"{unit.doubt}; it is read as written")
    return unit


def _is_kelvin(unit: Unit) -> bool:
    """A temperature that does not say which kind it is."""
    return unit.kind == "antenna temperature" and "_" not in unit.text


def _loosely(name: str) -> str:
    return "".join(name.casefold().split())
