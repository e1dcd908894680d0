"""`boost` for a spectrum that is a table."""

import math

import jax
import numpy as np
from jax import Array

from jboost._core import validation
from jboost._core.result import Result, Values, assemble, observed
from jboost._inputs.table import Table, ascending
from jboost._numerics import padding
from jboost._numerics.batches import each_table, map_leading_axes
from jboost._physics.observer import Observer
from jboost._support.compiling import VALUES_AT_ONCE, compiled, concrete, tracing
from jboost._support.errors import MethodName, warn
from jboost.methods._auto import Auto
from jboost.methods._auto._fit import fit
from jboost.methods._auto._plan import FittedSpline
from jboost.methods._base import Method, Misfit, TableMethod

# The arrays of a result, whether they are finite, and the misfit if the plan makes a fit.
_Boosted = tuple[Values, Array, Misfit | None]
# A frozen noise differs from a table's σ if it is off by this factor on this share of the rows.
_DIFFERENT, _SHARE = 1.5, 0.25


class Unsuited(str):
    """The part of a warning that counts the tables which a frozen `Auto` does not suit."""


def boost_table(table: Table, nu: Array, given: Method, observer: Observer) -> Result:
    method = validation.checked_method(given, TableMethod, observer.lmax)
    batch = table.t_ant.shape[:-1]
    validation.require_rows(table.nu, method)
    validation.require_room(math.prod(batch), observer.lmax, len(nu))
    sigma, own_axes, is_frozen = None, 0, False
    if isinstance(method, Auto):
        validation.require_batch(method, batch)
        is_frozen = not method._needs_table()
        method, sigma = (method, table.sigma) if is_frozen else (fit(method, table, observer), None)
        method._require_grid(table.nu)
        own_axes = len(method._batch_shape())
    method._check_values(table.t_ant)
    own, shared = (table.t_ant, sigma, method), (table.nu, nu, observer)
    values, finite, misfit = each_table(_by_one_plan, own, shared, own_axes)
    flags = concrete(finite)
    if flags is not None:
        if not flags.all():
            validation.refuse_not_finite(table.t_ant, table.nu, observer)
        if not (is_frozen and _warns_of(misfit, sigma is not None)):
            validation.require_valid_rows(values["valid"], table.nu, method)
    if isinstance(method, Auto):
        residual = misfit.residual if own_axes == len(batch) else None
        method = method._with(residual=residual)
        values["_missed"] = misfit.missed if is_frozen else np.zeros(batch, bool)
    return assemble(values, nu, method, observer)


def as_compiled(method: TableMethod) -> TableMethod:
    """The method as `jit` should see it, told whatever is known of its leaves out here."""
    return FittedSpline.of(method) if isinstance(method, Auto) else method


def _by_one_plan(
    own: tuple[Array, Array | None, TableMethod], shared: tuple[Array, Array, Observer]
) -> _Boosted:
    (t_ant, sigma, method), (grid, nu, observer) = own, shared
    specific, rows, wanted = as_compiled(method), len(grid), len(nu)
    small = math.prod(t_ant.shape[:-1]) * max(rows, wanted) <= VALUES_AT_ONCE
    size, outputs = specific._padded_rows(rows), specific._padded_rows(wanted)
    # Padding spares a compilation, which a caller's own `jit` needs anyway.
    if t_ant.ndim > 1 or tracing((own, shared)) or (size, outputs) == (rows, wanted):
        return _compiled(specific, grid, t_ant, sigma, nu, observer, small=small)
    columns = jax.tree.map(lambda column: padding.padded(column, size, grid), (grid, t_ant, sigma))
    values, finite, misfit = _compiled(
        specific, *columns, padding.padded(nu, outputs), observer, small=small
    )
    misfit = jax.tree.map(lambda y: padding.cut(y, rows) if y.ndim else y, misfit)
    return jax.tree.map(lambda y: padding.cut(y, wanted), values), finite, misfit


@compiled
def _compiled(
    method: TableMethod,
    grid: Array,
    t_ant: Array,
    sigma: Array | None,
    nu: Array,
    observer: Observer,
) -> _Boosted:
    plan = method._plan(ascending(grid, grid), nu, observer)
    base, scale, apply = observer.base(nu), observer.scale(nu), plan.with_misfit()

    def of_one(columns: tuple[Array, Array | None]) -> _Boosted:
        found, misfit = apply(*jax.tree.map(lambda column: ascending(column, grid), columns))
        if misfit and t_ant.ndim > 1:  # a batch under one fit keeps no more than it needs
            ratio = misfit.ratio[: 0 if sigma is None else None]
            misfit = Misfit(misfit.residual[:0], ratio, misfit.missed)
        return *observed(found, base, scale), misfit

    chunk = max(1, VALUES_AT_ONCE // len(grid))
    values, finite, misfit = map_leading_axes(of_one, (t_ant, sigma), t_ant.ndim - 1, chunk)
    return values, finite.all(), misfit


def _warns_of(misfit: Misfit, has_sigma: bool) -> bool:
    """Warn if a frozen `Auto` does not suit the tables, and say whether it missed any."""
    ratio, missed = concrete(misfit.ratio), concrete(misfit.missed)
    if ratio is None or missed is None or not missed.size:
        return False
    if has_sigma and np.mean((ratio > _DIFFERENT) | (ratio < 1 / _DIFFERENT)) > _SHARE:
        warn(
            f"the table's sigma is typically {np.median(ratio):.2g} times the noise that this Auto "
            "was frozen with, so its smoothing does not suit it and its errors are only a bound: "
            "fit the table afresh with ",
            MethodName("Auto"),
        )
    if count := int(missed.sum()):
        which = Unsuited(f"{count} of the {missed.size} tables" if missed.ndim else "the table")
        warn(
            "this frozen Auto misses ",
            which,
            " by more than its noise, so σ is widened or the result is not valid: fit it with ",
            MethodName("Auto"),
        )
    return bool(count)
