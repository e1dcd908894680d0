"""From a file in any format, and an axis from anywhere, to a table with one frequency to a row."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jboost._inputs import checks
from jboost._io.atomic import FilePath
from jboost._io.reading import hdf5, layout, matlab, numpy_files
from jboost._io.reading.labels import parse_label, with_unit
from jboost._io.reading.raw import Axis, Contents, Hdu, Sheet, listing
from jboost._io.reading.text import read_text
from jboost._io.reading.units import Unit
from jboost._io.source import Source, format_of, read_bytes, text_lines
from jboost._support.errors import Argument, JboostError, Option, parts_of
from jboost._support.limits import MAX_ROWS

GivenAxis = checks.Numbers | FilePath


@dataclass(frozen=True)
class Reading:
    """The options of `read_table` that decide how a file becomes a sheet."""

    axis: GivenAxis | None = None
    x: Unit | None = None
    x_column: object = None
    y_column: object = None
    layout: str | None = None
    decimal: str | None = None  # the mark itself
    skip: Sequence[range] = ()
    hdu: Hdu = None


def decode(source: Source, how: Reading) -> Sheet | Contents:
    content = read_bytes(source)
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
            found, group = matlab.read_version_5(content), how.hdu
        case "hdf5":
            found, group = hdf5.read_hdf5(content), how.hdu
        case "fits":
            from jboost._io.reading.fits import read_fits

            found = read_fits(content, how.hdu, how.axis if isinstance(how.axis, str) else None)
        case "votable":
            from jboost._io.reading.catalogues import read_votable

            found = read_votable(content, how.hdu)
        case _:
            lines = text_lines(content)
            del content  # a training set in text is large
            for span in how.skip:
                part = slice(span.start - 1, span.stop - 1)
                lines[part] = [""] * len(lines[part])
            if kind == "text":
                return read_text(lines, how.decimal, has_axis=how.axis is None)
            from jboost._io.reading.catalogues import read_ascii

            found = read_ascii(lines, kind)
    keys = (how.axis, how.x_column, how.y_column)
    return replace(found, arrays=layout.in_one_group(layout.squeezed(found.arrays), group, keys))


def read_sheet(source: Source, how: Reading) -> Sheet:
    found = decode(source, how)
    axis = None
    if isinstance(found, Contents) and found.axis is not None:
        axis, how = found.axis, replace(how, layout="rows")
    if how.axis is not None:
        found, axis = take_axis(found, how.axis) or (found, outside_axis(how, found))

    if isinstance(found, Sheet):
        sheet = found if axis is None else layout.along_axis(found, len(axis.values), how.layout)
    else:
        sheet = (
            layout.with_own_axis(found.arrays, how.layout, (how.x_column, how.y_column))
            if axis is None
            else layout.arrays_along_axis(found.arrays, len(axis.values), how.layout)
        )
        sheet = replace(sheet, notes=found.notes)
    if axis is not None:
        return layout.with_axis(sheet, axis)
    if sheet.paths:
        return sheet
    unit = how.x or (parse_label(sheet.labels[0]).unit if sheet.labels else None)
    may_be_zero = unit is not None and (unit.log10 or unit.kind == "redshift")
    if not may_be_zero and how.layout != "rows" and how.x_column in (None, 1, "1"):
        sheet = layout.without_redshift_row(sheet)
    return layout.in_columns(sheet, how.layout)


_STEPS = re.compile(r"([-+.\deE]+):([-+.\deE]+):([-+.\deE]+)")


def take_axis(found: Sheet | Contents, key: object) -> tuple[Sheet | Contents, Axis] | None:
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


def outside_axis(how: Reading, found: Sheet | Contents) -> Axis:
    given = how.axis
    if isinstance(given, str) and (steps := _STEPS.fullmatch(given.strip())):
        return Axis(_stepped(steps))
    if isinstance(given, str) and given != "-" and not os.path.exists(given):
        names = found.labels if isinstance(found, Sheet) else [a.path for a in found.arrays]
        known = listing([repr(name) for name in names if name])
        raise JboostError(
            Argument("axis"),
            f" is {given!r}, which is no file and names no one array: give a file, "
            "START:STOP:STEP as in 5:50:0.1" + f", or one of {known}" * bool(known),
        )
    if isinstance(given, str | os.PathLike):
        try:
            return _axis_in_file(given, how)
        except JboostError as error:
            raise JboostError("in the axis's file, ", *parts_of(error)) from None
    unit = checks.unit_of(given)
    text = "" if unit is None else str(unit)
    if text and (how.x is None or "redshift" not in how.x.kind):
        given, text = checks.in_unit(given, "Hz", "axis"), "Hz"
    values = np.asarray(checks.real_numbers(given, "axis"), np.float64).squeeze()
    _require_flat(values.shape)
    checks.require_finite(values, "axis")
    return Axis(values, with_unit("", text))


def _axis_in_file(path: FilePath, how: Reading) -> Axis:
    """Its only row or column, or the one that `x_column` or a heading names."""
    found = decode(path, Reading(axis=(), x_column=how.x_column, decimal=how.decimal))
    if isinstance(found, Contents) and found.axis is not None:
        return found.axis
    if taken := take_axis(found, how.x_column):
        return taken[1]
    if isinstance(found, Contents):
        flat = [array for array in found.arrays if array.values.ndim == 1 and array.is_real]
        axes = [Axis(array.floats(), array.label) for array in flat]
    else:
        sheet = layout.in_columns(found, "rows" if len(found.values) == 1 else "columns")
        labels = sheet.labels or [""] * sheet.values.shape[1]
        axes = [Axis(*pair) for pair in zip(sheet.values.T, labels, strict=True)]
    if how.x_column is not None:
        axes = [axis for n, axis in enumerate(axes, 1) if str(n) == str(how.x_column)]
    named = [axis for axis in axes if parse_label(axis.label).is_axis]
    alike = [a for a in named if (own := parse_label(a.label).unit) and own == how.x]
    if len(axes := alike or named or axes) != 1:
        raise JboostError(
            f"{len(axes)} rows or columns could be the axis: give a file with one, or choose with ",
            Option("x_column"),
        )
    return axes[0]


def _stepped(steps: re.Match[str]) -> np.ndarray:
    try:
        start, stop, step = map(float, steps.groups())
        count = math.floor((stop - start) / step + 1e-6) + 1
    except (ValueError, ArithmeticError):
        count = 0
    if not 2 <= count <= MAX_ROWS:
        raise JboostError(
            Argument("axis"),
            f" is {steps[0]!r}: give START:STOP:STEP with 2 to {MAX_ROWS} values, as in 5:50:0.1",
        )
    return start + step * np.arange(count)


def _require_flat(shape: tuple[int, ...]) -> None:
    if len(shape) != 1 or not 0 < shape[0] <= MAX_ROWS:
        raise JboostError(
            Argument("axis"), f" has shape {shape}: give one flat list that all the spectra share"
        )
