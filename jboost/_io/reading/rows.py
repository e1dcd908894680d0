"""Which rows of a raw table are used, and in which order."""

from collections.abc import Iterable, Sequence
from enum import Enum
from typing import NamedTuple, NoReturn

import numpy as np

from jboost._io.reading.raw import RawTable
from jboost._support.arrays import Flags, Floats, Integers
from jboost._support.errors import JboostError, Option, Part, warn

_YES = ("true", "t", "yes", "y")
_NO = ("false", "f", "no", "n")

# In a column of flags, any other word marks its row.
_UNFLAGGED = (*_NO, "ok", "good", "=", "-", "--")

# In a column of limits, only these words mark a row. Journals also write "~" and ":" there.
_LIMITS = (*_YES, "<", ">", "<=", ">=", "≤", "≥", "ul", "upper", "lower")


class Reason(Enum):
    """Why a row is left out, in the words of the warning."""

    WEIGHT = "weight 0"
    INVERSE_VARIANCE = "an inverse variance of 0"
    FLAG = "a flag"
    LIMIT = "being a limit"
    MISSING = "a missing value"


class Filter(NamedTuple):
    """A column that says which rows to leave out."""

    column: int
    reason: Reason

    @property
    def is_weight(self) -> bool:
        return self.reason in (Reason.WEIGHT, Reason.INVERSE_VARIANCE)


def weights_in(raw: RawTable, column: int) -> Floats:
    """A column's numbers, with 1 and 0 for the words that mean true and false."""
    weights = raw.values[:, column].copy()
    for row, word in raw.words(column).items():
        if word.lower() in (*_YES, *_NO):
            weights[row] = 1 if word.lower() in _YES else 0
    return weights


def flagged_rows(raw: RawTable, column: int) -> Flags:
    """The rows that are not 0.

    An empty cell is not 0, unless no cell is: some tables leave the good rows' flags blank.
    """
    flags = raw.values[:, column].copy()
    for row, word in raw.words(column).items():
        flags[row] = 0 if word.lower() in ("0", *_UNFLAGGED) else 1
    if (flags == 0).any():
        return flags != 0
    return ~np.isnan(flags)


def limit_rows(raw: RawTable, column: int) -> Flags:
    is_limit = np.nan_to_num(raw.values[:, column]) != 0
    for row, word in raw.words(column).items():
        is_limit[row] = word.lower() in ("1", *_LIMITS)
    return is_limit


def rows_left_out(
    raw: RawTable, columns: Sequence[int], filters: Iterable[Filter], missing: float | None
) -> dict[Reason, Flags]:
    """The rows that each reason leaves out. `columns` are those that must hold numbers."""
    left_out = {Reason.MISSING: ~is_present(raw.values[:, columns], missing).all(axis=1)}
    for each in filters:
        if each.is_weight:
            weights = weights_in(raw, each.column)
            rows = weights == 0
            left_out[Reason.MISSING] |= ~is_present(weights, missing)
        elif each.reason is Reason.FLAG:
            rows = flagged_rows(raw, each.column)
        else:
            rows = limit_rows(raw, each.column)
        left_out[each.reason] = left_out.get(each.reason, False) | rows
    return left_out


def is_present(cells: Floats, missing: float | None) -> Flags:
    is_finite = np.isfinite(cells)
    return is_finite if missing is None else is_finite & (cells != missing)


def usable_rows(
    raw: RawTable, columns: Sequence[int], filters: Sequence[Filter], missing: float | None
) -> Integers:
    """The rows that have a number in each of `columns` and pass `filters`. Warns of the rest."""
    used = [*columns, *(each.column for each in filters)]
    for column in used if raw.unread else ():
        if raw.paths[column] in raw.unread:
            raise JboostError(*raw.unread[raw.paths[column]])

    # Each row is counted under its first reason, and a missing value is the last of them.
    left_out = rows_left_out(raw, columns, filters, missing)
    is_kept = np.ones(len(raw.values), bool)
    counted = {}
    for reason in Reason:
        if reason is Reason.MISSING:
            _require_no_words(raw, is_kept, columns, filters)
        if reason in left_out:
            counted[reason] = np.flatnonzero(left_out[reason] & is_kept)
            is_kept &= ~left_out[reason]
    rows = np.flatnonzero(is_kept)
    if not rows.size:
        raise _no_rows(raw, used, counted)

    for each in filters:
        if each.is_weight:
            what = "weights" if each.reason is Reason.WEIGHT else "inverse variances"
            is_positive = weights_in(raw, each.column)[rows] > 0
            require(raw, rows, each.column, is_positive, f"{what} cannot be negative: fix it")
    for reason, dropped in counted.items():
        if dropped.size:
            count = f"{dropped.size} of {len(raw.values)} rows"
            warn(f"left out {count} for {reason.value}, first {raw.place(dropped)}")
    return rows


def _require_no_words(
    raw: RawTable, is_wanted: Flags, columns: Sequence[int], filters: Sequence[Filter]
) -> None:
    """Refuse the first word that stands where a number is needed. It may be a mistyped one."""
    cells = [(row, column) for column in columns for row in raw.words(column)]
    for each in filters:
        if each.is_weight:
            is_no_number = np.isnan(weights_in(raw, each.column))
            cells += [(row, each.column) for row in raw.words(each.column) if is_no_number[row]]
    for row, column in sorted(cells):
        if is_wanted[row]:
            _refuse(raw, row, column, "that is no number, so fix it")


def _no_rows(raw: RawTable, used: list[int], counted: dict[Reason, Integers]) -> JboostError:
    if len(counted.get(Reason.FLAG, ())) == len(raw.values):
        cause = "every row is flagged, since none is 0: if the good rows are marked, use "
        return JboostError(cause, Option("weight_column"), " for ", Option("flag_column"))
    if len(counted.get(Reason.LIMIT, ())) == len(raw.values):
        return JboostError("every row is only a limit: give a table of measurements")
    titles = " and ".join(raw.title(column) for column in used[:3])
    return JboostError(f"no row has usable numbers in {titles}: choose other columns")


def require(raw: RawTable, rows: Integers, column: int, is_good: Flags, *rule: Part) -> None:
    """Refuse the first of `rows` that is not good, and quote its cell in `column`."""
    if not is_good.all():
        _refuse(raw, rows[np.argmin(is_good)], column, *rule)


def _refuse(raw: RawTable, row: int, column: int, *rule: Part) -> NoReturn:
    text = raw.text_cells.get((row, column))
    cell = repr(text[:40]) if text else f"{raw.values[row, column]:.6g}"
    if raw.lines is not None:
        rule += (", or leave it out with ", Option("skip_lines", int(raw.lines[row])))
    raise JboostError(f"{raw.place(row)} has {cell} in {raw.title(column)}: ", *rule)


class Samples(NamedTuple):
    """Spectra at some rows of a raw table. `values` and `sigma` are `(spectra, rows)`."""

    rows: Integers
    nu: Floats
    values: Floats
    sigma: Floats | None = None

    def at(self, index: Integers) -> "Samples":
        sigma = None if self.sigma is None else self.sigma[:, index]
        return Samples(self.rows[index], self.nu[index], self.values[:, index], sigma)


def in_order(
    raw: RawTable, axis: int, samples: Samples, *advice: Part
) -> tuple[Samples, list[str]]:
    """One row for each frequency, and notes on what was done.

    The rows keep the file's order if it has one, and else are sorted by rising `axis`. `advice`
    ends the warning of a frequency that has different values.
    """
    notes = []
    x = raw.values[samples.rows, axis]
    is_monotonic = (x[1:] <= x[:-1]).all() or (x[1:] >= x[:-1]).all()
    if not is_monotonic:
        samples = samples.at(np.argsort(x, kind="stable"))
        notes.append("rows sorted")
    if (samples.nu[1:] != samples.nu[:-1]).all():
        return samples, notes

    distinct = _without_exact_repeats(samples)
    if repeats := len(samples.nu) - len(distinct.nu):
        notes.append(f"{repeats} exact repeat(s) merged")
    return _averaged(raw, distinct, *advice), notes


def _without_exact_repeats(samples: Samples) -> Samples:
    cells = [samples.nu, samples.values]
    if samples.sigma is not None:
        cells.append(samples.sigma)
    # Adding 0.0 turns −0.0 into 0.0, which np.unique would tell apart.
    _, firsts = np.unique(np.vstack(cells) + 0.0, axis=1, return_index=True)
    return samples.at(np.sort(firsts))


def _averaged(raw: RawTable, samples: Samples, *advice: Part) -> Samples:
    """The mean of each run of rows at one frequency, with the error of that mean."""
    is_start = np.append(True, samples.nu[1:] != samples.nu[:-1])
    starts = np.flatnonzero(is_start)
    counts = np.diff(starts, append=len(is_start))
    if not is_start.all():
        first_repeat = samples.rows[np.argmin(is_start)]
        cause = f"averaged conflicting rows at {(counts > 1).sum()} repeated frequencies"
        # Rows that differ only in their errors mark no step.
        differs = (samples.values[:, 1:] != samples.values[:, :-1]).any(axis=0)
        may_be_a_step = (differs & ~is_start[1:]).any()
        warn(f"{cause}, first {raw.place(first_repeat)}", *(advice if may_be_a_step else ()))

    values = np.add.reduceat(samples.values, starts, axis=1) / counts
    sigma = None
    if samples.sigma is not None:
        sigma = np.hypot.reduceat(samples.sigma, starts, axis=1) / counts
    return Samples(samples.rows[starts], samples.nu[starts], values, sigma)
