"""The default method for tables."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from jboost._inputs import checks
from jboost._inputs.checks import Number
from jboost._inputs.table import Table
from jboost._numerics import padding
from jboost._physics.observer import Observer
from jboost._support.compiling import known
from jboost._support.errors import Argument, JboostError
from jboost._support.limits import MAX_AUTO_ROWS
from jboost.methods._auto import _review, _spaces
from jboost.methods._auto._fit import fit
from jboost.methods._auto._fitted import ROW_FIELDS, Fitted
from jboost.methods._auto._plan import FEWEST_ROWS, FittedSpline
from jboost.methods._base import TableMethod, leaf

# Files of format version 1 lack these.
_LATER_FIELDS = ("artefacts", "bias", "doubt", "white", "residual")
# Two grids are the same if they agree as well as a file of ten digits does.
_SAME_GRID = 1e-9


def _fitted_field() -> Any:
    return eqx.field(converter=leaf, default=None, kw_only=True)


def _accuracy_field(name: str, unit: str) -> Any:
    def convert(value: Number | None) -> float | None:
        if value is None:
            return None
        given = known(checks.real_numbers(checks.in_unit(value, unit, name), name))
        if given is None or given.shape:
            raise JboostError(Argument(name), " must be one number that JAX is not tracing")
        checks.require_all(given, lambda v: v >= 0, name, "it must be finite and not negative")
        return float(given)

    return eqx.field(converter=convert, default=None, static=True, kw_only=True)


class Auto(TableMethod):
    """A smoothing spline that finds a table's errors and its local smoothness by itself.

    The table is taken to be a smooth curve, plus white noise, plus the artefacts of the code that
    wrote it: interpolation, a solver's steps, kinks. `Table.sigma` is used as the noise, unless it
    is plainly too small. The page on Auto derives the method.

    The `method` of a result is the same class with the attributes below filled in. That one is
    frozen: it smooths any table on the same grid in the same way. Pass it on, or save it, but do
    not set them by hand. Errors are in K, or relative if `logarithmic`.

    Args:
        r_err: the table's relative accuracy, if you know it. Errors of any shape up to
            `r_err` |T_ant| + `a_err` are not signal, and larger wiggles are. Zero keeps them all.
        a_err: its absolute accuracy, in K. If only one of the two is given, the other is zero.

    Attributes:
        space: what is fitted unless `logarithmic`: "antenna" for T_ant, or "thermodynamic" for the
            excess in T_th.
        nu: the table's frequencies in Hz, ascending. The other arrays of that length follow it.
        logarithmic: 1 if ln T_ant is fitted, else 0.
        noise: the 1σ error that each row is given.
        artefacts: the part of `noise`, in quadrature, that stands for artefacts.
        white: 1 if the table's errors look like white noise, else 0.
        bias: the smooth error, which no fit can see, that `sigma` allows for if they do not.
        residual: the table less the fit.
        rough: 1 for the rows at a corner or a wild value, else 0.
        doubt: not zero where wiggles may be real or artefacts: negative if they were kept, and
            positive if they were smoothed away. `sigma` allows for the other reading.
        scale: the largest of the fitted values, which is the unit of the prior.
        log_power: ln of the spline's roughness at each row.
        decay: the prior's inverse correlation length, with the whole range of ln ν as 1.
        start: the prior of the spline's lower end.
        margin: the rise in `log_power` that `sigma` allows for.

    Examples:
        >>> import jboost
        >>> nu, coarse = np.linspace(6e7, 1e8, 400), np.linspace(6e7, 1e8, 60)
        >>> trough = jboost.spectra.Edges()
        >>> out = jboost.boost(jboost.Table(nu, np.interp(nu, coarse, trough(coarse))))
        >>> truth = jboost.boost(trough, nu).delta_a[2]
        >>> bool(out.method.artefacts.any())
        True
        >>> bool(abs(out.delta_a[2] - truth).max() < 0.1 * truth.max())
        True
    """

    _highest_ell: ClassVar[int] = 8
    _most_rows: ClassVar[int] = MAX_AUTO_ROWS
    r_err: float | None = _accuracy_field("r_err", "")
    a_err: float | None = _accuracy_field("a_err", "K")
    space: str | None = eqx.field(static=True, default=None, kw_only=True)
    nu: Array = _fitted_field()
    logarithmic: Array = _fitted_field()
    scale: Array = _fitted_field()
    noise: Array = _fitted_field()
    log_power: Array = _fitted_field()
    decay: Array = _fitted_field()
    start: Array = _fitted_field()
    margin: Array = _fitted_field()
    rough: Array = _fitted_field()
    artefacts: Array = _fitted_field()
    bias: Array = _fitted_field()
    doubt: Array = _fitted_field()
    white: Array = _fitted_field()
    residual: Array = _fitted_field()

    def _check(self) -> None:
        values = {name: getattr(self, name) for name in (*Fitted._fields, "residual")}
        if self.space is None and all(value is None for value in values.values()):
            return
        batch, rows = self._batch_shape(), np.shape(self.nu)[-1:]
        axes = dict.fromkeys((*ROW_FIELDS, "residual"), rows) | {"start": (2,)}
        if self.space not in _spaces.LINEAR_SPACES or not all(
            name in _LATER_FIELDS if value is None else value.shape == batch + axes.get(name, ())
            for name, value in values.items()
        ):
            raise JboostError(
                "Auto's fields are fitted, and these do not belong together: use Auto() or the "
                "method of a result"
            )

    def _fewest_rows(self) -> int:
        return FEWEST_ROWS

    def _padded_rows(self, rows: int) -> int:
        return padding.size_for(rows)

    def _needs_table(self) -> bool:
        return self.space is None

    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.scale)

    def _fitted(self, table: Table, observer: Observer) -> "Auto":
        if not self._needs_table():
            return self
        fitted, understated = fit(table, observer, self.r_err, self.a_err)
        _review.review_sigma(understated)
        return dataclasses.replace(self, space=_spaces.own_space(observer), **fitted._asdict())

    def _widening(self, table: Table, nu: Array, observer: Observer) -> Array | None:
        if self._needs_table() or table.sigma is None:
            return None
        return _review.frozen_widening(self, table, nu, observer)

    def _with_residual(self, residual: Array) -> "Auto":
        return dataclasses.replace(self, residual=residual)

    def _check_values(self, t_ant: Array | np.ndarray) -> None:
        values = None if self._needs_table() else known(t_ant)
        logarithmic = known(self.logarithmic)
        if (
            values is not None
            and logarithmic is not None
            and ((values <= 0).any(-1) * logarithmic).any()
        ):
            raise JboostError(
                "this Auto was frozen on a table's logarithm, but this table is not positive: "
                "fit it afresh with Auto()"
            )

    def _for_grid(self, grid: Array) -> FittedSpline:
        given, own = known(grid), known(self.nu)
        if np.shape(self.nu)[-1] != len(grid) or (
            given is not None
            and own is not None
            and not np.allclose(np.sort(given), own, _SAME_GRID, 0)
        ):
            raise JboostError(
                f"this Auto was frozen on another grid, of {np.shape(self.nu)[-1]} rows: "
                "fit a table on this grid with Auto()"
            )
        assert self.space is not None
        chosen = known(self.logarithmic)
        spaces = [self.space] * (chosen is None or not chosen.all())
        spaces += ["logarithm"] * (chosen is None or bool(chosen.any()))
        values = {name: getattr(self, name) for name in Fitted._fields}
        absent = {name: np.zeros(len(grid) if name in ROW_FIELDS else ()) for name in _LATER_FIELDS}
        values |= {name: absent[name] for name, value in values.items() if value is None}
        return FittedSpline(Fitted(**values).with_rows(self._padded_rows(len(grid))), tuple(spaces))
