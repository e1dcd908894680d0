"""`boost` for a spectrum that is a table."""

import math

import jax
from jax import Array

from jboost._core import arguments, review
from jboost._core.result import Result, Values, assemble, observed
from jboost._inputs.table import Table, ascending
from jboost._numerics import padding
from jboost._numerics.batches import map_leading_axes
from jboost._numerics.each import each_table
from jboost._physics.observer import Observer
from jboost._support.compiling import VALUES_AT_ONCE, jit_by_size, known
from jboost.methods._base import Method, TableMethod

# The arrays of a result, whether they are finite, and one table's residual if the plan has it.
_Boosted = tuple[Values, Array, Array | None]


def boost_table(table: Table, nu: Array, given: Method, observer: Observer) -> Result:
    method = arguments.checked_method(given, TableMethod, observer.lmax)
    batch = table.t_ant.shape[:-1]
    arguments.require_rows(table.nu, method)
    arguments.require_room(math.prod(batch), observer.lmax, len(nu))
    arguments.require_batch(method, batch)
    method._check_values(table.t_ant)
    chosen, method = method, method._fitted(table, observer)
    values, finite, residual = each_table(
        _by_one_plan, (table.t_ant, method), (table.nu, nu, observer), len(method._batch_shape())
    )
    if (widening := chosen._widening(table, nu, observer)) is not None:
        values["sigma"] *= widening
    flags = known(finite)
    if flags is not None:
        if not flags.all():
            review.refuse_not_finite(table.t_ant, table.nu, observer)
        review.review_validity(values["valid"], table.nu, method)
    method = method if residual is None else method._with_residual(residual)
    return assemble(values, nu, method, observer)


def _by_one_plan(own: tuple[Array, TableMethod], shared: tuple[Array, Array, Observer]) -> _Boosted:
    (t_ant, method), (grid, nu, observer) = own, shared
    specific, rows, wanted = method._for_grid(grid), len(grid), len(nu)
    small = math.prod(t_ant.shape[:-1]) * max(rows, wanted) <= VALUES_AT_ONCE
    size, outputs = method._padded_rows(rows), method._padded_rows(wanted)
    if t_ant.ndim > 1 or (size, outputs) == (rows, wanted):
        boosted: _Boosted = _compiled(specific, grid, t_ant, nu, observer, small=small)
        return boosted
    columns = (padding.padded(column, size, grid) for column in (grid, t_ant))
    values, finite, residual = _compiled(
        specific, *columns, padding.padded(nu, outputs), observer, small=small
    )
    values = jax.tree.map(lambda y: padding.cut(y, wanted), values)
    return values, finite, None if residual is None else padding.cut(residual, rows)


@jit_by_size
def _compiled(
    method: TableMethod, grid: Array, t_ant: Array, nu: Array, observer: Observer
) -> _Boosted:
    plan = method._plan(ascending(grid, grid), nu, observer)
    base, scale = observer.base(nu), observer.scale(nu)

    def of_one(t_ant: Array) -> tuple[Values, Array]:
        return observed(plan(ascending(t_ant, grid)), base, scale)

    chunk = max(1, VALUES_AT_ONCE // len(grid))
    values, finite = map_leading_axes(of_one, t_ant, t_ant.ndim - 1, chunk)
    return values, finite.all(), None if t_ant.ndim > 1 else plan.residual(ascending(t_ant, grid))
