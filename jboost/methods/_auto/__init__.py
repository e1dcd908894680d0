"""The default method for tables."""

from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from jboost._inputs.table import Table
from jboost._physics.observer import Observer
from jboost._support.compiling import known
from jboost._support.errors import JboostError
from jboost._support.limits import MAX_AUTO_ROWS
from jboost.methods._auto import _spaces
from jboost.methods._auto._fit import Fitted, fit
from jboost.methods._auto._plan import SplinePlanner
from jboost.methods._base import Planner, TableMethod, leaf


def _fitted_field() -> Any:
    return eqx.field(converter=leaf, default=None, kw_only=True)


class Auto(TableMethod):
    """A smoothing spline that takes its noise and its local smoothness from the table alone.

    `Auto()` fits each table that it is given, and uses `Table.sigma` if there is one. The result's
    `method` is the same class with the fields below filled in. That one is frozen: it smooths any
    table on the same grid in the same way. Pass it on, or save it, but do not set them by hand.

    Attributes:
        space: what is fitted unless `logarithmic`: "antenna" for T_ant, or "thermodynamic" for the
            excess in T_th.
        nu: the table's frequencies, ascending. The other arrays of that length follow it.
        logarithmic: 1 if ln T_ant is fitted, else 0.
        scale: the largest of the fitted values, which is the unit of the prior.
        noise: each row's 1σ error: in K, or relative if `logarithmic`.
        log_power: ln of the spline's roughness at each row.
        decay: the prior's inverse correlation length, with the whole range of ln ν as 1.
        start: the prior of the spline's lower end.
        margin: the rise in `log_power` that `sigma` allows for.
        rough: 1 for the rows at a corner or a wild value, else 0.
    """

    _highest_ell: ClassVar[int] = 8
    _most_rows: ClassVar[int] = MAX_AUTO_ROWS
    space: str | None = eqx.field(static=True, default=None, kw_only=True)
    nu: Any = _fitted_field()
    logarithmic: Any = _fitted_field()
    scale: Any = _fitted_field()
    noise: Any = _fitted_field()
    log_power: Any = _fitted_field()
    decay: Any = _fitted_field()
    start: Any = _fitted_field()
    margin: Any = _fitted_field()
    rough: Any = _fitted_field()

    def _values(self) -> Fitted:
        return Fitted(*(getattr(self, name) for name in Fitted._fields))

    def _check(self) -> None:
        if self.space is None and all(value is None for value in self._values()):
            return
        batch, rows = self._batch_shape(), np.shape(self.nu)[-1:]
        axes = {"nu": rows, "noise": rows, "log_power": rows, "rough": rows, "start": (2,)}
        if self.space not in _spaces.LINEAR_SPACES or any(
            value is None or np.shape(value) != batch + axes.get(name, ())
            for name, value in self._values()._asdict().items()
        ):
            raise JboostError(
                "Auto's fields are fitted, and these do not belong together: use Auto() or the "
                "method of a result"
            )

    def _fewest_rows(self) -> int:
        return 9

    def _needs_table(self) -> bool:
        return self.space is None

    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.scale)

    def _fitted(self, table: Table, observer: Observer) -> "Auto":
        if not self._needs_table():
            return self
        return Auto(space=_spaces.own_space(observer), **fit(table, observer)._asdict())

    def _check_values(self, t_ant: Any) -> None:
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

    def _for_grid(self, grid: Array) -> Planner:
        given, own = known(grid), known(self.nu)
        if np.shape(self.nu)[-1] != len(grid) or (
            given is not None and own is not None and not np.allclose(np.sort(given), own, 1e-9, 0)
        ):
            raise JboostError(
                f"this Auto was frozen on another grid, of {np.shape(self.nu)[-1]} rows: "
                "fit a table on this grid with Auto()"
            )
        assert self.space is not None
        chosen = known(self.logarithmic)
        spaces = [self.space] * (chosen is None or not chosen.all())
        spaces += ["logarithm"] * (chosen is None or bool(chosen.any()))
        return SplinePlanner(self._values(), tuple(spaces))
