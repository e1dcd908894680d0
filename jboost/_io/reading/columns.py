"""Choosing the columns and their units, from the options first and then from the header."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jboost._io.reading.labels import SECONDARY, SIGNAL, Label, parse_label, parse_upper_case_label
from jboost._io.reading.layout import NO_AXIS, RawTable, is_grid, is_index, listing
from jboost._io.reading.options import ColumnKeys
from jboost._io.reading.units import Unit
from jboost._support.errors import JboostError, Option, Part, warn
from jboost._support.ranges import parse_ranges

_Y_COLUMN = Option("y_column")


class Column(NamedTuple):
    at: int
    unit: Unit


class Columns:
    """A raw table's columns, handed out to one part after another."""

    def __init__(self, raw: RawTable) -> None:
        self._raw = raw
        self._width = raw.values.shape[1] - raw.axis_apart
        upper_case = raw.lines is not None and "".join(raw.labels[: self._width]).isupper()
        parse = parse_upper_case_label if upper_case else parse_label
        self._labels = [parse(text) for text in raw.labels] or [Label("")] * self._width
        self.roles = [label.role for label in self._labels]
        # Words above a text table that name no axis may be a title, and then mean nothing.
        named = raw.axis_apart or {"axis", "axis?", "x"} & set(self.roles)
        self._may_be_title = raw.lines is not None and not named
        # An empty column is passed over, unless it is headed as one to read, or is a model.
        numeric = np.ravel(np.isfinite(raw.values).any(axis=0))
        headed = numeric | np.isin(self.roles, ("axis", "value"))
        self._free = [n for n in range(self._width) if headed[n] or self._is_model(n)]
        if self._free[:1] == [0] and self._numbers_rows():
            del self._free[0]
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
        return self._taken(found)

    def default_axis(self, unit: Unit | None) -> int:
        labels, vectors = self._labels, [n for n in self._free if len(self._raw.array_of(n)) == 1]
        axes = self.with_role("axis") + [n for n in vectors if self.roles[n] == "axis?"]
        if unit:
            axes = _narrowed(axes, lambda n: labels[n].is_redshift == unit.is_redshift)
            axes = _narrowed(axes, lambda n: getattr(labels[n].unit, "kind", "") == unit.kind)
            axes = _narrowed(axes, lambda n: self._is_in(n, unit))
        axes = _narrowed(axes, lambda n: labels[n].names_an_axis)
        axes = _narrowed(_narrowed(axes, lambda n: self.roles[n] == "axis"), vectors.__contains__)
        # A redshift and a frequency, or MHz and GHz, are one axis said twice.
        axes = [n for n in axes if labels[n].unit == labels[axes[0]].unit]
        axes = axes or [n for n in vectors if self.roles[n] == "x"]
        axes = self._with_first(axes) if self._free else []
        if not axes:
            cause = f"no column is named as an axis, among {self.listing()}"
            raise JboostError(f"{cause}: choose with ", Option("x_column"), ", or ", *NO_AXIS)
        return self._taken(self._one_of(axes, "axis", "x_column", self._free[0]))[0]

    def default_values(self, unit: Unit | None, every: bool, asked: bool) -> list[int]:
        """One spectrum or `every` one. Unless `asked` for all, they are one matrix's, or none's."""
        others = ("axis", "error", "weight") if self._raw.values.shape[1] > 2 else ()
        columns = [n for n in self._free if self.roles[n] not in others]
        if not (possible := [n for n in columns if self.roles[n] != "other"]):
            cause = f"no column of numbers is named as a spectrum, among {self.listing()}: "
            remedy = () if self._raw.axis_apart else (", or ", *NO_AXIS)
            raise JboostError(cause, "check the separators, name one with ", _Y_COLUMN, *remedy)
        values = (self._spectra if every else self._spectrum)(possible, columns, unit)
        if not asked and 1 < (count := len(set(map(self._raw.array_of, values)))) < len(values):
            cause = f"{count} arrays could hold the spectra ({self.listing(values)})"
            raise JboostError(f"{cause}: choose with ", _Y_COLUMN)
        return self._taken(values)

    def default_errors(self, values: list[int]) -> list[int]:
        """Errors that name `values`, or that name nothing and can belong to no other column."""
        errors, paths = defaultdict(list), self._raw.paths or [""] * self._width
        group = paths[values[0]].rpartition("/")[0]
        # Another group's errors belong to the spectrum there, if it has one.
        elsewhere = {paths[n].rpartition("/")[0] for n in self.with_role("value")} - {group}
        for n in self.with_role("error"):
            label = self._labels[n]
            is_of_values = not label.unit.is_axis if label.unit else label.written in ("", "dex")
            if is_of_values and paths[n].rpartition("/")[0] not in elsewhere:
                errors[label.subject].append(n)
        if not errors:
            return []
        named = [self._named_error(n, errors) for n in values]
        if None not in named:
            return [n for n in named if n is not None]
        spectra = {n for n, role in enumerate(self.roles) if role == "value"} | set(values)
        spectra |= {n for n in self.with_role("other") if self._labels[n].unit}
        if len(spectra) > 1:
            return [n + 1 for n in values] if {n + 1 for n in spectra} <= set(errors[""]) else []
        # T_err is the error of dTb, unless some other column is called T.
        taken = {label.subject for label in self._labels if label.role != "error"} - {""}
        subjects = [s for s in errors.keys() - taken if not s or Label(s.upper()).role == "value"]
        loose = [n for subject in subjects for n in errors[subject]]
        return loose if len(loose) == 1 else []

    def with_unit(self, index: int, given: Unit | None, keyword: str) -> Column:
        key = self._labels[index], keyword
        if key not in self._units:  # thousands of models share a heading, and its warnings
            self._units[key] = unit_of_column(key[0], self._raw.title(index), given, keyword)
        return Column(index, self._units[key])

    def errors_with_unit(self, index: int, given: Unit | None, values: Column) -> Column:
        own, theirs = self._labels[index].unit, self._labels[values.at].unit
        if given is None and (own == theirs or self._labels[index].written in ("", "dex")):
            return Column(index, values.unit)
        unit = self.with_unit(index, given, "sigma_unit").unit
        if unit.is_kelvin and "temperature" in values.unit.kind:
            unit = replace(unit, kind=values.unit.kind)
        if unit.base and unit != values.unit:
            cause = "errors of logarithms must be in the values' own unit"
            raise JboostError(f"{cause}: convert them, or name another with ", Option("sigma_unit"))
        return Column(index, unit)

    def _taken(self, columns: list[int]) -> list[int]:
        self._free = sorted(set(self._free) - set(columns))
        return columns

    def with_role(self, role: str) -> list[int]:
        return [n for n in self._free if self.roles[n] == role]

    def _is_in(self, index: int, unit: Unit | None) -> bool:
        own = self._labels[index].unit
        return bool(own and unit and own.agrees_with(unit.logarithmic(own.base)))

    def _with_first(self, axes: list[int]) -> list[int]:
        """The first column is the axis, or one of `axes`, unless a name says otherwise."""
        raw, first = self._raw, self._free[0]
        role, in_order = self.roles[first], is_grid(raw.values[:, first])
        if role not in ("blank", "unknown", "x"):
            is_plain = role != "other" and not self._labels[first].unit
            return [first] if self._may_be_title and is_plain and in_order else axes
        if not axes:  # an alphabetical order is nobody's choice
            is_chosen = raw.ordered or raw.paths != sorted(raw.paths)
            return [first] * (is_chosen or "other" not in self.roles)
        if self.roles[axes[0]] != "x" or not ((raw.ordered and in_order) or role == "x"):
            return axes
        is_slight = role == "x" or len(self._labels[axes[0]].name) == 1  # f may be a flux
        return [first] if is_slight and raw.ordered else [first, *axes]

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

    def _spectra(self, possible: list[int], columns: list[int], unit: Unit | None) -> list[int]:
        """Those headed as spectra and their namesakes, as T_b and T_2, or all if none is."""
        labels, named = self._labels, set(self.with_role("value"))
        stems = {labels[n].stem for n in named}
        named |= {n for n in possible if labels[n].stem in stems and not labels[n].written}
        chosen = _narrowed(possible, named.__contains__)
        if any(self._is_in(n, unit) for n in chosen):
            chosen = [n for n in chosen if self._is_in(n, unit) or not labels[n].unit]
        if left_out := sorted(set(columns) - set(chosen)):
            cause = f"left out {self.listing(left_out)}, for want of a spectrum's name or unit"
            warn(f"{cause}: to read those too, list the columns with ", _Y_COLUMN)
        return chosen

    def _spectrum(self, possible: list[int], columns: list[int], unit: Unit | None) -> list[int]:
        """The one that is headed as a spectrum, or the first if the headings say nothing."""
        roles, second = {self.roles[n] for n in columns}, columns[0]
        if self._raw.ordered and roles <= {"blank", "unknown" if self._may_be_title else "blank"}:
            return [second]
        is_usual = second in possible and (second == 1 or "axis" not in self.roles)
        named = self.with_role("value")
        named = _narrowed(named, lambda n: not SECONDARY.match(self._labels[n].name))
        hinted = self.with_role("value?")
        if named and not any(SIGNAL.search(self._labels[n].name) for n in named):
            named += [n for n in hinted if SIGNAL.search(self._labels[n].name)]
        likely = _narrowed(named or hinted or possible, lambda n: self._is_in(n, unit))
        if is_usual and (self._may_be_title or not named):  # a hint does not overrule the order
            likely = [second, *likely]
        if not (named or hinted) and "other" in roles:  # an unknown name may be one more of those
            likely = [*likely, *columns]
        return self._one_of(likely, "spectrum", "y_column", second if is_usual else None)

    def _one_of(self, likely: list[int], part: str, keyword: str, usual: int | None) -> list[int]:
        """Among several, the `usual` column of a table is taken with a warning. Or else we ask."""
        if len(likely := sorted(set(likely))) > 1:
            cause = f"{len(likely)} columns could hold the {part} ({self.listing(likely)})"
            remedy: tuple[Part, ...] = "choose with ", Option(keyword)
            remedy += (", or take them all with ", Option(keyword, "all")) * (part == "spectrum")
            arrays = {self._raw.array_of(n) for n in likely if self.roles[n] != "other"}
            if likely[0] != usual or (len(arrays) > 1 and not self._raw.ordered):
                raise JboostError(f"{cause}: ", *remedy)
            warn(f"{cause}, and column {likely[0] + 1} is read: ", *remedy)
        return likely[:1]

    def _numbers_rows(self) -> bool:
        """An index as pandas or R writes it, which only a header can tell from an axis."""
        if self._labels[0].written:
            return False
        name = self._labels[0].name.lower()
        unnamed = name in ("", "index", "unnamed: 0", "row", "id", "n", "no", "i", "#")
        return unnamed and any(self._raw.labels[: self._width]) and is_index(self._raw.values[:, 0])

    def _find(self, key: str, keyword: str) -> list[int]:
        if ranges := parse_ranges(key, highest=self._width):
            return [number - 1 for numbers in ranges for number in numbers]
        raw, width = self._raw, self._width
        names = [label.name for label in self._labels[:width]]
        for spelling in (str.strip, _loosely):
            wanted = spelling(key).lstrip("/")
            for headings in (raw.paths[:width], raw.labels[:width], names) if wanted else ():
                if found := [n for n, text in enumerate(headings) if spelling(text) == wanted]:
                    return found
        if key.lower() == "none":
            return []
        if "," in key:
            return [index for part in key.split(",") for index in self._find(part, keyword)]
        tails = [_loosely(name.rpartition(":")[2]) for name in names]
        if key and tails.count(_loosely(key)) == 1:
            return [tails.index(_loosely(key))]
        cause = f"there is no column {key!r}"
        raise JboostError(f"{cause}: choose ", Option(keyword), f" among {self.listing()}")

    def listing(self, indices: Sequence[int] = ()) -> str:
        """Columns by number and heading, with each matrix as one."""
        raw = self._raw
        if not any(raw.labels[: self._width]):
            return f"columns 1 to {self._width}"
        spans = list(dict.fromkeys(map(raw.array_of, indices or range(self._width))))
        titles = [
            f"{span.start + 1}-{span.stop} {raw.paths[span.start]!r}"
            if len(span) > 1
            else raw.title(span.start).partition(" ")[2]
            for span in spans[:13]
        ]
        return listing(titles, 12)


def _narrowed(columns: list[int], keeps: Callable[[int], bool]) -> list[int]:
    return list(filter(keeps, columns)) or columns


def _loosely(name: str) -> str:
    return "".join(name.casefold().split())


def unit_of_column(label: Label, title: str, given: Unit | None, keyword: str) -> Unit:
    """The option's unit if there is one, with a warning if the heading disagrees."""
    stated, written = label.unit, label.written
    if given is not None:
        given = given.logarithmic(label.base)
        if stated and stated.text == given.text:
            if stated.ambiguity and not given.ambiguity:
                warn(f"in {title}, {stated.ambiguity}, but it is read as {given}")
            return stated  # whose heading may say which temperature its kelvins are
        # K_th only says which kelvins they are.
        kind = stated.kind if stated and stated.is_kelvin and "temp" in given.kind else given.kind
        if stated and not stated.ambiguity and not stated.agrees_with(replace(given, kind=kind)):
            warn(f"{title} says {stated}, but it is read as {given}, as asked")
        elif not stated and re.match(r"[x×]?\s*(?:10|1e)", written):
            warn(f"{title} has a factor, but it is read as {given}, as asked")
        return given
    if stated is None or stated.is_axis != (keyword == "x"):
        cause = f"{written!r} is no unit for" if written else "nothing gives the unit of"
        one, other = ("z", "MHz") if keyword == "x" else ("mK", "Jy/sr")
        examples = Option(keyword, one), " or ", Option(keyword, other)
        raise JboostError(f"{cause} {title}: say what it holds, as in ", *examples)
    if stated.ambiguity:
        raise JboostError(f"in {title}, {stated.ambiguity}: say which with ", Option(keyword))
    if stated.remark:
        warn(stated.remark)
    return stated
