"""A method's work on a grid, done once."""

from typing import Any

import equinox as eqx
import jax
from jax import Array

from jboost import _checks, _options, methods
from jboost._numerics.batches import map_leading_axes
from jboost._physics.constants import BETA, T0
from jboost._table import ascending, table_values
from jboost.methods._base import Method, Plan, TableMethod


class Operator(eqx.Module):
    nu: Array
    valid: Array
    _grid: Array
    _plan: Plan
    _scale: Array

    @jax.jit
    def __call__(self, t_ant: Any) -> Array:
        t_ant = table_values(t_ant, self._grid)
        return map_leading_axes(
            lambda t: self._scale * self._plan(ascending(t, self._grid)).total(),
            t_ant,
            t_ant.ndim - 1,
            64,
        )


def prepare(
    grid: Any,
    nu: Any = None,
    *,
    method: Method | None = None,
    beta: Any = BETA,
    lmax: int = 6,
    quantity: str = "thermodynamic",
    t0: Any = T0,
    reference: Any = None,
) -> Operator:
    grid = _checks.grid(grid, "grid")
    nu = _options.observed_frequencies(grid, nu)
    observer = _options.checked_observer(nu, beta, lmax, quantity, t0, reference)
    chosen = _options.checked_method(
        methods.RealSpace() if method is None else method, TableMethod, lmax
    )
    _options.require_rows(grid, chosen)
    plan = jax.jit(lambda m, g, n, o: m._plan(ascending(g, g), n, o))(
        chosen._for_grid(grid), grid, nu, observer
    )
    return Operator(nu, plan.valid, grid, plan, observer.scale(nu))
