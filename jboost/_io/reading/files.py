"""From a file in any format, and an axis from anywhere, to a table with one frequency to a row."""

import os
from dataclasses import replace

import numpy as np

from jboost._inputs import checks
from jboost._io.reading import hdf5, layout, matlab, numpy_files
from jboost._io.reading.labels import parse_label, with_unit
from jboost._io.reading.options import Options
from jboost._io.reading.raw import Axis, Contents, RawTable, listing
from jboost._io.reading.text import read_text
from jboost._io.source import Source, format_of, read_bytes, text_lines
from jboost._support.errors import Argument, JboostError, Option, parts_of
from jboost._support.limits import MAX_ROWS
from jboost._support.ranges import parse_steps


def decode(options: Options) -> RawTable | Contents:
    content = read_bytes(options.source)
    group = None
    # astropy takes long to import, so only the formats that need it do.
    match kind := format_of(content):
        case "npy":
            found = numpy_files.read_npy(content)
        case "npz":
            found = numpy_files.read_npz(content)
        case "mat4":
            found = matlab.read_version_4(content)
        case "mat5":
            found, group = matlab.read_version_5(content), options.hdu
        case "hdf5":
            found, group = hdf5.read_hdf5(content), options.hdu
        case "fits":
            from jboost._io.reading.fits import read_fits

            found = read_fits(
                content, options.hdu, options.axis if isinstance(options.axis, str) else None
            )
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
                return read_text(lines, options.decimal_mark, has_axis=options.axis is None)
            from jboost._io.reading.catalogues import read_ascii

            found = read_ascii(lines, kind)
    keys = (options.axis, options.x_column, options.y_column)
    return replace(found, arrays=layout.in_one_group(layout.squeezed(found.arrays), group, keys))


def read_raw_table(options: Options) -> RawTable:
    found = decode(options)
    axis, lie = None, options.layout
    if isinstance(found, Contents) and found.axis is not None:
        axis, lie = found.axis, "rows"
    if options.axis is not None:
        found, axis = take_axis(found, options.axis) or (found, outside_axis(options, found))

    if isinstance(found, RawTable):
        raw = found if axis is None else layout.along_axis(found, len(axis.values), lie)
    else:
        raw = (
            layout.with_own_axis(found.arrays, options.layout, (options.x_column, options.y_column))
            if axis is None
            else layout.arrays_along_axis(found.arrays, len(axis.values), lie)
        )
        raw = replace(raw, notes=found.notes)
    if axis is not None:
        return layout.with_axis(raw, axis)
    if raw.paths:
        return raw
    unit = options.axis_unit or (parse_label(raw.labels[0]).unit if raw.labels else None)
    may_be_zero = unit is not None and (unit.log10 or unit.kind == "redshift")
    if not may_be_zero and options.layout != "rows" and options.x_column in (None, 1, "1"):
        raw = layout.without_redshift_row(raw)
    return layout.in_columns(raw, options.layout)


def take_axis(found: RawTable | Contents, key: object) -> tuple[RawTable | Contents, Axis] | None:
    """The rest of a file, and the array or column of it that `key` names, if there is one."""
    if isinstance(found, Contents):
        if (array := layout.find(found.arrays, key)) is None:
            return None
        _require_flat(array.values.shape)
        rest = [other for other in found.arrays if other is not array]
        return replace(found, arrays=rest), Axis(array.floats(), array.label)
    for column, label in enumerate(found.labels if isinstance(key, str) and key else ()):
        if key in (label, parse_label(label).name):
            return layout.without_column(found, column), Axis(found.values[:, column], label)
    return None


def outside_axis(options: Options, found: RawTable | Contents) -> Axis:
    given = options.axis
    if isinstance(given, str) and (steps := parse_steps(given, "axis")) is not None:
        return Axis(steps)
    if isinstance(given, str) and given != "-" and not os.path.exists(given):
        names = found.labels if isinstance(found, RawTable) else [a.path for a in found.arrays]
        known = listing([repr(name) for name in names if name])
        raise JboostError(
            Argument("axis"),
            f" is {given!r}, which is no file and names no one array: give a file, "
            "START:STOP:STEP as in 5:50:0.1" + f", or one of {known}" * bool(known),
        )
    if isinstance(given, str | os.PathLike):
        try:
            return axis_in_file(given, options)
        except JboostError as error:
            raise JboostError("in the axis's file, ", *parts_of(error)) from None
    unit = checks.unit_of(given)
    text = "" if unit is None else str(unit)
    if text and (options.axis_unit is None or "redshift" not in options.axis_unit.kind):
        given, text = checks.in_unit(given, "Hz", "axis"), "Hz"
    values = np.asarray(checks.real_numbers(given, "axis"), np.float64).squeeze()
    _require_flat(values.shape)
    checks.require_finite(values, "axis")
    return Axis(values, with_unit("", text))


def axis_in_file(path: Source, options: Options, or_first: bool = False) -> Axis:
    """Its only row or column, or the one that `x_column` or a heading names."""
    found = decode(Options(path, axis=(), x_column=options.x_column, decimal=options.decimal))
    if isinstance(found, Contents) and found.axis is not None:
        return found.axis
    if taken := take_axis(found, options.x_column):
        return taken[1]
    if isinstance(found, Contents):
        flat = [array for array in found.arrays if array.values.ndim == 1 and array.is_real]
        axes = [Axis(array.floats(), array.label) for array in flat]
    else:
        raw = layout.in_columns(found, "rows" if len(found.values) == 1 else "columns")
        labels = raw.labels or [""] * raw.values.shape[1]
        axes = [Axis(*pair) for pair in zip(raw.values.T, labels, strict=True)]
    if options.x_column is not None:
        axes = [axis for n, axis in enumerate(axes, 1) if str(n) == str(options.x_column)]
    named = [axis for axis in axes if parse_label(axis.label).is_axis]
    alike = [a for a in named if (own := parse_label(a.label).unit) and own == options.axis_unit]
    if or_first and not any(axis.label for axis in axes):
        axes = axes[:1]
    if len(axes := alike or named or axes) != 1:
        raise JboostError(
            f"{len(axes)} rows or columns could be the axis: give a file with one, or choose with ",
            Option("x_column"),
        )
    return axes[0]


def _require_flat(shape: tuple[int, ...]) -> None:
    if len(shape) != 1 or not 0 < shape[0] <= MAX_ROWS:
        raise JboostError(
            Argument("axis"), f" has shape {shape}: give one flat list that all the spectra share"
        )
