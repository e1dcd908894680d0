"""Choosing the axis, the spectra and their units, from the options first and then the header."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jboost._io.reading.labels import POSSIBLE_AXES, Label, Role
from jboost._io.reading.layout import is_grid
from jboost._io.reading.options import ColumnKeys, Options
from jboost._io.reading.raw import NO_AXIS, RawTable, is_index
from jboost._io.reading.roles import labels_and_roles, looks_like_bins, may_be_widths
from jboost._io.reading.units import Unit
from jboost._support.errors import JboostError, Option, Part, warn
from jboost._support.ranges import parse_ranges

_Y_COLUMN = Option("y_column")

# These columns go with a spectrum, and so are never one themselves.
_COMPANIONS = (Role.AXIS, Role.ERROR, Role.WEIGHT, Role.FLAG, Role.BIN)

# What a name such as `var`, `dz` or `limit` suggests that a column is.
_SUGGESTED = {Role.ERROR: "an error", Role.BIN: "a bin's width", Role.FLAG: "a flag"}

# What pandas, R and people call a column that numbers the rows.
_INDEX_NAMES = ("", "index", "unnamed: 0", "row", "id", "n", "no", "i", "#")


class Column(NamedTuple):
    at: int
    unit: Unit


class Columns:
    """A raw table's columns, handed out for one use after another.

    Attributes:
        labels: each column's heading, taken apart.
        roles: each column's role.
        free: the columns that hold numbers and have not been handed out.
    """

    def __init__(self, raw: RawTable) -> None:
        self.raw = raw
        self.labels, self.roles = labels_and_roles(raw)
        # Words above a text table that name no axis may be a title, and then mean nothing.
        names_an_axis = raw.axis_apart or any(role in POSSIBLE_AXES for role in self.roles)
        self._may_be_title = raw.is_text and not names_an_axis

        has_numbers = np.ravel(np.isfinite(raw.values).any(axis=0))
        self.free = [n for n in range(raw.width) if has_numbers[n] or self._counts_if_empty(n)]
        if 0 in self.free and self._first_numbers_the_rows():
            self.free.remove(0)
        self._first = min(self.free, default=0)  # before any column is handed out
        self._units: dict[tuple[Label, str], Unit] = {}

    def with_role(self, role: Role) -> list[int]:
        return [n for n in self.free if self.roles[n] is role]

    def _hand_out(self, columns: list[int]) -> list[int]:
        self.free = sorted(set(self.free) - set(columns))
        return columns

    def _counts_if_empty(self, column: int) -> bool:
        """An empty column is passed over, unless it is headed as one to read, or is a model.

        To leave out a model would shift the numbers of those after it.
        """
        raw = self.raw
        if self.roles[column] in (Role.AXIS, Role.SPECTRUM, Role.FLAG):
            return True
        if not raw.axis_apart:
            return False
        if raw.labels[column]:
            return len(raw.array_of(column)) > 1
        is_before_a_leading_separator = raw.is_text and column == 0
        return not is_before_a_leading_separator

    def _first_numbers_the_rows(self) -> bool:
        """An index as pandas or R writes it, which only a header can tell from an axis."""
        raw = self.raw
        label = self.labels[0]
        is_unnamed = label.name.lower() in _INDEX_NAMES and not (label.written or label.unit)
        # A FITS image has no name, and is the spectrum even if its neighbours have names.
        is_image = raw.axis_apart and bool(raw.paths) and not raw.paths[0]
        has_header = any(raw.labels[: raw.width]) and not is_image
        return is_unnamed and has_header and is_index(raw.values[:, 0])

    # The columns that the user names

    def take(self, key: ColumnKeys | None, keyword: str) -> list[int] | None:
        """The columns that the option `keyword` names, or None if it leaves them to the header."""
        if key is None or (keyword == "y_column" and isinstance(key, str) and key == "all"):
            return None
        keys = [key] if np.ndim(key) == 0 else list(key)  # type: ignore[arg-type]
        found = [column for each in keys for column in self._find(str(each), keyword)]
        if keyword in ("x_column", "y_column") and not found:
            raise JboostError("no column is chosen: name one with ", Option(keyword))
        if keyword in ("x_column", "weight_column") and len(found) > 1:
            raise JboostError(f"{key!r} is {len(found)} columns: name one with ", Option(keyword))
        return self._hand_out(found)

    def _find(self, key: str, keyword: str) -> list[int]:
        """The columns that one key names: by number, by name, or as a list with commas."""
        if ranges := parse_ranges(key, highest=self.raw.width):
            return [number - 1 for numbers in ranges for number in numbers]
        if found := self._with_name(key):
            return found
        if key.lower() == "none":
            return []
        if "," in key:
            return [column for part in key.split(",") for column in self._find(part, keyword)]
        if len(found := self._with_part_of_name(key)) == 1:
            return found
        cause = f"there is no column {key!r}"
        raise JboostError(f"{cause}: choose ", Option(keyword), f" among {self.raw.listing()}")

    def _with_name(self, key: str) -> list[int]:
        """Try paths, headings and names as they are, and then whatever their case and spaces."""
        raw = self.raw
        names = [label.name for label in self.labels]
        for spelling in (str.strip, _loosely):
            wanted = spelling(key).lstrip("/")
            for headings in (raw.paths, raw.labels, names):
                found = [
                    n for n, text in enumerate(headings[: raw.width]) if spelling(text) == wanted
                ]
                if wanted and found:
                    return found
        return []

    def _with_part_of_name(self, key: str) -> list[int]:
        """Find "d: Tmodel" by "Tmodel", and "0.50" or "z=0.50" by "z = 0.5"."""
        names = [label.name for label in self.labels[: self.raw.width]]
        if "=" in key and (redshift := _redshift_in(key)) is not None:
            return [n for n, name in enumerate(names) if _redshift_in(name) == redshift]
        tails = [_loosely(name.rpartition(":")[2]) for name in names]
        return [n for n, tail in enumerate(tails) if key and tail == _loosely(key)]

    # The axis, if the user names none

    def default_axis(self, unit: Unit | None) -> int:
        """The column of the axis. `unit` is the one that the user gave for it, if any."""
        axes = self._with_first_column(self._named_axes(unit)) if self.free else []
        if not axes and unit and (axes := self._misnamed_axis(unit)):
            cause = f"no column is named as an axis, so {self.raw.title(axes[0])} is read as one"
            warn(f"{cause}: confirm it, or choose another, with ", Option("x_column"))
        if not axes:
            cause = f"no column is named as an axis, among {self.raw.listing()}"
            raise JboostError(f"{cause}: choose with ", Option("x_column"), ", or ", *NO_AXIS)
        axis = self._one_of(axes, "axis", "x_column", usual=self.free[0])
        self._hand_out([axis])
        return axis

    def _named_axes(self, unit: Unit | None) -> list[int]:
        """The columns whose headings have the best claim to be the axis."""
        labels = self.labels
        vectors = [n for n in self.free if len(self.raw.array_of(n)) == 1]
        axes = self.with_role(Role.AXIS)
        axes += [n for n in vectors if self.roles[n] is Role.LIKELY_AXIS]
        if not axes:
            return [n for n in vectors if self.roles[n] is Role.COORDINATE]
        if unit:
            axes = _preferring(axes, lambda n: labels[n].is_redshift == unit.is_redshift)
            axes = _preferring(axes, lambda n: getattr(labels[n].unit, "kind", "") == unit.kind)
            axes = _preferring(axes, lambda n: self._is_in(n, unit))
        axes = _preferring(axes, lambda n: labels[n].names_an_axis)
        axes = _preferring(axes, lambda n: self.roles[n] is Role.AXIS)
        axes = _preferring(axes, lambda n: n in vectors)
        # A redshift and a frequency, or MHz and GHz, are one axis said twice, and are no rivals.
        return [n for n in axes if labels[n].unit == labels[axes[0]].unit]

    def _with_first_column(self, axes: list[int]) -> list[int]:
        """Weigh the claim of the first column, the usual place of an axis, against `axes`."""
        raw = self.raw
        first = self.free[0]
        role = self.roles[first]
        is_in_order = is_grid(raw.values[:, first])

        if role not in (Role.BLANK, Role.UNKNOWN, Role.COORDINATE):
            # It is named as something, which counts unless that is only a word of a title.
            is_a_word = (
                self._may_be_title and role is not Role.OTHER and not self.labels[first].unit
            )
            return [first] if is_a_word and is_in_order else axes
        if not axes:
            return [first] if self._order_was_chosen() or Role.OTHER not in self.roles else []
        if self.roles[axes[0]] is not Role.COORDINATE:
            return axes

        # Only a weak name stands against the first column.
        is_weakly_named = role is Role.COORDINATE
        if not is_weakly_named and not (raw.ordered and is_in_order):
            return axes
        rival_is_a_letter = len(self.labels[axes[0]].name) == 1  # f may be a flux
        if raw.ordered and (is_weakly_named or rival_is_a_letter):
            return [first]
        return [first, *axes]

    def _misnamed_axis(self, unit: Unit) -> list[int]:
        """A column such as "time", if it comes first, or in no order is the only candidate."""
        raw = self.raw
        if raw.width < 2 or any(len(raw.array_of(n)) > 1 for n in self.free):
            return []
        candidates = [
            n
            for n in self.free
            if self.roles[n] in (Role.BLANK, Role.UNKNOWN, Role.OTHER) or self.labels[n].name == "t"
        ]
        if not candidates:
            return []
        axis = candidates[0]
        is_settled = axis == self._first if self._order_was_chosen() else len(candidates) == 1
        # A 21-cm code's x_HI or time is in order too, and is easily mistaken for its redshift.
        is_ruled_out = self.labels[axis].unit or (
            unit.is_redshift and self.roles[axis] is Role.OTHER
        )
        return [axis] if is_settled and not is_ruled_out and is_grid(raw.values[:, axis]) else []

    def _order_was_chosen(self) -> bool:
        """Arrays in alphabetical order are in nobody's order, and the first may be anything."""
        return self.raw.ordered or self.raw.paths != sorted(self.raw.paths)

    # The spectra, if the user names none

    def default_spectra(self, axis: int, options: Options) -> list[int]:
        """The column of the spectrum, or of every one if the options ask for a batch.

        Unless the user asked for all, several spectra must come from one matrix, or from none.
        """
        raw = self.raw
        unit = options.value_unit
        asked_for_all = options.y_column is not None
        every = asked_for_all or raw.axis_apart or options.models is not None

        # Beside the axis, a lone column is the spectrum whatever its name, as "energy density".
        is_lone = raw.values.shape[1] <= 2
        if Role.SPECTRUM not in {self.roles[n] for n in self.free}:
            self._reconsider_first_column(axis)
        remaining = [n for n in self.free if is_lone or self.roles[n] not in _COMPANIONS]
        possible = [n for n in remaining if self.roles[n] not in (Role.OTHER, Role.FLAG)]
        if not possible and (misnamed := self._misnamed_spectrum(remaining, axis, options)):
            cause = f"{raw.title(misnamed[0])} is named as another quantity"
            warn(f"{cause}, but is read for want of a better: confirm that with ", _Y_COLUMN)
            return self._hand_out(misnamed)
        if not possible:
            cause = f"no column of numbers is named as a spectrum, among {raw.listing()}: "
            remedy = () if raw.axis_apart else (", or ", *NO_AXIS)
            raise JboostError(cause, "check the separators, name one with ", _Y_COLUMN, *remedy)
        if not every:
            return self._hand_out([self._one_spectrum(possible, remaining, unit)])

        spectra = self._every_spectrum(possible, remaining, unit)
        arrays = len({raw.array_of(n) for n in spectra})
        if not asked_for_all and 1 < arrays < len(spectra):
            cause = f"{arrays} arrays could hold the spectra ({raw.listing(spectra)})"
            raise JboostError(f"{cause}: choose with ", _Y_COLUMN)
        return self._hand_out(spectra)

    def _reconsider_first_column(self, axis: int) -> None:
        """With no column plainly the spectrum, `var` or `dz` in its place may be the spectrum.

        Whichever way that is decided, a warning says so.
        """
        raw = self.raw
        rivals = [n for n in self.free if self.roles[n] not in (*_COMPANIONS, Role.OTHER)]
        first = next((n for n in self.free if self._is_set_aside_by_name(n)), None)
        if first is None or (rivals and rivals[0] < first):
            return
        if raw.values.shape[1] <= 2 and self.roles[first] is not Role.FLAG:
            return  # it is read as the lone column
        cause = f"{raw.title(first)} is named like {_SUGGESTED[self.roles[first]]}"
        if rivals and self._is_borne_out(first, axis):
            cause += " and is not read as the spectrum, though no other is plainly that"
            warn(f"{cause}: choose with ", _Y_COLUMN)
            return
        for column in raw.array_of(first):
            self.roles[column] = Role.UNKNOWN
        if not rivals:  # or else the choice among them draws the warning
            warn(f"{cause}, but is read for want of a better: confirm that with ", _Y_COLUMN)

    def _is_set_aside_by_name(self, column: int) -> bool:
        """Whether only a name that a spectrum might have too makes it a companion."""
        label = self.labels[column]
        role = self.roles[column]
        if role is Role.ERROR:
            return label.power != 1 and label.unit_power == 1
        if role is Role.FLAG:
            values = self.raw.values[:, column]
            numbers = np.unique(values[np.isfinite(values)])
            is_yes_or_no = len(numbers) <= 2 and (numbers == np.round(numbers)).all()
            return not is_yes_or_no and label.role is not Role.OTHER
        return role is Role.BIN and not label.unit and label.role not in POSSIBLE_AXES

    def _is_borne_out(self, column: int, axis: int) -> bool:
        """Whether more than its name says that a column is a companion."""
        raw = self.raw
        values = raw.values[:, column]
        if self.roles[column] is Role.BIN and self.labels[column].half_of:
            return True
        if (values < 0).any():
            return False
        if self.with_role(Role.LIKELY_SPECTRUM) or not raw.ordered:
            return True
        return self.roles[column] is Role.BIN and may_be_widths(raw.values[:, axis], values)

    def _misnamed_spectrum(self, remaining: list[int], axis: int, options: Options) -> list[int]:
        """A column such as T_s or "density", if it is the only one that can be the spectrum."""
        if not remaining:
            return []
        first = remaining[0]
        label = self.labels[first]
        x = options.axis_unit or self.labels[axis].unit
        unit = options.value_unit or label.unit
        if x is None or unit is None or self.roles[first] is not Role.OTHER:
            return []
        # In kelvins against redshift, T_k or x_HI is what its name says: 21-cm codes write such
        # tables. But to give the axis apart is to say that the file holds only spectra.
        is_of_a_21_cm_code = x.is_redshift and unit.is_temperature and not label.is_vague
        if is_of_a_21_cm_code and not self.raw.axis_apart:
            return []
        if unit.is_temperature and not is_of_a_21_cm_code:
            remaining = _preferring(remaining, lambda n: self.labels[n].names_a_gas_temperature)
        return [first] if remaining == [first] else []

    def _every_spectrum(
        self, possible: list[int], remaining: list[int], unit: Unit | None
    ) -> list[int]:
        """Those headed as spectra and their namesakes, as T_b and T_2, or all if none is."""
        labels = self.labels
        named = set(self.with_role(Role.SPECTRUM))
        stems = {labels[n].stem for n in named}
        named |= {n for n in possible if labels[n].stem in stems and not labels[n].written}
        chosen = _preferring(possible, lambda n: n in named)
        if any(self._is_in(n, unit) for n in chosen):
            chosen = [n for n in chosen if self._is_in(n, unit) or not labels[n].unit]
        if left_out := sorted(set(remaining) - set(chosen)):
            cause = f"left out {self.raw.listing(left_out)}, for want of a spectrum's name or unit"
            warn(f"{cause}: to read those too, list the columns with ", _Y_COLUMN)
        return chosen

    def _one_spectrum(self, possible: list[int], remaining: list[int], unit: Unit | None) -> int:
        """The one that is headed as a spectrum, or the first if the headings say nothing."""
        labels = self.labels
        roles = {self.roles[n] for n in remaining}
        next_column = remaining[0]
        saying_nothing = {Role.BLANK, Role.UNKNOWN} if self._may_be_title else {Role.BLANK}
        if self.raw.ordered and roles <= saying_nothing:
            return next_column

        named = self.with_role(Role.SPECTRUM)
        named = _preferring(named, lambda n: not labels[n].names_a_background)
        hinted = self.with_role(Role.LIKELY_SPECTRUM)
        if named and not any(labels[n].names_the_signal for n in named):
            named += [n for n in hinted if labels[n].names_the_signal]
        likely = _preferring(named or hinted or possible, lambda n: self._is_in(n, unit))

        # The usual place of a spectrum is the second column. A mere hint does not overrule it.
        is_usual = next_column in possible and (next_column == 1 or Role.AXIS not in self.roles)
        if is_usual and (self._may_be_title or not named):
            likely = [next_column, *likely]
        # Among other quantities, an unknown name may be one more of those.
        if not (named or hinted) and Role.OTHER in roles:
            likely = [*likely, *remaining]
        return self._one_of(likely, "spectrum", "y_column", next_column if is_usual else None)

    def warn_of_bins(self, axis: int, spectrum: int) -> None:
        """Warn if a spectrum that was chosen only by its place looks like the axis's bins."""
        raw = self.raw
        has_rival = any(self.roles[n] not in _COMPANIONS for n in self.free)
        if self.roles[spectrum] is not Role.BLANK or not has_rival:
            return
        if looks_like_bins(raw.values[:, axis], raw.values[:, spectrum]):
            cause = f"{raw.title(spectrum)} is read, but looks like the widths or edges of bins"
            warn(f"{cause}: confirm it, or choose another, with ", _Y_COLUMN)

    def _one_of(self, likely: Iterable[int], what: str, keyword: str, usual: int | None) -> int:
        """The only likely column. Among several, take the `usual` one with a warning, or ask."""
        raw = self.raw
        likely = sorted(set(likely))
        first = likely[0]
        if len(likely) == 1:
            return first
        cause = f"{len(likely)} columns could hold the {what} ({raw.listing(likely)})"
        remedy: list[Part] = ["choose with ", Option(keyword)]
        if keyword == "y_column":
            remedy += [", or take them all with ", Option(keyword, "all")]
        arrays = {raw.array_of(n) for n in likely if self.roles[n] is not Role.OTHER}
        if first != usual or (len(arrays) > 1 and not raw.ordered):
            raise JboostError(f"{cause}: ", *remedy)
        warn(f"{cause}, and column {first + 1} is read: ", *remedy)
        return first

    # Units

    def with_unit(
        self, column: int, given: Unit | None, keyword: str, is_borrowed: bool = False
    ) -> Column:
        """The column with its unit. The other arguments are those of `unit_of_column`."""
        label = self.labels[column]
        unit = self._units.get((label, keyword))
        if unit is None:  # thousands of models share a heading's warnings
            unit = unit_of_column(label, self.raw.title(column), given, keyword, is_borrowed)
            self._units[label, keyword] = unit
        return Column(column, unit)

    def _is_in(self, column: int, unit: Unit | None) -> bool:
        stated = self.labels[column].unit
        return bool(stated and unit and stated.agrees_with(unit.logarithmic(stated.base)))


def _preferring(columns: list[int], is_better: Callable[[int], bool]) -> list[int]:
    """The better columns, or all of them if none is better."""
    return [column for column in columns if is_better(column)] or columns


def _loosely(name: str) -> str:
    return "".join(name.casefold().split())


def _redshift_in(heading: str) -> float | None:
    try:
        return float(_loosely(heading).removeprefix("z="))
    except ValueError:
        return None


def unit_of_column(
    label: Label, title: str, given: Unit | None, keyword: str, is_borrowed: bool = False
) -> Unit:
    """The unit that the user gave, or else the one that the heading states.

    Args:
        label: the column's heading.
        title: what messages call the column.
        given: the value of the option `keyword`, if any.
        keyword: "x", "unit" or "sigma_unit".
        is_borrowed: whether `given` was meant for another file, and so must suit the name.
    """
    if given is None:
        return _stated_unit(label, title, keyword)
    if is_borrowed and not label.allows(given):
        cause = f"{title} has no unit, and by its name it is no {given}"
        raise JboostError(f"{cause}: write its unit in the header, as in '{label.name} [UNIT]'")
    given = given.logarithmic(label.base)
    stated = label.unit
    if stated and stated.text == given.text:
        if stated.ambiguity and not given.ambiguity:
            warn(f"in {title}, {stated.ambiguity}, but it is read as {given}")
        return stated  # whose heading may say which temperature its kelvins are
    if conflict := _conflict(label, given):
        warn(f"{title} {conflict}, but it is read as {given}, as asked")
    return given


def _conflict(label: Label, given: Unit) -> str:
    """How a heading disagrees with the unit that the user gave, or "" if it does not."""
    stated = label.unit
    if stated is None:
        if re.match(r"[x×]?\s*(?:10|1e)", label.written):
            return "has a factor"
        if given.is_redshift and not label.allows(given):
            return "is not named as a redshift"
        return ""
    if stated.is_kelvin and given.is_temperature:  # K_th only says which kelvins they are
        given = replace(given, kind=stated.kind)
    return "" if stated.ambiguity or stated.agrees_with(given) else f"says {stated}"


def _stated_unit(label: Label, title: str, keyword: str) -> Unit:
    stated = label.unit
    is_axis = keyword == "x"
    if stated is None or stated.is_axis != is_axis:
        cause = "nothing gives the unit of"
        if label.written:
            cause = f"{label.written!r} is no unit for"
        one, other = ("z", "MHz") if is_axis else ("mK", "Jy/sr")
        examples = (Option(keyword, one), " or ", Option(keyword, other))
        raise JboostError(f"{cause} {title}: say what it holds, as in ", *examples)
    if stated.ambiguity:
        raise JboostError(f"in {title}, {stated.ambiguity}: say which with ", Option(keyword))
    if stated.remark:
        warn(stated.remark)
    return stated
