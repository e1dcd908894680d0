"""A method's work on a grid, done once."""

import math
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.core import Tracer

from jboost import methods
from jboost._core import validation
from jboost._core.tables import as_compiled, boost_table
from jboost._inputs import checks
from jboost._inputs.checks import Number, Numbers
from jboost._inputs.function import UserFunction
from jboost._inputs.table import Table, ascending, table_values
from jboost._numerics.batches import map_leading_axes
from jboost._physics.constants import BETA, T0
from jboost._physics.observer import Observer
from jboost._support.compiling import VALUES_AT_ONCE, compiled, tracing
from jboost._support.showing import brief, fields_repr
from jboost.methods._base import LinearMap, Method, Plan, TableMethod


class PlainForm(NamedTuple):
    """A plan as `boost` runs it, with the interface of a precomputed linear map."""

    plan: Plan
    grid: Array
    scale: Array

    def __call__(self, t_ant: Array) -> Array:
        def of_one(t_ant: Array) -> Array:
            return self.scale * self.plan.total(ascending(t_ant, self.grid))

        chunk = max(1, VALUES_AT_ONCE // len(self.grid))
        return map_leading_axes(of_one, t_ant, t_ant.ndim - 1, chunk)


@compiled
def _run(form: LinearMap, t_ant: Array) -> Array:
    return form(t_ant)


class Operator(eqx.Module):
    r"""What `prepare` returns: call it on antenna temperatures in K, `(..., rows)`.

    It gives `boost`'s $\Delta a_{\ell 0}$, `(..., lmax + 1, n)`, in the unit of its `quantity`.
    As a pytree it works under `jit`, `vmap` and `grad`.

    Attributes:
        nu: the observed frequencies in Hz, `(n,)`.
        valid: `(n,)`, as in `Result`, but true only where that holds for every table. None for an
            `Auto` that is fitted to each table.
        method: the method.

    Examples:
        >>> operator = prepare(np.geomspace(1e8, 2e8, 101), method=methods.Direct(), lmax=1)
        >>> operator(np.ones(101)).shape, int(operator.valid.sum())
        ((2, 101), 93)
    """

    nu: Array
    valid: Array | None
    method: TableMethod
    _grid: Array
    _observer: Observer
    # What is applied to a table. None for an `Auto` that is fitted to each table.
    _form: LinearMap | None
    # For each row, the antenna temperature that a table must exceed for its excess to exist.
    _lowest: Array | np.ndarray

    @property
    def quantity(self) -> str:
        """The `quantity` that it was prepared for."""
        return self._observer.quantity

    def __repr__(self) -> str:
        return fields_repr(
            self,
            nu=brief(self.nu, "Hz"),
            lmax=brief(self._observer.lmax),
            quantity=brief(self.quantity),
            method=type(self.method).__name__,
            valid=None if self.valid is None else brief(self.valid),
        )

    def __call__(self, t_ant: Numbers) -> Array:
        r"""Boost one table or a batch.

        Args:
            t_ant: antenna temperatures in K on the prepared grid, `(..., rows)`.

        Returns:
            $\Delta a_{\ell 0}$ at `nu`, `(..., lmax + 1, n)`. It is in Jy/sr for the quantity
            "intensity", and in K for the others.
        """
        # Each is read once, since a module's attribute costs microseconds, and those count here.
        form = self._form
        grid = self._grid
        method = self.method
        if form is None:
            return boost_table(Table(grid, t_ant), self.nu, method, self._observer).delta_a

        checks.require_float64()
        if _is_one_plain_table(t_ant, grid):
            values = cast(Array, t_ant)
        else:
            values = table_values(t_ant, grid)
            validation.require_room(math.prod(values.shape[:-1]), self._observer.lmax, len(self.nu))
        # An operator is called many times, so even a small job gets XLA's default optimisation.
        delta_a = _run(form, values, small=None if values.size <= VALUES_AT_ONCE else False)

        # The values are checked after the call, while JAX is computing the result.
        if not isinstance(delta_a, Tracer) and _on_host(values):
            host = np.asarray(values)
            if not ((host > self._lowest) & (host < np.inf)).all():
                validation.refuse_not_finite(host, grid, self._observer)
            # Through the class, since Equinox is slow to bind a method.
            type(method)._check_values(method, host)
        return delta_a


def _is_one_plain_table(t_ant: Any, grid: Array) -> bool:
    """Whether it needs no conversion. A subclass of NumPy's array may carry a unit or a mask."""
    is_plain = type(t_ant) is np.ndarray or isinstance(t_ant, Array)
    return is_plain and t_ant.dtype == np.float64 and t_ant.shape == grid.shape


def _on_host(values: Array | np.ndarray) -> bool:
    """Whether a look at the values costs no transfer."""
    if isinstance(values, np.ndarray):
        return True
    devices: set[Any] = values.sharding.device_set
    return len(devices) == 1 and next(iter(devices)).platform == "cpu"


def prepare(
    grid: Numbers,
    nu: Numbers | None = None,
    *,
    method: Method | None = None,
    beta: Number = BETA,
    lmax: int = 6,
    quantity: str = "thermodynamic",
    t0: Number = T0,
    reference: Table | UserFunction | None = None,
) -> Operator:
    """Do all the work that depends on a table's frequencies, for tables to come.

    `prepare(grid, nu, ...)(t_ant)` equals `boost(Table(grid, t_ant), nu, ...).delta_a`, to within
    10⁻⁶ of each multipole's peak.

    Args:
        grid: the tables' frequencies in Hz, ascending or descending.
        nu: the observed frequencies; by default the grid's.
        method: a method for tables. The default, `Auto()`, is fitted to every table anew, which is
            slow: for speed give an earlier result's `method`, or its `pooled()` for a batch.
        beta: the observer's speed, divided by c; by default the Sun's.
        lmax: the highest multipole.
        quantity: "thermodynamic" (K), "antenna" (K), "linearised" (K_CMB) or "intensity" (Jy/sr).
        t0: the blackbody's temperature in K.
        reference: a spectrum that is added to the blackbody on both sides of the difference.

    Returns:
        An `Operator`. It takes antenna temperatures in K, `(..., len(grid))`, to the multipoles
        that they add, `(..., lmax + 1, len(nu))`, in the unit of `quantity`.

    Examples:
        >>> grid = np.geomspace(1e8, 1e9, 200)
        >>> operator = prepare(grid, [3e8], method=methods.Direct(), lmax=2)
        >>> operator(np.ones((5, 200))).shape
        (5, 3, 1)
    """
    grid = checks.grid(grid, "grid")
    nu = validation.observed_frequencies(grid, nu)
    observer = validation.checked_observer(nu, beta, lmax, quantity, t0, reference, grid)
    given = methods.Auto() if method is None else method
    chosen = validation.checked_method(given, TableMethod, lmax)
    validation.require_rows(grid, chosen)
    validation.require_room(1, lmax, len(nu))

    def operator(form: LinearMap | None, valid: Array | None, lowest: Any) -> Operator:
        return Operator(
            nu=nu,
            valid=valid,
            method=chosen,
            _grid=grid,
            _observer=observer,
            _form=form,
            _lowest=lowest,
        )

    if isinstance(chosen, methods.Auto):
        validation.require_batch(chosen, ())
        if chosen._needs_table():
            # Each call goes through `boost`, with its own checks, so `lowest` is never read.
            return operator(form=None, valid=None, lowest=grid)
        chosen._require_grid(grid)

    specific = as_compiled(chosen)
    small = max(len(grid), len(nu)) <= VALUES_AT_ONCE
    if tracing((specific, grid, nu, observer)):
        plain, lowest = plain_form(specific, grid, nu, observer, small=small)
        return operator(plain, plain.plan.valid, lowest)

    # Nothing depends on a tracer, so work the weights out now, even inside a caller's `jit`.
    with jax.core.eval_context():
        plain, lowest = plain_form(specific, grid, nu, observer, small=small)
        lowest_on_host = np.asarray(lowest)
        if np.isnan(lowest_on_host).any():  # The blackbody or the reference is at fault.
            validation.refuse_not_finite(np.zeros(len(grid)), grid, observer)
        validation.require_valid_rows(plain.plan.valid, grid, chosen)
        precomputed = plain.plan.linear_map(np.asarray(grid), np.asarray(nu))
    form = plain if precomputed is None else precomputed
    return operator(form, plain.plan.valid, lowest_on_host)


@compiled
def plain_form(
    method: TableMethod, grid: Array, nu: Array, observer: Observer
) -> tuple[PlainForm, Array]:
    """The method's plan for this grid, and the antenna temperature that each row must exceed."""
    plan = method._plan(ascending(grid, grid), nu, observer)
    return PlainForm(plan, grid, observer.scale(nu)), observer.lowest_antenna(grid)
