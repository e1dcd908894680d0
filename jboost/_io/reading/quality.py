"""What a table says of the quality of its rows: errors, weights, flags and limits.

A column whose meaning is certain is used. Any other draws a warning that names the option for it.
"""

import functools
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jboost._io.reading.columns import Column, Columns
from jboost._io.reading.labels import NAMED_AXES, Label, Role
from jboost._io.reading.options import Options
from jboost._io.reading.roles import JOURNAL_FLAG, is_spectrum_name
from jboost._io.reading.rows import Filter, Reason, flagged_rows, is_present, weights_in
from jboost._io.reading.units import Unit
from jboost._support.errors import JboostError, Option, warn

# The errors of one spectrum are one column, or a lower and an upper one.
_Errors = tuple[int, ...]

# Names that suggest errors or weights, after the spectrum's own name if any, but leave it open.
_MAY_BE_ERRORS = re.compile(
    r"(?:^|_)(?:rms|noise|snr|sig(?:ma)?2?|precision|cov(?:ariance)?|weights?|w[gh]?ts?)$"
)

# What may stand as the unit of errors that are in their spectrum's unit.
_NO_UNIT = ("", "dex")


class ErrorColumn(NamedTuple):
    """A column that holds σ to the `power` 1, 2 or −2. `unit` is that of σ itself."""

    at: int
    unit: Unit
    power: int
    is_one_sided: bool  # one of a lower and an upper error, which may carry a sign


class Spectrum(NamedTuple):
    """A spectrum's column and unit, and the columns that go with it."""

    at: int
    unit: Unit
    errors: tuple[ErrorColumn, ...]
    filters: tuple[Filter, ...]

    @property
    def columns(self) -> list[int]:
        """Those that must hold a number in each row."""
        return [self.at, *(error.at for error in self.errors)]


class Quality:
    """Matches columns of errors, weights and flags to the spectra.

    It takes the columns that the options name when it is made, so that none of them is then
    mistaken for the axis or a spectrum.
    """

    def __init__(self, columns: Columns, options: Options) -> None:
        self._columns = columns
        self._raw = columns.raw
        self._labels = columns.labels
        self._options = options
        self._named_errors = columns.take(options.sigma_column, "sigma_column")
        self._named_weights = columns.take(options.weight_column, "weight_column")
        self._named_flags = columns.take(options.flag_column, "flag_column")

    def attach(self, spectra: list[int], kept: list[tuple[int, Column]]) -> list[Spectrum]:
        """Give each kept spectrum its errors and filters, and warn of what is left unused.

        Args:
            spectra: the columns of all the spectra.
            kept: for each that is wanted, its place in `spectra`, and its column with its unit.
        """
        if self._named_errors is None:
            errors = self._find_errors(spectra)
        else:
            errors = self._share_out(self._named_errors, len(spectra))
        found = []
        for place, column in kept:
            own = tuple(self._error_column(n, errors[place], column) for n in errors[place])
            found.append(Spectrum(column.at, column.unit, own, self._filters(column.at, own)))

        if self._named_errors is None:
            self._warn_of_unused_errors(spectra, errors)
        if not self._declines_other_flags():
            self._warn_of_unused_flags(spectra, found)
        if self._named_errors is None and self._named_weights is None and not any(errors):
            self._warn_of_uneven_weights()
        return found

    # Errors

    def _share_out(self, columns: list[int], spectra: int) -> list[_Errors]:
        """The errors that the user named, for each spectrum: none, one for all, or its own."""
        if len(columns) <= 1:
            return [tuple(columns)] * spectra
        if len(columns) == spectra:
            return [(column,) for column in columns]
        pairs = list(zip(columns[::2], columns[1::2], strict=False))
        if len(columns) == 2 * spectra and all(map(self._may_be_a_pair, pairs)):
            return list(pairs)
        cause = f"{len(columns)} columns of errors do not match {spectra} of values"
        remedy = "name one, one for each, or a lower and an upper one for each, with "
        raise JboostError(f"{cause}: {remedy}", Option("sigma_column"))

    def _may_be_a_pair(self, pair: _Errors) -> bool:
        """A statistical and a systematic error are no pair: their mean would mean nothing."""
        labels = [self._labels[column] for column in pair]
        return all(_half_of(label) or label.role is not Role.ERROR for label in labels)

    def _find_errors(self, spectra: list[int]) -> list[_Errors]:
        """Errors that name the spectra, or that name nothing and can belong to no other column."""
        no_errors: list[_Errors] = [()] * len(spectra)
        by_subject = self._errors_by_subject(spectra[0])
        if not by_subject:
            return no_errors
        bare = by_subject.pop("", [])
        named = [self._own(n, by_subject.get(self._labels[n].subject, [])) for n in spectra]
        if all(named):
            return named

        quantities = self._quantities(spectra)
        if len(quantities) == 1:
            # T_err is the error of dTb, unless some other column is called T.
            for subject, errors in by_subject.items():
                if is_spectrum_name(subject) and subject not in self._subjects:
                    bare = bare + errors
            return bare if len(bare) == 1 else no_errors
        # Beside one matrix of spectra, a matrix of the same shape holds their errors.
        if quantities == set(self._raw.array_of(spectra[0])) and len(bare) == len(quantities):
            return [self._own(n, bare) for n in spectra]
        # Otherwise bare errors count only if one follows each quantity.
        following = {min(errors) - 1: errors for errors in bare}
        if quantities <= following.keys():
            return [following[n] for n in spectra]
        return no_errors

    def _errors_by_subject(self, spectrum: int) -> dict[str, list[_Errors]]:
        """The errors that can be a spectrum's, by what they are the errors of."""
        raw = self._raw
        # Another group's errors belong to the spectrum there, if it has one.
        other_groups = {raw.group_of(n) for n in self._columns.with_role(Role.SPECTRUM)}
        other_groups.discard(raw.group_of(spectrum))
        usable = [
            n
            for n in self._columns.with_role(Role.ERROR)
            if self._has_usable_unit(n)
            and self._suits_its_name(n)
            and raw.group_of(n) not in other_groups
        ]
        found: dict[str, list[_Errors]] = defaultdict(list)
        pairs = self._pairs(usable)
        for subject, pair in pairs:
            found[subject].append(pair)
        paired = {column for _, pair in pairs for column in pair}
        for column in usable:
            if column not in paired:
                found[self._labels[column].subject].append((column,))
        return {subject: self._most_direct(errors) for subject, errors in found.items()}

    def _has_usable_unit(self, column: int) -> bool:
        label = self._labels[column]
        return not label.unit.is_axis if label.unit else label.written in _NO_UNIT

    def _suits_its_name(self, column: int) -> bool:
        """A column named as a variance, or its inverse, is none if it holds words or negatives."""
        if self._labels[column].power == 1:
            return True
        values = self._raw.values[:, column]
        numbers = values[is_present(values, self._options.missing)]
        return not (self._raw.words(column) or (numbers < 0).any())

    def _pairs(self, columns: list[int]) -> list[tuple[str, _Errors]]:
        """The lower and upper columns that share the rest of their name, with their subject."""
        sides: dict[tuple[str, str], dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
        for column in columns:
            if half := _half_of(self._labels[column]):
                whole, side = half
                sides[whole.words, whole.subject][side].append(column)
        return [
            (subject, pair)
            for (_, subject), found in sides.items()
            if len(found["lower"]) == len(found["upper"])
            for pair in zip(found["lower"], found["upper"], strict=True)
        ]

    def _most_direct(self, candidates: list[_Errors]) -> list[_Errors]:
        """Of several forms of one error, σ comes first, then a pair, a variance and its inverse."""

        def rank(errors: _Errors) -> tuple[int, int]:
            return (1, 2, -2).index(self._labels[errors[0]].power), len(errors)

        best = min(map(rank, candidates))
        return [errors for errors in candidates if rank(errors) == best]

    def _own(self, spectrum: int, candidates: list[_Errors]) -> _Errors:
        """A spectrum's errors, if there is one candidate, or one for each model of its matrix."""
        models = self._raw.array_of(spectrum)
        if len(candidates) == len(models):
            return candidates[spectrum - models.start]
        return candidates[0] if len(candidates) == 1 else ()

    def _quantities(self, spectra: list[int]) -> set[int]:
        """The columns to which an error that names nothing could belong."""
        roles = self._columns.roles
        with_units = [n for n in self._columns.with_role(Role.OTHER) if self._labels[n].unit]
        named = [n for n, role in enumerate(roles) if role is Role.SPECTRUM]
        return {*spectra, *named, *with_units}

    def _error_column(self, column: int, errors: _Errors, spectrum: Column) -> ErrorColumn:
        power = self._options.error_power or self._labels[column].power
        return ErrorColumn(column, self._error_unit(column, spectrum), power, len(errors) == 2)

    def _error_unit(self, column: int, spectrum: Column) -> Unit:
        label = self._labels[column]
        given = self._options.error_unit
        is_as_the_spectrum = label.unit == self._labels[spectrum.at].unit
        if given is None and (is_as_the_spectrum or label.written in _NO_UNIT):
            return spectrum.unit
        unit = self._columns.with_unit(column, given, "sigma_unit").unit
        if unit.is_kelvin and spectrum.unit.is_temperature:
            unit = replace(unit, kind=spectrum.unit.kind)
        if unit.base and unit != spectrum.unit:
            cause = "errors of logarithms must be in the values' own unit"
            raise JboostError(f"{cause}: convert them, or name another with ", Option("sigma_unit"))
        return unit

    # Weights, flags and limits

    def _filters(self, spectrum: int, errors: Sequence[ErrorColumn]) -> tuple[Filter, ...]:
        """The columns that leave out rows of one spectrum."""
        if not (errors or self._has_filters):  # which spares a training set the search
            return ()
        subjects = ("", self._labels[spectrum].subject)
        filters = [Filter(n, Reason.WEIGHT) for n in self._for(spectrum, self._weights)[:1]]
        filters += [Filter(n, Reason.FLAG) for n in self._for(spectrum, self._named_flags or [])]

        # An inverse variance of 0 marks a missing row even if σ comes from another column.
        inverses = [error.at for error in errors if error.power == -2]
        if not inverses and self._named_weights is None:
            for subject in subjects:
                inverses += self._for(spectrum, self._inverse_variances.get(subject, []))
        filters += [Filter(n, Reason.INVERSE_VARIANCE) for n in inverses]

        if not self._labels[spectrum].names_a_limit:  # or else the limits are what is wanted
            for subject in (*subjects, *self._axis_subjects):
                limits = self._for(spectrum, self._limits.get(subject, []))
                filters += [Filter(n, Reason.LIMIT) for n in limits]
        return tuple(dict.fromkeys(filters))

    def _for(self, spectrum: int, columns: list[int]) -> list[int]:
        """A model's own column, if there is one for each model of its matrix, or else all."""
        models = self._raw.array_of(spectrum)
        if len(columns) == len(models) > 1:
            return [columns[spectrum - models.start]]
        return columns

    @functools.cached_property
    def _has_filters(self) -> bool:
        return any((self._weights, self._named_flags, self._inverse_variances, self._limits))

    @functools.cached_property
    def _weights(self) -> list[int]:
        if self._named_weights is None:
            return self._columns.with_role(Role.WEIGHT)
        return self._named_weights

    @functools.cached_property
    def _inverse_variances(self) -> dict[str, list[int]]:
        errors = self._columns.with_role(Role.ERROR)
        return self._by_subject(
            [n for n in errors if self._labels[n].power == -2 and self._suits_its_name(n)]
        )

    @functools.cached_property
    def _limits(self) -> dict[str, list[int]]:
        """The columns that say yes or no to each row being a limit, by their subject."""
        found = []
        for column in self._columns.with_role(Role.FLAG):
            label = self._labels[column]
            values = self._raw.values[:, column]
            says_yes_or_no = np.isin(values[~np.isnan(values)], (0, 1)).all() and not label.unit
            if says_yes_or_no and (label.names_a_limit or label.name.startswith("l_")):
                found.append(column)
        return self._by_subject(found)

    # Which column another one is about

    def _subject(self, column: int) -> str:
        label = self._labels[column]
        if self._columns.roles[column] is Role.FLAG and JOURNAL_FLAG.fullmatch(label.name):
            return label.subject[1:]
        return label.subject

    def _by_subject(self, columns: list[int]) -> dict[str, list[int]]:
        found = defaultdict(list)
        for column in columns:
            found[self._subject(column)].append(column)
        return found

    @functools.cached_property
    def _subjects(self) -> set[str]:
        """The subjects of the columns that hold a quantity."""
        return {
            label.subject
            for label, role in zip(self._labels, self._columns.roles, strict=True)
            if role not in (Role.ERROR, Role.FLAG)
        } - {""}

    @functools.cached_property
    def _axis_subjects(self) -> list[str]:
        axes = [n for n, role in enumerate(self._columns.roles) if role is Role.AXIS]
        return [self._labels[n].subject for n in axes if n not in self._columns.free]

    def _about_the_spectra(self, columns: list[int], spectra: list[int]) -> list[int]:
        """Those of `columns` that are not evidently about some other quantity."""
        raw = self._raw
        own_subjects = {self._labels[n].subject for n in spectra}
        others = self._quantities(spectra) - set(spectra)
        other_groups = {raw.group_of(n) for n in others} - {raw.group_of(spectra[0])}

        @functools.cache
        def is_of_another(subject: str) -> bool:
            # x_HI_err_sys is about x_HI, and sigma_8 is a parameter.
            owners = [each for each in self._subjects if subject.startswith(each)]
            owner = max(owners, key=len, default=None)
            if owner is None:
                return subject.isdigit() or Label(subject).role in NAMED_AXES
            return owner not in own_subjects

        found = []
        for column in columns:
            subject = self._subject(column)
            is_error = self._columns.roles[column] is Role.ERROR
            follows_another = is_error and not subject and raw.ordered and column - 1 in others
            is_elsewhere = raw.group_of(column) in other_groups
            if not (is_of_another(subject) or follows_another or is_elsewhere):
                found.append(column)
        return found

    # Warnings

    def _warn_of_unused_errors(self, spectra: list[int], errors: list[_Errors]) -> None:
        used = {column for each in errors for column in each}
        unused = [n for n in self._columns.with_role(Role.ERROR) if n not in used]
        unused = [n for n in unused if not ((unit := self._labels[n].unit) and unit.is_axis)]
        if used:  # another form of the errors that are read adds nothing
            forms = {self._whole_subject(n) for n in used}
            unused = [n for n in unused if self._whole_subject(n) not in forms]
        unused = self._about_the_spectra(unused, spectra)
        if not used:
            unused += self._possible_errors(spectra)
        if unused:
            warn(
                f"no errors are read from column {self._raw.listing(unused)}: name a column of the "
                "spectrum's own 1σ errors, not of bounds or of fractions, with ",
                Option("sigma_column"),
                ", or give ",
                Option("sigma_column", "none"),
            )

    def _whole_subject(self, column: int) -> str:
        label = self._labels[column]
        half = _half_of(label)
        return half[0].subject if half else label.subject

    def _possible_errors(self, spectra: list[int]) -> list[int]:
        """Columns such as `rms`, or the bounds `T_low` and `T_high`, that are no certain errors."""
        subjects = {"", *(self._labels[n].subject for n in spectra)}
        subjects |= {f"d{subject}" for subject in subjects}  # as in dT_low
        quantities = (Role.SPECTRUM, Role.LIKELY_SPECTRUM, Role.UNKNOWN, Role.OTHER)
        free = [n for n in self._columns.free if self._columns.roles[n] in quantities]
        found = [n for subject, pair in self._pairs(free) if subject in subjects for n in pair]
        for column in free:
            rest, count = _MAY_BE_ERRORS.subn("", self._labels[column].words)
            if count and rest.replace("_", "") in subjects:
                found.append(column)
        return found

    def _declines_other_flags(self) -> bool:
        """Whether `flag_column` is "none" or empty, or is a list that holds "none"."""
        if self._named_flags is None:
            return False
        keys = re.split(r"\W+", str(self._options.flag_column).lower())
        return "none" in keys or not self._named_flags

    def _warn_of_unused_flags(self, spectra: list[int], kept: list[Spectrum]) -> None:
        filters = {each for spectrum in kept for each in spectrum.filters}
        has_limits = any(each.reason is Reason.LIMIT for each in filters)
        certain = {column for columns in self._limits.values() for column in columns}
        subjects = {"", *(self._labels[n].subject for n in spectra)}
        unused = []
        for column in self._columns.with_role(Role.FLAG):
            if column in certain and self._subject(column) in (*subjects, *self._axis_subjects):
                continue
            # The limits themselves, as in flux_ul, add nothing to a column that marks their rows.
            if not (has_limits and self._labels[column].names_a_limit):
                unused.append(column)
        unused = self._about_the_spectra(unused, spectra)
        if unused := [n for n in unused if self._marks_a_row(n, spectra[0])]:
            warn(
                f"column {self._raw.listing(unused)} may mark bad rows, but is not used: to leave "
                "out the rows that are not 0 there, name it with ",
                Option("flag_column"),
                "; for those that are 0, with ",
                Option("weight_column"),
                '; to ignore it, give or add "none" to ',
                Option("flag_column"),
            )

    def _marks_a_row(self, column: int, spectrum: int) -> bool:
        """Whether a flag is against any row that has a value."""
        has_value = np.isfinite(self._raw.values[:, spectrum])
        label = self._labels[column]
        if label.names_good_rows:
            is_marked = ~(weights_in(self._raw, column) > 0)
        elif label.names_a_limit:  # whose empty cells are the measurements
            is_marked = flagged_rows(self._raw, column) & ~np.isnan(self._raw.values[:, column])
        else:
            is_marked = flagged_rows(self._raw, column)
        return bool((is_marked & has_value).any())

    def _warn_of_uneven_weights(self) -> None:
        for column in self._weights[:1]:
            weights = self._raw.values[:, column]
            if len(np.unique(weights[weights > 0])) > 1:
                warn(
                    f"the weights in {self._raw.title(column)} differ, but only 0 counts: confirm "
                    "that with ",
                    Option("weight_column"),
                    ", or if they are inverse variances give ",
                    Option("sigma_column"),
                    " and their unit, as in ",
                    Option("sigma_unit", "1/K2"),
                )


def _half_of(label: Label) -> tuple[Label, str] | None:
    """As `Label.half_of`, with journals' e_T and E_T for the lower and the upper error."""
    if label.half_of is None and label.name.startswith(("e_", "E_")):
        side = "lower" if label.name.startswith("e") else "upper"
        return Label(f"e_{label.name[2:]}"), side
    return label.half_of
