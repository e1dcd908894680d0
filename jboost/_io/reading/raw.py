"""The numbers and labels of a file, before anything is known of what they mean."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jboost._io.reading.labels import parse_label, with_unit
from jboost._support.arrays import Floats
from jboost._support.errors import JboostError, Option, Part, warn

HEADER_AXIS = "(header)"  # the group of an axis that a header states, along the last side


@dataclass(frozen=True)
class RawTable:
    """Every format is read into one of these."""

    values: Floats  # (rows, columns), NaN where a cell is empty or holds no number
    labels: list[str] = field(default_factory=list)  # one for each column, as "T [mK]", or none
    lines: NDArray[np.int64] | None = None  # each row's line in a text file
    text_cells: dict[tuple[int, int], str] = field(default_factory=dict)  # by row and column
    notes: list[str] = field(default_factory=list)  # what was done to read it, for the user
    paths: list[str] = field(default_factory=list)  # the named array that each column comes from
    in_rows: frozenset[str] = frozenset()  # the paths that have a spectrum in each row
    axis_apart: bool = False  # the last column is an outside axis, and the others count from 1
    ordered: bool = True  # the order is the author's, as that of separate arrays is not
    # Why some paths could not be read. Each stands as one column of zeros.
    unread: dict[str, tuple[Part, ...]] = field(default_factory=dict)

    def place(self, row: int | NDArray[np.intp]) -> str:
        return f"row {spans(row + 1)}" if self.lines is None else f"line {spans(self.lines[row])}"

    def title(self, column: int) -> str:
        label = self.labels[column] if self.labels else ""
        if self.paths and not self.ordered:  # two groups may use one name
            label = "".join(self.paths[column].lstrip("/").rpartition("/")[:2]) + label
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
        found: dict[str, range] = {}
        for column, path in enumerate(self.paths):
            found[path] = range(found[path].start if path in found else column, column + 1)
        return found


def is_index(column: Floats) -> bool:
    """Whether a column only numbers the rows."""
    return column[0] in (0, 1) and bool((column == column[0] + np.arange(len(column))).all())


@dataclass(frozen=True, eq=False)
class Stored:
    """One array. `group` is the HDF5 group, table or MATLAB struct that holds it.

    If it has `read`, then `values` gives only its shape and type until the numbers are needed.
    """

    name: str
    values: NDArray[Any]
    unit: str = ""
    group: str = ""
    is_column: bool = False
    read: Callable[[], NDArray[Any]] | None = None

    @property
    def label(self) -> str:
        return with_unit(self.name, self.unit)

    @property
    def path(self) -> str:
        return f"{self.group}/{self.name}" if self.group else self.name

    @property
    def role(self) -> str:
        return parse_label(self.label).role

    @property
    def is_real(self) -> bool:
        return self.values.dtype.kind in "fiu"

    def floats(self) -> Floats:
        """The values, NaN where they are masked or are no numbers."""
        if self.values.dtype.kind not in "fiub":
            return np.full(self.values.shape, np.nan)
        stored = self.read().reshape(self.values.shape) if self.read else self.values
        with np.errstate(all="ignore"):
            values = np.asarray(stored, np.float64)
        mask = np.ma.getmask(stored)
        return np.where(mask, np.nan, values) if np.any(mask) else values


def columns_of(
    columns: Mapping[str, Any], units: Mapping[str, Any], group: str = ""
) -> list[Stored]:
    """A table's columns, with the masks that astropy stores beside them put back on."""
    masks = {name: columns.get(f"{name}.mask", np.ma.nomask) for name in columns}
    return [
        Stored(name, np.ma.array(column, mask=masks[name]), str(units.get(name) or ""), group, True)
        for name, column in columns.items()
        if not (name.endswith(".mask") and name[:-5] in columns)
    ]


def pick(names: Mapping[int, str], hdu: object, rivals: int) -> int:
    """The number of the table that `hdu` names, or of the first, which has `rivals` as likely."""
    if not names:
        raise JboostError("the file holds no table: save the axis and the values as two columns")
    listed = listing([f"{number} {name!r}" for number, name in names.items()])
    remedy = "choose ", Option("hdu"), f" among {listed}"
    for number, name in names.items():
        if hdu is None and rivals:
            warn(f"table {number} is read, though {rivals} more could be the spectrum: ", *remedy)
        if hdu is None or str(hdu).upper() in (str(number), name.upper()):
            return number
    raise JboostError(f"the file has no table {str(hdu)!r}: ", *remedy)


def listing(items: Sequence[str], most: int = 12) -> str:
    return ", ".join(items[:most]) + ", ..." * (len(items) > most)


def spans(numbers: ArrayLike) -> str:
    """Rising numbers, as "2" or "2, then 4-6, 9"."""
    first, rest = np.split(np.ravel(numbers), [1])
    runs = np.split(rest, np.flatnonzero(np.diff(rest) != 1)[:21] + 1)
    later = listing([f"{run[0]}" + f"-{run[-1]}" * (len(run) > 1) for run in runs if len(run)], 20)
    return f"{first[0]}" + f", then {later}" * bool(later)
