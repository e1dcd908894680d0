"""How a file's named arrays fit together into one raw table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jboost._io.files import require_rows
from jboost._io.reading.labels import NAMED_AXES, POSSIBLE_AXES, Role
from jboost._io.reading.layout import EITHER_LAYOUT, FIT_THE_AXIS, lies_in_rows
from jboost._io.reading.raw import NO_AXIS, RawTable, Stored, listing
from jboost._support.errors import JboostError, Option, Part, parts_of, warn


def find(arrays: list[Stored], key: object) -> Stored | None:
    """The one array that has `key` for its path, or else for its name."""
    if not isinstance(key, str) or not key:
        return None
    found = [array for array in arrays if array.path == key.lstrip("/")]
    if not found:
        found = [array for array in arrays if key in (array.name, array.label)]
    return found[0] if len(found) == 1 else None


def _named_by(arrays: list[Stored], keys: Sequence[object]) -> list[Stored]:
    return [array for key in keys if (array := find(arrays, key))]


def in_one_group(arrays: list[Stored], group: object, keys: Sequence[object]) -> list[Stored]:
    """The arrays of one group, in a file whose groups may each hold a table of their own.

    That is `group` if it is given. Otherwise it is the group of the arrays that `keys` name.
    """
    axes = [array for array in arrays if array.is_vector and array.role in NAMED_AXES]
    named = _named_by(arrays, keys)
    if group is not None:
        return _under(group, arrays, axes, named)

    groups_with_axis = list(dict.fromkeys(axis.group for axis in axes if axis.role is Role.AXIS))
    if len(groups_with_axis) < 2:
        return arrays
    if not named:
        cause = f"{len(groups_with_axis)} groups each have an axis: "
        raise JboostError(cause, *_choose_among(groups_with_axis))
    # A group with no axis of its own takes the nearest one above it.
    above = [name for name in groups_with_axis if not name or _is_within(named[0].group, name)]
    nearest = max(above, key=len, default=None)
    chosen_groups = {array.group for array in named}
    return [
        array
        for array in arrays
        if array.group in chosen_groups or (array.group == nearest and array in axes)
    ]


def _under(
    group: object, arrays: list[Stored], axes: list[Stored], named: list[Stored]
) -> list[Stored]:
    """The arrays under `group`, and those outside it that are named or that it needs as an axis."""
    path = str(group).strip("/")
    inside = [array for array in arrays if array.group == path or _is_within(array.path, path)]
    if not inside:
        groups = [array.group or array.name for array in arrays]
        raise JboostError(f"the file has no group {str(group)!r}: ", *_choose_among(groups))
    may_hold_its_axis = any(
        array.values.ndim > 1 or array.is_column or array in axes or array.role is Role.COORDINATE
        for array in inside
    )
    shared_axes = [] if may_hold_its_axis else axes
    return list(dict.fromkeys(inside + named + shared_axes))


def _is_within(path: str, group: str) -> bool:
    return f"{path}/".startswith(f"{group}/")


def _choose_among(groups: list[str]) -> tuple[Part, ...]:
    listed = listing([repr(group or "/") for group in dict.fromkeys(groups)])
    return "choose ", Option("hdu"), f" among {listed}"


class _Evidence(NamedTuple):
    """The evidence that a length is the table's number of rows, with the weightiest first."""

    is_shared: bool
    named_arrays: int
    has_axis: bool
    has_axis_and_spectrum: bool
    arrays: int
    rows: int


def _evidence_for(rows: int, arrays: list[Stored], named: list[Stored]) -> _Evidence:
    sharing = _with_side(arrays, rows)
    has_axis = any(array.is_vector and array.role in POSSIBLE_AXES for array in sharing)
    has_spectrum = any(array.role is Role.SPECTRUM for array in sharing)
    return _Evidence(
        is_shared=len(sharing) > 1,
        named_arrays=sum(array in named for array in sharing),
        has_axis=has_axis,
        has_axis_and_spectrum=has_axis and has_spectrum,
        arrays=len(sharing),
        rows=rows,
    )


def with_own_axis(arrays: list[Stored], layout: str | None, keys: Sequence[object]) -> RawTable:
    """Named vectors side by side, with any matrix that shares their length; or one bare matrix."""
    named = _named_by(arrays, keys)
    lengths = {array.values.size for array in arrays if array.is_vector} - {0}
    evidence = [_evidence_for(rows, arrays, named) for rows in lengths]
    if not named and sum(each.has_axis_and_spectrum for each in evidence) > 1:
        cause = f"axes of several lengths each have a spectrum, among {_shapes(arrays)}"
        raise JboostError(f"{cause}: name one with ", Option("y_column"))

    rows = max(evidence).rows if evidence else 0
    fitting = _with_side(arrays, rows)
    if len(fitting) > 1 and any(array.is_real for array in fitting):
        for array in fitting:
            if layout is None and array.values.shape == (rows, rows):
                cause = f"{array.path!r} is square, and each row is read as a spectrum"
                warn(f"{cause}: say how the spectra lie with ", *EITHER_LAYOUT)
        return _side_by_side(fitting, rows, layout or "rows", named)

    matrices = [array for array in arrays if array.values.ndim == 2 and array.values.size]
    if len(matrices) == 1 and matrices[0].is_real and not named:
        require_rows(max(matrices[0].values.shape))
        return RawTable(matrices[0].floats())
    cause = f"the file holds no table, only arrays of shape {_shapes(arrays)}"
    raise JboostError(f"{cause}: save an axis and real values side by side, or ", *NO_AXIS)


def along_axis(arrays: list[Stored], rows: int, layout: str | None, key: object) -> RawTable:
    """The arrays that have a side of `rows` values, with each spectrum as a column."""
    fitting = _with_side(arrays, rows)
    real = [array for array in fitting if array.is_real]
    if not real:
        cause = f"the axis has {rows} values, but the file's arrays have shape {_shapes(arrays)}"
        raise JboostError(cause, *FIT_THE_AXIS)
    # What may be flags comes last, so that it does not shift the models' numbers.
    flags = [array for array in fitting if array.is_boolean or array.is_vector]
    flags = [array for array in flags if not array.is_real]
    return _side_by_side(real + flags, rows, layout, _named_by(arrays, [key]))


def _side_by_side(
    arrays: list[Stored], rows: int, layout: str | None, named: list[Stored]
) -> RawTable:
    require_rows(rows)
    blocks = {}
    in_rows = set()
    unread = {}
    # The named arrays are read first, and then the rest from the smallest. So what the limit on
    # size leaves unread is the largest of those that nobody asked for.
    for array in sorted(arrays, key=lambda array: (array not in named, array.values.size)):
        shape = array.values.shape
        if shape == (rows, rows):  # the layout matters only where the shape leaves it open
            is_in_rows = lies_in_rows(shape, rows, layout)
        else:
            is_in_rows = shape[0] != rows
        if is_in_rows:
            in_rows.add(array.path)
        try:
            require_rows(max(shape))
            values = array.floats()
            blocks[array] = (values.T if is_in_rows else values).reshape(rows, -1)
        except JboostError as error:
            blocks[array] = np.zeros((rows, 1))
            unread[array.path] = parts_of(error)

    owners: list[Stored] = []  # the array of each column
    text_cells = {}
    for array in arrays:
        text_cells.update({(row, len(owners)): text for row, text in array.words().items()})
        owners += [array] * blocks[array].shape[1]
    in_order = [blocks[array] for array in arrays]
    return RawTable(
        values=np.hstack(in_order) if len(arrays) > 1 else in_order[0],  # spared a large copy
        labels=[array.label for array in owners],
        text_cells=text_cells,
        paths=[array.path for array in owners],
        in_rows=frozenset(in_rows),
        booleans=frozenset(array.path for array in arrays if array.is_boolean),
        ordered=all(
            array.is_column or array.role is Role.BLANK for array in arrays if array.is_real
        ),
        unread=unread,
    )


def _with_side(arrays: list[Stored], rows: int) -> list[Stored]:
    """The vectors and matrices that have a side of that length."""
    return [
        array
        for array in arrays
        if array.values.ndim <= 2 and array.values.size and rows in array.values.shape
    ]


def _shapes(arrays: list[Stored]) -> str:
    shapes = []
    for array in arrays:
        shape = f"{array.values.shape} of {array.values.dtype.name}"
        shapes.append(f"{shape} in {array.path!r}" if array.path else shape)
    return listing(shapes, most=6) or "()"
