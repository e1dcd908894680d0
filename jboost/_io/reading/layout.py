"""A file's raw numbers and labels: how its arrays fit together, and which way the spectra lie."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jboost._io.files import require_rows
from jboost._io.reading.labels import parse_label, with_unit
from jboost._support.arrays import Floats, Integers
from jboost._support.errors import JboostError, Option, Part, parts_of, warn

HEADER_AXIS = "(header)"  # the group of an axis that a header states, along the last side

NO_AXIS = ("give the axis with ", Option("axis"), " if the file holds only spectra")

_EITHER_LAYOUT = (Option("layout", "columns"), " or ", Option("layout", "rows"))
_FIT_THE_AXIS = (": give ", Option("axis"), " a value for each point of a spectrum")
# No table this short can be boosted, so a side this short is a list of columns.
_FEW = 8
_OF_AXES = ("axis", "axis?")


@dataclass(frozen=True)
class RawTable:
    """Every format is read into one of these."""

    values: Floats  # (rows, columns), NaN where a cell is empty or holds no number
    labels: list[str] = field(default_factory=list)  # one for each column, as "T [mK]", or none
    lines: Integers | None = None  # each row's line in a text file
    text_cells: dict[tuple[int, int], str] = field(default_factory=dict)  # by row and column
    notes: list[str] = field(default_factory=list)  # what was done to read it, for the user
    paths: list[str] = field(default_factory=list)  # the named array that each column comes from
    in_rows: frozenset[str] = frozenset()  # the paths that have a spectrum in each row
    axis_apart: bool = False  # the last column is an outside axis, and the others count from 1
    ordered: bool = True  # the order is the author's, as that of separate arrays is not
    # Why some paths could not be read. Each stands as one column of zeros.
    unread: dict[str, tuple[Part, ...]] = field(default_factory=dict)

    def place(self, row: int | Integers) -> str:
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
    values: np.ndarray
    unit: str = ""
    group: str = ""
    is_column: bool = False
    read: Callable[[], np.ndarray] | None = None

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


def in_columns(raw: RawTable, layout: str | None) -> RawTable:
    """A raw table that holds its axis, with one frequency to a row."""
    return raw if (layout or _layout(raw)) == "columns" else _transposed(raw)


def along_axis(raw: RawTable, rows: int, layout: str | None) -> RawTable:
    """A raw table of spectra of `rows` values each, with one frequency to a row."""
    if raw.lines is not None and np.isnan(raw.values[:, -1]).all():
        raw = without_column(raw, raw.values.shape[1] - 1)  # a separator ends each line
    height, width = raw.values.shape
    numbered = width == rows + 1 and height > 2 and is_index(raw.values[:, 0])
    if not lies_in_rows((height, width - (numbered or _has_row_labels(raw))), rows, layout):
        return raw
    return _transposed(without_column(raw, 0) if numbered else raw)


def lies_in_rows(shape: tuple[int, ...], rows: int, layout: str | None) -> bool:
    """Whether each row of a matrix is a spectrum, given that a spectrum has `rows` values."""
    fits = [name for name, n in zip(("columns", "rows"), shape, strict=True) if n == rows]
    fits = [name for name in fits if layout in (None, name)]
    numbers = f"{shape[0]} × {shape[1]} numbers"
    if not fits:
        cause = f"the axis has {rows} values, which does not fit {numbers}"
        raise JboostError(cause + f" in {layout}" * bool(layout), *_FIT_THE_AXIS)
    if len(fits) > 1:
        raise JboostError(
            f"the axis fits both sides of {numbers}: say how the spectra lie with ", *_EITHER_LAYOUT
        )
    return fits == ["rows"]


def with_axis(raw: RawTable, axis: Stored) -> RawTable:
    if raw.values.shape[1] > 1 and np.allclose(raw.values[:, 0], axis.values, 1e-4, 0):
        raw = without_column(raw, 0)  # the file has the axis too, perhaps rounded
    labels = [*(raw.labels or [""] * raw.values.shape[1]), axis.label]
    values, paths = np.column_stack([raw.values, axis.values]), raw.paths and [*raw.paths, "/"]
    return replace(raw, values=values, labels=labels, paths=paths, axis_apart=True)


def without_column(raw: RawTable, column: int) -> RawTable:
    cells = {(r, c - (c > column)): text for (r, c), text in raw.text_cells.items() if c != column}
    labels, paths = (each[:column] + each[column + 1 :] for each in (raw.labels, raw.paths))
    values = np.delete(raw.values, column, axis=1)
    return replace(raw, values=values, labels=labels, paths=paths, text_cells=cells)


def without_redshift_row(raw: RawTable) -> RawTable:
    """Take a first row of `0 z1 z2 ...` for headings. No frequency or wavelength is zero."""
    first, below = raw.values[0], raw.values[1:, 0]
    rising = len(first) > 2 and first[0] == 0 <= first[1] and (np.diff(first[1:]) > 0).all()
    if not (rising and (below > 0).all() and _ordered(below)):
        return raw
    warn(f"{raw.place(0)} starts with 0, so it is read as the columns' redshifts, not as a row")
    cells = {(row - 1, column): text for (row, column), text in raw.text_cells.items() if row}
    labels = raw.labels or ["", *(f"z = {z:g}" for z in first[1:])]
    lines = None if raw.lines is None else raw.lines[1:]
    return replace(raw, values=raw.values[1:], labels=labels, lines=lines, text_cells=cells)


def require_axis(raw: RawTable, column: int, spectrum: int) -> None:
    """Refuse a column that nothing names as the axis, if it may be a parameter or a spectrum."""
    own, theirs = raw.array_of(column), raw.array_of(spectrum)
    by_order_alone = not raw.ordered and parse_label(raw.labels[column]).role == "unknown"
    # By custom each row of a matrix is a model, so a value for each row is a parameter.
    is_parameter = by_order_alone and len(theirs) > 1 and raw.paths[spectrum] not in raw.in_rows
    from_two_matrices = len(own) > 1 and len(theirs) > 1 and own != theirs
    is_plain_table = raw.values.shape[1] < _FEW and len(theirs) == 1  # which may be unsorted
    is_other = from_two_matrices or is_parameter or not is_grid(raw.values[:, column])
    if not is_plain_table and (is_other or _is_one_more(raw, column)):
        remedy = *NO_AXIS, ", or name its column with ", Option("x_column")
        raise JboostError(f"{raw.title(column)} does not look like an axis: ", *remedy)
    if by_order_alone:
        cause = f"{raw.title(column)} is taken for the axis only because it comes first"
        warn(f"{cause}: confirm it, or choose another, with ", Option("x_column"))


def is_grid(numbers: Floats) -> bool:
    """Whether they are in order, or else evenly spaced once sorted, as random draws never are."""
    steps = np.diff(np.unique(numbers[np.isfinite(numbers)]))
    if len(steps) < 4:
        return len(steps) == len(numbers) - 1
    with np.errstate(all="ignore"):
        return _ordered(numbers) or bool(np.median(abs(np.diff(np.log(steps)))) < 0.2)


def _is_one_more(raw: RawTable, column: int) -> bool:
    """Whether it runs as its neighbour does and stays among the others, as one more model would."""
    values = raw.values[:, column:]
    values = values[np.isfinite(values).all(axis=1)] if np.isnan(values).any() else values
    if values.shape[1] < _FEW or len(values) < 2:
        return False
    own, low, high = values[:, 0], values[:, 1:].min(axis=1), values[:, 1:].max(axis=1)
    with np.errstate(all="ignore"):
        alike = np.mean(np.sign(np.diff(own)) == np.sign(np.diff(values[:, 1]))) >= 0.9
        margin = (high - low) / 4
        return bool(alike and ((low - margin <= own) & (own <= high + margin)).all())


def _transposed(raw: RawTable) -> RawTable:
    labels = []
    if _has_row_labels(raw):
        labels = [raw.text_cells.get((row, 0), "") for row in range(len(raw.values))]
        raw = without_column(raw, 0)
    cells = {(column, row): text for (row, column), text in raw.text_cells.items()}
    return RawTable(raw.values.T, labels, None, cells, [*raw.notes, "the data lie in rows"])


def _has_row_labels(raw: RawTable) -> bool:
    return (0, 0) in raw.text_cells and bool(np.isnan(raw.values[:, 0]).all())


def _layout(raw: RawTable) -> str:
    rows, columns = raw.values.shape
    if raw.labels or (columns < _FEW and columns <= rows):
        return "columns"
    down, across = _ordered(raw.values[:, 0]), _ordered(raw.values[0])
    # A long, narrow table with its rows shuffled may well have one row in order.
    tall = rows > _FEW * columns and columns < 4 * _FEW
    if down != across and not (across and tall):
        return "columns" if down else "rows"
    if rows < _FEW:
        return "columns" if columns < _FEW else "rows"
    if tall and (down or not across):
        return "columns"
    cause = f"{rows} × {columns} numbers with no header show no axis: "
    raise JboostError(cause, *NO_AXIS, ", or else say how the data lie with ", *_EITHER_LAYOUT)


def _ordered(numbers: Floats) -> bool:
    """Whether nearly every step goes the same way, as along an axis."""
    numbers = numbers[np.isfinite(numbers)]
    rising, falling = numbers[1:] > numbers[:-1], numbers[1:] < numbers[:-1]
    return numbers.size > 4 and bool(max(rising.mean(), falling.mean()) >= 0.9)


def in_one_group(arrays: list[Stored], hdu: object, keys: Sequence[object]) -> list[Stored]:
    """The arrays under `hdu`. Of groups that each have an axis, only those that `keys` name."""
    axes = [array for array in arrays if array.values.ndim == 1 and array.role in _OF_AXES]
    homes = list(dict.fromkeys(array.group for array in axes if array.role == "axis"))
    named = [array for key in keys if (array := find(arrays, key))]
    if hdu is not None:
        path = str(hdu).strip("/")
        inside = [a for a in arrays if path == a.group or f"{a.path}/".startswith(f"{path}/")]
        if not inside:
            groups = [array.group or array.name for array in arrays]
            raise JboostError(f"the file has no group {str(hdu)!r}: ", *_choose_among(groups))
        # A group of plain arrays may share an axis that is kept elsewhere.
        if all(
            a.values.ndim < 2 and not (a.is_column or a in axes or a.role == "x") for a in inside
        ):
            named += axes
        return list(dict.fromkeys(inside + named))
    if len(homes) < 2:
        return arrays
    if not named:
        raise JboostError(f"{len(homes)} groups each have an axis: ", *_choose_among(homes))
    # A group with no axis of its own takes the nearest one above it.
    above = [home for home in homes if f"{named[0].group}/".startswith(f"{home}/") or not home]
    home, groups = max(above, key=len, default=None), [array.group for array in named]
    return [a for a in arrays if a.group in groups or (a.group == home and a in axes)]


def _choose_among(groups: list[str]) -> tuple[Part, ...]:
    listed = listing([repr(group or "/") for group in dict.fromkeys(groups)])
    return "choose ", Option("hdu"), f" among {listed}"


def find(arrays: list[Stored], key: object) -> Stored | None:
    """The one array that has `key` for its path, or else for its name."""
    if not isinstance(key, str) or not key:
        return None
    found = [array for array in arrays if array.path == key.lstrip("/")]
    found = found or [array for array in arrays if key in (array.name, array.label)]
    return found[0] if len(found) == 1 else None


def with_own_axis(arrays: list[Stored], layout: str | None, keys: Sequence[object]) -> RawTable:
    """Named vectors side by side, with any matrix that shares their length; or one bare matrix."""
    vectors = [array for array in arrays if array.values.ndim == 1 and array.values.size]
    matrices = [array for array in arrays if array.values.ndim == 2 and array.values.size]
    named = [array for key in keys if (array := find(arrays, key))]

    def merit(length: int) -> tuple[bool, int, bool, bool, int, int]:
        sharing = _fitting(arrays, length)
        has_axis = any(a.role in (*_OF_AXES, "x") for a in sharing if a.values.ndim == 1)
        is_whole = has_axis and any(array.role == "value" for array in sharing)
        chosen = sum(array in named for array in sharing)
        return len(sharing) > 1, chosen, has_axis, is_whole, len(sharing), length

    merits = sorted(map(merit, {len(vector.values) for vector in vectors}))
    if not named and sum(each[3] for each in merits) > 1:
        cause = f"axes of several lengths each have a spectrum, among {_shapes(arrays)}"
        raise JboostError(f"{cause}: name one with ", Option("y_column"))
    rows = merits[-1][-1] if merits else 0
    fitting = _fitting(arrays, rows)
    if len(fitting) > 1 and any(array.is_real for array in fitting):
        for square in (a for a in fitting if a.values.shape == (rows, rows) and layout is None):
            cause = f"{square.path!r} is square, and each row is read as a spectrum"
            warn(f"{cause}: say how the spectra lie with ", *_EITHER_LAYOUT)
        return _side_by_side(fitting, rows, layout or "rows", named)
    if len(matrices) == 1 and matrices[0].is_real and not named:
        require_rows(max(matrices[0].values.shape))
        return RawTable(matrices[0].floats())
    cause = f"the file holds no table, only arrays of shape {_shapes(arrays)}"
    raise JboostError(f"{cause}: save an axis and real values side by side, or ", *NO_AXIS)


def arrays_along_axis(arrays: list[Stored], rows: int, layout: str | None, key: object) -> RawTable:
    """The arrays that have a side of `rows` values, each spectrum a column."""
    fitting = [array for array in _fitting(arrays, rows) if array.is_real]
    if not fitting:
        cause = f"the axis has {rows} values, but the file's arrays have shape {_shapes(arrays)}"
        raise JboostError(cause, *_FIT_THE_AXIS)
    return _side_by_side(fitting, rows, layout, [find(arrays, key)])


def _side_by_side(
    arrays: list[Stored], rows: int, layout: str | None, named: Sequence[object]
) -> RawTable:
    require_rows(rows)
    blocks, in_rows, unread = {}, set(), {}
    # What the limit on size leaves unread is the largest of the arrays that nobody asked for.
    for array in sorted(arrays, key=lambda a: (a not in named, a.values.size)):
        shape = array.values.shape
        # The layout matters only where the shape leaves it open.
        across = lies_in_rows(shape, rows, layout) if shape == (rows, rows) else shape[0] != rows
        in_rows |= {array.path} if across else set()
        try:
            require_rows(max(shape))
            blocks[array] = (array.floats().T if across else array.floats()).reshape(rows, -1)
        except JboostError as error:
            blocks[array], unread[array.path] = np.zeros((rows, 1)), parts_of(error)
    owners = [array for array in arrays for _ in range(blocks[array].shape[1])]
    return RawTable(
        np.hstack([blocks[array] for array in arrays]) if len(arrays) > 1 else blocks[arrays[0]],
        [array.label for array in owners],
        paths=[array.path for array in owners],
        in_rows=frozenset(in_rows),
        ordered=all(array.is_column or array.role == "blank" for array in arrays),
        unread=unread,
    )


def _fitting(arrays: list[Stored], rows: int) -> list[Stored]:
    return [a for a in arrays if a.values.ndim <= 2 and a.values.size and rows in a.values.shape]


def _shapes(arrays: list[Stored]) -> str:
    shapes = [f"{a.values.shape} of {a.values.dtype.name} in {a.path!r}" for a in arrays]
    return listing([shape.removesuffix(" in ''") for shape in shapes], 6) or "()"
