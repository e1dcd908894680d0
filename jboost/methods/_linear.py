"""What the paper's table methods share: each is a linear map of the excess, after a pre-filter.

On a batch, the precomputed map `Banded` is three to four times as fast as the plan, and `Windowed`
twenty times for five frequencies. `_numerics/bands.py` works through an example.
"""

import abc
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jboost._inputs import checks
from jboost._inputs.table import ascending
from jboost._numerics import bands, padding, stencils
from jboost._numerics.batches import map_leading_axes
from jboost._numerics.stencils import Filter, FourierFilter, RunningMean, Stencil
from jboost._physics.harmonics import Multipoles
from jboost._physics.observer import Excess, Observer
from jboost._support.arrays import Floats, Observed, PerEll, Rows, Scalar
from jboost._support.compiling import compiled
from jboost._support.errors import Argument, JboostError
from jboost.methods import _grid
from jboost.methods._base import PAPER_ORDER, Plan, Smoothing, TableMethod, require_smoothing

# A filter's reach in standard deviations: beyond it an end barely shows in the sixth derivative.
_REACH = 5.0
_WIDEST_REACH = 256
_MOST_PROBE_VALUES = 2**27
# Windows that read each row of the table more often than this are slower than the plan itself.
_MOST_READS = 8

FilterKind = Literal["fourier", "real-space"]


class Formula(eqx.Module):
    """What a method does to the pre-filtered table."""

    @abc.abstractmethod
    def __call__(self, excess: Rows) -> tuple[Observed, PerEll]:
        """`rest` and `motion`."""

    def variance(self) -> Array | float:
        """How far its own filters spread a row, in rows²."""
        return 0.0


class OneStencil(Formula):
    """Row 0 of the stencil gives `rest`, and the others `motion`."""

    stencil: Stencil

    @staticmethod
    def of(
        rows: Int[Array, "size n"],
        rest: Float[Array, "size n"],
        motion: Float[Array, "ells size n"],
    ) -> "OneStencil":
        return OneStencil(Stencil(rows, jnp.concatenate([rest[None], motion])))

    def __call__(self, excess: Rows) -> tuple[Observed, PerEll]:
        both = self.stencil.apply(excess)
        return both[0], both[1:]


class LinearPlan(Plan):
    """`clear` is false near the ends and gaps. `valid` is also false where the shift is long."""

    method: "LinearMethod"
    grid: Rows
    observer: Observer
    resample: Stencil | None
    prefilter: Filter | None
    formula: Formula
    reach: Scalar
    shift: _grid.Shift
    clear: Bool[Array, "n"]

    def __call__(self, t_ant: Rows) -> Multipoles:
        smoothed, method = self.smoothed(self.observer.excess(t_ant, self.grid)), self.method
        followed = self.shift.followed(smoothed, method.stencil, method._order(), method._tolerance)
        return Multipoles(*self.formula(smoothed), self.clear & followed)

    def total(self, t_ant: Rows) -> PerEll:
        return self.of_smoothed(self.smoothed(self.observer.excess(t_ant, self.grid)))

    def linear_map(self, grid: np.ndarray, nu: np.ndarray) -> "Banded | Windowed | None":
        return _precomputed(self, grid, nu)

    def smoothed(self, excess: Rows) -> Rows:
        if self.resample is not None:
            excess = self.resample.apply(excess)
        return excess if self.prefilter is None else self.prefilter.apply(excess)

    def of_smoothed(self, smoothed: Rows) -> PerEll:
        return Multipoles(*self.formula(smoothed), self.valid).total()


class LinearMethod(TableMethod):
    """A subclass gives the three fields below and `_formula`. The pre-filter, `valid`, the
    precomputed maps and `tune` then follow.
    """

    _highest_ell: ClassVar[int] = PAPER_ORDER
    _filters_derivatives: ClassVar[bool] = False
    # For `Shift.followed`. A Gaussian line meets it up to a shift of σ/3, where a_60 is 3% off.
    _tolerance: ClassVar[float] = 1e-3
    prefilter: eqx.AbstractVar[Smoothing | None]
    prefilter_kind: eqx.AbstractVar[str]
    stencil: eqx.AbstractVar[int]

    @abc.abstractmethod
    def _formula(self, grid: Rows, nu: Observed, observer: Observer) -> Formula:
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

    def _prefilter(self, grid: Rows) -> Filter | None:
        if self.prefilter is None:
            return None
        if self.prefilter_kind == "fourier":
            return FourierFilter(jnp.asarray(self.prefilter))
        return self._running_mean(grid, jnp.asarray(self.prefilter))

    def _running_mean(self, grid: Rows, sigma: Scalar) -> RunningMean:
        return RunningMean.of(grid, _grid.smoothing_axis(grid), self.stencil, sigma)

    def _plan(self, grid: Rows, nu: Observed, observer: Observer) -> LinearPlan:
        if self.prefilter is None and not self._filters_derivatives:
            rows, resample, prefilter = grid, None, None
            damaged = _grid.beside_gaps(jnp.log(grid))
        else:
            rows, resample, damaged = _grid.even_grid(grid, self.stencil)
            prefilter = self._prefilter(rows)
        formula, beta = self._formula(rows, nu, observer), observer.beta
        variance = jnp.asarray(formula.variance() + (prefilter.variance() if prefilter else 0))
        reach = self.stencil // 2 + _REACH * jnp.sqrt(variance)
        clear = _grid.trusted(rows, damaged, reach, nu, beta)
        shift = _grid.Shift.of(rows, damaged, _grid.doppler_range(nu, beta), beta, variance)
        parts = (resample, prefilter, formula, jnp.median(reach), shift, clear)
        return LinearPlan(self, grid, observer, *parts, valid=clear & shift.short)


def field_expansion(
    grid: Rows, points: Observed, rows: Int[Array, "size n"], order: int
) -> Stencil:
    """Gives νᵏ⁺¹ (excess/ν)⁽ᵏ⁾/k! at `points`: the derivatives in w, but for a factor (−β)ᵏ/γ."""
    weights = stencils.expansion(grid, points, rows, order).weights
    return Stencil(rows, weights * (points / grid[rows]))


def times_powers(terms: Float[Array, "orders ..."], factor: Scalar) -> Float[Array, "orders ..."]:
    """Term k times `factor`ᵏ."""
    return jnp.stack([term * factor**k for k, term in enumerate(terms)])


def require_odd(value: int, name: str, least: int, most: int) -> None:
    if checks.whole_number(value, name, least, most) % 2 == 0:
        raise JboostError(
            Argument(name), f" is {value}: give an odd number of rows, so that it has a centre"
        )


class Banded(NamedTuple):
    """One of the paper's linear methods at the table's own rows: the pre-filter, then the rest."""

    rows: Int[Array, "padded"]
    excess: Excess
    prefilter: Float[Array, "1 taps wrapped"]
    formula: Float[Array, "ells width rows"]

    def __call__(self, t_ant: Float[Array, "... rows"]) -> Float[Array, "... ells n"]:
        padded = self.excess(t_ant.at[..., self.rows].get(mode="promise_in_bounds"))
        smoothed = bands.slide(self.prefilter, padded)[..., 0, :]
        return bands.slide(self.formula, bands.wrapped(smoothed, self.formula.shape[1] // 2))


class Windowed(NamedTuple):
    """The same at a few frequencies. It reads only the `rows` that their windows hold."""

    rows: Int[Array, "read"]
    excess: Excess
    windows: Int[Array, "width n"]
    weights: Float[Array, "ells width n"]

    def __call__(self, t_ant: Float[Array, "... rows"]) -> Float[Array, "... ells n"]:
        def of_one(t_ant: Array) -> Array:
            return (self.weights * self.excess(t_ant[self.rows])[self.windows]).sum(1)

        return map_leading_axes(of_one, t_ant, t_ant.ndim - 1, max(1, 2**17 // self.windows.size))


@compiled
def _responses(
    plan: LinearPlan, combs: Float[Array, "combs rows"], grid: Rows, nu: Observed
) -> tuple[Array, Array, Array]:
    """Of the whole plan, of its pre-filter and of its formula, all in the grid's own order."""

    def of_one(comb: Array) -> tuple[Array, Array, Array]:
        comb, scale = ascending(comb, grid), plan.observer.scale(nu)
        smoothed = plan.smoothed(comb)
        whole, formula = scale * jax.vmap(plan.of_smoothed)(jnp.stack([smoothed, comb]))
        return whole, ascending(smoothed, grid)[None], formula

    return jax.vmap(of_one)(combs)


def _precomputed(plan: LinearPlan, grid: Floats, nu: Floats) -> Banded | Windowed | None:
    observer = plan.observer
    # A power of two, so that other smoothing parameters seldom need another compilation.
    reach = 2 ** int(np.ceil(np.log2(2.5 * float(plan.reach) + 4)))
    values = 2 * reach * (observer.lmax + 1) * max(len(grid), len(nu))
    if reach > _WIDEST_REACH or values > _MOST_PROBE_VALUES:
        return None
    combs = bands.combs(len(grid), reach)
    whole, smoothed, formula = map(
        np.asarray, _responses(plan, combs, grid, nu, small=values < 2**21)
    )

    if np.array_equal(grid, nu) and (banded := _banded(smoothed, formula, grid, observer)):
        return banded

    order = np.argsort(grid)
    centres = order[np.searchsorted((grid[order][1:] + grid[order][:-1]) / 2, nu)]
    weights = bands.weights_of(whole, len(grid), centres)
    if weights is None or weights[0].size > _MOST_READS * len(grid):
        return None
    offsets = np.arange(weights.shape[1]) - weights.shape[1] // 2
    rows, places = np.unique(
        np.clip(centres + offsets[:, None], 0, len(grid) - 1), return_inverse=True
    )
    windows, weights = jax.device_put((places.reshape(weights.shape[1:]), weights))
    return Windowed(jax.device_put(rows), Excess.of(grid[rows], observer), windows, weights)


def _banded(smoothed: Floats, formula: Floats, grid: Floats, observer: Observer) -> Banded | None:
    first, second = (
        bands.weights_of(x, len(grid), np.arange(len(grid))) for x in (smoothed, formula)
    )
    if first is None or second is None:
        return None
    band = bands.narrowed(second, first[0, :, len(grid) // 2])
    if band is None:
        return None
    half = band.shape[1] // 2
    rows = np.pad(np.arange(len(grid)), half + first.shape[1] // 2, mode="edge")
    weights = jax.device_put((np.pad(first, ((0, 0), (0, 0), (half, half))), band))
    return Banded(jax.device_put(rows), Excess.of(grid[rows], observer), *weights)
