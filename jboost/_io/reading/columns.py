"""Choosing the columns and their units, from the options first and then from the header."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jboost._io.reading.labels import Label, parse_label, parse_upper_case_label
from jboost._io.reading.layout import NO_AXIS
from jboost._io.reading.options import ColumnKeys
from jboost._io.reading.raw import RawTable, is_index
from jboost._io.reading.units import Unit
from jboost._support.errors import JboostError, Option, warn
from jboost._support.ranges import parse_ranges

_LISTED_COLUMNS = 12
_Y_COLUMN = Option("y_column")


@dataclass(frozen=True)
class Column:
    index: int
    unit: Unit


class Columns:
    """A raw table's columns, handed out to one part after another."""

    def __init__(self, raw: RawTable) -> None:
        self._raw = raw
        self._width = raw.values.shape[1] - raw.axis_apart
        upper_case = raw.lines is not None and "".join(raw.labels[: self._width]).isupper()
        parse = parse_upper_case_label if upper_case else parse_label
        self._labels = [parse(text) for text in raw.labels] or [Label("")] * self._width
        # A header that names no axis says nothing that can be relied on.
        self._has_header = raw.axis_apart or any(label.is_axis for label in self._labels)
        # An empty column is passed over, unless it is headed as one to read, or is a model.
        numeric = np.ravel(np.isfinite(raw.values).any(axis=0))
        self._free = {
            n: None
            for n, label in enumerate(self._labels[: self._width])
            if numeric[n] or label.is_axis or label.is_value or self._is_model(n)
        }
        self._units: dict[tuple[Label, str], Unit] = {}

    def take(self, key: ColumnKeys | None, keyword: str) -> list[int] | None:
        """The columns that the user named, or None if that is left to the header."""
        if key is None or (keyword == "y_column" and isinstance(key, str) and key == "all"):
            return None
        keys = [key] if np.ndim(key) == 0 else list(key)  # type: ignore[arg-type]
        found = [index for part in keys for index in self._find(str(part), keyword)]
        if keyword in ("x_column", "y_column") and not found:
            raise JboostError("no column is chosen: name one with ", Option(keyword))
        if keyword in ("x_column", "weight_column") and len(found) > 1:
            raise JboostError(f"{key!r} is {len(found)} columns: name one with ", Option(keyword))
        for index in found:
            self._free.pop(index, None)
        return found

    def names_an_axis(self, index: int) -> bool:
        return self._labels[index].is_axis

    def default_axis(self, unit: Unit | None) -> int:
        axes = [n for n in self._free if self._labels[n].is_axis]
        alike = [
            n for n in axes if unit and (own := self._labels[n].unit) and own.kind == unit.kind
        ]
        rest = [n for n in self._free if not self._numbers_rows(n)]
        if not (choices := alike or axes or rest):
            raise JboostError("no column of numbers is left for the axis: ", *NO_AXIS)
        del self._free[choices[0]]
        return choices[0]

    def default_values(self, unit: Unit | None, every: bool) -> list[int]:
        others = [
            n
            for n in self._free
            if not ((label := self._labels[n]).is_axis or label.is_error or label.is_weight)
            and not self._numbers_rows(n)
        ]
        if self._raw.values.shape[1] == 2:  # whatever its heading, as in "energy density"
            others = list(self._free)
        if not others:
            raise JboostError(
                f"no column of numbers is left for the values, among {self._listing()}: "
                "check the separators, name one with ",
                _Y_COLUMN,
                *(() if self._raw.axis_apart else (", or ", *NO_AXIS)),
            )
        if every:
            chosen = self._spectra(others, unit)
        else:
            chosen = [self._likeliest(others, unit) if self._has_header else others[0]]
        for index in chosen:
            del self._free[index]
        return chosen

    def require_one_set(self, values: list[int]) -> None:
        """Models that nobody chose must all come from one matrix, or from none."""
        spans = list(dict.fromkeys(map(self._raw.array_of, values)))
        if len(spans) > 1 and len(values) > len(spans):
            raise JboostError(
                f"{len(spans)} arrays could hold the spectra ({self._listing(values)}): "
                "choose with ",
                _Y_COLUMN,
            )

    def default_weights(self) -> list[int]:
        return [n for n in self._free if self._labels[n].is_weight][:1]

    def default_errors(self, values: list[int]) -> list[int]:
        """Errors that name `values`, or that name nothing and can belong to no other column."""
        errors = defaultdict(list)
        for n in self._free:
            label = self._labels[n]
            if label.is_error and (not label.unit.is_axis if label.unit else not label.written):
                errors[label.subject].append(n)
        if not errors:
            return []
        named = [self._named_error(n, errors) for n in values]
        if None not in named:
            return [n for n in named if n is not None]
        spectra = {n for n, label in enumerate(self._labels) if label.is_value} | set(values)
        if len(spectra) > 1:
            return [n + 1 for n in values] if {n + 1 for n in spectra} <= set(errors[""]) else []
        # T_err is the error of dTb, unless some other column is called T.
        taken = {label.subject for label in self._labels if not label.is_error}
        loose = [
            n
            for subject, found in errors.items()
            if not subject or (Label(subject).is_value and subject not in taken)
            for n in found
        ]
        return loose if len(loose) == 1 else []

    def unused_errors(self, used: Sequence[int]) -> list[str]:
        """A note on the columns that read like errors, where none was taken."""
        errors = [] if used else [n for n in self._free if self._labels[n].is_error]
        return [f"no errors are read from column {self._listing(errors)}"] if errors else []

    def with_unit(self, index: int, given: Unit | None, keyword: str) -> Column:
        key = self._labels[index], keyword
        if key not in self._units:  # thousands of models share a heading, and its warnings
            self._units[key] = unit_of_column(key[0], self._raw.title(index), given, keyword)
        return Column(index, self._units[key])

    def errors_with_unit(self, index: int, given: Unit | None, values: Column) -> Column:
        own, theirs = self._labels[index].unit, self._labels[values.index].unit
        if given is None and (own == theirs or not self._labels[index].written):
            return Column(index, values.unit)
        unit = self.with_unit(index, given, "sigma_unit").unit
        if is_kelvin(unit) and "temperature" in values.unit.kind:
            unit = replace(unit, kind=values.unit.kind)
        if unit.log10 and unit != values.unit:
            raise JboostError(
                "errors in log10 must be in the values' own unit: convert them, or name another "
                "with ",
                Option("sigma_unit"),
            )
        return Column(index, unit)

    def _is_model(self, index: int) -> bool:
        """Whether leaving it out would shift the numbers of the models after it."""
        raw = self._raw
        if not raw.axis_apart or raw.labels[index]:
            return raw.axis_apart and len(raw.array_of(index)) > 1
        return raw.lines is None or index > 0  # not a separator that starts each line

    def _named_error(self, index: int, errors: dict[str, list[int]]) -> int | None:
        subject, span = self._labels[index].subject, self._raw.array_of(index)
        found = errors.get(subject, []) if subject else []
        if len(found) == len(span):
            return found[index - span.start]
        return found[0] if len(found) == 1 else None

    def _spectra(self, columns: list[int], unit: Unit | None) -> list[int]:
        """Those headed as spectra and their namesakes, as T_b and T_2, or all if none is."""
        not_gas = [n for n in columns if not self._labels[n].is_of_the_gas]
        labels = {n: self._labels[n] for n in not_gas or columns}
        stems = {label.stem for label in labels.values() if label.is_value}
        chosen = [
            n
            for n, label in labels.items()
            if label.is_value or not stems or (label.stem in stems and not label.written)
        ]
        alike = {n for n in chosen if unit and (own := labels[n].unit) and own.agrees_with(unit)}
        chosen = [n for n in chosen if not alike or n in alike or not labels[n].unit]
        if left_out := sorted(set(columns) - set(chosen)):
            warn(
                f"left out {self._listing(left_out)}, for want of a spectrum's name or unit: "
                "to read those too, list the columns with ",
                _Y_COLUMN,
            )
        return chosen

    def _likeliest(self, columns: list[int], unit: Unit | None) -> int:
        likely = [n for n in columns if self._labels[n].is_value] or columns
        alike = [
            n for n in likely if unit and (own := self._labels[n].unit) and own.agrees_with(unit)
        ]
        likely = alike or likely
        if len(likely) > 1:
            ambiguity = f"{len(likely)} columns could hold the spectrum ({self._listing(likely)})"
            remedy = (
                "choose with ",
                _Y_COLUMN,
                ", or take them all with ",
                Option("y_column", "all"),
            )
            # The second column is the default, as it is without a header.
            if likely[0] != 1 or self._labels[1].is_of_the_gas:
                raise JboostError(f"{ambiguity}: ", *remedy)
            warn(f"{ambiguity}, and column 2 is read: ", *remedy)
        return likely[0]

    def _numbers_rows(self, index: int) -> bool:
        """An index as pandas or R writes it, which only a header can tell from an axis."""
        if index or not any(self._raw.labels[: self._width]):
            return False
        name = self._labels[0].name.lower()
        unnamed = name in ("", "index", "unnamed: 0", "row", "id", "n", "no", "i", "#")
        return unnamed and is_index(self._raw.values[:, 0])

    def _find(self, key: str, keyword: str) -> list[int]:
        if ranges := parse_ranges(key, highest=self._width):
            return [number - 1 for numbers in ranges for number in numbers]
        raw, width = self._raw, self._width
        names = [label.name for label in self._labels[:width]]
        for spelling in (str.strip, _loosely):
            wanted = spelling(key).lstrip("/")
            for headings in (raw.paths[:width], raw.labels[:width], names):
                if wanted and (
                    found := [n for n, h in enumerate(headings) if spelling(h) == wanted]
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
            f"there is no column {key!r}: choose ", Option(keyword), f" among {self._listing()}"
        )

    def _listing(self, indices: Sequence[int] = ()) -> str:
        """Columns by number and heading, with each matrix as one."""
        raw = self._raw
        if not any(raw.labels[: self._width]):
            return f"columns 1 to {self._width}"
        spans = list(dict.fromkeys(map(raw.array_of, indices or range(self._width))))
        titles = [
            f"{span.start + 1}-{span.stop} {raw.paths[span.start]!r}"
            if len(span) > 1
            else raw.title(span.start).partition(" ")[2]
            for span in spans[:_LISTED_COLUMNS]
        ]
        return ", ".join(titles) + ", ..." * (len(spans) > _LISTED_COLUMNS)


def _loosely(name: str) -> str:
    return "".join(name.casefold().split())


def unit_of_column(label: Label, title: str, given: Unit | None, keyword: str) -> Unit:
    """The option's unit if there is one, with a warning if the heading disagrees."""
    stated = label.unit
    if given is not None:
        refines = (
            stated and is_kelvin(stated) and stated.agrees_with(replace(given, kind=stated.kind))
        )
        if stated and not stated.ambiguity and not refines and not stated.agrees_with(given):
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
    if stated.ambiguity:
        raise JboostError(f"in {title}, {stated.ambiguity}: say which with ", Option(keyword))
    if stated.remark:
        warn(stated.remark)
    return stated


def is_kelvin(unit: Unit) -> bool:
    """A temperature that does not say which kind it is."""
    return unit.kind == "antenna temperature" and "_" not in unit.text
