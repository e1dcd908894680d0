"""From a source in any format, and an axis from anywhere, to one frequency in each row."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from jboost._inputs import checks
from jboost._inputs.axis import Axis
from jboost._io.files import format_of, is_hdf5_file, is_open_file, read_bytes, text_lines
from jboost._io.reading import array_files, arrays, layout, matlab, memory
from jboost._io.reading.labels import NAMED_AXES, Role, parse_label
from jboost._io.reading.options import Options
from jboost._io.reading.raw import HEADER_AXIS, RawTable, Stored, listing
from jboost._io.reading.text import read_text
from jboost._support.errors import Argument, JboostError, Option, parts_of
from jboost._support.limits import MAX_ROWS
from jboost._support.ranges import parse_steps

# Plain text and a DataFrame decode to a raw table, and everything else to a list of arrays.
_Contents = RawTable | list[Stored]

# The formats in which `hdu` names a group. In FITS and VOTable it names a table.
_WITH_GROUPS = ("mat5", "hdf5", "memory")


def read_raw_table(options: Options) -> RawTable:
    with _decoded(options, has_axis=options.axis is None) as contents:
        axis = None
        lie = options.layout
        if isinstance(contents, list) and contents and contents[-1].group == HEADER_AXIS:
            axis = contents.pop()
            lie = "rows"
        if options.axis is not None:
            contents, axis = _take_axis(contents, options.axis)
            axis = axis or _outside_axis(options, contents)

        if axis is None:
            return _with_own_axis(contents, options)
        rows = len(axis.values)
        if isinstance(contents, RawTable):
            spectra = layout.along_axis(contents, rows, lie)
        else:
            spectra = arrays.along_axis(contents, rows, lie, options.y_column)
    return layout.with_axis(spectra, axis)


def _with_own_axis(contents: _Contents, options: Options) -> RawTable:
    if isinstance(contents, RawTable):
        raw = contents
    else:
        raw = arrays.with_own_axis(contents, options.layout, (options.x_column, options.y_column))
    if raw.paths:  # named arrays, which lie the right way already
        return raw
    if options.layout != "rows" and options.x_column in (None, 1, "1"):
        raw = layout.without_redshift_row(raw, _axis_is_positive(raw, options))
    return layout.in_columns(raw, options.layout)


def _axis_is_positive(raw: RawTable, options: Options) -> bool:
    """Whether the first column must be. A redshift or a logarithm may be zero or less."""
    label = parse_label(raw.labels[0] if raw.labels else "")
    unit = options.axis_unit or label.unit
    is_logarithm = label.base or (unit and unit.base)
    is_redshift = unit and unit.kind == "redshift"
    return not (is_logarithm or is_redshift)


@contextmanager
def _decoded(options: Options, has_axis: bool) -> Iterator[_Contents]:
    """What the source holds. An HDF5 file stays open within the block, and is read on demand."""
    with ExitStack() as stack:
        kind, contents = _decode(options, has_axis, stack)
        if isinstance(contents, list):
            contents = [replace(array, values=array.values.squeeze()) for array in contents]
            group = options.hdu if kind in _WITH_GROUPS else None
            keys = (options.axis, options.x_column, options.y_column)
            contents = arrays.in_one_group(contents, group, keys)
        yield contents


def _decode(options: Options, has_axis: bool, stack: ExitStack) -> tuple[str, _Contents]:
    """The name of the format, and the contents. Only formats that need astropy import it."""
    source: Any = options.source
    if is_hdf5_file(source) or memory.is_instance(source, "h5py", "HLObject"):
        return "hdf5", stack.enter_context(array_files.read_hdf5(source, options))
    is_frame = memory.is_instance(source, "pandas", "DataFrame")  # which may have a column "read"
    if is_frame or not (isinstance(source, str | os.PathLike) or is_open_file(source)):
        return "memory", memory.read_memory(source, options.decimal_mark, has_axis)

    content = read_bytes(source)
    kind = format_of(content)
    match kind:
        case "npy" | "npz":
            return kind, array_files.read_numpy(content, kind)
        case "mat4":
            return kind, matlab.read_version_4(content)
        case "mat5":
            return kind, matlab.read_version_5(content)
        case "hdf5":
            return kind, stack.enter_context(array_files.read_hdf5(content, options))
        case "fits":
            from jboost._io.reading.fits import read_fits

            return kind, read_fits(content, options)
        case "votable":
            from jboost._io.reading.catalogues import read_votable

            return kind, read_votable(content, options.hdu)

    lines = text_lines(content)
    del content  # a training set in text is large
    for span in options.skipped:  # blanked, so that the other lines keep their numbers
        part = slice(span.start - 1, span.stop - 1)
        lines[part] = [""] * len(lines[part])
    if kind == "text":
        return kind, read_text(lines, options.decimal_mark, has_axis)
    from jboost._io.reading.catalogues import read_ascii

    return kind, read_ascii(lines, kind)


def _take_axis(contents: _Contents, key: object) -> tuple[_Contents, Stored | None]:
    """The rest of a file, and the array or column of it that `key` names, if there is one."""
    if not isinstance(key, str) or not key:
        return contents, None
    if isinstance(contents, list):
        axis = arrays.find(contents, key)
        if axis is None:
            return contents, None
        return [array for array in contents if array is not axis], _loaded_axis(axis)
    for column, label in enumerate(contents.labels):
        if key in (label, parse_label(label).name):
            return contents.without_column(column), Stored(label, contents.values[:, column])
    return contents, None


def _outside_axis(options: Options, contents: _Contents) -> Stored:
    """The axis that the option `axis` gives as a range, a file or an array."""
    given = options.axis
    if isinstance(given, str):
        steps = parse_steps(given, "axis")
        if steps is not None:
            return Stored("", steps)
        if given != "-" and not os.path.exists(given):
            raise _unknown_axis(given, contents)
    if not isinstance(given, str | os.PathLike):
        return _axis_from_numbers(given, options)
    try:
        own = Options(given, x_column=options.x_column, decimal=options.decimal)
        own.axis_unit = options.axis_unit
        own.rest_hertz = options.rest_hertz
        axis = axis_in_file(own)
    except JboostError as error:
        raise JboostError("in the axis's file, ", *parts_of(error)) from None
    options.axis_unit = own.axis_unit
    options.shown_axis = own.shown_axis
    return axis


def _unknown_axis(given: str, contents: _Contents) -> JboostError:
    if isinstance(contents, RawTable):
        names = contents.labels
    else:
        names = [array.path for array in contents]
    remedy = "give a file, START:STOP:STEP as 5:50:0.1"
    if listed := listing([repr(name) for name in names if name]):
        remedy += f", or one of {listed}"
    cause = f" is {given!r}, which is no file and names no one array"
    return JboostError(Argument("axis"), f"{cause}: {remedy}")


def _axis_from_numbers(given: object, options: Options) -> Stored:
    unit = checks.unit_of(given)
    unit_text = "" if unit is None else str(unit)
    is_redshift = options.axis_unit and options.axis_unit.is_redshift
    if unit_text and not is_redshift:  # a Quantity knows its own unit
        given = checks.in_unit(given, "Hz", "axis")
        unit_text = "Hz"
        options.note_axis_in_hertz(Axis.of_unit(unit))
    values = np.asarray(checks.real_numbers(given, "axis"), np.float64).squeeze()
    checks.require_finite(values, "axis")
    return _loaded_axis(Stored("", values, unit_text))


def axis_in_file(options: Options, or_first: bool = False) -> Stored:
    """A file's only row or column, or the one that `x_column` or a heading names.

    With `or_first`, the first of several columns that have no headings will do.
    """
    with _decoded(options, has_axis=False) as contents:
        if isinstance(contents, RawTable):
            contents = _as_arrays(contents)
        _, named = _take_axis(contents, options.x_column)
        if named is not None:
            return named

        vectors = [array for array in contents if array.is_vector and array.is_real]
        if options.x_column is not None:
            number = str(options.x_column)
            vectors = [vector for n, vector in enumerate(vectors, 1) if str(n) == number]
        headed = [each for each in vectors if each.role in NAMED_AXES or each.group == HEADER_AXIS]
        unit = options.axis_unit
        in_given_unit = [each for each in headed if unit and parse_label(each.label).unit == unit]
        axes = in_given_unit or headed or vectors
        if len(axes) == 1 or (axes and or_first and axes[0].role is Role.BLANK):
            return _loaded_axis(axes[0])
    cause = f"{len(axes)} rows or columns could be the axis"
    raise JboostError(f"{cause}: give a file with one, or choose with ", Option("x_column"))


def _as_arrays(raw: RawTable) -> list[Stored]:
    raw = layout.in_columns(raw, "rows" if len(raw.values) == 1 else "columns")
    labels = raw.labels or [""] * raw.width
    return [Stored(label, column) for label, column in zip(labels, raw.values.T, strict=True)]


def _loaded_axis(axis: Stored) -> Stored:
    """The axis with its numbers read, so that it outlasts its file."""
    shape = axis.values.shape
    if len(shape) != 1 or not 0 < shape[0] <= MAX_ROWS:
        remedy = "give one flat list that all the spectra share"
        raise JboostError(Argument("axis"), f" has shape {shape}: {remedy}")
    return Stored(axis.label, axis.floats())
