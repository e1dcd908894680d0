"""`Auto` itself: what the user states, what a fit leaves, and how fits are pooled."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jboost._inputs import checks
from jboost._inputs.checks import Number
from jboost._numerics import padding, spline
from jboost._physics import quantities
from jboost._physics.observer import Observer
from jboost._support.arrays import Rows
from jboost._support.compiling import compiled, concrete
from jboost._support.errors import Argument, JboostError
from jboost._support.limits import MAX_AUTO_ROWS
from jboost.methods._base import TableMethod, leaf

_LINEAR_SPACES = ("antenna", "thermodynamic")
# Two grids are the same if they agree as well as a file of ten digits does.
_SAME_GRID = 1e-9
# At each row a pooled fit resolves what this share of its tables need, since too little smoothing
# costs less than too much; and its noise and decay are enough for the second share of them.
_POOLED_DETAIL, _POOLED_NOISE = 0.8, 0.9


def _fitted(*axes: int | str, absent: float | None = None) -> Any:
    """A fitted field with these axes. One that older files lack says what it is if `absent`."""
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
    r"""Gaussian-process regression that finds a table's errors and local smoothness by itself.

    The table is taken to be a smooth curve, plus white noise, plus the artefacts of the code that
    wrote it: interpolation, a solver's steps, kinks. The hyperparameters maximise the marginal
    likelihood. `Table.sigma` is used as the noise, unless it is plainly too small. A run of equal
    values is a piece of its own. The page on Auto derives the method.

    The `method` of a result is the same class with the attributes below filled in. That one is
    frozen: it smooths any table on the same grid in the same way, and warns where it misses one.
    Pass it on, or save it, but do not set them by hand. Errors are in K, or relative if
    `logarithmic`.

    Args:
        r_err: the table's relative accuracy, if you know it. Errors of any shape up to
            `r_err` $\lvert T_\mathrm{ant}\rvert$ + `a_err` are not signal, and larger wiggles
            are. Zero keeps them all.
        a_err: its absolute accuracy, in K. If only one of the two is given, the other is zero.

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
        rough: 1 for the rows at a corner or an outlier, else 0.
        doubt: not zero where wiggles may be real or errors: negative if they were kept, and
            positive if they were smoothed away. `sigma` allows for the other reading.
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
    # λ at each row over `decay`; `flat_shares`; and 1 if the fitted rows were all positive.
    _local_decay: Float[Array, "*batch rows"] = _fitted("rows", absent=1)
    _flat: Float[Array, "*batch rows"] = _fitted("rows", absent=0)
    _positive: Float[Array, "*batch"] = _fitted(absent=0)

    def pooled(self) -> "Auto":
        """One frozen `Auto` for all the tables of a batch, from the fit to each.

        At each row it resolves what 80% of the tables need, and allows for the noise of 90%. If
        the tables chose different transforms it keeps the commoner one, and pools only their fits;
        but it never keeps the logarithm if a table is not positive. The fit to one table is
        returned as it is.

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
        return self._with(**_pooled(self._filled(), small=True), residual=None)

    def _with(self, **fields: Any) -> "Auto":
        return dataclasses.replace(self, **fields)

    def _check(self) -> None:
        values = {name: getattr(self, name) for name in _FITTED}
        if self.space is None and all(value is None for value in values.values()):
            return
        if self.space not in _LINEAR_SPACES or not all(
            _FITTED[name]["absent"] is not None
            if value is None
            else value.shape == self._shape(name)
            for name, value in values.items()
        ):
            raise JboostError(
                "Auto's fields are fitted, and these do not belong together: use Auto() or the "
                "method of a result"
            )

    def _fewest_rows(self) -> int:
        return 9  # one eighth difference

    def _needs_table(self) -> bool:
        """Whether it is still to be fitted."""
        return self.space is None

    def _batch_shape(self) -> tuple[int, ...]:
        """The leading axes of its leaves, if it was fitted to each table of a batch."""
        return np.shape(self.scale)

    def _shape(self, name: str) -> tuple[int, ...]:
        axes = _FITTED[name]["axes"]
        return self._batch_shape() + (np.shape(self.nu)[-1:] if axes == ("rows",) else axes)

    def _filled(self) -> dict[str, Any]:
        """The fitted fields, with a value for each that its file lacked."""
        return {
            name: np.full(self._shape(name), field["absent"], float) if value is None else value
            for name, field in _FITTED.items()
            for value in [getattr(self, name)]
        }

    def _check_values(self, t_ant: Float[Array, "... rows"] | np.ndarray) -> None:
        logarithmic = None if self._needs_table() else concrete(self.logarithmic)
        if logarithmic is None or not logarithmic.any():
            return
        values, flat = concrete(t_ant), concrete(self._filled()["_flat"])
        if values is None or flat is None:
            return
        # The table may run either way.
        lacking = [((v <= 0) & (flat <= 0)).any(-1) for v in (values, values[..., ::-1])]
        if (lacking[0] * lacking[1] * logarithmic).any():
            raise JboostError(
                "this Auto was frozen on a table's logarithm, but this table is not positive: "
                "fit it afresh with Auto()"
            )

    def _require_grid(self, grid: Rows) -> None:
        given, own, rows = concrete(grid), concrete(self.nu), np.shape(self.nu)[-1]
        if rows != len(grid) or not (
            given is None or own is None or _same_grid(np.sort(given), own)
        ):
            raise JboostError(
                f"this Auto was frozen on another grid, of {rows} rows: "
                "fit a table on this grid with Auto()"
            )


_FITTED = {f.name: f.metadata for f in dataclasses.fields(Auto) if "axes" in f.metadata}


def _same_grid(one: Any, other: Any) -> bool:
    return np.allclose(one, other, _SAME_GRID, 0)


def map_rows(function: Callable[[Any], Any], fields: dict[str, Any]) -> dict[str, Any]:
    """The fields, with `function` of those that run along the rows."""
    by_row = [name for name in fields if name in _FITTED and _FITTED[name]["axes"] == ("rows",)]
    return fields | {name: function(fields[name]) for name in by_row}


def with_rows(fields: dict[str, Any], rows: int) -> dict[str, Any]:
    """Padded or cut."""
    return map_rows(lambda values: padding.padded(values, rows), fields)


def padded_rows(rows: int) -> int:
    """Every everyday table shares one compiled program."""
    return padding.size_for(max(rows, 512))


@compiled
def _pooled(fields: dict[str, Array]) -> dict[str, Array]:
    axes = fields["scale"].ndim
    fits = {
        name: x.reshape(-1, *x.shape[axes:]) for name, x in fields.items() if name != "residual"
    }
    chose, flat = fits["logarithmic"] > 0, fits["_flat"]
    logarithmic = (2 * chose.sum() > len(chose)) & (chose | (fits["_positive"] > 0)).all()
    pooled = chose == logarithmic
    # A flat row says nothing of the noise, unless it is flat in every table.
    fitted = pooled[:, None] & (flat <= 0)
    counted = fitted | (pooled[:, None] & ~fitted.any(0))

    def quantile(values: Float[Array, "fits ..."], share: float = 0.5) -> Array:
        where = counted.T if values.shape == counted.shape else pooled
        return jnp.nanquantile(jnp.where(where, values.T, jnp.nan), share, axis=-1)

    typical = {name: quantile(values) for name, values in fits.items()}
    noise, decays = (
        quantile(fits["noise"], _POOLED_NOISE),
        fits["decay"][:, None] * fits["_local_decay"],
    )
    # A fit's cut-off frequency k is where its power over the noise's is (k² + λ²)ᵖ.
    log_nu, decay = jnp.log(typical["nu"]), quantile(decays, _POOLED_NOISE)
    step = jnp.asarray(jnp.gradient(log_nu)) / jnp.ptp(log_nu)
    ratios = fits["log_power"] - jnp.log(step) - 2 * jnp.log(fits["noise"] / fits["scale"][:, None])
    squares = quantile(jnp.exp(ratios / spline.ORDER) - decays**2, _POOLED_DETAIL)
    ratio = spline.ORDER * jnp.log(jnp.maximum(squares, 0) + decay**2)
    return typical | {
        "noise": noise,
        "log_power": ratio + jnp.log(step) + 2 * jnp.log(noise / typical["scale"]),
        "start": typical["start"].at[0].set(quantile(fits["start"][:, 0], _POOLED_NOISE)),
        "rough": jnp.floor(typical["rough"]),
        "white": jnp.floor(typical["white"]),
        "_local_decay": decay / typical["decay"],
        "_flat": jnp.copysign(abs(flat).min(0), flat.min(0)),
        "_positive": fits["_positive"].min(),
    }


def own_space(observer: Observer) -> str:
    """The space in which the observer's multipoles are linear."""
    return _LINEAR_SPACES[observer.thermodynamic]


def into(space: str, t_ant: Array, nu: Array, observer: Observer) -> Array:
    """What the spline is fitted to: T_ant, its logarithm, or the excess in T_th."""
    if space == "thermodynamic":
        return quantities.thermodynamic_excess(t_ant, nu, observer.base_temperature(nu))
    return jnp.log(t_ant) if space == "logarithm" else t_ant


def excess_from(space: str, y: Array, nu: Array, observer: Observer) -> Array:
    if space == own_space(observer):
        return y
    if space == "thermodynamic":
        return quantities.antenna_excess(y, nu, observer.base_temperature(nu))
    return observer.excess(jnp.exp(y) if space == "logarithm" else y, nu)
