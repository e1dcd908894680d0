"""`boost` for a spectrum that is a table."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jboost._core import arguments, review
from jboost._core.result import Result, Values, assemble, observed
from jboost._inputs.table import Table, ascending
from jboost._numerics import padding
from jboost._numerics.batches import each_table, map_leading_axes
from jboost._physics.observer import Observer
from jboost._support.compiling import VALUES_AT_ONCE, compiled, concrete, tracing
from jboost._support.errors import MethodName, warn
from jboost.methods._auto import Auto
from jboost.methods._auto._fit import fit
from jboost.methods._auto._plan import FittedSpline, sigma_over_noise
from jboost.methods._base import Method, Misfit, TableMethod

# The arrays of a result, whether they are finite, and the misfit if the plan makes a fit.
_Boosted = tuple[Values, Array, Misfit | None]
# A frozen noise differs from a table's σ if it is off by this factor on this share of the rows.
_DIFFERENT, _SHARE = 1.5, 0.25
# A fitted value depends on about so many rows to each side, so their errors are averaged.
_REACH = 10


class Unsuited(str):
    """The part of a warning that counts the tables which a frozen `Auto` does not suit."""

    tables: int


def boost_table(table: Table, nu: Array, given: Method, observer: Observer) -> Result:
    method = arguments.checked_method(given, TableMethod, observer.lmax)
    batch = table.t_ant.shape[:-1]
    arguments.require_rows(table.nu, method)
    arguments.require_room(math.prod(batch), observer.lmax, len(nu))
    if not isinstance(method, Auto):
        return assemble(_checked(table, nu, method, observer, 0)[0], nu, method, observer)

    arguments.require_batch(method, batch)
    is_frozen = not method._needs_table()
    method = method if is_frozen else fit(method, table, observer)
    method._require_grid(table.nu)
    values, misfit = _checked(table, nu, method, observer, len(method._batch_shape()))
    assert misfit is not None
    if is_frozen:
        if table.sigma is not None:
            values["sigma"] *= _widening(method, table, nu, observer)
        _warn_of_misses(concrete(misfit.missed))
    residual = misfit.residual if method._batch_shape() == batch else None
    return assemble(values, nu, dataclasses.replace(method, residual=residual), observer)


def as_compiled(method: TableMethod) -> TableMethod:
    """The method as `jit` should see it, told whatever is known of its leaves out here."""
    return FittedSpline.of(method) if isinstance(method, Auto) else method


def _checked(
    table: Table, nu: Array, method: TableMethod, observer: Observer, own_axes: int
) -> tuple[Values, Misfit | None]:
    """Along the first `own_axes` axes of the batch, each table has a method of its own."""
    method._check_values(table.t_ant)
    values, finite, misfit = each_table(
        _by_one_plan, (table.t_ant, method), (table.nu, nu, observer), own_axes
    )
    flags = concrete(finite)
    if flags is not None:
        if not flags.all():
            review.refuse_not_finite(table.t_ant, table.nu, observer)
        review.review_validity(values["valid"], table.nu, method)
    return values, misfit


def _by_one_plan(own: tuple[Array, TableMethod], shared: tuple[Array, Array, Observer]) -> _Boosted:
    (t_ant, method), (grid, nu, observer) = own, shared
    specific, rows, wanted = as_compiled(method), len(grid), len(nu)
    small = math.prod(t_ant.shape[:-1]) * max(rows, wanted) <= VALUES_AT_ONCE
    size, outputs = specific._padded_rows(rows), specific._padded_rows(wanted)
    # Padding spares a compilation, which a caller's own `jit` needs anyway.
    if t_ant.ndim > 1 or tracing((own, shared)) or (size, outputs) == (rows, wanted):
        boosted: _Boosted = _compiled(specific, grid, t_ant, nu, observer, small=small)
        return boosted
    columns = (padding.padded(column, size, grid) for column in (grid, t_ant))
    values, finite, misfit = _compiled(
        specific, *columns, padding.padded(nu, outputs), observer, small=small
    )
    values = jax.tree.map(lambda y: padding.cut(y, wanted), values)
    return values, finite, misfit and misfit._replace(residual=padding.cut(misfit.residual, rows))


@compiled
def _compiled(
    method: TableMethod, grid: Array, t_ant: Array, nu: Array, observer: Observer
) -> _Boosted:
    plan = method._plan(ascending(grid, grid), nu, observer)
    base, scale, apply = observer.base(nu), observer.scale(nu), plan.with_misfit()

    def of_one(own: Array) -> _Boosted:
        found, misfit = apply(ascending(own, grid))
        if misfit and t_ant.ndim > 1:  # a batch under one fit keeps no residuals
            misfit = misfit._replace(residual=misfit.residual[:0])
        return *observed(found, base, scale), misfit

    chunk = max(1, VALUES_AT_ONCE // len(grid))
    values, finite, misfit = map_leading_axes(of_one, t_ant, t_ant.ndim - 1, chunk)
    return values, finite.all(), misfit


def _warn_of_misses(missed: np.ndarray | None) -> None:
    if missed is not None and missed.any():
        count = int(missed.sum())
        which = Unsuited(f"{count} of the {missed.size} tables" if missed.ndim else "the table")
        which.tables = count
        warn(
            "this frozen Auto misses ",
            which,
            " by more than its noise, and those frequencies are not valid: fit afresh with ",
            MethodName("Auto"),
        )


def _widening(frozen: Auto, table: Table, nu: Array, observer: Observer) -> Array:
    """The factor on σ at each of `nu`, for a table that is noisier than the frozen one was.

    The smoothing stays the same, so the noise in the result grows by no more than the table's.
    """
    ratio, widening = _compared(frozen, table, nu, observer)
    seen = concrete(ratio)
    if seen is not None and np.mean((seen > _DIFFERENT) | (seen < 1 / _DIFFERENT)) > _SHARE:
        warn(
            f"the table's sigma is typically {np.median(seen):.2g} times the noise that this Auto "
            "was frozen with, so its smoothing does not suit it and its errors are only a bound: "
            "fit the table afresh with ",
            MethodName("Auto"),
        )
    return widening


@compiled
def _compared(frozen: Auto, table: Table, nu: Array, observer: Observer) -> tuple[Array, Array]:
    def widening(ratio: Array) -> Array:
        window = np.full(2 * _REACH + 1, 1 / (2 * _REACH + 1))
        around = jnp.convolve(jnp.pad(ratio**2, _REACH, mode="edge"), window, mode="valid")
        return jnp.interp(nu, ascending(table.nu, table.nu), jnp.sqrt(jnp.maximum(around, 1)))

    ratio = sigma_over_noise(frozen, table, observer)
    return ratio, jnp.vectorize(widening, signature="(rows)->(n)")(ratio)[..., None, :]
