"""What the paper's table methods share: each is a linear map of the excess, after a pre-filter."""

import abc
from typing import ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jboost._inputs import checks
from jboost._numerics import padding, stencils
from jboost._numerics.filters import Filter, FourierFilter, RunningMean
from jboost._numerics.stencils import Stencil
from jboost._physics.harmonics import Multipoles
from jboost._physics.observer import Observer
from jboost._support.errors import Argument, JboostError
from jboost.methods import _grid, _linear_fast
from jboost.methods._base import (
    PAPER_ORDER,
    FastForm,
    Plan,
    Smoothing,
    TableMethod,
    require_smoothing,
)
from jboost.methods._shift import Shift

# A filter's reach in standard deviations: beyond it an end barely shows in the sixth derivative.
_REACH = 5.0

FilterKind = Literal["fourier", "real-space"]


class Formula(eqx.Module):
    """What a method does to the pre-filtered table."""

    @abc.abstractmethod
    def __call__(self, excess: Array) -> tuple[Array, Array]:
        """`rest` and `motion`."""

    def variance(self) -> Array | float:
        """How far its own filters spread a row, in rows²."""
        return 0.0


class OneStencil(Formula):
    """Row 0 of the stencil gives `rest`, and the others `motion`."""

    stencil: Stencil

    @staticmethod
    def of(rows: Array, rest: Array, motion: Array) -> "OneStencil":
        return OneStencil(Stencil(rows, jnp.concatenate([rest[None], motion])))

    def __call__(self, excess: Array) -> tuple[Array, Array]:
        both = self.stencil.apply(excess)
        return both[0], both[1:]


class LinearPlan(Plan):
    """`clear` is false near the ends and gaps. `valid` is also false where the shift is long."""

    method: "LinearMethod"
    grid: Array
    observer: Observer
    resample: Stencil | None
    prefilter: Filter | None
    formula: Formula
    reach: Array
    shift: Shift
    clear: Array

    def __call__(self, t_ant: Array) -> Multipoles:
        smoothed, method = self.smoothed(self.observer.excess(t_ant, self.grid)), self.method
        followed = self.shift.followed(smoothed, method.stencil, method._order(), method._tolerance)
        return Multipoles(*self.formula(smoothed), self.clear & followed)

    def total(self, t_ant: Array) -> Array:
        return self.of_smoothed(self.smoothed(self.observer.excess(t_ant, self.grid)))

    def fast_form(self, grid: np.ndarray, nu: np.ndarray) -> FastForm | None:
        return _linear_fast.build(self, grid, nu)

    def smoothed(self, excess: Array) -> Array:
        if self.resample is not None:
            excess = self.resample.apply(excess)
        return excess if self.prefilter is None else self.prefilter.apply(excess)

    def of_smoothed(self, smoothed: Array) -> Array:
        return Multipoles(*self.formula(smoothed), self.valid).total()


class LinearMethod(TableMethod):
    """A subclass gives the three fields below and `_formula`. The pre-filter, `valid`, the fast
    forms and `tune` then follow.
    """

    _highest_ell: ClassVar[int] = PAPER_ORDER
    _filters_derivatives: ClassVar[bool] = False
    # For `Shift.followed`. A Gaussian line meets it up to a shift of σ/3, where a_60 is 3% off.
    _tolerance: ClassVar[float] = 1e-3
    prefilter: eqx.AbstractVar[Smoothing | None]
    prefilter_kind: eqx.AbstractVar[str]
    stencil: eqx.AbstractVar[int]

    @abc.abstractmethod
    def _formula(self, grid: Array, nu: Array, observer: Observer) -> Formula:
        """From the pre-filtered excess on the ascending `grid` to its multipoles at `nu`."""

    def _order(self) -> int:
        """The highest derivative that it uses."""
        return PAPER_ORDER

    def _check(self) -> None:
        if self.prefilter is not None:
            require_smoothing(self.prefilter, "prefilter")
        checks.one_of(self.prefilter_kind, "prefilter_kind", ("fourier", "real-space"))
        require_odd(self.stencil, "stencil", PAPER_ORDER + 1, 25)

    def _fewest_rows(self) -> int:
        return self.stencil

    def _padded_rows(self, rows: int) -> int:
        # A Fourier transform must have the table's own length.
        transforms = self.prefilter is not None and self.prefilter_kind == "fourier"
        return rows if transforms else padding.size_for(rows)

    def _prefilter(self, grid: Array) -> Filter | None:
        if self.prefilter is None:
            return None
        if self.prefilter_kind == "fourier":
            return FourierFilter(jnp.asarray(self.prefilter))
        return self._running_mean(grid, jnp.asarray(self.prefilter))

    def _running_mean(self, grid: Array, sigma: Array) -> RunningMean:
        return RunningMean.of(grid, _grid.smoothing_axis(grid), self.stencil, sigma)

    def _plan(self, grid: Array, nu: Array, observer: Observer) -> LinearPlan:
        if self.prefilter is None and not self._filters_derivatives:
            rows, resample, prefilter = grid, None, None
            spoiled = _grid.beside_gaps(jnp.log(grid))
        else:
            rows, resample, spoiled = _grid.even_grid(grid, self.stencil)
            prefilter = self._prefilter(rows)
        formula, beta = self._formula(rows, nu, observer), observer.beta
        variance = jnp.asarray(formula.variance() + (prefilter.variance() if prefilter else 0))
        reach = self.stencil // 2 + _REACH * jnp.sqrt(variance)
        clear = _grid.trusted(rows, spoiled, reach, nu, beta)
        shift = Shift.of(rows, spoiled, _grid.doppler_range(nu, beta), beta, variance)
        parts = (resample, prefilter, formula, jnp.median(reach), shift, clear)
        return LinearPlan(self, grid, observer, *parts, valid=clear & shift.short)


def field_expansion(grid: Array, points: Array, rows: Array, order: int) -> Stencil:
    """Gives νᵏ⁺¹ (excess/ν)⁽ᵏ⁾/k! at `points`: the derivatives in w, but for a factor (−β)ᵏ/γ."""
    weights = stencils.expansion(grid, points, rows, order).weights
    return Stencil(rows, weights * (points / grid[rows]))


def times_powers(terms: Array, factor: Array) -> Array:
    """Term k times `factor`ᵏ."""
    return jnp.stack([term * factor**k for k, term in enumerate(terms)])


def require_odd(value: int, name: str, least: int, most: int) -> None:
    if checks.whole_number(value, name, least, most) % 2 == 0:
        raise JboostError(
            Argument(name), f" is {value}: give an odd number of rows, so that it has a centre"
        )
