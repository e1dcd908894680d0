"""What the paper's table methods share: each is a linear map of the excess, after a pre-filter.

On a batch, the precomputed map `Banded` is three to four times as fast as the plan, and `Windowed`
twenty times for five frequencies. `_numerics/bands.py` works through an example.
"""

import abc
import math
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

# No map is precomputed for a plan that reaches further than this number of rows.
_WIDEST_REACH = 256

# Nor if the plan's responses to the combs would hold more than this number of values, or 1 GB.
_MOST_PROBE_VALUES = 2**27

# Responses of fewer values than this are computed faster than they could be optimised.
_FEW_PROBE_VALUES = 2**21

# Windows that read each row of the table more often than this are slower than the plan itself.
_MOST_READS = 8

# `Windowed` takes as many tables at once as have about this number of values in their windows.
_WINDOW_VALUES_AT_ONCE = 2**17

FilterKind = Literal["fourier", "real-space"]


class Formula(eqx.Module):
    """What a method does to the pre-filtered table."""

    @abc.abstractmethod
    def __call__(self, excess: Rows) -> tuple[Observed, PerEll]:
        """The `rest` and `motion` of `Multipoles`, from the excess on the grid."""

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
    """A linear method's work on one grid. It resamples a table, filters it, and applies a formula.

    Attributes:
        method: the method that made it.
        grid: the table's frequencies, ascending.
        observer: the options of the call.
        resample: the interpolation to an even grid, which filters need. None if nothing filters.
        prefilter: the filter for the table itself, if there is one.
        formula: what takes the pre-filtered table to its multipoles.
        reach: how many rows on each side a typical output depends on.
        shift: the rows that each observed frequency's Doppler range spans.
        clear: false near the ends and gaps. `valid` is also false where the Doppler range is long.
    """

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
        method = self.method
        smoothed = self.smoothed(self.observer.excess(t_ant, self.grid))
        followed = self.shift.followed(smoothed, method.stencil, method._order(), method._tolerance)
        rest, motion = self.formula(smoothed)
        return Multipoles(rest, motion, self.clear & followed)

    def total(self, t_ant: Rows) -> PerEll:
        excess = self.observer.excess(t_ant, self.grid)
        return self.of_smoothed(self.smoothed(excess))

    def linear_map(self, grid: np.ndarray, nu: np.ndarray) -> "Banded | Windowed | None":
        return _precomputed(self, grid, nu)

    def smoothed(self, excess: Rows) -> Rows:
        if self.resample is not None:
            excess = self.resample.apply(excess)
        return excess if self.prefilter is None else self.prefilter.apply(excess)

    def of_smoothed(self, smoothed: Rows) -> PerEll:
        rest, motion = self.formula(smoothed)
        return Multipoles(rest, motion, self.valid).total()


class LinearMethod(TableMethod):
    """A method that is linear in the excess, and uses only nearby rows.

    A subclass gives `_formula` and the fields `prefilter`, `prefilter_kind` and `stencil`. The
    pre-filter, `valid`, the precomputed maps and `tune` then follow.
    """

    _highest_ell: ClassVar[int] = PAPER_ORDER
    _filters_derivatives: ClassVar[bool] = False
    # The largest truncation error that `Shift.followed` accepts. A Gaussian line meets it up to a
    # Doppler shift of a third of its standard deviation, where a_60 is 3% off.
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
        if self.prefilter is not None and self.prefilter_kind == "fourier":
            return rows
        return padding.size_for(rows)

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
            # With no filter, the table's own grid serves, however uneven it is.
            working_grid = grid
            resample = None
            gaps = _grid.beside_gaps(jnp.log(grid))
        else:
            working_grid, resample, gaps = _grid.even_grid(grid, self.stencil)
        prefilter = self._prefilter(working_grid)
        formula = self._formula(working_grid, nu, observer)

        # The variances of filters in sequence add up.
        variance = jnp.asarray(formula.variance())
        if prefilter is not None:
            variance = variance + prefilter.variance()
        reach = self.stencil // 2 + _REACH * jnp.sqrt(variance)

        beta = observer.beta
        clear = _grid.trusted(working_grid, gaps, reach, nu, beta)
        shift = _grid.Shift.of(working_grid, gaps, _grid.doppler_range(nu, beta), beta, variance)
        return LinearPlan(
            method=self,
            grid=grid,
            observer=observer,
            resample=resample,
            prefilter=prefilter,
            formula=formula,
            reach=jnp.median(reach),
            shift=shift,
            clear=clear,
            valid=clear & shift.short,
        )


def field_expansion(
    grid: Rows, points: Observed, rows: Int[Array, "size n"], order: int
) -> Stencil:
    """The stencil that takes the excess to νᵏ⁺¹ (excess/ν)⁽ᵏ⁾/k! at `points`, for k up to `order`.

    Times (−β)ᵏ/γ, these are the Taylor coefficients of the sky in w.
    """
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
    """A linear method at the table's own rows, as two bands: the pre-filter, and then the formula.

    Attributes:
        rows: the table's rows, with the first and the last repeated as far as the bands reach.
        excess: what takes antenna temperatures on those rows to the excess.
        prefilter: the weights of the first band.
        formula: the weights of the second.
    """

    rows: Int[Array, "padded"]
    excess: Excess
    prefilter: Float[Array, "1 taps wrapped"]
    formula: Float[Array, "ells width rows"]

    def __call__(self, t_ant: Float[Array, "... rows"]) -> Float[Array, "... ells n"]:
        padded = t_ant.at[..., self.rows].get(mode="promise_in_bounds")
        smoothed = bands.slide(self.prefilter, self.excess(padded))[..., 0, :]
        half = self.formula.shape[1] // 2
        return bands.slide(self.formula, bands.wrapped(smoothed, half))


class Windowed(NamedTuple):
    """A linear method at a few frequencies, each a weighted sum over a window of the table.

    Attributes:
        rows: the rows of the table that lie in any window. No others are read.
        excess: what takes antenna temperatures on those rows to the excess.
        windows: each frequency's window, as places in `rows`.
        weights: the weights on those windows.
    """

    rows: Int[Array, "read"]
    excess: Excess
    windows: Int[Array, "width n"]
    weights: Float[Array, "ells width n"]

    def __call__(self, t_ant: Float[Array, "... rows"]) -> Float[Array, "... ells n"]:
        def of_one(t_ant: Array) -> Array:
            excess = self.excess(t_ant[self.rows])
            return (self.weights * excess[self.windows]).sum(axis=1)

        chunk = max(1, _WINDOW_VALUES_AT_ONCE // self.windows.size)
        return map_leading_axes(of_one, t_ant, t_ant.ndim - 1, chunk)


@compiled
def _responses(
    plan: LinearPlan, combs: Float[Array, "combs rows"], grid: Rows, nu: Observed
) -> tuple[Array, Array, Array]:
    """The responses to each comb of the whole plan, of its pre-filter, and of its formula alone.

    The combs and the pre-filter's responses are in the order of `grid`, which may descend.
    """

    def of_one(comb: Array) -> tuple[Array, Array, Array]:
        comb = ascending(comb, grid)
        smoothed = plan.smoothed(comb)
        # Both go through one call, so that the formula is compiled once.
        both = jax.vmap(plan.of_smoothed)(jnp.stack([smoothed, comb]))
        whole, formula = plan.observer.scale(nu) * both
        return whole, ascending(smoothed, grid)[None], formula

    return jax.vmap(of_one)(combs)


def _precomputed(plan: LinearPlan, grid: Floats, nu: Floats) -> Banded | Windowed | None:
    """The plan's weights, found by running it on combs. None if they would be no quicker."""
    observer = plan.observer
    # The weights fall to rounding well beyond the plan's own reach. Round up to a power of two, so
    # that other smoothing parameters seldom need another compilation.
    full_reach = 2.5 * float(plan.reach) + 4
    reach = 2 ** math.ceil(math.log2(full_reach))
    values = 2 * reach * (observer.lmax + 1) * max(len(grid), len(nu))
    if reach > _WIDEST_REACH or values > _MOST_PROBE_VALUES:
        return None

    combs = bands.combs(len(grid), reach)
    responses = _responses(plan, combs, grid, nu, small=values < _FEW_PROBE_VALUES)
    whole, prefilter, formula = map(np.asarray, responses)
    if np.array_equal(grid, nu):
        banded = _banded(prefilter, formula, grid, observer)
        if banded is not None:
            return banded
    return _windowed(whole, grid, nu, observer)


def _banded(prefilter: Floats, formula: Floats, grid: Floats, observer: Observer) -> Banded | None:
    """From the responses of the pre-filter and of the formula. None if either is no narrow band."""
    count = len(grid)
    prefilter_weights = bands.weights_of(prefilter, count, centres=np.arange(count))
    formula_weights = bands.weights_of(formula, count, centres=np.arange(count))
    if prefilter_weights is None or formula_weights is None:
        return None
    kernel = prefilter_weights[0, :, count // 2]
    band = bands.narrowed(formula_weights, kernel)
    if band is None:
        return None

    # The pre-filter's output gets the spare places that `bands.wrapped` fills.
    half = band.shape[1] // 2
    with_spare_places = np.pad(prefilter_weights, ((0, 0), (0, 0), (half, half)))
    rows = np.pad(np.arange(count), half + len(kernel) // 2, mode="edge")
    return Banded(
        rows=jax.device_put(rows),
        excess=Excess.of(grid[rows], observer),
        prefilter=jax.device_put(with_spare_places),
        formula=jax.device_put(band),
    )


def _windowed(whole: Floats, grid: Floats, nu: Floats, observer: Observer) -> Windowed | None:
    """From the responses of the whole plan. None if the windows are too wide or too many."""
    order = np.argsort(grid)
    midpoints = (grid[order][1:] + grid[order][:-1]) / 2
    nearest_rows = order[np.searchsorted(midpoints, nu)]
    weights = bands.weights_of(whole, len(grid), centres=nearest_rows)
    if weights is None or weights[0].size > _MOST_READS * len(grid):
        return None

    width = weights.shape[1]
    offsets = np.arange(width) - width // 2
    windows = np.clip(nearest_rows + offsets[:, None], 0, len(grid) - 1)
    rows, places = np.unique(windows, return_inverse=True)
    return Windowed(
        rows=jax.device_put(rows),
        excess=Excess.of(grid[rows], observer),
        windows=jax.device_put(places.reshape(windows.shape)),
        weights=jax.device_put(weights),
    )
