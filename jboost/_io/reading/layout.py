"""How a file's arrays fit together, which way the spectra lie, and whether there is an axis."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from jboost._io.reading.labels import parse_label
from jboost._io.reading.raw import Axis, Hdu, RawTable, Stored, is_index, listing
from jboost._io.source import require_rows
from jboost._support.arrays import Floats
from jboost._support.errors import JboostError, Option, warn

NO_AXIS = ("give the axis with ", Option("axis"), " if the file holds only spectra")

_EITHER_LAYOUT = (Option("layout", "columns"), " or ", Option("layout", "rows"))
_PLAIN_AXIS_NAME = re.compile(r"arr_\d+|x|f|axis|grid|wl|(?:z|nu|lam|wave).*", re.IGNORECASE)
# No table this short can be boosted, so a side this short is a list of columns.
_FEW = 8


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
        raise JboostError(
            f"the axis has {rows} values, which does not fit {numbers}"
            + f" in {layout}" * bool(layout),
            ": give ",
            Option("axis"),
            " a value for each point of a spectrum",
        )
    if len(fits) > 1:
        raise JboostError(
            f"the axis fits both sides of {numbers}: say how the spectra lie with ", *_EITHER_LAYOUT
        )
    return fits == ["rows"]


def with_axis(raw: RawTable, axis: Axis) -> RawTable:
    if raw.values.shape[1] > 1 and np.allclose(raw.values[:, 0], axis.values, 1e-4, 0):
        raw = without_column(raw, 0)  # the file has the axis too, perhaps rounded
    width = raw.values.shape[1]
    return replace(
        raw,
        values=np.column_stack([raw.values, axis.values]),
        labels=[*(raw.labels or [""] * width), axis.label],
        paths=[*raw.paths, "/"] if raw.paths else [],
        axis_apart=True,
    )


def without_column(raw: RawTable, column: int) -> RawTable:
    return replace(
        raw,
        values=np.delete(raw.values, column, axis=1),
        labels=raw.labels[:column] + raw.labels[column + 1 :],
        paths=raw.paths[:column] + raw.paths[column + 1 :],
        text_cells={
            (r, c - (c > column)): w for (r, c), w in raw.text_cells.items() if c != column
        },
    )


def without_redshift_row(raw: RawTable) -> RawTable:
    """Take a first row of `0 z1 z2 ...` for headings. No frequency or wavelength is zero."""
    first, below = raw.values[0], raw.values[1:, 0]
    rising = len(first) > 2 and first[0] == 0 <= first[1] and (np.diff(first[1:]) > 0).all()
    if not (rising and (below > 0).all() and _ordered(below)):
        return raw
    warn(f"{raw.place(0)} starts with 0, so it is read as the columns' redshifts, not as a row")
    return replace(
        raw,
        values=raw.values[1:],
        labels=raw.labels or ["", *(f"z = {z:g}" for z in first[1:])],
        lines=None if raw.lines is None else raw.lines[1:],
        text_cells={
            (row - 1, column): word for (row, column), word in raw.text_cells.items() if row
        },
    )


def require_axis(raw: RawTable, column: int, spectrum: int) -> None:
    """Refuse a column that nothing names as the axis, if it may be a parameter or a spectrum."""
    own, theirs = raw.array_of(column), raw.array_of(spectrum)
    if raw.values.shape[1] < _FEW and len(theirs) == 1:
        return  # a plain table, which may well be unsorted
    from_two_matrices = len(own) > 1 and len(theirs) > 1 and own != theirs
    by_order_alone = len(own) == 1 < len(theirs) and not _PLAIN_AXIS_NAME.fullmatch(
        raw.labels[column]
    )
    # By custom each row of a matrix is a model, so a value for each row is a parameter.
    is_parameter = by_order_alone and raw.paths[spectrum] not in raw.in_rows
    if (
        from_two_matrices
        or is_parameter
        or not _is_grid(raw.values[:, column])
        or _is_one_more(raw, column)
    ):
        raise JboostError(
            f"{raw.title(column)} does not look like an axis: ",
            *NO_AXIS,
            ", or name its column with ",
            Option("x_column"),
        )
    if by_order_alone:
        warn(
            f"{raw.title(column)} is taken for the axis only because it is in order: ",
            "confirm it, or give another, with ",
            Option("axis"),
        )


def _is_grid(numbers: Floats) -> bool:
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
    text_cells = {(column, row): word for (row, column), word in raw.text_cells.items()}
    return RawTable(
        raw.values.T, labels, text_cells=text_cells, notes=[*raw.notes, "the data lie in rows"]
    )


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
    raise JboostError(
        f"{rows} × {columns} numbers with no header show no axis: ",
        *NO_AXIS,
        ", or else say how the data lie with ",
        *_EITHER_LAYOUT,
    )


def _ordered(numbers: Floats) -> bool:
    """Whether nearly every step goes the same way, as along an axis."""
    numbers = numbers[np.isfinite(numbers)]
    rising, falling = numbers[1:] > numbers[:-1], numbers[1:] < numbers[:-1]
    return numbers.size > 4 and bool(max(rising.mean(), falling.mean()) >= 0.9)


def in_one_group(arrays: list[Stored], hdu: Hdu, keys: Iterable[object]) -> list[Stored]:
    """The arrays under `hdu`. Of groups that each have an axis, only the one that `keys` name."""
    if hdu is not None:
        inside = _under(arrays, str(hdu).strip("/"))
        if not inside:
            raise JboostError(
                f"the file has no group {str(hdu)!r}: choose ",
                Option("hdu"),
                f" among {_paths(arrays)}",
            )
        return inside
    homes = list(dict.fromkeys(array.group for array in arrays if _is_axis(array)))
    if len(homes) < 2:
        return arrays
    named = {array.group for key in keys if (array := find(arrays, key))}
    if len(named) != 1:
        raise JboostError(
            f"{len(homes)} groups each have an axis: choose ",
            Option("hdu"),
            f" among {listing([repr(home or '/') for home in homes])}",
        )
    (group,) = named
    # A group with no axis of its own takes the nearest one above it.
    above = [home for home in homes if f"{group}/".startswith(f"{home}/") or not home]
    home = max(above, key=len, default=group)
    return [a for a in arrays if a.group == group or (a.group == home and _is_axis(a))]


def find(arrays: list[Stored], key: object) -> Stored | None:
    """The one array that has `key` for its path, or else for its name."""
    if not isinstance(key, str) or not key:
        return None
    found = [array for array in arrays if array.path == key.lstrip("/")]
    found = found or [array for array in arrays if key in (array.name, array.label)]
    return found[0] if len(found) == 1 else None


def squeezed(arrays: list[Stored]) -> list[Stored]:
    return [replace(array, values=array.values.squeeze()) for array in arrays]


def with_own_axis(arrays: list[Stored], layout: str | None, keys: Iterable[object]) -> RawTable:
    """Named vectors side by side, with any matrix that shares their length; or one bare matrix."""
    vectors = [array for array in arrays if array.values.ndim == 1 and array.values.size]
    matrices = [array for array in arrays if array.values.ndim == 2 and array.values.size]
    lengths = Counter(len(vector.values) for vector in vectors)
    sharing = {n: lengths[n] + sum(n in m.values.shape for m in matrices) for n in lengths}
    named = [array for key in keys if (array := find(arrays, key))]
    axes = {len(vector.values) for vector in vectors if _is_axis(vector)}

    def merit(n: int) -> tuple[bool, int, bool, int, int]:
        return sharing[n] > 1, sum(n in a.values.shape for a in named), n in axes, sharing[n], n

    rows = max(lengths, key=merit, default=0)
    fitting = _fitting(arrays, rows)
    if len(fitting) > 1 and any(array.is_real for array in fitting):
        for square in (a for a in fitting if a.values.shape == (rows, rows) and layout is None):
            warn(
                f"{square.path!r} is square, and each row is read as a spectrum: say so with ",
                Option("layout", "rows"),
                ", or give ",
                Option("layout", "columns"),
            )
        return _side_by_side(fitting, rows, layout or "rows")
    if len(matrices) == 1 and matrices[0].is_real and not named:
        require_rows(max(matrices[0].values.shape))
        return RawTable(matrices[0].floats())
    raise JboostError(
        f"the file holds no table, only arrays of shape {_shapes(arrays)}: save an axis and real "
        "values side by side, or ",
        *NO_AXIS,
    )


def arrays_along_axis(arrays: list[Stored], rows: int, layout: str | None) -> RawTable:
    """The arrays that have a side of `rows` values, each spectrum a column."""
    fitting = [array for array in _fitting(arrays, rows) if array.is_real]
    if not fitting:
        raise JboostError(
            f"the axis has {rows} values, but the file's arrays have shape {_shapes(arrays)}: "
            "give ",
            Option("axis"),
            " a value for each point of a spectrum",
        )
    return _side_by_side(fitting, rows, layout)


def _side_by_side(arrays: list[Stored], rows: int, layout: str | None) -> RawTable:
    labels, paths, blocks, in_rows = [], [], [], set()
    for array in arrays:
        shape = array.values.shape
        require_rows(max(shape))
        # The layout matters only where the shape leaves it open.
        across = len(shape) == 2 and lies_in_rows(
            shape, rows, layout if shape[0] == shape[1] else None
        )
        block = (array.floats().T if across else array.floats()).reshape(rows, -1)
        blocks.append(block)
        in_rows |= {array.path} if across else set()
        labels += [array.label] * block.shape[1]
        paths += [array.path] * block.shape[1]
    values = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
    return RawTable(values, labels, paths=paths, in_rows=frozenset(in_rows))


def _fitting(arrays: list[Stored], rows: int) -> list[Stored]:
    return [a for a in arrays if a.values.ndim <= 2 and a.values.size and rows in a.values.shape]


def _under(arrays: list[Stored], group: str) -> list[Stored]:
    if not group:
        return [array for array in arrays if not array.group]
    return [array for array in arrays if f"{array.path}/".startswith(f"{group}/")]


def _is_axis(array: Stored) -> bool:
    return array.values.ndim == 1 and parse_label(array.label).is_axis


def _paths(arrays: list[Stored]) -> str:
    return listing([repr(path) for path in dict.fromkeys(a.group or a.name for a in arrays)])


def _shapes(arrays: list[Stored]) -> str:
    shapes = [
        f"{a.values.shape} of {a.values.dtype.name}" + f" in {a.path!r}" * bool(a.path)
        for a in arrays
    ]
    return listing(shapes, 6) or "()"
