"""Reading a spectrum from a file."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from jboost._inputs import checks
from jboost._inputs.table import Table
from jboost._io.reading import convert, options
from jboost._io.reading.column_units import given_unit
from jboost._io.reading.columns import Column, ColumnKey, ColumnKeys, Columns
from jboost._io.reading.decoding import GivenAxis, Reading
from jboost._io.reading.files import read_sheet
from jboost._io.reading.layout import NO_AXIS, require_axis
from jboost._io.reading.rows import Rows, in_order, present_rows, require
from jboost._io.reading.sheet import Floats
from jboost._io.source import Source
from jboost._physics.constants import NU21, T0
from jboost._support.errors import JboostError, Option, Part


def read_table(
    source: Source,
    *,
    x: str | None = None,
    unit: str | None = None,
    x_column: ColumnKey | None = None,
    y_column: ColumnKeys | None = None,
    sigma_column: ColumnKeys | None = None,
    sigma_unit: str | None = None,
    weight_column: ColumnKey | None = None,
    includes_cmb: checks.Number | None = None,
    rest_frequency: checks.Number | str = NU21,
    t0: checks.Number = T0,
    missing: float | None = None,
    layout: Literal["columns", "rows"] | None = None,
    decimal: Literal["point", "comma"] | None = None,
    skip_lines: str | int | Sequence[int] | None = None,
    hdu: int | str | None = None,
    axis: GivenAxis | None = None,
    models: int | str | Sequence[int] | None = None,
) -> Table:
    """Read spectra from text, CSV, ECSV, MRT, IPAC, VOTable, FITS, HDF5, MATLAB, .npy or .npz.

    Units and columns that are not given come from the header. Rows with a missing value or a
    weight of 0 are left out, and conflicting repeats are averaged, each with a warning.

    Args:
        source: a path, an open file, or "-" for standard input.
        x: the axis: "z", "1+z", or a unit of frequency, wavelength, wavenumber or energy.
        unit: the values': "K" (antenna), "K_th" (thermodynamic), "K_CMB" (linearised), a unit of
            I_ν, νI_ν, I_λ or energy density, or "eta". Any unit may have a prefix, a factor and a
            logarithm: "uK_CMB", "1e-18 W/m2/Hz/sr", "log10(GHz)".
        x_column: a name, or a number from 1. If `axis` is a file, it is a column of that file.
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
        hdu: the FITS extension or VOTable table, by name or number, by default the first; or the
            HDF5 group or MATLAB struct.
        axis: the axis of a file that holds only spectra, all of which are then read: an array or
            Quantity, a file, the name of an array in `source`, or "START:STOP:STEP", with STOP.
        models: which of the spectra to keep, counted from 1: a number, a list, or "1-100,250".

    Returns:
        The frequencies in Hz and the antenna temperatures in K, `(rows,)` or `(spectra, rows)`.

    Examples:
        >>> import io
        >>> table = read_table(io.StringIO("nu [MHz];T [mK]\\n70;-1,5\\n80;-2,5\\n"))
        >>> table.nu.tolist(), table.t_ant.tolist()
        ([70000000.0, 80000000.0], [-0.0015, -0.0025])
        >>> signals = io.StringIO("-1 -2 -3\\n-4 -5 -6\\n")  # a model in each row
        >>> read_table(signals, axis="10:12:1", x="z", unit="K", models=2).t_ant.tolist()
        [-4.0, -5.0, -6.0]
    """
    file = TableFile(**locals())
    chosen = y_column if models is None else models
    is_batch = len(file.spectra) > 1 or np.ndim(chosen) > 0 or chosen == "all"  # type: ignore[arg-type]
    return file.table(range(len(file.spectra)) if is_batch else 0)[0]


class TableFile:
    """A file read once, with `read_table`'s options, whose spectra can be taken a few at a time."""

    def __init__(self, source: Source, **given: Any) -> None:
        option = given.get
        self._t0 = options.kelvin(option("t0", T0), "t0")
        cmb, missing = option("includes_cmb"), option("missing")
        self._cmb = None if cmb is None else options.kelvin(cmb, "includes_cmb")
        self._rest_frequency = options.hertz(option("rest_frequency", NU21))
        self._missing = None if missing is None else options.missing_mark(missing)
        x, unit, sigma_unit = (given_unit(option(key), key) for key in ("x", "unit", "sigma_unit"))
        layout, y_column, models = option("layout"), option("y_column"), option("models")
        how = Reading(
            axis=option("axis"),
            x=x,
            x_column=option("x_column"),
            y_column=y_column,
            layout=None if layout is None else checks.one_of(layout, "layout", ("columns", "rows")),
            decimal=options.decimal_mark(option("decimal")),
            skip=options.line_spans(option("skip_lines")),
            hdu=option("hdu"),
        )
        self._sheet = sheet = read_sheet(source, how)

        columns = Columns(sheet)
        last = [sheet.values.shape[1] - 1]
        axis = last if sheet.axis_apart else columns.take(option("x_column"), "x_column")
        values, errors, weights = (
            columns.take(option(key), key) for key in ("y_column", "sigma_column", "weight_column")
        )
        self._axis_is_named = bool(axis)
        axis = axis or [columns.default_axis(x)]
        self._axis_is_named |= columns.names_an_axis(axis[0])
        if values is None:
            every = sheet.axis_apart or y_column is not None or models is not None
            values = columns.default_values(unit, every)
            if y_column is None:
                columns.require_one_set(values)
        if axis[0] in values:
            raise JboostError(
                "one column is both the axis and the values: change ", Option("y_column")
            )
        if not self._axis_is_named and (layout is None or sheet.paths):
            require_axis(sheet, axis[0], values[0])
        self._notes = sheet.notes
        if errors is None:
            errors = columns.default_errors(values)
            self._notes = sheet.notes + columns.unused_errors(errors)
        if len(errors) not in (0, 1, len(values)):
            raise JboostError(
                f"{len(errors)} columns of errors do not match {len(values)} of values: "
                "name one for all, or one for each, with ",
                Option("sigma_column"),
            )
        kept = options.models(models, len(values))
        self._weight = next(iter(columns.default_weights() if weights is None else weights), None)
        if checks.unit_of(how.axis) is not None and x is not None and "redshift" not in x.kind:
            x = None  # a Quantity knows its own unit
        self._axis = columns.with_unit(axis[0], x, "x")
        self.spectra = [columns.with_unit(values[at], unit, "unit") for at in kept]
        self._errors = [
            columns.errors_with_unit(errors[at % len(errors)], sigma_unit, spectrum)
            for at, spectrum in zip(kept if errors else (), self.spectra, strict=False)
        ]

    def table(self, which: int | Sequence[int]) -> tuple[Table, list[str]]:
        """One of `spectra`, or a batch of them, and what was done to its rows."""
        part = [which] if isinstance(which, int) else which
        spectra = [self.spectra[at] for at in part]
        errors = [self._errors[at] for at in part if self._errors]
        sheet, axis = self._sheet, self._axis
        used = [column.index for column in (axis, *spectra, *errors)]
        rows = present_rows(sheet, used, self._weight, self._missing)
        nu = convert.to_hertz(sheet.values[rows, axis.index], axis.unit, self._rest_frequency)
        rule: list[Part] = [f"as {axis.unit} that is no positive frequency, so check ", Option("x")]
        rule += () if self._axis_is_named else (", or ", *NO_AXIS)
        require(sheet, rows, axis.index, np.isfinite(nu) & (nu > 0), *rule)
        t_ant = np.array([self._antenna(spectrum, rows, nu) for spectrum in spectra])
        sigma = [self._sigma(*pair, rows, nu) for pair in zip(errors, spectra, strict=False)]
        nu, t_ant, merged, notes = in_order(
            sheet, rows, axis.index, nu, t_ant, np.array(sigma) if sigma else None
        )
        keep = 0 if isinstance(which, int) else slice(None)
        return Table(_stated(nu), t_ant[keep], None if merged is None else merged[keep]), notes

    def alike(self) -> list[list[int]]:
        """`spectra` in groups that lack the same rows, and so can be batches, the largest first."""
        groups = defaultdict(list)
        for at, spectrum in enumerate(self.spectra):
            used = [column.index for column in (spectrum, *self._errors[at : at + 1])]
            cells = self._sheet.values[:, used]
            present = (np.isfinite(cells) & (cells != self._missing)).all(axis=1)
            groups[np.packbits(present).tobytes()].append(at)
        return sorted(groups.values(), key=len, reverse=True)

    @property
    def rows(self) -> int:
        return len(self._sheet.values)

    def title(self, which: int) -> str:
        return self._sheet.title(self.spectra[which].index)

    def number(self, which: int) -> int:
        """The number in its title."""
        return self._sheet.number(self.spectra[which].index)

    def understood(self, which: int | None = None) -> str:
        """What the columns were taken for, in words: all that are used, or one spectrum's."""
        part = slice(None) if which is None else slice(which, which + 1)
        title, axis = self._sheet.title, self._axis
        parts = [f"{title(axis.index)} is {axis.unit}"]
        if "redshift" in axis.unit.kind:
            parts[0] += f" of {self._rest_frequency / 1e6:.13g} MHz"
        many = "models" if self._sheet.axis_apart else "columns"
        for columns, what in ((self.spectra[part], ""), (self._errors[part], "the error, as ")):
            indices = dict.fromkeys(column.index for column in columns)
            units = " or ".join(dict.fromkeys(str(column.unit) for column in columns))
            if len(indices) > 1:
                parts.append(f"{len(indices)} {'columns' if what else many} are {what}{units}")
            elif indices:
                parts.append(f"{title(columns[0].index)} is {what}{units}")
        if self._weight is not None:
            parts.append(f"{title(self._weight)} is the weight")
        if self._cmb is not None:
            parts.append(f"a blackbody at {self._cmb} K is taken off")
        return "; ".join(parts + self._notes)

    def _linear(self, column: Column, rows: Rows) -> Floats:
        return convert.linear(self._sheet.values[rows, column.index], column.unit)

    def _antenna(self, spectrum: Column, rows: Rows, nu: Floats) -> Floats:
        values = self._linear(spectrum, rows)
        t_ant = convert.to_antenna(values, spectrum.unit.kind, nu, self._t0, self._cmb)
        rule = f"as {spectrum.unit} that gives no finite antenna temperature, so check "
        require(self._sheet, rows, spectrum.index, np.isfinite(t_ant), rule, Option("unit"))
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
        rule = "errors must be finite and not negative, so mend it or give "
        good = np.isfinite(sigma) & (sigma >= 0)
        require(self._sheet, rows, error.index, good, rule, Option("sigma_column", "none"))
        return sigma


def _stated(nu: Floats) -> checks.Numbers:
    """Frequencies whose unit was stated, so that low ones are not suspected of being in MHz."""
    if nu.max() >= 1e6:
        return nu
    from astropy import units

    quantity: Floats = nu * units.Hz
    return quantity
