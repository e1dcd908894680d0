"""The numbers and labels of a file, before anything is known of what they mean."""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class Axis(NamedTuple):
    """An axis that is no column of the file."""

    values: Floats
    label: str = ""


@dataclass(frozen=True)
class Sheet:
    """Every format is read into one of these.

    Attributes:
        values: `(rows, columns)`, NaN where a cell is empty or holds no number.
        labels: a heading for each column, such as "T [mK]", or none at all.
        lines: each row's line in a text file.
        words: what stands in the cells that are neither numbers nor empty, by row and column.
        notes: what was done to read the file, for the user.
        paths: the array that each column comes from, in a file of named arrays.
        in_rows: those of `paths` that have a spectrum in each row.
        axis_apart: whether the last column is an `Axis`, so that the others count from 1.
    """

    values: Floats
    labels: list[str] = field(default_factory=list)
    lines: NDArray[np.int64] | None = None
    words: dict[tuple[int, int], str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    paths: list[str] = field(default_factory=list)
    in_rows: frozenset[str] = frozenset()
    axis_apart: bool = False

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def title(self, column: int) -> str:
        label = self.labels[column] if self.labels else ""
        if len(label) > 50:
            label = f"{label[:30]}...{label[-16:]}"
        noun = f"{'model' if self.axis_apart else 'column'} {self.number(column)}"
        if self.axis_apart and column == self.values.shape[1] - 1:
            noun = "the axis"
        return noun + (f" {label!r}" if label else "")

    def number(self, column: int) -> int:
        """What people call it by, from 1. The models of a named matrix count from its first."""
        span = self.array_of(column)
        return column + 1 - (span.start if self.axis_apart and len(span) > 1 else 0)

    def array_of(self, column: int) -> range:
        """The columns that came from one array with this one."""
        return self._spans[self.paths[column]] if self.paths else range(column, column + 1)

    @functools.cached_property
    def _spans(self) -> dict[str, range]:
        spans: dict[str, range] = {}
        for column, path in enumerate(self.paths):
            spans[path] = range(spans[path].start if path in spans else column, column + 1)
        return spans


def is_index(column: Floats) -> bool:
    """Whether a column only numbers the rows."""
    return column[0] in (0, 1) and bool((column == column[0] + np.arange(len(column))).all())
