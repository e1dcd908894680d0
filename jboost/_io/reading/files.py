"""From a file in any format, and an axis from anywhere, to a sheet with one frequency to a row."""

from dataclasses import replace

from jboost._io.reading import arrays, layout
from jboost._io.reading.axis import outside_axis, take_axis
from jboost._io.reading.decoding import Reading, decode
from jboost._io.reading.formats.contents import Contents
from jboost._io.reading.labels import parse_label
from jboost._io.reading.sheet import Sheet
from jboost._io.source import Source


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
            arrays.with_own_axis(found.arrays, how.layout, (how.x_column, how.y_column))
            if axis is None
            else arrays.along_axis(found.arrays, len(axis.values), how.layout)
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
