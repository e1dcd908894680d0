"""Methods that filter the derivatives."""

import abc
import math
from typing import ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jboost._inputs import checks
from jboost._numerics import stencils
from jboost._numerics.stencils import Filter, FourierFilter, RunningMean, Stencil
from jboost._physics import harmonics
from jboost._physics.harmonics import lorentz_factor
from jboost._physics.observer import Observer
from jboost._support.arrays import Observed, PerEll, Rows, Scalar
from jboost.methods import _linear
from jboost.methods._base import PAPER_ORDER, Smoothing, leaf, require_smoothing, require_switch
from jboost.methods._grid import smoothing_axis
from jboost.methods._linear import FilterKind, Formula, LinearMethod


class _FilteredDerivatives(Formula):
    """Filters the derivatives in w, not those in ν, which span too many decades.

    The observer sees T(w) = ν g(ν′), where g = excess/ν′ and ν′ = γν(1 − βw). So the Taylor
    coefficient of wᵏ is ν (−βγν)ᵏ g⁽ᵏ⁾/k! at ν′ = γν, which is (−β)ᵏ t_k(γν)/γ with

        t_k(x) = xᵏ⁺¹ g⁽ᵏ⁾(x)/k!,    t_0 = excess.

    Differentiating t_{k−1} gives x t′_{k−1} = k t_{k−1} + xᵏ⁺¹ g⁽ᵏ⁾/(k − 1)! = k (t_{k−1} + t_k):

        t_k = x t′_{k−1}/k − t_{k−1}.

    No t_k depends on β.

    Attributes:
        differentiate: if `sequential`, it is x d/dx. Otherwise it takes the excess to t_1 to t_6.
        filters: one for each of the six orders, stacked.
        interpolate: the stencil from the grid to γν, the rest frequency that is seen at w = 0.
        beta: the observer's speed, divided by c.
        lmax: the highest multipole.
        sequential: whether each t_k is filtered before it gives the next, by the recurrence.
    """

    differentiate: Stencil
    filters: Filter
    interpolate: Stencil
    beta: Scalar
    lmax: int = eqx.field(static=True)
    sequential: bool = eqx.field(static=True)

    def __call__(self, excess: Rows) -> tuple[Observed, PerEll]:
        def next_order(term: Array, step: tuple[Array, Filter]) -> tuple[Array, Array]:
            order, low_pass = step
            raw = self.differentiate.apply(term) / order - term
            filtered = low_pass.apply(raw)
            return filtered, filtered

        if self.sequential:
            orders = jnp.arange(1, PAPER_ORDER + 1)
            _, higher = lax.scan(next_order, excess, (orders, self.filters))
        else:
            raw = self.differentiate.apply(excess)
            higher = jax.vmap(lambda low_pass, term: low_pass.apply(term))(self.filters, raw)

        observed = self.interpolate.apply(jnp.concatenate([excess[None], higher]))
        terms = _linear.times_powers(observed, -self.beta) / lorentz_factor(self.beta)
        moments = harmonics.legendre_moments(self.lmax, PAPER_ORDER)
        return harmonics.from_series(terms, moments, self.beta)

    def variance(self) -> Array:
        by_order = jax.vmap(lambda low_pass: low_pass.variance())(self.filters)
        # Multipole ℓ comes mostly from the derivative of order ℓ, and the monopole from the second.
        used = by_order[: max(self.lmax, 2)]
        return used.sum(axis=0) if self.sequential else used.max(axis=0)


class _FilteringMethod(LinearMethod):
    """A method that filters each derivative. A subclass chooses the filters."""

    _filters_derivatives: ClassVar[bool] = True

    def _in_sequence(self) -> bool:
        return True

    @abc.abstractmethod
    def _filters(self, grid: Rows) -> Filter:
        """One for each derivative order, stacked."""

    def _formula(self, grid: Rows, nu: Observed, observer: Observer) -> Formula:
        rows = stencils.rows_around(jnp.arange(len(grid)), self.stencil, grid)
        if self._in_sequence():
            weights = stencils.expansion(grid, grid, rows, 1).weights[1]
        else:
            weights = _linear.field_expansion(grid, grid, rows, PAPER_ORDER).weights[1:]
        sideways = lorentz_factor(observer.beta) * nu
        return _FilteredDerivatives(
            differentiate=Stencil(rows, weights),
            filters=self._filters(grid),
            interpolate=stencils.interpolation(grid, sideways, self.stencil),
            beta=observer.beta,
            lmax=observer.lmax,
            sequential=self._in_sequence(),
        )


class RealSpace(_FilteringMethod):
    r"""Differentiate, take a running mean, and repeat six times.

    In the mean at row $i$, row $j$ has the weight $\exp[-(u_j - u_i)^2/2\sigma_G^2]$. The six
    smoothed derivatives then give $a_{\ell 0}$ as in `Direct`.

    Args:
        sigma_g: $\sigma_G$, or one for each derivative order. Its unit $u$ is $1 + z$ for the 21-cm
            line on a grid even in redshift, and $\log_{10}\nu$ on any other.
        prefilter: the pre-filter's $f$ or $\sigma_G$, as in `Direct`, or None for no pre-filter.
        prefilter_kind: "fourier" or "real-space", as in `Direct`.
        stencil: how many rows each finite difference uses.
        window: how many rows the filter averages. It truncates a Gaussian that is wider.
        kernel: "gaussian", or "moving-average" for equal weights, which ignores `sigma_g`.

    Examples:
        >>> import numpy as np, jboost
        >>> nu = np.geomspace(1e8, 2e8, 101)
        >>> table = jboost.Table(nu, (nu / 1e8) ** -2)
        >>> out = jboost.boost(table, method=RealSpace(sigma_g=0.003), lmax=1, quantity="antenna")
        >>> round(float(out.delta_a[1, 50]), 4)  # 3β √(4π/3) T, where T is 0.5 K
        0.0038
    """

    sigma_g: Smoothing = eqx.field(converter=leaf, default=0.15 / math.sqrt(8 * math.log(2)))
    prefilter: Smoothing | None = eqx.field(converter=leaf, default=0.1)
    prefilter_kind: FilterKind = eqx.field(static=True, default="fourier", kw_only=True)
    window: int = eqx.field(static=True, default=9, kw_only=True)
    kernel: Literal["gaussian", "moving-average"] = eqx.field(
        static=True, default="gaussian", kw_only=True
    )
    stencil: int = eqx.field(static=True, default=9, kw_only=True)

    def _check(self) -> None:
        super()._check()
        require_smoothing(self.sigma_g, "sigma_g", per_order=True)
        _linear.require_odd(self.window, "window", 1, 1001)
        checks.one_of(self.kernel, "kernel", ("gaussian", "moving-average"))

    def _fewest_rows(self) -> int:
        return max(self.stencil, self.window)

    def _running_mean(self, grid: Rows, sigma: Scalar) -> RunningMean:
        width = sigma if self.kernel == "gaussian" else None
        return RunningMean.of(grid, smoothing_axis(grid), self.window, width)

    def _filters(self, grid: Rows) -> Filter:
        sigmas = jnp.broadcast_to(self.sigma_g, PAPER_ORDER)
        return jax.vmap(lambda sigma: self._running_mean(grid, sigma))(sigmas)


class Fourier(_FilteringMethod):
    r"""Filter each of the six derivatives in Fourier space.

    Mode $k$ of $N$ is multiplied by $e^{-(k/fN)^2} + e^{-((N - k)/fN)^2}$, scaled to 1 at $k = 0$.
    For $f \le 0.3$ that is a Gaussian mean with a standard deviation of $1/(\sqrt{2}\,\pi f)$ rows.
    The smoothed derivatives then give $a_{\ell 0}$ as in `Direct`.

    Args:
        f: the fraction of modes that is kept, or one for each derivative order.
        sequential: take each derivative from the filtered one below it. If false, take all six
            from the table at once and filter each.
        prefilter: the pre-filter's $f$ or $\sigma_G$, as in `Direct`, or None for no pre-filter.
        prefilter_kind: "fourier" or "real-space", as in `Direct`.
        stencil: how many rows each finite difference uses.

    Examples:
        >>> import numpy as np, jboost
        >>> nu = np.geomspace(1e8, 2e8, 101)
        >>> table = jboost.Table(nu, (nu / 1e8) ** -2)
        >>> out = jboost.boost(table, method=Fourier(f=0.2), lmax=1, quantity="antenna")
        >>> round(float(out.delta_a[1, 50]), 4)  # 3β √(4π/3) T, where T is 0.5 K
        0.0038
    """

    f: Smoothing = eqx.field(converter=leaf, default=0.1)
    sequential: bool = eqx.field(static=True, default=True)
    prefilter: Smoothing | None = eqx.field(converter=leaf, default=0.1)
    prefilter_kind: FilterKind = eqx.field(static=True, default="fourier", kw_only=True)
    stencil: int = eqx.field(static=True, default=9, kw_only=True)

    def _check(self) -> None:
        super()._check()
        require_smoothing(self.f, "f", per_order=True)
        require_switch(self.sequential, "sequential")

    def _in_sequence(self) -> bool:
        return self.sequential

    def _padded_rows(self, rows: int) -> int:
        # A Fourier transform must have the table's own length.
        return rows

    def _filters(self, grid: Rows) -> Filter:
        return FourierFilter(jnp.broadcast_to(self.f, PAPER_ORDER))
