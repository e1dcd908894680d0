"""`boost` for a spectrum that is a table."""

import functools
import math
from typing import Any

from jax import Array

from jboost._core import arguments, review
from jboost._core.result import Result, Values, assemble, observed
from jboost._inputs.table import Table, ascending
from jboost._numerics.batches import map_leading_axes
from jboost._physics.observer import Observer
from jboost._support.compiling import VALUES_AT_ONCE, jit_by_size, known
from jboost.methods._base import Method, Planner, TableMethod


def boost_table(table: Table, nu: Array, given: Method, observer: Observer) -> Result:
    method = arguments.checked_method(given, TableMethod, observer.lmax)
    batch = table.t_ant.shape[:-1]
    arguments.require_rows(table.nu, method)
    arguments.require_room(math.prod(batch), observer.lmax, len(nu))
    arguments.require_batch(method, batch)
    method._check_values(table.t_ant)
    method = method._fitted(table, observer)
    small = math.prod(batch) * max(len(nu), len(table.nu)) <= VALUES_AT_ONCE
    own_plans = bool(method._batch_shape())
    values, finite = _of_table(
        table, nu, method._for_grid(table.nu), observer, own_plans, small=small
    )
    if known(finite) is not None:
        if not finite:
            review.refuse_not_finite(table.t_ant, table.nu, observer)
        review.review_validity(values["valid"], table.nu, method)
    return assemble(values, nu, method, observer)


@functools.partial(jit_by_size, static_argnums=4)
def _of_table(
    table: Table, nu: Array, planner: Planner, observer: Observer, own_plans: bool
) -> tuple[Values, Array]:
    grid, base, scale = ascending(table.nu, table.nu), observer.base(nu), observer.scale(nu)
    shared = None if own_plans else planner._plan(grid, nu, observer)

    def of_one(item: tuple[Array, Any]) -> tuple[Values, Array]:
        t_ant, own = item
        plan = own._plan(grid, nu, observer) if shared is None else shared
        return observed(plan(ascending(t_ant, table.nu)), base, scale)

    chunk = 1 if own_plans else max(1, VALUES_AT_ONCE // len(grid))
    items = (table.t_ant, planner if own_plans else None)
    values, finite = map_leading_axes(of_one, items, table.t_ant.ndim - 1, chunk)
    return values, finite.all()
