"""Reading a spectrum, or a bandpass, from a file."""

import inspect
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn, ParamSpec

import numpy as np

from jboost._inputs import checks
from jboost._inputs.table import Table
from jboost._io.files import Source
from jboost._io.reading import units
from jboost._io.reading.columns import Column, Columns, unit_of_column
from jboost._io.reading.dispatch import axis_in_file, read_raw_table
from jboost._io.reading.labels import parse_label
from jboost._io.reading.layout import NO_AXIS, RawTable, require_axis
from jboost._io.reading.options import ColumnKey, Options
from jboost._physics.constants import NU21
from jboost._support.arrays import Flags, Floats, Integers
from jboost._support.errors import JboostError, Option, Part, parts_of, warn

_P = ParamSpec("_P")


def _with_signature_of(options: Callable[_P, Options]) -> Callable[[Any], Callable[_P, Table]]:
    """Show the options' fields as a function's own parameters, to `help` and to type checkers."""

    def sign(function: Any) -> Any:
        function.__signature__ = inspect.signature(options).replace(return_annotation=Table)
        return function

    return sign


@_with_signature_of(Options)
def read_table(source: Source, **options: Any) -> Table:
    """Read spectra from text, CSV, ECSV, MRT, IPAC, VOTable, FITS, HDF5, MATLAB, .npy or .npz.

    Units and columns that are not given come from the header. Rows with a missing value or a
    weight of 0 are left out, and conflicting repeats are averaged, each with a warning.

    Args:
        source: a path, an open file, or "-" for standard input.
        x: the axis: "z", "1+z", or a unit of frequency, wavelength, wavenumber or energy.
        unit: the values': "K" (antenna), "K_th" (thermodynamic), "K_CMB" (linearised), a unit of
            intensity, energy density or photons ("1/cm3/eV"), or "eta". Any may have a prefix, a
            factor and a logarithm: "uK_CMB", "1e-18 W/m2/Hz/sr", "log10(GHz)".
        x_column: a name, or a number from 1. If `axis` is a file, it is a column of that file.
        y_column: the same. A list, a range such as "2-7", or "all" gives a batch of tables.
        sigma_column: 1σ errors: one column, one for each of `y_column`, or "none".
        sigma_unit: their unit, if not the values'. Errors of logarithms are in dex.
        weight_column: weights, of which 0 marks a missing row, or "none".
        includes_cmb: the temperature in K of a blackbody that the values include.
        rest_frequency: of a redshift axis, in Hz or as text, "115.27 GHz". Else the 21-cm line's.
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
    file = TableFile(source, **options)
    chosen: Any = file.options.y_column if file.options.models is None else file.options.models
    is_batch = len(file.spectra) > 1 or np.ndim(chosen) > 0 or chosen == "all"
    return file.table(range(len(file.spectra)) if is_batch else 0)[0]


class TableFile:
    """A file read once, with `read_table`'s options, whose spectra can be taken a few at a time."""

    def __init__(self, source: Source, **given: Any) -> None:
        self.options = options = Options(source, **given)
        self.raw = raw = read_raw_table(options)
        x, unit, y_column = options.axis_unit, options.value_unit, options.y_column
        self.rows, columns = len(raw.values), Columns(raw)
        last = [raw.values.shape[1] - 1]
        axis = last if raw.axis_apart else columns.take(options.x_column, "x_column")
        values = columns.take(y_column, "y_column")
        errors = columns.take(options.sigma_column, "sigma_column")
        weights = columns.take(options.weight_column, "weight_column")
        at = axis[0] if axis else columns.default_axis(x)
        self._axis_is_named = bool(axis) or columns.roles[at] == "axis"
        if values is None:
            every = raw.axis_apart or y_column is not None or options.models is not None
            values = columns.default_values(unit, every, asked=y_column is not None)
        if at in values:
            raise JboostError("a column is both the axis and the values: fix ", Option("y_column"))
        if not self._axis_is_named and (options.layout is None or raw.paths):
            require_axis(raw, at, values[0])
        self._notes = list(raw.notes)
        if errors is None:
            errors = columns.default_errors(values)
            if not errors and (unused := columns.with_role("error")):
                self._notes.append(f"no errors are read from column {columns.listing(unused)}")
        if len(errors) not in (0, 1, len(values)):
            cause = f"{len(errors)} columns of errors do not match {len(values)} of values"
            raise JboostError(f"{cause}: name one, or one for each, with ", Option("sigma_column"))
        kept = options.kept_models(len(values))
        self._weight = next(iter(columns.with_role("weight") if weights is None else weights), None)
        self._axis = columns.with_unit(at, x, "x")
        self.spectra = [columns.with_unit(values[at], unit, "unit") for at in kept]
        self._errors = [
            columns.errors_with_unit(errors[at % len(errors)], options.error_unit, spectrum)
            for at, spectrum in zip(kept if errors else (), self.spectra, strict=False)
        ]

    def table(self, which: int | Sequence[int]) -> tuple[Table, list[str]]:
        """One of `spectra`, or a batch of them, and what was done to its rows."""
        part = [which] if isinstance(which, int) else which
        spectra = [self.spectra[at] for at in part]
        errors = [self._errors[at] for at in part if self._errors]
        raw, axis = self.raw, self._axis
        used = [column.at for column in (axis, *spectra, *errors)]
        rows = present_rows(raw, used, self._weight, self.options.missing)
        nu = units.to_hertz(raw.values[rows, axis.at], axis.unit, self.options.rest_hertz)
        rule: list[Part] = [f"as {axis.unit} that is no positive frequency, so check ", Option("x")]
        rule += () if self._axis_is_named else (", or ", *NO_AXIS)
        require(raw, rows, axis.at, np.isfinite(nu) & (nu > 0), *rule)
        t_ant = np.array([self._antenna(spectrum, rows, nu) for spectrum in spectra])
        sigma = [self._sigma(*pair, rows, nu) for pair in zip(errors, spectra, strict=False)]
        errors_or_none = np.array(sigma) if sigma else None
        nu, t_ant, merged, notes = in_order(raw, rows, axis.at, nu, t_ant, errors_or_none)
        keep = 0 if isinstance(which, int) else slice(None)
        table = Table(_stated(nu), t_ant[keep], None if merged is None else merged[keep])
        return table._with_axis(units.axis_of(axis.unit, self.options.rest_hertz)), notes

    def alike(self) -> list[list[int]]:
        """`spectra` in groups that lack the same rows, and so can be batches, the largest first."""
        values, groups = self.raw.values, defaultdict(list)
        present = np.packbits(_is_present(values, self.options.missing), axis=0).T
        for at, spectrum in enumerate(self.spectra):
            error = self._errors[at] if self._errors else spectrum
            groups[(present[spectrum.at] & present[error.at]).tobytes()].append(at)
        return sorted(groups.values(), key=len, reverse=True)

    def understood(self, which: int | None = None) -> str:
        """What the columns were taken for, in words: all that are used, or one spectrum's."""
        part = slice(None) if which is None else slice(which, which + 1)
        title, axis = self.raw.title, self._axis
        parts = [f"{title(axis.at)} is {axis.unit}"]
        if axis.unit.is_redshift:
            parts[0] += f" of {self.options.rest_hertz / 1e6:.13g} MHz"
        many = "models" if self.raw.axis_apart else "columns"
        for columns, what in ((self.spectra[part], ""), (self._errors[part], "the error, as ")):
            indices = dict.fromkeys(column.at for column in columns)
            units = " or ".join(dict.fromkeys(str(column.unit) for column in columns))
            if len(indices) > 1:
                parts.append(f"{len(indices)} {'columns' if what else many} are {what}{units}")
            elif indices:
                parts.append(f"{title(columns[0].at)} is {what}{units}")
        if self._weight is not None:
            parts.append(f"{title(self._weight)} is the weight")
        if self.options.cmb is not None:
            parts.append(f"a blackbody at {self.options.cmb} K is taken off")
        return "; ".join(parts + self._notes)

    def _antenna(self, spectrum: Column, rows: Integers, nu: Floats) -> Floats:
        values = units.linear(self.raw.values[rows, spectrum.at], spectrum.unit)
        t0, cmb = self.options.t0_kelvin, self.options.cmb
        t_ant = units.above_the_cmb(values, spectrum.unit.kind, nu, t0, cmb)
        rule = f"as {spectrum.unit} that gives no finite antenna temperature, so check "
        require(self.raw, rows, spectrum.at, np.isfinite(t_ant), rule, Option("unit"))
        return t_ant

    def _sigma(self, error: Column, spectrum: Column, rows: Integers, nu: Floats) -> Floats:
        values = units.linear(self.raw.values[rows, spectrum.at], spectrum.unit)
        t0, cmb, kind = self.options.t0_kelvin, self.options.cmb, error.unit.kind
        if kind == spectrum.unit.kind:
            slope = units.antenna_slope(values, kind, nu, t0, cmb)
        else:
            slope = units.antenna_slope(np.zeros_like(nu), kind, nu, cmb or t0, None)
        with np.errstate(all="ignore"):
            per_number = math.log(error.unit.base) * values if error.unit.base else error.unit.scale
            sigma = self.raw.values[rows, error.at] * per_number * slope
        rule = "errors must be finite and not negative, so fix it or give "
        good = np.isfinite(sigma) & (sigma >= 0)
        require(self.raw, rows, error.at, good, rule, Option("sigma_column", "none"))
        return sigma


def _stated(nu: Floats) -> checks.Numbers:
    """Frequencies whose unit was stated, so that low ones are not suspected of being in MHz."""
    if nu.max() >= 1e6:
        return nu
    from astropy.units import Hz

    return nu * Hz


def read_transmission(
    source: Source, x: str | None, column: ColumnKey | None
) -> tuple[Floats, Floats]:
    """Frequencies in Hz, in order, and the transmission at each."""
    remedy = "give columns of frequency and transmission, and say what they are as in "
    with _remedied(remedy, Option("bandpass_x", "GHz"), " and ", Option("bandpass_column", 2)):
        options = Options(source, x=x, y_column=column, layout="columns")
        columns = Columns(raw := read_raw_table(options))
        chosen = columns.take(column, "y_column")
        axis = columns.with_unit(columns.default_axis(options.axis_unit), options.axis_unit, "x")
        chosen = chosen or columns.take(axis.at + 2, "y_column") or []
        if len(chosen) != 1:
            raise JboostError(f"{len(chosen)} columns are chosen: ", Option("y_column"))
        rows = present_rows(raw, [axis.at, *chosen], None, None)
        nu = units.to_hertz(raw.values[rows, axis.at], axis.unit, NU21)
        rows, nu = rows[nu != 0], nu[nu != 0]  # a spectrometer's table starts at zero
        require(raw, rows, axis.at, np.isfinite(nu) & (nu > 0), "check ", Option("x"))
    nu, tau, _, _ = in_order(raw, rows, axis.at, nu, raw.values[rows][:, chosen].T, None)
    return nu, tau[0]


def read_axis(source: Source, x: str | None, rest_frequency: Any = NU21) -> Floats:
    """Frequencies in Hz, from the column that is headed as an axis, or else the first."""
    with _remedied('give one column, of Hz or under a heading such as "nu [MHz]"'):
        axis = axis_in_file(
            options := Options(source, x=x, rest_frequency=rest_frequency), or_first=True
        )
        unit = unit_of_column(parse_label(axis.label), "the axis", options.axis_unit, "x")
    return units.to_hertz(axis.values, unit, options.rest_hertz)


@contextmanager
def _remedied(*remedy: Part) -> Iterator[None]:
    """For a file that is no spectrum, since the reader's own remedies name a spectrum's options."""
    try:
        yield
    except JboostError as error:
        if not any(isinstance(part, Option) for part in parts_of(error)):
            raise
        raise JboostError(str(error).rpartition(": ")[0], ": ", *remedy) from None


def require(raw: RawTable, rows: Integers, column: int, good: Flags, *rule: Part) -> None:
    if not good.all():
        _refuse(raw, rows[np.argmin(good)], column, *rule)


def _refuse(raw: RawTable, row: int, column: int, *rule: Part) -> NoReturn:
    text = raw.text_cells.get((row, column))
    cell = repr(text[:40]) if text else f"{raw.values[row, column]:.6g}"
    if raw.lines is not None:
        rule += ", or leave it out with ", Option("skip_lines", int(raw.lines[row]))
    raise JboostError(f"{raw.place(row)} has {cell} in {raw.title(column)}: ", *rule)


def present_rows(
    raw: RawTable, columns: list[int], weight: int | None, missing: float | None
) -> Integers:
    """The rows with a number in each of `columns` and a weight other than 0."""
    used = columns if weight is None else [*columns, weight]
    for path in (raw.paths[column] for column in used if raw.unread):
        if path in raw.unread:
            raise JboostError(*raw.unread[path])
    cells = raw.values[:, used]
    weighted = np.ones(len(cells), bool) if weight is None else cells[:, -1] != 0
    for row, at in np.argwhere(np.isnan(cells) & weighted[:, None]) if raw.text_cells else ():
        if (row, used[at]) in raw.text_cells:
            _refuse(raw, row, used[at], "that is no number, so fix it")
    complete = _is_present(cells, missing).all(axis=1)
    rows = np.flatnonzero(complete & weighted)
    if not rows.size:
        titles = " and ".join(map(raw.title, used[:3]))
        raise JboostError(f"no row has usable numbers in {titles}: choose other columns")
    if weight is not None:
        rule = "weights cannot be negative: fix it"
        require(raw, rows, weight, raw.values[rows, weight] > 0, rule)
    for dropped, cause in ((~weighted, "weight 0"), (weighted & ~complete, "a missing value")):
        if dropped.any():
            where = raw.place(np.flatnonzero(dropped))
            warn(f"left out {dropped.sum()} of {len(cells)} rows for {cause}, first {where}")
    return rows


def _is_present(cells: Floats, missing: float | None) -> Flags:
    return np.isfinite(cells) & (cells != (np.nan if missing is None else missing))


def in_order(
    raw: RawTable, rows: Integers, axis: int, nu: Floats, t_ant: Floats, sigma: Floats | None
) -> tuple[Floats, Floats, Floats | None, list[str]]:
    """One row for each frequency, in the file's order if it has one and else by rising axis."""
    x = raw.values[rows, axis]
    descends = bool((x[1:] <= x[:-1]).all())
    order = np.arange(len(x)) if descends else np.argsort(x, kind="stable")
    notes = ["rows sorted"] * bool((np.diff(order) < 0).any())
    nu, t_ant = nu[order], t_ant[:, order]
    sigma = None if sigma is None else sigma[:, order]
    is_first = np.append(True, nu[1:] != nu[:-1])
    if is_first.all():
        return nu, t_ant, sigma, notes

    group = np.cumsum(is_first) - 1
    cells = np.vstack([group, t_ant] if sigma is None else [group, t_ant, sigma])
    distinct = np.sort(np.unique(cells + 0.0, axis=1, return_index=True)[1])  # + 0.0 ends −0.0
    if len(distinct) < len(nu):
        notes.append(f"{len(nu) - len(distinct)} exact repeat(s) merged")
    starts = np.flatnonzero(is_first[distinct])
    counts = np.diff(starts, append=len(distinct))
    if (counts > 1).any():
        where = raw.place(rows[order[distinct[starts[counts > 1] + 1][0]]])
        repeated = f"{(counts > 1).sum()} repeated frequencies"
        warn(f"averaged conflicting rows at {repeated}, first {where}")
    mean = np.add.reduceat(t_ant[:, distinct], starts, axis=1) / counts
    if sigma is not None:
        sigma = np.hypot.reduceat(sigma[:, distinct], starts, axis=1) / counts
    return nu[is_first], mean, sigma, notes
