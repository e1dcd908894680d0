"""The numbers and labels of a file, before anything is known of what they mean."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from jboost._support.errors import JboostError

Floats = NDArray[np.float64]

# No table this short can be boosted, so a side this short is a list of columns.
_FEW = 8


@dataclass(frozen=True)
class Sheet:
    """Every format is read into one of these.

    Attributes:
        values: `(rows, columns)`, NaN where a cell is empty or holds no number.
        labels: a heading for each column, such as "T [mK]", or none at all.
        lines: each row's line in a text file.
        words: what stands in the cells that are neither numbers nor empty, by row and column.
        notes: what was done to read the file, for the user.
    """

    values: Floats
    labels: list[str] = field(default_factory=list)
    lines: NDArray[np.int64] | None = None
    words: dict[tuple[int, int], str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def title(self, column: int) -> str:
        label = self.labels[column] if self.labels else ""
        if len(label) > 50:
            label = f"{label[:30]}...{label[-16:]}"
        return f"column {column + 1}" + (f" {label!r}" if label else "")


def in_columns(sheet: Sheet, layout: str | None) -> Sheet:
    """The sheet with one frequency to a row, transposed if the file has one to a column."""
    if (layout or _layout(sheet)) == "columns":
        return sheet
    rows = len(sheet.values)
    labels = (
        [sheet.words.get((row, 0), "") for row in range(rows)] if _has_row_labels(sheet) else []
    )
    first = 1 if labels else 0
    words = {(column - first, row): word for (row, column), word in sheet.words.items()}
    return Sheet(
        sheet.values[:, first:].T,
        labels,
        words={cell: word for cell, word in words.items() if cell[0] >= 0},
        notes=[*sheet.notes, "the data lie in rows"],
    )


def _has_row_labels(sheet: Sheet) -> bool:
    return (0, 0) in sheet.words and bool(np.isnan(sheet.values[:, 0]).all())


def _layout(sheet: Sheet) -> str:
    rows, columns = sheet.values.shape
    if sheet.labels or (columns < _FEW and columns <= rows):
        return "columns"
    down, across = _ordered(sheet.values[:, 0]), _ordered(sheet.values[0])
    # A long, narrow table with its rows shuffled may well have one row in order.
    tall = rows > _FEW * columns and columns < 4 * _FEW
    if down != across and not (across and tall):
        return "columns" if down else "rows"
    if rows < _FEW:
        return "columns" if columns < _FEW else "rows"
    if tall and (down or not across):
        return "columns"
    raise JboostError(
        f"in {rows} × {columns} numbers with no header, the axis could be a column or a row: "
        'say which with layout="columns" or layout="rows"'
    )


def _ordered(numbers: Floats) -> bool:
    """Whether nearly every step goes the same way, as along an axis."""
    numbers = numbers[np.isfinite(numbers)]
    rising, falling = numbers[1:] > numbers[:-1], numbers[1:] < numbers[:-1]
    return numbers.size > 4 and max(rising.mean(), falling.mean()) >= 0.9


def is_index(column: Floats) -> bool:
    """Whether a column only numbers the rows."""
    return column[0] in (0, 1) and bool((column == column[0] + np.arange(len(column))).all())
