"""What every method provides.

A *method* holds a user's choices. For tables it makes a *plan*: its work on one grid, ahead of any
values. `boost` calls the plan on each table. `prepare` keeps it in an *operator*, or keeps the
plan's *linear map* instead, if it offers one.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, TypeAlias

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jboost._inputs import checks
from jboost._inputs.checks import Numbers
from jboost._physics.harmonics import Multipoles, SpectralFunction
from jboost._physics.observer import Observer
from jboost._support.arrays import Observed, PerEll, Rows
from jboost._support.errors import Argument, JboostError
from jboost._support.limits import MAX_LMAX, MAX_ROWS
from jboost._support.showing import brief, brief_repr

# The highest derivative in the expansions of Trombetti et al. (2024).
PAPER_ORDER = 6

# A smoothing parameter as a method holds it, after `leaf`.
Smoothing: TypeAlias = Array | np.ndarray | np.float64


class LinearMap(Protocol):
    """A pytree that takes tables `(..., rows)`, in the order of the user's grid, to Δa_ℓ0."""

    def __call__(self, t_ant: Float[Array, "... rows"]) -> Float[Array, "... ells n"]: ...


class Method(eqx.Module):
    """The base of every method, for `isinstance` and annotations.

    A method is an immutable pytree whose smoothing parameters are leaves, so JAX can differentiate
    by them, and a new value compiles nothing.

    Examples:
        >>> import jax
        >>> from jboost import methods
        >>> jax.tree.map(lambda f: 2 * f, methods.Direct(prefilter=0.1)).prefilter.item()
        0.2
    """

    # The highest multipole, and the longest table, that the method takes.
    _highest_ell: ClassVar[int] = MAX_LMAX
    _most_rows: ClassVar[int] = MAX_ROWS

    def __check_init__(self) -> None:
        self._check()

    def _check(self) -> None:
        """Refuse bad parameters. Runs again at use, since an optimiser bypasses the constructor."""

    def __repr__(self) -> str:
        return brief_repr(self, breaks="Hz", nu="Hz", a_err="K")


class FunctionMethod(Method):
    """A method for functions. It needs `_multipoles`."""

    @abc.abstractmethod
    def _multipoles(self, excess: SpectralFunction, nu: Observed, observer: Observer) -> Multipoles:
        """The multipoles at `nu` of what the spectrum adds to the blackbody and the reference."""


class Misfit(NamedTuple):
    """How well a plan's fit suits a table.

    Attributes:
        residual: the table minus the fit.
        ratio: the table's σ divided by the noise that the fit assumes.
        missed: whether the fit misses the table by more than that noise.
    """

    residual: Rows
    ratio: Rows
    missed: Bool[Array, ""]


class Plan(eqx.Module):
    """A method's work on one ascending grid, done ahead of any table's values.

    `valid` marks the frequencies that can be trusted whatever the table holds.
    """

    valid: Bool[Array, "n"] = eqx.field(kw_only=True)

    @abc.abstractmethod
    def __call__(self, t_ant: Rows) -> Multipoles:
        """The multipoles of one table."""

    def total(self, t_ant: Rows) -> PerEll:
        """Δa_ℓ0 alone, which a plan may have a quicker way to."""
        return self(t_ant).total()

    def with_misfit(self) -> Callable[[Rows, Rows | None], tuple[Multipoles, Misfit | None]]:
        """A function from a table and its σ to the multipoles, and to the misfit of any fit."""
        return lambda t_ant, sigma: (self(t_ant), None)

    def linear_map(self, grid: np.ndarray, nu: np.ndarray) -> LinearMap | None:
        """A quicker way to Δa_ℓ0 that `prepare` builds on the host, if this plan has one."""
        return None


class TableMethod(Method):
    """A method for tables. It needs `_fewest_rows` and `_plan`."""

    def _plan(self, grid: Rows, nu: Observed, observer: Observer) -> Plan:
        """The plan for tables on an ascending `grid`, whose multipoles are wanted at `nu`."""
        raise NotImplementedError(f"{type(self).__name__} must define _plan")

    @abc.abstractmethod
    def _fewest_rows(self) -> int:
        """The length of the shortest table that the method takes."""

    def _check_values(self, t_ant: Float[Array, "... rows"] | np.ndarray) -> None:
        """Refuse a table that this method cannot represent."""

    def _padded_rows(self, rows: int) -> int:
        """The length to pad a table to, so that tables of similar lengths share one program.

        Padding repeats the last row. A method whose plan cannot take that returns `rows`.
        """
        return rows


def leaf(value: Numbers | None) -> Smoothing | None:
    """A parameter in float64, whether or not JAX has that switched on yet."""
    if value is None or isinstance(value, Array):
        return value
    given = checks.real_numbers(value, "a method's parameter")
    return given.astype(float)[()]


def require_smoothing(value: Smoothing | None, name: str, per_order: bool = False) -> None:
    """Refuse anything but a positive number, or if `per_order` one for each derivative order."""
    shapes: list[tuple[int, ...]] = [()]
    remedy = "give one number"
    if per_order:
        shapes.append((PAPER_ORDER,))
        remedy += f", or one for each of the {PAPER_ORDER} derivative orders"
    if value is None or np.shape(value) not in shapes:
        raise JboostError(Argument(name), f" is {brief(value)}: {remedy}")
    checks.require_all(value, lambda v: v > 0, name, "it must be finite and positive")


def require_switch(value: object, name: str) -> None:
    if not isinstance(value, bool):
        raise JboostError(Argument(name), f" is {value!r}: give True or False")
