"""`boost` for a spectrum that is a table."""

import math
from typing import NamedTuple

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
from jboost.methods._auto._fitting import fitted, warn_of
from jboost.methods._auto._plan import FittedSpline
from jboost.methods._base import Method, Misfit, TableMethod

# A row's σ differs from a frozen fit's noise if it is larger or smaller by this factor.
_DIFFERENT_SIGMA = 1.5
# That is worth a warning if it is so on this fraction of the rows.
_DIFFERENT_ROWS = 0.25


class Unsuited(str):
    """The part of a warning that counts the tables which a frozen `Auto` does not suit."""


class _Own(NamedTuple):
    """What may differ from one table of a batch to the next."""

    t_ant: Array
    sigma: Array | None
    method: TableMethod


class _Shared(NamedTuple):
    """What all the tables of a batch have in common."""

    grid: Array
    nu: Array
    observer: Observer


class _Boosted(NamedTuple):
    """The arrays of a result, whether they are all finite, and the misfit if there is a fit."""

    values: Values
    finite: Array
    misfit: Misfit | None


def boost_table(table: Table, nu: Array, given: Method, observer: Observer) -> Result:
    method = validation.checked_method(given, TableMethod, observer.lmax)
    batch = table.t_ant.shape[:-1]
    validation.require_rows(table.nu, method)
    validation.require_room(math.prod(batch), observer.lmax, len(nu))
    shared = _Shared(table.nu, nu, observer)
    if isinstance(method, Auto):
        return _boost_with_auto(table, method, shared)

    method._check_values(table.t_ant)
    boosted = _by_one_plan(_Own(table.t_ant, None, method), shared)
    if _checked_finite(boosted, table, observer):
        validation.require_valid_rows(boosted.values["valid"], table.nu, method)
    return assemble(boosted.values, nu, method, observer)


def as_compiled(method: TableMethod, keep_places: bool = False) -> TableMethod:
    """The method as `jit` should see it, told whatever is known of its leaves out here."""
    return FittedSpline.of(method, keep_places) if isinstance(method, Auto) else method


def _boost_with_auto(table: Table, method: Auto, shared: _Shared) -> Result:
    batch = table.t_ant.shape[:-1]
    validation.require_batch(method, batch)
    was_frozen = not method._needs_table()
    if not was_frozen:
        method, remarks = fitted(method, table, shared.observer)
        warn_of(remarks, method)
    method._require_grid(table.nu)
    method._check_values(table.t_ant)

    # A fresh fit has taken the table's σ into its noise already.
    sigma = table.sigma if was_frozen else None
    fit_axes = len(method._batch_shape())
    boosted = each_table(_by_one_plan, _Own(table.t_ant, sigma, method), shared, fit_axes)
    misfit = boosted.misfit
    if _checked_finite(boosted, table, shared.observer):
        # If the fit misses a table, that explains any rows that are not valid.
        explained = was_frozen and _warn_if_unsuited(misfit, has_sigma=sigma is not None)
        if not explained:
            validation.require_valid_rows(boosted.values["valid"], table.nu, method)

    method = method._with(residual=misfit.residual if fit_axes == len(batch) else None)
    missed = misfit.missed if was_frozen else np.zeros(batch, bool)
    return assemble(boosted.values | {"_missed": missed}, shared.nu, method, shared.observer)


def _checked_finite(boosted: _Boosted, table: Table, observer: Observer) -> bool:
    """Refuse a result that is not finite. Returns false if JAX's tracing prevents the check."""
    finite = concrete(boosted.finite)
    if finite is not None and not finite.all():
        validation.refuse_not_finite(table.t_ant, table.nu, observer)
    return finite is not None


def _by_one_plan(own: _Own, shared: _Shared) -> _Boosted:
    """Boost one table, or a batch that shares its method."""
    rows = len(shared.grid)
    wanted = len(shared.nu)
    small = math.prod(own.t_ant.shape[:-1]) * max(rows, wanted) <= VALUES_AT_ONCE
    # Padding spares a compilation. A batch is worth its own, and a caller's `jit` needs one anyway.
    pads = own.t_ant.ndim == 1 and not tracing((own, shared))
    method = as_compiled(own.method, keep_places=pads)
    if not pads:
        return _compiled(own._replace(method=method), shared, small=small)

    size = method._padded_rows(rows)
    # Some methods need the rows as they are, but all of them can take padded frequencies.
    outputs = size if wanted == rows else max(method._padded_rows(wanted), padding.size_for(wanted))

    def padded(column: Array) -> Array:
        return padding.padded(column, size, shared.grid)

    def cut_to_rows(values: Array) -> Array:
        return padding.cut(values, rows) if values.ndim else values

    t_ant, sigma = jax.tree.map(padded, (own.t_ant, own.sigma))
    nu = padding.padded(shared.nu, outputs)
    padded_shared = _Shared(padded(shared.grid), nu, shared.observer)
    boosted = _compiled(_Own(t_ant, sigma, method), padded_shared, small=small)
    values = jax.tree.map(lambda array: padding.cut(array, wanted), boosted.values)
    return _Boosted(values, boosted.finite, jax.tree.map(cut_to_rows, boosted.misfit))


@compiled
def _compiled(own: _Own, shared: _Shared) -> _Boosted:
    grid, nu, observer = shared
    plan = own.method._plan(ascending(grid, grid), nu, observer)
    apply = plan.with_misfit()
    base = observer.base(nu)
    scale = observer.scale(nu)
    batch_axes = own.t_ant.ndim - 1

    def of_one(columns: tuple[Array, Array | None]) -> _Boosted:
        t_ant, sigma = jax.tree.map(lambda column: ascending(column, grid), columns)
        found, misfit = apply(t_ant, sigma)
        if misfit is not None and batch_axes:
            # A batch under one fit may be huge, so it keeps only what its warnings need.
            ratio = misfit.ratio[:0] if sigma is None else misfit.ratio
            misfit = Misfit(misfit.residual[:0], ratio, misfit.missed)
        values, finite = observed(found, base, scale)
        return _Boosted(values, finite, misfit)

    chunk = max(1, VALUES_AT_ONCE // len(grid))
    boosted = map_leading_axes(of_one, (own.t_ant, own.sigma), batch_axes, chunk)
    return boosted._replace(finite=boosted.finite.all())


def _warn_if_unsuited(misfit: Misfit, has_sigma: bool) -> bool:
    """Warn if a frozen `Auto` does not suit the tables, and say whether it missed any."""
    ratio = concrete(misfit.ratio)
    missed = concrete(misfit.missed)
    if ratio is None or missed is None or not missed.size:
        return False

    differs = (ratio > _DIFFERENT_SIGMA) | (ratio < 1 / _DIFFERENT_SIGMA)
    if has_sigma and differs.mean() > _DIFFERENT_ROWS:
        warn(
            f"the table's sigma is typically {np.median(ratio):.2g} times the noise that this Auto "
            "was frozen with, so its smoothing does not suit it and its errors are only a bound: "
            "fit the table afresh with ",
            MethodName("Auto"),
        )
    if missed.any():
        which = f"{missed.sum()} of the {missed.size} tables" if missed.ndim else "the table"
        warn(
            "this frozen Auto misses ",
            Unsuited(which),
            " by more than its noise, so σ is widened or the result is not valid: fit it with ",
            MethodName("Auto"),
        )
    return bool(missed.any())
