"""Fitting a file's arrays together as the columns of one sheet."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from jboost._io.reading.formats.contents import Hdu, Stored, listing
from jboost._io.reading.labels import parse_label
from jboost._io.reading.layout import NO_AXIS, lies_in_rows
from jboost._io.reading.sheet import Sheet
from jboost._io.source import require_rows
from jboost._support.errors import JboostError, Option, warn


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


def with_own_axis(arrays: list[Stored], layout: str | None, keys: Iterable[object]) -> Sheet:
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
        return Sheet(matrices[0].floats())
    raise JboostError(
        f"the file holds no table, only arrays of shape {_shapes(arrays)}: save an axis and real "
        "values side by side, or ",
        *NO_AXIS,
    )


def along_axis(arrays: list[Stored], rows: int, layout: str | None) -> Sheet:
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


def _side_by_side(arrays: list[Stored], rows: int, layout: str | None) -> Sheet:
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
    return Sheet(values, labels, paths=paths, in_rows=frozenset(in_rows))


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
