"""Methods that filter the derivatives."""

import abc
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jboost._inputs import checks
from jboost._numerics import filters, stencils
from jboost._numerics.stencils import Stencil
from jboost._physics import harmonics
from jboost._physics.doppler import lorentz_factor
from jboost._physics.observer import Observer
from jboost.methods._base import PAPER_ORDER, leaf, require_smoothing, require_switch
from jboost.methods._grid import smoothing_axis
from jboost.methods._linear import (
    LinearMethod,
    Smoother,
    Stage,
    field_expansion,
    require_odd,
    times_powers,
)


class _FilteredDerivatives(Stage):
    """Filters the derivatives in w, not those in ν, which span too many decades."""

    differentiate: Stencil
    smoothers: Smoother
    interpolate: Stencil
    beta: Array
    lmax: int = eqx.field(static=True)
    sequential: bool = eqx.field(static=True)

    def __call__(self, excess: Array) -> tuple[Array, Array]:
        def next_order(term: Array, step: tuple[Array, Smoother]) -> tuple[Array, Array]:
            order, smoother = step
            term = smoother.apply(self.differentiate.apply(term) / order - term)
            return term, term

        if self.sequential:
            orders = jnp.arange(1, PAPER_ORDER + 1)
            _, higher = lax.scan(next_order, excess, (orders, self.smoothers))
        else:
            higher = jax.vmap(Smoother.apply)(self.smoothers, self.differentiate.apply(excess))
        observed = self.interpolate.apply(jnp.concatenate([excess[None], higher]))
        terms = times_powers(observed, -self.beta) / lorentz_factor(self.beta)
        moments = harmonics.legendre_moments(self.lmax, PAPER_ORDER)
        return harmonics.from_series(terms, moments, self.beta)

    def variance(self) -> Array:
        each = jax.vmap(Smoother.variance)(self.smoothers)[: max(self.lmax, 2)]
        return each.sum(0) if self.sequential else each.max(0)


class _FilteringMethod(LinearMethod):
    _filters_derivatives: ClassVar[bool] = True

    def _in_sequence(self) -> bool:
        return True

    @abc.abstractmethod
    def _smoothers(self, grid: Array) -> Smoother:
        """One for each derivative order, stacked."""

    def _stage(self, grid: Array, nu: Array, observer: Observer) -> Stage:
        rows = stencils.rows_around(jnp.arange(len(grid)), self.stencil, len(grid))
        if self._in_sequence():
            weights = stencils.expansion(grid, grid, rows, 1).weights[1]
        else:
            weights = field_expansion(grid, grid, rows, PAPER_ORDER).weights[1:]
        sideways = lorentz_factor(observer.beta) * nu
        return _FilteredDerivatives(
            Stencil(rows, weights),
            self._smoothers(grid),
            stencils.interpolation(grid, sideways, self.stencil),
            observer.beta,
            observer.lmax,
            self._in_sequence(),
        )


class RealSpace(_FilteringMethod):
    """Differentiate, smooth with weights exp(−(Δu/σ_G)²/2), and repeat six times.

    Args:
        sigma_g: σ_G, or one for each derivative order. Its unit u is 1 + z on a grid even in
            redshift and log10 ν on any other.
        prefilter, prefilter_kind, stencil: as in `Direct`.
        window: how many rows the filter averages. It truncates a Gaussian that is wider.
        kernel: "gaussian", or "moving-average" for equal weights, which ignores `sigma_g`.
    """

    sigma_g: Any = eqx.field(converter=leaf, default=0.15 / math.sqrt(8 * math.log(2)))
    prefilter: Any = eqx.field(converter=leaf, default=0.1)
    prefilter_kind: str = eqx.field(static=True, default="fourier", kw_only=True)
    window: int = eqx.field(static=True, default=9, kw_only=True)
    kernel: str = eqx.field(static=True, default="gaussian", kw_only=True)
    stencil: int = eqx.field(static=True, default=9, kw_only=True)

    def _check(self) -> None:
        super()._check()
        require_smoothing(self.sigma_g, "sigma_g", per_order=True)
        require_odd(self.window, "window", 1, 1001)
        checks.one_of(self.kernel, "kernel", ("gaussian", "moving-average"))

    def _fewest_rows(self) -> int:
        return max(self.stencil, self.window)

    def _running_mean(self, u: Array, sigma: Array) -> Stencil:
        return filters.running_mean(u, self.window, sigma if self.kernel == "gaussian" else None)

    def _smoothers(self, grid: Array) -> Smoother:
        u, sigmas = smoothing_axis(grid), jnp.broadcast_to(self.sigma_g, PAPER_ORDER)
        return Smoother(mean=jax.vmap(lambda sigma: self._running_mean(u, sigma))(sigmas))


class Fourier(_FilteringMethod):
    """Damp mode k of each derivative's N modes by exp(−(k/fN)²).

    Args:
        f: the share of modes that is kept, or one for each derivative order.
        sequential: take each derivative from the filtered one below it. If false, take all six
            from the table at once and filter each.
        prefilter, prefilter_kind, stencil: as in `Direct`.
    """

    f: Any = eqx.field(converter=leaf, default=0.1)
    sequential: bool = eqx.field(static=True, default=True)
    prefilter: Any = eqx.field(converter=leaf, default=0.1)
    prefilter_kind: str = eqx.field(static=True, default="fourier", kw_only=True)
    stencil: int = eqx.field(static=True, default=9, kw_only=True)

    def _check(self) -> None:
        super()._check()
        require_smoothing(self.f, "f", per_order=True)
        require_switch(self.sequential, "sequential")

    def _in_sequence(self) -> bool:
        return self.sequential

    def _smoothers(self, grid: Array) -> Smoother:
        return Smoother(f=jnp.broadcast_to(self.f, PAPER_ORDER))
