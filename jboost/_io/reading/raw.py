"""The numbers and labels of a file, before anything is known of what they mean."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jboost._io.reading.labels import with_unit
from jboost._support.arrays import Floats
from jboost._support.errors import JboostError, Option


class Axis(NamedTuple):
    """An axis that is no column of the file. If it was `converted`, `x` no longer describes it."""

    values: Floats
    label: str = ""
    converted: bool = False


@dataclass(frozen=True)
class RawTable:
    """Every format is read into one of these.

    Attributes:
        values: `(rows, columns)`, NaN where a cell is empty or holds no number.
        labels: a heading for each column, such as "T [mK]", or none at all.
        lines: each row's line in a text file.
        text_cells: what stands in the cells that are neither numbers nor empty, by row and column.
        notes: what was done to read the file, for the user.
        paths: the array that each column comes from, in a file of named arrays.
        in_rows: those of `paths` that have a spectrum in each row.
        axis_apart: whether the last column is an `Axis`, so that the others count from 1.
    """

    values: Floats
    labels: list[str] = field(default_factory=list)
    lines: NDArray[np.int64] | None = None
    text_cells: dict[tuple[int, int], str] = field(default_factory=dict)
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


Hdu = int | str | None


@dataclass(frozen=True)
class Stored:
    """One array. `group` is the HDF5 group, table or MATLAB struct that holds it."""

    name: str
    values: NDArray[Any]
    unit: str = ""
    group: str = ""

    @property
    def label(self) -> str:
        return with_unit(self.name, self.unit)

    @property
    def path(self) -> str:
        return f"{self.group}/{self.name}" if self.group else self.name

    @property
    def is_real(self) -> bool:
        return self.values.dtype.kind in "fiu"

    def floats(self) -> Floats:
        """The values, NaN where they are masked or are no numbers."""
        if self.values.dtype.kind not in "fiub":
            return np.full(self.values.shape, np.nan)
        with np.errstate(all="ignore"):
            values = np.asarray(self.values, np.float64)
        mask = np.ma.getmask(self.values)
        return np.where(mask, np.nan, values) if np.any(mask) else values


@dataclass(frozen=True)
class Contents:
    """`axis` is one that a header states, along the last side of the only array."""

    arrays: list[Stored]
    notes: list[str] = field(default_factory=list)
    axis: Axis | None = None


def columns_of(
    columns: Mapping[str, NDArray[Any]], units: Mapping[str, object], group: str = ""
) -> list[Stored]:
    """A table's columns, with the masks that astropy stores beside them put back on."""
    masks = {
        name: mask
        for name, column in columns.items()
        if (mask := columns.get(f"{name}.mask")) is not None and mask.shape == column.shape
    }
    return [
        Stored(name, np.ma.array(column, mask=masks.get(name, np.ma.nomask)), unit, group)
        for name, column in columns.items()
        if not (name.endswith(".mask") and name[:-5] in masks)
        for unit in [str(units.get(name) or "")]
    ]


def fields_of(array: NDArray[Any]) -> dict[str, NDArray[Any]]:
    return {name: array[name] for name in array.dtype.names or ()}


def pick(names: Mapping[int, str], hdu: Hdu) -> tuple[int, list[str]]:
    """The number of the table that `hdu` names, or of the first, and a note on that choice."""
    if not names:
        raise JboostError("the file holds no table: save the axis and the values as two columns")
    wanted = [
        number
        for number, name in names.items()
        if hdu is None or str(hdu).upper() in (str(number), name.upper())
    ]
    if not wanted:
        listed = listing([f"{number} {name!r}" for number, name in names.items()])
        raise JboostError(
            f"the file has no table {str(hdu)!r}: choose ", Option("hdu"), f" among {listed}"
        )
    return wanted[0], [f"table {wanted[0]}, the first of {len(wanted)}"] * (len(wanted) > 1)


def listing(items: Sequence[str], most: int = 12) -> str:
    return ", ".join(items[:most]) + ", ..." * (len(items) > most)
