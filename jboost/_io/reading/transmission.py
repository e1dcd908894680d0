"""Reading a bandpass: a transmission against frequency."""

import numpy as np

from jboost._io.reading import convert
from jboost._io.reading.column_units import given_unit
from jboost._io.reading.columns import ColumnKey, Columns
from jboost._io.reading.decoding import Reading
from jboost._io.reading.files import read_sheet
from jboost._io.reading.rows import in_order, present_rows, require
from jboost._io.reading.sheet import Floats
from jboost._io.source import Source
from jboost._physics.constants import NU21
from jboost._support.errors import JboostError, Option, parts_of


def read_transmission(
    source: Source, x: str | None, column: ColumnKey | None
) -> tuple[Floats, Floats]:
    """Frequencies in Hz, in order, and the transmission at each."""
    try:
        return _read(source, x, column)
    except JboostError as error:
        if not any(isinstance(part, Option) for part in parts_of(error)):
            raise
        # The reader's cures name the options of the spectrum's file.
        raise JboostError(
            str(error).rpartition(": ")[0],
            ": give columns of frequency and transmission, and say what they are as in ",
            Option("bandpass_x", "GHz"),
            " and ",
            Option("bandpass_column", 2),
        ) from None


def _read(source: Source, x: str | None, column: ColumnKey | None) -> tuple[Floats, Floats]:
    unit = given_unit(x, "x")
    sheet = read_sheet(source, Reading(x=unit, y_column=column, layout="columns"))
    columns = Columns(sheet)
    chosen = columns.take(column, "y_column")
    axis = columns.with_unit(columns.default_axis(unit), unit, "x")
    chosen = chosen or columns.take(axis.index + 2, "y_column") or []
    if len(chosen) != 1:
        raise JboostError(f"{len(chosen)} columns are chosen: choose one with ", Option("y_column"))
    rows = present_rows(sheet, [axis.index, *chosen], None, None)
    nu = convert.to_hertz(sheet.values[rows, axis.index], axis.unit, NU21)
    rows, nu = rows[nu != 0], nu[nu != 0]  # a spectrometer's table starts at zero
    require(sheet, rows, axis.index, np.isfinite(nu) & (nu > 0), "check ", Option("x"))
    nu, tau, _, _ = in_order(sheet, rows, axis.index, nu, sheet.values[rows][:, chosen].T, None)
    return nu, tau[0]
