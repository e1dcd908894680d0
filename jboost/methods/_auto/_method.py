"""`Auto` itself: what the user states, and the fields that a fit fills in."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from jboost._inputs import checks
from jboost._inputs.breaks import checked_breaks
from jboost._inputs.checks import Number
from jboost._numerics import padding
from jboost._support.arrays import Rows
from jboost._support.compiling import concrete
from jboost._support.errors import Argument, JboostError
from jboost._support.limits import MAX_AUTO_ROWS
from jboost._support.showing import brief, fields_repr
from jboost.methods._auto._fields import Fields
from jboost.methods._auto._pooling import pool
from jboost.methods._auto._spaces import LINEAR_SPACES
from jboost.methods._base import TableMethod, leaf

# Two grids are the same if they agree as well as a file of ten digits does.
_SAME_GRID = 1e-9
# Every table is padded to at least this many rows, so that everyday ones share a compiled program.
_FEWEST_PADDED_ROWS = 512
# The fields with an axis of places for breaks. Fits of format versions 1 to 3 have none of them.
_BY_PLACE = ("breaks", "_starts", "_declared")


def _fitted(*axes: int | str, absent: float | None = None) -> Any:
    """A fitted field with these axes. If older files lack it, `absent` is its value for them."""
    metadata = {"axes": axes, "absent": absent}
    return eqx.field(converter=leaf, default=None, kw_only=True, metadata=metadata)


def _accuracy_field(name: str, unit: str) -> Any:
    def convert(value: Number | None) -> float | None:
        if value is None:
            return None
        given = concrete(checks.real_numbers(checks.in_unit(value, unit, name), name))
        if given is None or given.shape:
            raise JboostError(Argument(name), " must be one number that JAX is not tracing")
        checks.require_all(given, lambda v: v >= 0, name, "it must be finite and not negative")
        return float(given)

    return eqx.field(converter=convert, default=None, static=True, kw_only=True)


class Auto(TableMethod):
    r"""Gaussian-process regression that finds a table's errors, breaks and smoothness by itself.

    The table is taken to be smooth between a few steps and corners, plus white noise, plus the
    artefacts of the code that wrote it: interpolation, a solver's steps, kinks. `Table.sigma` is
    used as the noise, unless it is plainly too small. The page on Auto derives the method.

    The `method` of a result is the same class with the attributes below filled in. That one is
    frozen: it smooths any table on the same grid in the same way, and warns where it misses one.
    Pass it on, or save it, but do not set them by hand. Errors are in K, or relative if
    `logarithmic`.

    Args:
        r_err: the table's relative accuracy, if you know it. Errors of any shape up to
            `r_err` $\lvert T_\mathrm{ant}\rvert$ + `a_err` are not signal, and larger wiggles
            are. Zero keeps them all.
        a_err: its absolute accuracy, in K. If only one of the two is given, the other is zero.
        breaks: the frequencies in Hz, at rest, where the spectrum has a step or a corner. The
            pieces between them are fitted apart, and a frequency whose Doppler range holds one
            gets its true spike. Those outside the table are ignored. In a fit this holds the
            breaks that were found too, in ascending order, and its unused places are NaN.

    Attributes:
        space: what is fitted unless `logarithmic`: the excess in "antenna" or in "thermodynamic"
            temperature.
        nu: the table's frequencies in Hz, ascending. The other arrays of that length follow it.
        logarithmic: 1 if $\ln T_\mathrm{ant}$ is fitted, else 0.
        noise: the 1σ error that each row is given.
        artefacts: the part of `noise`, in quadrature, that stands for artefacts.
        white: 1 if the table's errors look like white noise, else 0.
        bias: the smooth error, which no fit can see, that `sigma` allows for if they do not.
        residual: the table minus the fit.
        rough: 1 for the rows at an outlier, or at a corner that is not among `breaks`, else 0.
        doubt: not zero where wiggles may be real or errors: negative if they were kept, and
            positive if they were smoothed away. `sigma` allows for the other choice.
        scale: the largest of the fitted values, which is the unit of the prior.
        log_power: ln of the spectral density of the process noise at each row.
        decay: the prior's typical inverse correlation length, with the whole range of ln ν as 1.
        start: the prior of the spline's lower end.
        margin: the rise in `log_power` that `sigma` allows for.

    Examples:
        >>> import jboost
        >>> nu, coarse = np.linspace(6e7, 1e8, 400), np.linspace(6e7, 1e8, 60)
        >>> trough = jboost.spectra.Edges()
        >>> out = jboost.boost(jboost.Table(nu, np.interp(nu, coarse, trough(coarse))))
        >>> truth = jboost.boost(trough, nu).delta_a[2]
        >>> bool(out.method.white)  # the errors of interpolation are not white noise
        False
        >>> bool(abs(out.delta_a[2] - truth).max() < 0.1 * truth.max())
        True
    """

    _highest_ell: ClassVar[int] = 8
    _most_rows: ClassVar[int] = MAX_AUTO_ROWS
    r_err: float | None = _accuracy_field("r_err", "")
    a_err: float | None = _accuracy_field("a_err", "K")
    breaks: Float[Array, "*batch places"] = eqx.field(default=None, kw_only=True)
    space: str | None = eqx.field(static=True, default=None, kw_only=True)
    nu: Float[Array, "*batch rows"] = _fitted("rows")
    logarithmic: Float[Array, "*batch"] = _fitted()
    scale: Float[Array, "*batch"] = _fitted()
    noise: Float[Array, "*batch rows"] = _fitted("rows")
    log_power: Float[Array, "*batch rows"] = _fitted("rows")
    decay: Float[Array, "*batch"] = _fitted()
    start: Float[Array, "*batch 2"] = _fitted(2)
    margin: Float[Array, "*batch"] = _fitted()
    rough: Float[Array, "*batch rows"] = _fitted("rows")
    artefacts: Float[Array, "*batch rows"] = _fitted("rows", absent=0)
    bias: Float[Array, "*batch rows"] = _fitted("rows", absent=0)
    doubt: Float[Array, "*batch rows"] = _fitted("rows", absent=0)
    white: Float[Array, "*batch"] = _fitted(absent=0)
    residual: Float[Array, "*batch rows"] = _fitted("rows", absent=0)
    # λ at each row, divided by `decay`.
    _local_decay: Float[Array, "*batch rows"] = _fitted("rows", absent=1)
    # Not zero on the rows of a flat piece. `_fields.py` says what its sign and its size mean.
    _flat: Float[Array, "*batch rows"] = _fitted("rows", absent=0)
    # 1 if the fitted rows were all positive.
    _positive: Float[Array, "*batch"] = _fitted(absent=0)
    # As `start`, for each spline after the first.
    _starts: Float[Array, "*batch places 2"] = _fitted("places", 2)
    # 1 for the breaks that the user gave. It is None if they gave none.
    _declared: Float[Array, "*batch places"] = _fitted("places")

    def __post_init__(self) -> None:
        # A fit's breaks are not the user's input: they have unused places, and perhaps a batch.
        convert = checked_breaks if self._needs_table() else leaf
        object.__setattr__(self, "breaks", convert(self.breaks))

    def __repr__(self) -> str:
        texts = {}
        if self.r_err is not None:
            texts["r_err"] = brief(self.r_err)
        if self.a_err is not None:
            texts["a_err"] = brief(self.a_err, "K")
        if self.breaks is not None and (listed := _without_unused(self.breaks)).size:
            texts["breaks"] = brief(listed, "Hz")
        if not self._needs_table():
            logarithmic = concrete(self.logarithmic)
            in_kelvin = logarithmic is not None and not logarithmic.any()
            texts["nu"] = brief(self.nu, "Hz")
            texts["logarithmic"] = brief(self.logarithmic)
            texts["noise"] = brief(self.noise, "K" if in_kelvin else "")
        return fields_repr(self, **texts)

    def pooled(self) -> "Auto":
        """One frozen `Auto` for all the tables of a batch, from the fit to each.

        At each row it resolves what 80% of the tables need, and allows for the noise of 90%. It
        keeps the breaks that half of them share. If a break moves from one precise table to the
        next, the rows that it moves over become a piece of their own. If the tables chose
        different spaces it keeps the commoner one, and pools only their fits; but it never keeps
        the logarithm if a table is not positive.

        Returns:
            A frozen `Auto` with no batch axes. The fit to one table is returned as it is.

        Examples:
            >>> import jboost
            >>> nu = np.linspace(6e7, 1e8, 100)
            >>> family = np.stack([jboost.spectra.Edges(a)(nu) for a in (0.3, 0.5, 0.7)])
            >>> pooled = jboost.boost(jboost.Table(nu, family), lmax=1).method.pooled()
            >>> jboost.prepare(nu, [7e7, 8e7], method=pooled, lmax=1)(family).shape
            (3, 2, 2)
        """
        if self._needs_table() or 0 in self._batch_shape():
            raise JboostError(
                "this Auto holds no fits to pool: use boost(training_set).method.pooled()"
            )
        if not self._batch_shape():
            return self
        grids = concrete(self.nu)
        if grids is not None and not _same_grid(grids, grids.reshape(-1, grids.shape[-1])[0]):
            raise JboostError("these fits are on different grids: pool tables that share one")
        fields = pool(self._fields(), small=True)
        if self._declared is None:
            del fields["_declared"]
        return self._with(**fields, residual=None)

    def _with(self, **fields: Any) -> "Auto":
        return dataclasses.replace(self, **fields)

    def _check(self) -> None:
        given = {name for name in _FITTED if getattr(self, name) is not None}
        if self._needs_table() and not given:
            return
        required = {name for name, field in _FITTED.items() if field["absent"] is None}
        if self.breaks is None:
            required -= set(_BY_PLACE)
        belong_together = (
            self.space in LINEAR_SPACES
            and given >= required - {"_declared"}
            and all(getattr(self, name).shape == self._shape(name) for name in given)
        )
        if not belong_together:
            raise JboostError(
                "Auto's fields are fitted, and these do not belong together: use Auto() or the "
                "method of a result"
            )

    def _fewest_rows(self) -> int:
        return 9  # for one eighth difference

    def _needs_table(self) -> bool:
        """Whether it is still to be fitted."""
        return self.space is None

    def _batch_shape(self) -> tuple[int, ...]:
        """The leading axes of its leaves, if it was fitted to each table of a batch."""
        return np.shape(self.scale)

    def _shape(self, name: str) -> tuple[int, ...]:
        sizes = {"rows": np.shape(self.nu)[-1:], "places": np.shape(self.breaks)[-1:], 2: (2,)}
        return sum((sizes[axis] for axis in _FITTED[name]["axes"]), self._batch_shape())

    def _fields(self) -> Fields:
        """The fitted fields that a fit is made from, with a value for each that its file lacked."""
        fields = {} if self.breaks is None else {"breaks": self.breaks}
        for name, field in _FITTED.items():
            value = getattr(self, name)
            if value is None and field["absent"] is not None:
                value = np.full(self._shape(name), field["absent"], float)
            if value is not None and name != "residual":
                fields[name] = value
        return fields

    def _check_values(self, t_ant: Float[Array, "... rows"] | np.ndarray) -> None:
        logarithmic = None if self._needs_table() else concrete(self.logarithmic)
        if logarithmic is None or not logarithmic.any():
            return
        values = concrete(t_ant)
        flat = concrete(self._fields()["_flat"])
        if values is None or flat is None:
            return
        # The table may run either way, so it is refused only if it fails in both orders.
        fitted = flat <= 0
        fails_rising = ((values <= 0) & fitted).any(-1)
        fails_falling = ((values[..., ::-1] <= 0) & fitted).any(-1)
        if (fails_rising & fails_falling & (logarithmic > 0)).any():
            raise JboostError(
                "this Auto was frozen on a table's logarithm, but this table is not positive: "
                "fit it afresh with Auto()"
            )

    def _require_grid(self, grid: Rows) -> None:
        rows = np.shape(self.nu)[-1]
        given = concrete(grid)
        own = concrete(self.nu)
        same = rows == len(grid)
        if same and given is not None and own is not None:
            same = _same_grid(np.sort(given), own)
        if not same:
            raise JboostError(
                f"this Auto was frozen on another grid, of {rows} rows: "
                "fit a table on this grid with Auto()"
            )


_FITTED = {
    field.name: field.metadata for field in dataclasses.fields(Auto) if "axes" in field.metadata
}


def with_rows(fields: Fields, rows: int) -> Fields:
    """One fit's fields, padded or cut to this many rows."""
    by_row = [name for name, field in _FITTED.items() if field["axes"] == ("rows",)]
    return fields | {name: padding.padded(fields[name], rows) for name in by_row if name in fields}


def with_one_place(fields: Fields) -> Fields:
    """The fields of one fit that has no breaks, without the room for them."""
    unused = {"breaks": np.full(1, np.nan), "_starts": np.ones((1, 2))}
    return {name: values for name, values in fields.items() if name not in _BY_PLACE} | unused  # type: ignore[return-value]


def padded_rows(rows: int) -> int:
    return padding.size_for(max(rows, _FEWEST_PADDED_ROWS))


def _same_grid(one: np.ndarray, other: np.ndarray) -> bool:
    return np.allclose(one, other, rtol=_SAME_GRID, atol=0)


def _without_unused(breaks: Array) -> Array | np.ndarray:
    host = concrete(breaks)
    return breaks if host is None else host[~np.isnan(host)]
