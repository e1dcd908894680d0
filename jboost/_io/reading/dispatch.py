"""From a file in any format, and an axis from anywhere, to a table with one frequency to a row."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from jboost._inputs import checks
from jboost._io.files import format_of, is_hdf5_file, read_bytes, text_lines
from jboost._io.reading import array_files, layout
from jboost._io.reading.labels import parse_label
from jboost._io.reading.layout import HEADER_AXIS, RawTable, Stored, listing
from jboost._io.reading.options import Options
from jboost._io.reading.text import read_text
from jboost._support.errors import Argument, JboostError, Option, parts_of
from jboost._support.limits import MAX_ROWS
from jboost._support.ranges import parse_steps

_Found = RawTable | list[Stored]  # of plain text, or of any other format


def read_raw_table(options: Options) -> RawTable:
    with _decoded(options, has_axis=options.axis is None) as found:
        axis, lie = None, options.layout
        if isinstance(found, list) and found and found[-1].group == HEADER_AXIS:
            axis, lie = found.pop(), "rows"
        if options.axis is not None:
            found, axis = _take_axis(found, options.axis) or (found, _outside_axis(options, found))
        if isinstance(found, RawTable):
            raw = found if axis is None else layout.along_axis(found, len(axis.values), lie)
        elif axis is None:
            raw = layout.with_own_axis(found, lie, (options.x_column, options.y_column))
        else:
            raw = layout.arrays_along_axis(found, len(axis.values), lie, options.y_column)
    if axis is not None:
        return layout.with_axis(raw, axis)
    if raw.paths:
        return raw
    label = parse_label(raw.labels[0] if raw.labels else "")
    unit = options.axis_unit or label.unit
    may_be_zero = label.base or (unit and (unit.base or unit.kind == "redshift"))
    if not may_be_zero and options.layout != "rows" and options.x_column in (None, 1, "1"):
        raw = layout.without_redshift_row(raw)
    return layout.in_columns(raw, options.layout)


@contextmanager
def _decoded(options: Options, has_axis: bool) -> Iterator[_Found]:
    # An HDF5 file is read in place, since most of it may not be needed.
    content = b"" if is_hdf5_file(options.source) else read_bytes(options.source)
    kind = format_of(content) if content else "hdf5"
    with ExitStack() as stack:
        # astropy takes long to import, so only the formats that need it do.
        match kind:
            case "npy" | "npz":
                found = array_files.read_numpy(content, kind)
            case "mat4":
                found = array_files.read_matlab_4(content)
            case "mat5":
                found = array_files.read_matlab_5(content)
            case "hdf5":
                found = stack.enter_context(array_files.read_hdf5(content, options))
            case "fits":
                from jboost._io.reading.fits import read_fits

                found = read_fits(content, options)
            case "votable":
                from jboost._io.reading.catalogues import read_votable

                found = read_votable(content, options.hdu)
            case _:
                lines = text_lines(content)
                del content  # a training set in text is large
                for span in options.skipped:
                    part = slice(span.start - 1, span.stop - 1)
                    lines[part] = [""] * len(lines[part])
                if kind == "text":
                    yield read_text(lines, options.decimal_mark, has_axis)
                    return
                from jboost._io.reading.catalogues import read_ascii

                found = read_ascii(lines, kind)
        arrays = [replace(array, values=array.values.squeeze()) for array in found]
        group = options.hdu if kind in ("mat5", "hdf5") else None
        keys = (options.axis, options.x_column, options.y_column)
        yield layout.in_one_group(arrays, group, keys)


def _take_axis(found: _Found, key: object) -> tuple[_Found, Stored] | None:
    """The rest of a file, and the array or column of it that `key` names, if there is one."""
    if isinstance(found, list):
        array = layout.find(found, key)
        return ([other for other in found if other is not array], _flat(array)) if array else None
    for column, label in enumerate(found.labels if isinstance(key, str) and key else ()):
        if key in (label, parse_label(label).name):
            return layout.without_column(found, column), Stored(label, found.values[:, column])
    return None


def _outside_axis(options: Options, found: _Found) -> Stored:
    given = options.axis
    if isinstance(given, str) and (steps := parse_steps(given, "axis")) is not None:
        return Stored("", steps)
    if isinstance(given, str) and given != "-" and not os.path.exists(given):
        names = found.labels if isinstance(found, RawTable) else [a.path for a in found]
        listed = listing([repr(name) for name in names if name])
        cause = f" is {given!r}, which is no file and names no one array"
        remedy = "give a file, START:STOP:STEP as 5:50:0.1" + f", or one of {listed}" * bool(listed)
        raise JboostError(Argument("axis"), f"{cause}: {remedy}")
    if isinstance(given, str | os.PathLike):
        try:
            own = Options(given, x_column=options.x_column, decimal=options.decimal)
            own.axis_unit = options.axis_unit
            axis, options.axis_unit = axis_in_file(own), own.axis_unit
            return axis
        except JboostError as error:
            raise JboostError("in the axis's file, ", *parts_of(error)) from None
    unit = checks.unit_of(given)
    text = "" if unit is None else str(unit)
    if text and not (options.axis_unit and options.axis_unit.is_redshift):
        given, text = checks.in_unit(given, "Hz", "axis"), "Hz"
        options.axis_unit = None  # a Quantity knows its own unit
    values = np.asarray(checks.real_numbers(given, "axis"), np.float64).squeeze()
    checks.require_finite(values, "axis")
    return _flat(Stored("", values, text))


def axis_in_file(options: Options, or_first: bool = False) -> Stored:
    """Its only row or column, or the one that `x_column` or a heading names."""
    with _decoded(options, has_axis=False) as found:
        if isinstance(found, RawTable):
            raw = layout.in_columns(found, "rows" if len(found.values) == 1 else "columns")
            labels = raw.labels or [""] * raw.values.shape[1]
            found = list(map(Stored, labels, raw.values.T))
        if taken := _take_axis(found, options.x_column):
            return taken[1]
        axes = [array for array in found if array.values.ndim == 1 and array.is_real]
        if options.x_column is not None:
            axes = [axis for n, axis in enumerate(axes, 1) if str(n) == str(options.x_column)]
        named = [a for a in axes if a.role in ("axis", "axis?") or a.group == HEADER_AXIS]
        alike = [
            a for a in named if (own := parse_label(a.label).unit) and own == options.axis_unit
        ]
        axes = alike or named or axes
        if not axes or (len(axes) > 1 and not (or_first and axes[0].role == "blank")):
            cause = f"{len(axes)} rows or columns could be the axis"
            raise JboostError(f"{cause}: give a file with one, or choose with ", Option("x_column"))
        return _flat(axes[0])


def _flat(axis: Stored) -> Stored:
    """With its numbers read, so that it outlasts its file."""
    if len(shape := axis.values.shape) != 1 or not 0 < shape[0] <= MAX_ROWS:
        remedy = "give one flat list that all the spectra share"
        raise JboostError(Argument("axis"), f" has shape {shape}: {remedy}")
    return Stored(axis.label, axis.floats())
