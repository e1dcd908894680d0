"""Reading a spectrum, a bandpass or a list of frequencies."""

import functools
import inspect
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ParamSpec

import numpy as np

from jboost._inputs import checks
from jboost._inputs.table import Table
from jboost._io.files import Source
from jboost._io.reading import units
from jboost._io.reading.columns import Column, Columns, unit_of_column
from jboost._io.reading.dispatch import axis_in_file, read_raw_table
from jboost._io.reading.labels import Role, parse_label
from jboost._io.reading.layout import require_axis
from jboost._io.reading.options import ColumnKey, Options, TableSource
from jboost._io.reading.quality import ErrorColumn, Quality, Spectrum
from jboost._io.reading.raw import NO_AXIS
from jboost._io.reading.rows import (
    Filter,
    Reason,
    Samples,
    in_order,
    is_present,
    require,
    rows_left_out,
    usable_rows,
)
from jboost._physics.constants import NU21
from jboost._support.arrays import Floats, Integers
from jboost._support.errors import JboostError, Option, Part, parts_of

_P = ParamSpec("_P")

# Some published tables draw a step by giving its frequency twice.
_STEPS_AS_BREAKS = (": if the spectrum steps there, name those frequencies with ", Option("breaks"))

# What a column is said to be, for each power of σ that it may hold.
_FORMS_OF_ERROR = {
    1: "the error, as",
    2: "the variance of",
    -2: "the inverse variance of",
}
_FILTERS = {
    Reason.WEIGHT: "the weight",
    Reason.INVERSE_VARIANCE: "0 in missing rows",
    Reason.FLAG: "the flag",
    Reason.LIMIT: "the mark of a limit",
}


def _with_signature_of(options: Callable[_P, Options]) -> Callable[[Any], Callable[_P, Table]]:
    """Show the options' fields as a function's own parameters, to `help` and to type checkers."""

    def sign(function: Any) -> Any:
        function.__signature__ = inspect.signature(options).replace(return_annotation=Table)
        return function

    return sign


@_with_signature_of(Options)
def read_table(source: TableSource, **options: Any) -> Table:
    """Read spectra from a file, or from a table in memory.

    A file may be text, CSV, ECSV, MRT, IPAC, VOTable, FITS, HDF5, MATLAB, .npy or .npz. Units and
    columns that are not given come from the header. A row is left out, with a warning, if it has a
    missing value, a weight or an inverse variance of 0, or is only a limit. Rows that give one
    frequency different values are averaged, also with a warning.

    Args:
        source: a path, an open file, or "-" for standard input; or a pandas DataFrame, an astropy
            table, a dict of arrays or a 2-D array, whose units and masks count.
        x: the axis: "z", "1+z", or a unit of frequency, wavelength, wavenumber or energy.
        unit: the values': "K" (antenna), "K_th" (thermodynamic), "K_CMB" (linearised), a unit of
            intensity, energy density or photons ("1/cm3/eV"), or "eta". Any may have a prefix, a
            factor and a logarithm: "uK_CMB", "1e-18 W/m2/Hz/sr", "log10(GHz)".
        x_column: a name, or a number from 1. If `axis` is a file, it is a column of that file.
        y_column: the same. A list, a range such as "2-7", or "all" gives a batch of tables.
        sigma_column: 1σ errors: one column, one for each of `y_column`, a lower and an upper one
            for each, or "none". A column named as a variance, or as its inverse, is read as one.
        sigma_unit: their unit, if not the values'. Errors of logarithms are in dex. A squared
            unit, "mK2" or "1/mK2", says that they are variances or inverse variances.
        weight_column: weights, of which 0 marks a missing row, or "none".
        includes_cmb: the temperature in K of a blackbody that the values include.
        rest_frequency: of a redshift axis, in Hz or as text, "115.27 GHz". Else the 21-cm line's.
        t0: the temperature in K to which "K_th" and "K_CMB" values are an addition.
        missing: a number that stands for a missing value.
        layout: "columns" or "rows", where the file leaves it open.
        decimal: "point" or "comma", where the file leaves it open.
        skip_lines: lines of a text file to leave out, counted from 1, such as "1-3,57".
        hdu: the FITS extension or VOTable table, by name or number, by default the first; or the
            HDF5 group, the MATLAB struct, or the dict within a dict.
        axis: the axis of a file that holds only spectra, all of which are then read: an array or
            Quantity, a file, the name of an array in `source`, or "START:STOP:STEP", with STOP.
        models: which of the spectra to keep, counted from 1: a number, a list, or "1-100,250".
        flag_column: one or more columns of flags. Rows that are not 0 there are left out. Any other
            column that is named like a flag draws a warning, unless this is or holds "none".

    Returns:
        A `Table`. Its `nu` is in Hz, `(rows,)`. Its `t_ant`, and `sigma` if there are errors, are
        antenna temperatures in K: `(rows,)` for one spectrum, or `(spectra, rows)` for a batch.

    Examples:
        >>> import io
        >>> table = read_table(io.StringIO("nu [MHz];T [mK]\\n70;-1,5\\n80;-2,5\\n"))
        >>> table.nu.tolist(), table.t_ant.tolist()
        ([70000000.0, 80000000.0], [-0.0015, -0.0025])
        >>> columns = {"z": [10, 11, 12], "Tb": [-1, -2, -3], "flag": [0, 0, 0]}
        >>> read_table(columns, unit="K", flag_column="flag").t_ant.tolist()
        [-1.0, -2.0, -3.0]
        >>> signals = io.StringIO("-1 -2 -3\\n-4 -5 -6\\n")  # a model in each row
        >>> read_table(signals, axis="10:12:1", x="z", unit="K", models=2).t_ant.tolist()
        [-4.0, -5.0, -6.0]
    """
    file = TableFile(source, **options)
    # A list gives a batch even if it has one entry, so that the result's shape can be foreseen.
    choice: Any = file.options.y_column if file.options.models is None else file.options.models
    is_batch = len(file.spectra) > 1 or np.ndim(choice) > 0 or choice == "all"
    table, _ = file.table(range(len(file.spectra)) if is_batch else 0)
    return table


class TableFile:
    """A source that is read once, and whose spectra can then be taken a few at a time.

    Args:
        source: as for `read_table`.
        borrowed: the options, of "x" and "unit", that were given for another file. They are
            refused if a column's name speaks against them.
        given: the options of `read_table`.
    """

    def __init__(
        self, source: TableSource, borrowed: Collection[str] = (), /, **given: Any
    ) -> None:
        self.options = options = Options(source, **given)
        self.raw = raw = read_raw_table(options)
        self.rows = len(raw.values)

        # The columns that the user names are handed out first. The header decides among the rest.
        columns = Columns(raw)
        named_axis = [raw.width] if raw.axis_apart else columns.take(options.x_column, "x_column")
        named_spectra = columns.take(options.y_column, "y_column")
        quality = Quality(columns, options)
        axis = named_axis[0] if named_axis else columns.default_axis(options.axis_unit)
        spectra = named_spectra or columns.default_spectra(axis, options)

        if axis in spectra:
            raise JboostError("a column is both the axis and the values: fix ", Option("y_column"))
        self._axis_is_named = bool(named_axis) or columns.roles[axis] is Role.AXIS
        if not self._axis_is_named and (options.layout is None or raw.paths):
            require_axis(raw, axis, spectra[0])

        places = options.kept_models(len(spectra))
        self._axis = columns.with_unit(axis, options.axis_unit, "x", "x" in borrowed)
        kept = [
            (at, columns.with_unit(spectra[at], options.value_unit, "unit", "unit" in borrowed))
            for at in places
        ]
        if options.y_column is None:
            columns.warn_of_bins(axis, spectra[0])
        self.spectra = quality.attach(spectra, kept)

    def table(self, which: int | Sequence[int]) -> tuple[Table, list[str]]:
        """One of `spectra`, or a batch of them, and notes on what was done to its rows."""
        is_one = isinstance(which, int)
        spectra = [self.spectra[at] for at in np.atleast_1d(which)]
        numeric = [self._axis.at, *(column for each in spectra for column in each.columns)]
        filters = list(dict.fromkeys(each for spectrum in spectra for each in spectrum.filters))
        rows = usable_rows(self.raw, numeric, filters, self.options.missing)

        nu = self._frequencies(rows)
        t_ant = np.array([self._antenna(spectrum, rows, nu) for spectrum in spectra])
        sigma = None
        if spectra[0].errors:  # all have them, or none
            sigma = np.array([self._sigma(spectrum, rows, nu) for spectrum in spectra])
        samples = Samples(rows, nu, t_ant, sigma)
        samples, notes = in_order(self.raw, self._axis.at, samples, *_STEPS_AS_BREAKS)

        part = 0 if is_one else slice(None)
        sigma = None if samples.sigma is None else samples.sigma[part]
        table = Table(_in_stated_hertz(samples.nu), samples.values[part], sigma)
        axis = self.options.shown_axis or units.axis_of(self._axis.unit, self.options.rest_hertz)
        return table._with_axis(axis), notes

    def alike(self) -> list[list[int]]:
        """`spectra` in groups that lack the same rows, and so can be batches, the largest first."""
        missing = self.options.missing
        # Rows are packed as bits, since a training set has many thousands of columns.
        present_in_column = np.packbits(is_present(self.raw.values, missing), axis=0).T

        @functools.cache
        def passing(filters: tuple[Filter, ...]) -> np.ndarray:
            left_out = rows_left_out(self.raw, [], filters, missing)
            return np.packbits(~np.any(list(left_out.values()), axis=0))

        groups = defaultdict(list)
        for at, spectrum in enumerate(self.spectra):
            usable = passing(spectrum.filters)
            for column in spectrum.columns:
                usable = usable & present_in_column[column]
            groups[usable.tobytes()].append(at)
        return sorted(groups.values(), key=len, reverse=True)

    def understood(self, which: int | None = None) -> str:
        """What the columns were taken for, in words: all that are used, or one spectrum's."""
        spectra = self.spectra if which is None else [self.spectra[which]]
        axis = f"{self.raw.title(self._axis.at)} is {self._axis.unit}"
        if self._axis.unit.is_redshift:
            axis += f" of {self.options.rest_hertz / 1e6:.13g} MHz"
        plural = "models" if self.raw.axis_apart else "columns"
        parts = [axis, self._said([each.at for each in spectra], _units_of(spectra), plural)]

        errors = [error for spectrum in spectra for error in spectrum.errors]
        if errors:
            form = _FORMS_OF_ERROR[errors[0].power]
            if errors[0].is_one_sided:
                form = "lower and upper errors, whose mean is taken, as"
            parts.append(self._said([each.at for each in errors], f"{form} {_units_of(errors)}"))
        filters = [each for spectrum in spectra for each in spectrum.filters]
        error_columns = {error.at for error in errors}
        for reason, meaning in _FILTERS.items():
            columns = [each.column for each in filters if each.reason is reason]
            if columns and columns[0] not in error_columns:
                parts.append(self._said(columns, meaning))
        if self.options.cmb is not None:
            parts.append(f"a blackbody at {self.options.cmb} K is taken off")
        return "; ".join(parts + self.raw.notes)

    def _said(self, columns: list[int], meaning: str, plural: str = "columns") -> str:
        count = len(set(columns))
        if count > 1:
            return f"{count} {plural} are {meaning}"
        return f"{self.raw.title(columns[0])} is {meaning}"

    def _frequencies(self, rows: Integers) -> Floats:
        axis = self._axis
        nu = units.to_hertz(self.raw.values[rows, axis.at], axis.unit, self.options.rest_hertz)
        rule: list[Part] = [f"as {axis.unit} that is no positive frequency, so check ", Option("x")]
        if not self._axis_is_named:
            rule += [", or ", *NO_AXIS]
        require(self.raw, rows, axis.at, np.isfinite(nu) & (nu > 0), *rule)
        return nu

    def _antenna(self, spectrum: Spectrum, rows: Integers, nu: Floats) -> Floats:
        """The spectrum as antenna temperatures in K above the CMB."""
        options = self.options
        values = units.linear(self.raw.values[rows, spectrum.at], spectrum.unit)
        t_ant = units.above_the_cmb(values, spectrum.unit.kind, nu, options.t0_kelvin, options.cmb)
        rule = f"as {spectrum.unit} that gives no finite antenna temperature, so check "
        require(self.raw, rows, spectrum.at, np.isfinite(t_ant), rule, Option("unit"))
        return t_ant

    def _sigma(self, spectrum: Spectrum, rows: Integers, nu: Floats) -> Floats:
        """Its 1σ errors in K: those of its one column, or the mean of a lower and an upper one."""
        sides = [self._in_kelvin(error, spectrum, rows, nu) for error in spectrum.errors]
        return np.mean(sides, axis=0)

    def _in_kelvin(
        self, error: ErrorColumn, spectrum: Spectrum, rows: Integers, nu: Floats
    ) -> Floats:
        """One column of errors, carried over to antenna temperature to first order."""
        t0 = self.options.t0_kelvin
        cmb = self.options.cmb
        values = units.linear(self.raw.values[rows, spectrum.at], spectrum.unit)
        if error.unit.kind == spectrum.unit.kind:
            slope = units.antenna_slope(values, error.unit.kind, nu, t0, cmb)
        else:  # the spectrum is not known in the errors' kind, so take the slope at the blackbody
            slope = units.antenna_slope(np.zeros_like(nu), error.unit.kind, nu, cmb or t0, None)

        numbers = self.raw.values[rows, error.at]
        with np.errstate(all="ignore"):
            if error.is_one_sided:
                numbers = abs(numbers)
            if error.power != 1:
                numbers = numbers ** (1 / error.power)
            # An error δ in log_b(y) is an error δ y ln b in y.
            scale = math.log(error.unit.base) * values if error.unit.base else error.unit.scale
            sigma = numbers * scale * slope
        rule = "errors must be finite and not negative, so fix it or give "
        is_good = np.isfinite(sigma) & (sigma >= 0)
        require(self.raw, rows, error.at, is_good, rule, Option("sigma_column", "none"))
        return sigma


def _units_of(columns: Sequence[Spectrum | ErrorColumn]) -> str:
    return " or ".join(dict.fromkeys(str(column.unit) for column in columns))


def _in_stated_hertz(nu: Floats) -> checks.Numbers:
    """Low frequencies as a Quantity, or `Table` would suspect that they are in MHz."""
    if nu.max() >= 1e6:
        return nu
    from astropy.units import Hz

    return nu * Hz


def read_transmission(
    source: Source, x: str | None, column: ColumnKey | None, rest_frequency: Any = NU21
) -> tuple[Floats, Floats]:
    """A bandpass: its frequencies in Hz, in order, and the transmission at each."""
    remedy = "give columns of frequency and transmission, and say what they are as in "
    with _remedied(remedy, Option("bandpass_x", "GHz"), " and ", Option("bandpass_column", 2)):
        options = Options(
            source, x=x, y_column=column, layout="columns", rest_frequency=rest_frequency
        )
        raw = read_raw_table(options)
        axis, transmission = _bandpass_columns(Columns(raw), options)
        rows = usable_rows(raw, [axis.at, transmission], filters=(), missing=None)
        nu = units.to_hertz(raw.values[rows, axis.at], axis.unit, options.rest_hertz)
        rows = rows[nu != 0]  # a spectrometer's table starts at zero
        nu = nu[nu != 0]
        require(raw, rows, axis.at, np.isfinite(nu) & (nu > 0), "check ", Option("x"))
    samples, _ = in_order(raw, axis.at, Samples(rows, nu, raw.values[None, rows, transmission]))
    return samples.nu, samples.values[0]


def _bandpass_columns(columns: Columns, options: Options) -> tuple[Column, int]:
    """The axis, and the column that is named, or else the next one that is not about its bins."""
    chosen = columns.take(options.y_column, "y_column")
    axis = columns.with_unit(columns.default_axis(options.axis_unit), options.axis_unit, "x")
    if not chosen:
        following = axis.at + 1
        while following in columns.with_role(Role.BIN):
            following += 1
        chosen = columns.take(following + 1, "y_column") or []  # which counts from 1
    if len(chosen) != 1:
        raise JboostError(f"{len(chosen)} columns are chosen: ", Option("y_column"))
    return axis, chosen[0]


def read_axis(source: Source, rest_frequency: Any = NU21) -> Floats:
    """Frequencies in Hz, from the column that is headed as an axis, or else from the first.

    A column that states no unit is in Hz, unless its name says that it is no frequency.
    """
    with _remedied('give one column, of Hz or under a heading such as "nu [MHz]"'):
        options = Options(source, rest_frequency=rest_frequency)
        axis = axis_in_file(options, or_first=True)
        label = parse_label(axis.label)
        default = None if label.unit or label.written else units.parse_unit("Hz")
        title = f"the axis {axis.label!r}" if axis.label else "the axis"
        unit = unit_of_column(label, title, default, "x", is_borrowed=True)
    return units.to_hertz(axis.values, unit, options.rest_hertz)


@contextmanager
def _remedied(*remedy: Part) -> Iterator[None]:
    """Replace a remedy that names a spectrum's options, for a file that is no spectrum."""
    try:
        yield
    except JboostError as error:
        if not any(isinstance(part, Option) for part in parts_of(error)):
            raise
        cause = str(error).rpartition(": ")[0]
        raise JboostError(cause, ": ", *remedy) from None
