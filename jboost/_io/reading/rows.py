"""The rules for missing values, unsorted rows and repeated frequencies."""

import numpy as np
from numpy.typing import NDArray

from jboost._io.reading.sheet import Floats, Sheet
from jboost._support.errors import JboostError, Option, Part, warn

Rows = NDArray[np.intp]


def require(sheet: Sheet, rows: Rows, column: int, good: NDArray[np.bool_], *rule: Part) -> None:
    if not good.all():
        row = rows[np.argmin(good)]
        raise JboostError(
            f"{sheet.place(row)} has {sheet.values[row, column]:.6g} in {sheet.title(column)}: ",
            *rule,
            *_or_skip(sheet, row),
        )


def present_rows(
    sheet: Sheet, columns: list[int], weight: int | None, missing: float | None
) -> Rows:
    """The rows with a number in each of `columns` and a weight other than 0."""
    used = columns if weight is None else [*columns, weight]
    cells = sheet.values[:, used]
    weighted = np.ones(len(cells), bool) if weight is None else cells[:, -1] != 0
    for row, at in np.argwhere(np.isnan(cells) & weighted[:, None]) if sheet.words else ():
        if word := sheet.words.get((row, used[at])):
            raise JboostError(
                f"{sheet.place(row)} has {word[:40]!r} in {sheet.title(used[at])}, which is no "
                "number: mend it",
                *_or_skip(sheet, row),
            )
    complete = (np.isfinite(cells) & (cells != missing)).all(axis=1)
    rows = np.flatnonzero(complete & weighted)
    if not rows.size:
        titles = " and ".join(map(sheet.title, used[:3]))
        raise JboostError(f"no row has usable numbers in {titles}: choose other columns")
    if weight is not None:
        rule = "weights cannot be negative: mend it"
        require(sheet, rows, weight, sheet.values[rows, weight] > 0, rule)
    for dropped, cause in ((~weighted, "weight 0"), (weighted & ~complete, "a missing value")):
        if dropped.any():
            warn(
                f"left out {dropped.sum()} of {len(cells)} rows for {cause}, "
                f"first {sheet.place(int(dropped.argmax()))}"
            )
    return rows


def in_order(
    sheet: Sheet, rows: Rows, axis: int, nu: Floats, t_ant: Floats, sigma: Floats | None
) -> tuple[Floats, Floats, Floats | None, list[str]]:
    """One row for each frequency, in the file's order if it has one and else by rising axis."""
    x = sheet.values[rows, axis]
    descends = bool((x[1:] <= x[:-1]).all())
    order = np.arange(len(x)) if descends else np.argsort(x, kind="stable")
    notes = ["rows sorted"] * bool((np.diff(order) < 0).any())
    nu, t_ant = nu[order], t_ant[:, order]
    sigma = None if sigma is None else sigma[:, order]
    is_first = np.append(True, nu[1:] != nu[:-1])
    if is_first.all():
        return nu, t_ant, sigma, notes

    group = np.cumsum(is_first) - 1
    cells = np.vstack([group, t_ant] if sigma is None else [group, t_ant, sigma])
    distinct = np.sort(np.unique(cells + 0.0, axis=1, return_index=True)[1])  # + 0.0 ends −0.0
    if len(distinct) < len(nu):
        notes.append(f"{len(nu) - len(distinct)} exact repeat(s) merged")
    starts = np.flatnonzero(is_first[distinct])
    counts = np.diff(starts, append=len(distinct))
    if (counts > 1).any():
        second = distinct[starts[np.argmax(counts > 1)] + 1]
        warn(
            f"averaged conflicting rows at {(counts > 1).sum()} repeated frequencies, "
            f"first {sheet.place(rows[order[second]])}"
        )
    mean = np.add.reduceat(t_ant[:, distinct], starts, axis=1) / counts
    if sigma is not None:
        sigma = np.hypot.reduceat(sigma[:, distinct], starts, axis=1) / counts
    return nu[is_first], mean, sigma, notes


def _or_skip(sheet: Sheet, row: int) -> tuple[Part, ...]:
    if sheet.lines is None:
        return ()
    return ", or leave it out with ", Option("skip_lines", int(sheet.lines[row]))
