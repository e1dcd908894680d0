"""What every method provides."""

import abc
import dataclasses
from typing import Any, ClassVar, Protocol, cast

import equinox as eqx
import numpy as np
from jax import Array

from jboost._inputs import checks
from jboost._inputs.table import Table
from jboost._physics.doppler import Spectrum
from jboost._physics.harmonics import Multipoles
from jboost._physics.observer import Observer
from jboost._support.compiling import known
from jboost._support.errors import JboostError
from jboost._support.limits import MAX_LMAX, MAX_ROWS

PAPER_ORDER = 6


class FastForm(Protocol):
    """A pytree that takes tables `(..., rows)`, in the order of the user's grid, to Δa_ℓ0."""

    def __call__(self, t_ant: Array) -> Array: ...


class Method(eqx.Module):
    """An immutable pytree whose smoothing parameters are leaves."""

    _highest_ell: ClassVar[int] = MAX_LMAX
    _most_rows: ClassVar[int] = MAX_ROWS

    def __check_init__(self) -> None:
        self._check()

    def _check(self) -> None:
        """Refuse bad parameters. Runs again at use, since an optimiser bypasses the constructor."""

    def __repr__(self) -> str:
        values = ((f.name, getattr(self, f.name)) for f in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(f'{k}={_shown(v)}' for k, v in values)})"


class FunctionMethod(Method):
    @abc.abstractmethod
    def _multipoles(self, excess: Spectrum, nu: Array, observer: Observer) -> Multipoles: ...


class Plan(eqx.Module):
    """A method's work on one ascending grid, done ahead of any table's values."""

    valid: Array = eqx.field(kw_only=True)

    @abc.abstractmethod
    def __call__(self, t_ant: Array) -> Multipoles:
        """The multipoles of one table, `(rows,)`."""

    def total(self, t_ant: Array) -> Array:
        return self(t_ant).total()

    def fast_form(self, grid: np.ndarray, nu: np.ndarray) -> FastForm | None:
        """A quicker way to Δa_ℓ0 that `prepare` builds on the host, if this plan has one."""
        return None


class Planner(Protocol):
    def _plan(self, grid: Array, nu: Array, observer: Observer) -> Plan: ...


class TableMethod(Method):
    """A method that is its own `Planner`, unless `_for_grid` says otherwise."""

    @abc.abstractmethod
    def _fewest_rows(self) -> int: ...

    def _check_values(self, t_ant: Any) -> None:
        """Refuse a table that this method cannot represent."""

    def _needs_table(self) -> bool:
        """Whether `_fitted` must see the values before there can be a plan."""
        return False

    def _fitted(self, table: Table, observer: Observer) -> "TableMethod":
        """The method with what it learns from the table filled in."""
        return self

    def _batch_shape(self) -> tuple[int, ...]:
        """The leading axes of its leaves, if it was fitted to each table of a batch."""
        return ()

    def _for_grid(self, grid: Array) -> "Planner":
        """What makes the plan under `jit`, told whatever is known of the leaves out here."""
        return cast(Planner, self)


def leaf(value: Any) -> Any:
    """A parameter in float64, whether or not JAX has that switched on yet."""
    if value is None or isinstance(value, Array):
        return value
    given = checks.real_numbers(value, "a method's parameter")
    return given.astype(float)[()]


def require_smoothing(value: Any, name: str, per_order: bool = False) -> None:
    shapes = ((), (PAPER_ORDER,)) if per_order else ((),)
    if value is None or np.shape(value) not in shapes:
        orders = f", or one for each of the {PAPER_ORDER} derivative orders" * per_order
        raise JboostError(f"{name} is {_shown(value)}: give one number{orders}")
    checks.require_all(value, lambda v: v > 0, name, "it must be finite and positive")


def require_switch(value: Any, name: str) -> None:
    if not isinstance(value, bool):
        raise JboostError(f"{name} is {value!r}: give True or False")


def _shown(value: Any) -> str:
    host = known(value) if eqx.is_array(value) else None
    if host is None:
        return repr(value)
    return repr(host.tolist()) if host.size <= PAPER_ORDER else f"<array {host.shape}>"
