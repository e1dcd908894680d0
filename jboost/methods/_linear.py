"""What the paper's table methods share: each is a linear map of the excess, after a pre-filter."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jboost._inputs import checks
from jboost._numerics import filters, stencils
from jboost._numerics.stencils import Stencil
from jboost._physics.harmonics import Multipoles
from jboost._physics.observer import Observer
from jboost._support.errors import JboostError
from jboost.methods import _grid, _linear_fast
from jboost.methods._base import PAPER_ORDER, FastForm, Plan, TableMethod, require_smoothing

# A filter's reach in standard deviations: beyond it an end barely shows in the sixth derivative.
_REACH = 5.0


class Smoother(NamedTuple):
    """A running mean, or else the Fourier filter with parameter `f`."""

    mean: Stencil | None = None
    f: Any = None

    def apply(self, values: Array) -> Array:
        return filters.fourier(values, self.f) if self.mean is None else self.mean.apply(values)

    def variance(self) -> Array:
        """In rows²."""
        if self.mean is None:
            return filters.fourier_width(self.f) ** 2
        return filters.running_mean_variance(self.mean)


class Stage(eqx.Module):
    """The part of a method after the pre-filter."""

    @abc.abstractmethod
    def __call__(self, excess: Array) -> tuple[Array, Array]:
        """`rest` and `motion`."""

    def variance(self) -> Array | float:
        """How far its own filters spread a row, in rows²."""
        return 0.0


class LinearPlan(Plan):
    grid: Array
    observer: Observer
    resample: Stencil | None
    prefilter: Smoother | None
    stage: Stage
    reach: Array

    def __call__(self, t_ant: Array) -> Multipoles:
        return self.of_excess(self.observer.excess(t_ant, self.grid))

    def fast_form(self, grid: np.ndarray, nu: np.ndarray) -> FastForm | None:
        return _linear_fast.build(self, grid, nu, self.observer)

    def of_excess(self, excess: Array) -> Multipoles:
        return Multipoles(*self.stage(self.smoothed(excess)), self.valid)

    def smoothed(self, excess: Array) -> Array:
        if self.resample is not None:
            excess = self.resample.apply(excess)
        return excess if self.prefilter is None else self.prefilter.apply(excess)


class LinearMethod(TableMethod):
    _highest_ell: ClassVar[int] = PAPER_ORDER
    _filters_derivatives: ClassVar[bool] = False
    prefilter: eqx.AbstractVar[Any]
    prefilter_kind: eqx.AbstractVar[str]
    stencil: eqx.AbstractVar[int]

    @abc.abstractmethod
    def _stage(self, grid: Array, nu: Array, observer: Observer) -> Stage: ...

    def _check(self) -> None:
        if self.prefilter is not None:
            require_smoothing(self.prefilter, "prefilter")
        checks.one_of(self.prefilter_kind, "prefilter_kind", ("fourier", "real-space"))
        require_odd(self.stencil, "stencil", PAPER_ORDER + 1, 25)

    def _fewest_rows(self) -> int:
        return self.stencil

    def _prefilter(self, u: Array) -> Smoother | None:
        if self.prefilter is None:
            return None
        if self.prefilter_kind == "fourier":
            return Smoother(f=self.prefilter)
        return Smoother(mean=self._running_mean(u, self.prefilter))

    def _running_mean(self, u: Array, sigma: Array) -> Stencil:
        return filters.running_mean(u, self.stencil, sigma)

    def _plan(self, grid: Array, nu: Array, observer: Observer) -> LinearPlan:
        if self.prefilter is None and not self._filters_derivatives:
            rows, resample, prefilter = grid, None, None
            spoiled = _grid.beside_gaps(jnp.log(grid))
        else:
            rows, u, resample, spoiled = _grid.even_grid(grid, self.stencil)
            prefilter = self._prefilter(u)
        stage = self._stage(rows, nu, observer)
        variance = stage.variance() + (0 if prefilter is None else prefilter.variance())
        reach = self.stencil // 2 + _REACH * jnp.sqrt(variance)
        valid = _grid.trusted(rows, spoiled, reach, nu, observer.beta)
        return LinearPlan(
            grid, observer, resample, prefilter, stage, jnp.median(reach), valid=valid
        )


def field_expansion(grid: Array, points: Array, rows: Array, order: int) -> Stencil:
    """Gives νᵏ⁺¹ (excess/ν)⁽ᵏ⁾/k! at `points`: the derivatives in w, but for a factor (−β)ᵏ/γ."""
    weights = stencils.expansion(grid, points, rows, order).weights
    return Stencil(rows, weights * (points / grid[rows]))


def times_powers(terms: Array, factor: Array) -> Array:
    """Term k times `factor`ᵏ."""
    return jnp.stack([term * factor**k for k, term in enumerate(terms)])


def require_odd(value: Any, name: str, least: int, most: int) -> None:
    if checks.whole_number(value, name, least, most) % 2 == 0:
        raise JboostError(f"{name} is {value}: give an odd number of rows, so that it has a centre")
