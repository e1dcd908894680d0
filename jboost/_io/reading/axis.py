"""The axis that `axis=` gives: an array, steps, another file, or a part of the same file."""

import math
import os
import re
from dataclasses import replace

import numpy as np

from jboost._inputs import checks
from jboost._io.atomic import FilePath
from jboost._io.reading import arrays, layout
from jboost._io.reading.decoding import Reading, decode
from jboost._io.reading.formats.contents import Contents, listing
from jboost._io.reading.labels import parse_label, with_unit
from jboost._io.reading.sheet import Axis, Sheet
from jboost._support.errors import Argument, JboostError, Option, parts_of
from jboost._support.limits import MAX_ROWS

_STEPS = re.compile(r"([-+.\deE]+):([-+.\deE]+):([-+.\deE]+)")


def take_axis(found: Sheet | Contents, key: object) -> tuple[Sheet | Contents, Axis] | None:
    """The rest of a file, and the array or column of it that `key` names, if there is one."""
    if isinstance(found, Contents):
        if (array := arrays.find(found.arrays, key)) is None:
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
