"""A file's numbers and headings, before any column has been given a meaning."""

import functools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jboost._io.reading.labels import Role, parse_label, with_unit
from jboost._support.arrays import Floats, Integers
from jboost._support.errors import JboostError, Option, Part, warn

# The group of an axis that a FITS header states. It runs along the last side of the image.
HEADER_AXIS = "(header)"

# The remedy for a file in which no axis is found.
NO_AXIS = ("give the axis with ", Option("axis"), " if the file holds only spectra")

# A longer heading is shortened in messages.
_LONGEST_TITLE = 50

# A message lists at most this number of runs of rows.
_MOST_RUNS = 20


@dataclass(frozen=True)
class RawTable:
    """Every format is read into one of these.

    Attributes:
        values: `(rows, columns)`, with NaN where a cell is empty or holds no number.
        labels: a heading for each column, such as "T [mK]", or none at all.
        lines: each row's line, if the file is text.
        text_cells: the cells that hold words, by row and column.
        notes: what was done to read the file, for the user.
        paths: the name of the array that each column comes from, if the file holds arrays.
        in_rows: the paths of the matrices that have a spectrum in each row.
        booleans: the paths of the arrays of true and false.
        axis_apart: whether the last column is an axis that was given apart from the spectra.
        ordered: whether the author chose the columns' order. That of named arrays means nothing.
        unread: why some paths could not be read. Each stands as one column of zeros.
    """

    values: Floats
    labels: list[str] = field(default_factory=list)
    lines: Integers | None = None
    text_cells: dict[tuple[int, int], str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    paths: list[str] = field(default_factory=list)
    in_rows: frozenset[str] = frozenset()
    booleans: frozenset[str] = frozenset()
    axis_apart: bool = False
    ordered: bool = True
    unread: dict[str, tuple[Part, ...]] = field(default_factory=dict)

    @property
    def width(self) -> int:
        """The number of the file's own columns, which leaves out an axis that was given apart."""
        return self.values.shape[1] - 1 if self.axis_apart else self.values.shape[1]

    @property
    def is_text(self) -> bool:
        return self.lines is not None

    def place(self, row: int | Integers) -> str:
        """Where one or more rows are, in words: "row 3", or "line 5, then 8-9"."""
        if self.lines is None:
            return f"row {spans(row + 1)}"
        return f"line {spans(self.lines[row])}"

    def title(self, column: int) -> str:
        """A column in words, such as "column 2 'T [mK]'"."""
        if not self.axis_apart:
            noun = f"column {self.number(column)}"
        elif column < self.width:
            noun = f"model {self.number(column)}"
        else:
            noun = "the axis"
        label = self.labels[column] if self.labels else ""
        group = self.group_of(column)
        if group and not self.ordered:  # two groups may use one name
            label = f"{group}/{label}"
        if len(label) > _LONGEST_TITLE:
            label = f"{label[:30]}...{label[-16:]}"
        return f"{noun} {label!r}" if label else noun

    def listing(self, columns: Sequence[int] = ()) -> str:
        """Some columns, or else all, by number and heading. A matrix is listed once."""
        if not any(self.labels[: self.width]):
            return f"columns 1 to {self.width}"
        titles = []
        for array in dict.fromkeys(map(self.array_of, columns or range(self.width))):
            if len(array) > 1:
                titles.append(f"{array.start + 1}-{array.stop} {self.paths[array.start]!r}")
            else:
                titles.append(self.title(array.start).partition(" ")[2])
        return listing(titles)

    def number(self, column: int) -> int:
        """What people call a column by, from 1. The models of a matrix count from its first."""
        array = self.array_of(column)
        if self.axis_apart and len(array) > 1:
            return column - array.start + 1
        return column + 1

    def array_of(self, column: int) -> range:
        """The columns that came from one array with this one."""
        if not self.paths:
            return range(column, column + 1)
        return self._columns_by_path[self.paths[column]]

    def arrays(self) -> list[range]:
        """The file's own columns, array by array."""
        found = []
        column = 0
        while column < self.width:
            found.append(range(column, self.array_of(column).stop))
            column = found[-1].stop
        return found

    def group_of(self, column: int) -> str:
        """The HDF5 group or MATLAB struct that a column came from, if any."""
        return self.paths[column].lstrip("/").rpartition("/")[0] if self.paths else ""

    def words(self, column: int) -> dict[int, str]:
        """The cells of a column that hold words, by row."""
        return self._words_by_column.get(column, {})

    def is_boolean(self, column: int) -> bool:
        if self.paths and self.paths[column] in self.booleans:
            return True
        words = self.words(column).values()
        return bool(words) and all(word.lower() in ("true", "false") for word in words)

    def without_column(self, column: int) -> "RawTable":
        text_cells = {
            (row, at if at < column else at - 1): text
            for (row, at), text in self.text_cells.items()
            if at != column
        }
        return replace(
            self,
            values=np.delete(self.values, column, axis=1),
            labels=self.labels[:column] + self.labels[column + 1 :],
            paths=self.paths[:column] + self.paths[column + 1 :],
            text_cells=text_cells,
        )

    def without_first_row(self) -> "RawTable":
        text_cells = {(row - 1, at): text for (row, at), text in self.text_cells.items() if row}
        lines = None if self.lines is None else self.lines[1:]
        return replace(self, values=self.values[1:], lines=lines, text_cells=text_cells)

    @functools.cached_property
    def _columns_by_path(self) -> dict[str, range]:
        found: dict[str, range] = {}
        for column, path in enumerate(self.paths):
            start = found[path].start if path in found else column
            found[path] = range(start, column + 1)
        return found

    @functools.cached_property
    def _words_by_column(self) -> dict[int, dict[int, str]]:
        found: dict[int, dict[int, str]] = defaultdict(dict)
        for (row, column), text in self.text_cells.items():
            found[column][row] = text
        return found


@dataclass(frozen=True, eq=False)
class Stored:
    """One array of a file.

    Attributes:
        name: its own name, without its group's.
        values: the array. If there is a `read`, this gives only its shape and type.
        unit: as the file writes it.
        group: the HDF5 group, table or MATLAB struct that holds it.
        is_column: whether it is one of a table's columns, whose order the author chose.
        read: fetches the numbers, for a file that is read only as far as it is needed.
        text_cells: the cells that hold words, by row, in an array that mixes them with numbers.
    """

    name: str
    values: np.ndarray
    unit: str = ""
    group: str = ""
    is_column: bool = False
    read: Callable[[], np.ndarray] | None = None
    text_cells: Mapping[int, str] = field(default_factory=dict)

    @functools.cached_property
    def label(self) -> str:
        return with_unit(self.name, self.unit)

    @functools.cached_property
    def path(self) -> str:
        return f"{self.group}/{self.name}" if self.group else self.name

    @property
    def role(self) -> Role:
        return parse_label(self.label).role

    @property
    def is_real(self) -> bool:
        return self.values.dtype.kind in "fiu"

    @property
    def is_boolean(self) -> bool:
        return self.values.dtype.kind == "b"

    @property
    def is_vector(self) -> bool:
        return self.values.ndim == 1

    def floats(self) -> Floats:
        """The values, with NaN where they are masked or are no numbers."""
        if not (self.is_real or self.is_boolean):
            return np.full(self.values.shape, np.nan)
        stored = self.read().reshape(self.values.shape) if self.read else self.values
        with np.errstate(all="ignore"):
            values = np.asarray(stored, np.float64)
        mask = np.ma.getmask(stored)
        return np.where(mask, np.nan, values) if np.any(mask) else values

    def words(self) -> Mapping[int, str]:
        """The cells of a vector that hold words, by row."""
        if not self.is_vector or self.values.dtype.kind not in "SUO":
            return self.text_cells
        words = {}
        for row, cell in enumerate(self.values.tolist()):  # a masked cell becomes None
            text = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
            if isinstance(text, str) and text.strip():
                words[row] = text.strip()
        return words


def columns_of(
    columns: Mapping[str, Any], units: Mapping[str, Any], group: str = ""
) -> list[Stored]:
    """A table's columns, with the masks that astropy stores beside them put back on."""
    arrays = []
    for name, column in columns.items():
        if name.endswith(".mask") and name.removesuffix(".mask") in columns:
            continue
        values = np.ma.array(column, mask=columns.get(f"{name}.mask", np.ma.nomask))
        unit = str(units.get(name) or "")
        arrays.append(Stored(name, values, unit, group, is_column=True))
    return arrays


def pick_table(names: Mapping[int, str], hdu: object, rivals: int) -> int:
    """The number of the table that `hdu` names, or else of the first of `names`.

    `rivals` counts the others that are as likely as the first to hold the spectrum.
    """
    if not names:
        raise JboostError("the file holds no table: save the axis and the values as two columns")
    listed = listing([f"{number} {name!r}" for number, name in names.items()])
    remedy = ("choose ", Option("hdu"), f" among {listed}")
    if hdu is None:
        first = next(iter(names))
        if rivals:
            warn(f"table {first} is read, though {rivals} more could be the spectrum: ", *remedy)
        return first
    for number, name in names.items():
        if str(hdu).upper() in (str(number), name.upper()):
            return number
    raise JboostError(f"the file has no table {str(hdu)!r}: ", *remedy)


def is_index(column: Floats) -> bool:
    """Whether a column only numbers the rows, from 0 or from 1."""
    return column[0] in (0, 1) and bool((column == column[0] + np.arange(len(column))).all())


def listing(items: Sequence[str], most: int = 12) -> str:
    shown = ", ".join(items[:most])
    return f"{shown}, ..." if len(items) > most else shown


def spans(numbers: ArrayLike) -> str:
    """Rising numbers in words, as "2" or "2, then 4-6, 9"."""
    flat = np.ravel(numbers)
    if len(flat) == 1:
        return str(flat[0])
    later = flat[1:]
    starts = np.flatnonzero(np.diff(later) != 1) + 1
    runs = np.split(later, starts[: _MOST_RUNS + 1])
    written = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return f"{flat[0]}, then {listing(written, _MOST_RUNS)}"
