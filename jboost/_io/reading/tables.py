"""Reading a spectrum from a file."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jboost._inputs import checks
from jboost._inputs.table import Table
from jboost._io.reading import arrays, convert
from jboost._io.reading.columns import Column, ColumnKey, Columns, given_unit
from jboost._io.reading.rows import Rows, in_order, present_rows, require
from jboost._io.reading.sheet import Floats, Sheet, in_columns
from jboost._io.reading.text import read_text
from jboost._io.reading.units import parse_unit
from jboost._io.source import Source, format_of, read_bytes, text_lines
from jboost._physics.constants import NU21, T0
from jboost._support.errors import JboostError

_DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def read_table(
    source: Source,
    *,
    x: str | None = None,
    unit: str | None = None,
    x_column: ColumnKey | None = None,
    y_column: ColumnKey | Sequence[ColumnKey] | None = None,
    sigma_column: ColumnKey | Sequence[ColumnKey] | None = None,
    sigma_unit: str | None = None,
    weight_column: ColumnKey | None = None,
    includes_cmb: float | None = None,
    rest_frequency: float | str = NU21,
    t0: float = T0,
    missing: float | None = None,
    layout: str | None = None,
    decimal: str | None = None,
    skip_lines: str | int | Sequence[int] | None = None,
    hdu: int | str | None = None,
) -> Table:
    """Read a spectrum from text, CSV, ECSV, FITS, .npy or .npz.

    Units and columns that are not given come from the header. Rows with a missing value or a
    weight of 0 are left out, and conflicting repeats are averaged, each with a warning.

    Args:
        source: a path, an open file, or "-" for standard input.
        x: the axis: "z", "1+z", or a unit of frequency, wavelength, wavenumber or energy.
        unit: the values': "K" (antenna), "K_th" (thermodynamic), "K_CMB" (linearised), a unit of
            I_ν, νI_ν or I_λ, or "eta". Any unit may have a prefix, a factor and a logarithm:
            "uK_CMB", "1e-18 W/m2/Hz/sr", "log10(GHz)".
        x_column: a name, or a number from 1.
        y_column: the same. A list, a range such as "2-7", or "all" gives a batch of tables.
        sigma_column: 1σ errors: one column, one for each of `y_column`, or "none".
        sigma_unit: their unit, if not the values'. Errors of logarithms are in dex.
        weight_column: weights, of which 0 marks a missing row, or "none".
        includes_cmb: the temperature in K of a blackbody that the values include.
        rest_frequency: of a redshift axis, in Hz or as text such as "1420.4 MHz".
        t0: the temperature in K to which "K_th" and "K_CMB" values are an addition.
        missing: a number that stands for a missing value.
        layout: "columns" or "rows", where the file leaves it open.
        decimal: "point" or "comma", where the file leaves it open.
        skip_lines: lines of a text file to leave out, counted from 1, such as "1-3,57".
        hdu: the FITS extension, by name or number; by default the first table.

    Example:
        >>> import io
        >>> table = read_table(io.StringIO("nu [MHz];T [mK]\\n70;-1,5\\n80;-2,5\\n"))
        >>> table.nu.tolist(), table.t_ant.tolist()
        ([70000000.0, 80000000.0], [-0.0015, -0.0025])
    """
    file = TableFile(**locals())
    is_batch = len(file.spectra) > 1 or np.ndim(y_column) > 0 or y_column == "all"  # type: ignore[arg-type]
    return file.table(slice(None) if is_batch else 0)[0]


class TableFile:
    """A file read once, with `read_table`'s options, whose spectra can be taken one by one."""

    def __init__(self, source: Source, **options: Any) -> None:
        option = options.get
        self._t0 = _kelvin(option("t0", T0), "t0")
        cmb = option("includes_cmb")
        self._cmb = None if cmb is None else _kelvin(cmb, "includes_cmb")
        self._rest_frequency = _hertz(option("rest_frequency", NU21))
        self._missing = option("missing")
        x, unit, sigma_unit = (given_unit(option(key), key) for key in ("x", "unit", "sigma_unit"))
        self._sheet = _read_sheet(source, *map(option, ("layout", "decimal", "skip_lines", "hdu")))

        columns = Columns(self._sheet)
        axis, values, errors, weights = (
            columns.take(option(key), key)
            for key in ("x_column", "y_column", "sigma_column", "weight_column")
        )
        axis = axis or [columns.default_axis(x)]
        values = values or columns.default_values(unit, every=option("y_column") is not None)
        errors = columns.default_errors(values) if errors is None else errors
        if axis[0] in values:
            raise JboostError("one column is both the axis and the values: change y_column=...")
        if len(errors) not in (0, 1, len(values)):
            raise JboostError(
                f"{len(errors)} columns of errors do not match {len(values)} of values: "
                "name one for all, or one for each, with sigma_column=..."
            )
        self._weight = next(iter(columns.default_weights() if weights is None else weights), None)
        self._axis = columns.with_unit(axis[0], x, "x")
        self.spectra = [columns.with_unit(index, unit, "unit") for index in values]
        self._errors = [
            columns.errors_with_unit(errors[at % len(errors)], sigma_unit, spectrum)
            for at, spectrum in enumerate(self.spectra if errors else ())
        ]

    def table(self, which: int | slice) -> tuple[Table, list[str]]:
        """One of `spectra`, or a batch of them, and what was done to its rows."""
        part = which if isinstance(which, slice) else slice(which, which + 1)
        spectra, errors = self.spectra[part], self._errors[part]
        sheet, axis = self._sheet, self._axis
        used = [column.index for column in (axis, *spectra, *errors)]
        rows = present_rows(sheet, used, self._weight, self._missing)
        nu = convert.to_hertz(sheet.values[rows, axis.index], axis.unit, self._rest_frequency)
        rule = f"as {axis.unit} that is no positive frequency, so check x=..."
        require(sheet, rows, axis.index, np.isfinite(nu) & (nu > 0), rule)
        t_ant = np.array([self._antenna(spectrum, rows, nu) for spectrum in spectra])
        sigma = [self._sigma(*pair, rows, nu) for pair in zip(errors, spectra, strict=False)]
        nu, t_ant, merged, notes = in_order(
            sheet, rows, axis.index, nu, t_ant, np.array(sigma) if sigma else None
        )
        keep = slice(None) if isinstance(which, slice) else 0
        return Table(nu, t_ant[keep], None if merged is None else merged[keep]), notes

    def title(self, which: int) -> str:
        return self._sheet.title(self.spectra[which].index)

    def understood(self, which: int | None = None) -> str:
        """What the columns were taken for, in words: all that are used, or one spectrum's."""
        part = slice(None) if which is None else slice(which, which + 1)
        title, axis = self._sheet.title, self._axis
        parts = [f"{title(axis.index)} is {axis.unit}"]
        if "redshift" in axis.unit.kind:
            parts[0] += f" of {self._rest_frequency / 1e6:.13g} MHz"
        for columns, what in ((self.spectra[part], ""), (self._errors[part], "the error, as ")):
            indices = dict.fromkeys(column.index for column in columns)
            units = " or ".join(dict.fromkeys(str(column.unit) for column in columns))
            if len(indices) > 1:
                parts.append(f"{len(indices)} columns are {what}{units}")
            elif indices:
                parts.append(f"{title(columns[0].index)} is {what}{units}")
        if self._weight is not None:
            parts.append(f"{title(self._weight)} is the weight")
        if self._cmb is not None:
            parts.append(f"a blackbody at {self._cmb} K is taken off")
        return "; ".join(parts + self._sheet.notes)

    def _linear(self, column: Column, rows: Rows) -> Floats:
        return convert.linear(self._sheet.values[rows, column.index], column.unit)

    def _antenna(self, spectrum: Column, rows: Rows, nu: Floats) -> Floats:
        values = self._linear(spectrum, rows)
        t_ant = convert.to_antenna(values, spectrum.unit.kind, nu, self._t0, self._cmb)
        rule = f"as {spectrum.unit} that gives no finite antenna temperature, so check unit=..."
        require(self._sheet, rows, spectrum.index, np.isfinite(t_ant), rule)
        return t_ant

    def _sigma(self, error: Column, spectrum: Column, rows: Rows, nu: Floats) -> Floats:
        values, kind = self._linear(spectrum, rows), error.unit.kind
        if kind == spectrum.unit.kind:
            slope = convert.antenna_slope(values, kind, nu, self._t0, self._cmb)
        else:
            slope = convert.antenna_slope(np.zeros_like(nu), kind, nu, self._cmb or self._t0, None)
        with np.errstate(all="ignore"):
            per_number = math.log(10) * values if error.unit.log10 else error.unit.scale
            sigma = self._sheet.values[rows, error.index] * per_number * slope
        rule = 'errors must be finite and not negative, so mend it or give sigma_column="none"'
        require(self._sheet, rows, error.index, np.isfinite(sigma) & (sigma >= 0), rule)
        return sigma


def _read_sheet(source: Source, layout: Any, decimal: Any, skip_lines: Any, hdu: Any) -> Sheet:
    if layout is not None:
        checks.one_of(layout, "layout", ("columns", "rows"))
    if decimal is not None:
        decimal = _DECIMAL_MARKS.get(decimal) or checks.one_of(
            decimal, "decimal", ("point", "comma")
        )
    skip = _line_spans(skip_lines)
    content = read_bytes(source)
    match format_of(content):
        case "npy":
            sheet = arrays.read_npy(content)
        case "npz":
            sheet = arrays.read_npz(content)
        case "ecsv":
            sheet = arrays.read_ecsv(content)
        case "fits":
            sheet = arrays.read_fits(content, hdu)
        case _:
            sheet = read_text(text_lines(content), decimal, skip)
    return in_columns(sheet, layout)


def _line_spans(lines: Any) -> list[range]:
    spans = []
    for part in (
        ",".join(map(str, np.atleast_1d(lines))).split(",")
        if np.size(lines) and lines is not None
        else ()
    ):
        span = re.fullmatch(r"\s*([1-9]\d{0,9})(?:-(\d{1,10}))?\s*", part)
        if not span or int(span[2] or span[1]) < int(span[1]):
            raise JboostError(
                f'{part!r} is no line number: count from 1, as in skip_lines="1-3,57"'
            )
        spans.append(range(int(span[1]), int(span[2] or span[1]) + 1))
    return spans


def _kelvin(value: Any, name: str) -> float:
    rule = f"give the blackbody's temperature in K, as in {name}={T0}"
    if isinstance(value, bool):
        raise JboostError(f"{name} is {value}: {rule}")
    return float(
        np.asarray(checks.scalar(checks.in_unit(value, "K", name), lambda v: v > 0, name, rule))
    )


def _hertz(value: Any) -> float:
    """A frequency given as a number of Hz, a Quantity, or text such as "1420.4 MHz"."""
    value = checks.in_unit(value, "Hz", "rest_frequency")
    try:
        hertz = float(value)
    except (TypeError, ValueError):
        unit = parse_unit(str(value))
        is_plain = unit and unit.is_axis and "redshift" not in unit.kind and not unit.doubt
        hertz = convert.to_hertz(np.ones(1), unit, NU21)[0] if unit and is_plain else math.nan
    if not 0 < hertz < math.inf:
        raise JboostError(
            f'{value!r} is no rest frequency: give one as in rest_frequency="1420.4MHz"'
        )
    return float(hertz)
