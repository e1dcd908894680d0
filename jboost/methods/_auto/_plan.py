"""Apply a fit to a table, and carry the spline and its errors through to the multipoles.

The steps are the table, the spline's coefficients, its Taylor series in w for each view, the sky's
series, and the projection of that on Y_ℓ0.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jboost._numerics import loops, series, spline, taylor
from jboost._physics import harmonics
from jboost._physics.harmonics import Multipoles, lorentz_factor
from jboost._physics.observer import Observer
from jboost._support.arrays import Observed, PerEll, Rows
from jboost._support.compiling import VALUES_AT_ONCE, compiled, concrete
from jboost.methods._auto import _linear_map, _method, _misfit, _series, _spaces
from jboost.methods._auto._fields import Fields, fit_from
from jboost.methods._auto._fit import Model
from jboost.methods._auto._method import Auto
from jboost.methods._auto._series import Series
from jboost.methods._auto._views import PerView, Views, clear_of_trouble, views_of
from jboost.methods._base import LinearMap, Misfit, Plan, TableMethod

# The posterior variance is multiplied by this. With few degrees of freedom one unlucky draw of the
# noise moves a whole spectrum, and the plain variance would then cover too little of it.
_VARIANCE_FACTOR = 1.25
# A nonlinear series is slow to compile, so it stops this many terms past lmax.
_SPARE_TERMS = 3
# It has at least this many terms all the same.
_FEWEST_TERMS = 9


class _Propagation(NamedTuple):
    """How errors reach the multipoles.

    Attributes:
        matrix: from an error in the spline's series to one in Δa_ℓ0.
        sigma: the σ of Δa_ℓ0 from the errors that do not depend on the table.
    """

    matrix: Float[Array, "ells orders views"]
    sigma: Float[Array, "ells views"]


class SplinePlan(Plan):
    """A frozen `Auto` on its grid.

    Attributes:
        factors: along a first axis, those of the fit and of a second fit. That one is rougher, or
            for an ambiguous table it is the model that was not taken.
        to_series: from the coefficients of each view's block to the spline's series.
        unseen: the series of `unseen_errors`.
        spaces: the fit's space; or the linear one and the logarithm, if `jit` hides which it is.
    """

    nu: Observed
    observer: Observer
    model: Model
    views: Views
    factors: spline.Factors
    to_series: Float[Array, "orders coefficients views"]
    unseen: Float[Array, "orders 2 views"]
    spaces: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, t_ant: Rows) -> Multipoles:
        return self.with_misfit()(t_ant, None)[0]

    def total(self, t_ant: Rows) -> PerEll:
        solution = spline.solve(self.own_factors, self._weighted(t_ant))
        sky = self.sky(self._series_of(solution.coefficients))
        return self._project(self._with_flats(sky, t_ant)).total()

    def with_misfit(self) -> Callable[[Rows, Rows | None], tuple[Multipoles, Misfit]]:
        # Each of these has independent errors of the spline's series along its middle axis.
        roots = jax.vmap(spline.covariance_roots)(self.factors)[:, self.views.block]
        posterior, of_second_fit = jnp.einsum("kcv,fvcp->fkpv", self.to_series, roots)
        inflated = math.sqrt(_VARIANCE_FACTOR) * posterior
        errors = jnp.concatenate([inflated, of_second_fit, self.unseen], axis=1)
        # In a linear fit they reach the multipoles in the same way for every table of a batch.
        shared = self._propagate(errors, self.sky(self.constant())) if self.linear else None

        def of_one(t_ant: Rows, sigma: Rows | None) -> tuple[Multipoles, Misfit]:
            weighted = self._weighted(t_ant)
            solutions = jax.vmap(spline.solve, (0, None))(self.factors, weighted)
            own, second = jax.vmap(self._series_of)(solutions.coefficients)
            if shared is None:
                sky, response = self._sky_and_response(own, abs(posterior[0]).max(0))
                propagation = self._propagate(errors, response)
            else:
                sky = self.sky(own)
                propagation = shared

            stated = jnp.zeros_like(weighted)
            if sigma is not None:
                _, stated = jax.jvp(self._weighted, (t_ant,), (sigma,))
            sources = jax.tree.map(lambda both: both[0], solutions.sources)
            verdict = _misfit.check(self.model, self.views, t_ant, sources, stated)

            smoothing_bias = (propagation.matrix * (second - own)).sum(1)
            truncation = (self.views.moments * _series.truncation(sky)).sum(1)
            parts = jnp.stack([verdict.widening * propagation.sigma, smoothing_bias, truncation], 1)
            parts = jnp.where(self.views.flat, self._flat_errors(t_ant), parts)
            # The views of one frequency see different pieces, whose errors are independent.
            total = _series.in_quadrature(parts.reshape(len(parts), -1, len(self.nu)))
            valid = self.valid & verdict.valid.reshape(-1, len(self.nu)).all(0)
            found = self._project(self._with_flats(sky, t_ant))
            return found._replace(valid=valid, sigma=total), verdict.misfit

        return of_one

    def linear_map(self, grid: np.ndarray, nu: np.ndarray) -> LinearMap | None:
        if not self.linear:
            return None
        folded = _folded(self, small=len(nu) <= VALUES_AT_ONCE)
        return _linear_map.build(jax.device_get(folded), grid, self.observer)

    @property
    def own_factors(self) -> spline.Factors:
        return jax.tree.map(lambda both: both[0], self.factors)

    @property
    def linear(self) -> bool:
        """Whether the multipoles are linear in the spline."""
        return self.spaces == (_spaces.own_space(self.observer),)

    def constant(self) -> Series:
        """The series of a spline that is 1."""
        return jnp.zeros_like(self.unseen[:, 0]).at[0].set(1)

    def sky(self, of_spline: Float[Array, "orders ... views"]) -> Float[Array, "orders ... views"]:
        """The sky's series from the spline's."""
        beta = self.observer.beta
        if self.linear:
            return _series.doppler_weighted(of_spline, beta)

        def excess_by_frequency(y: Array, rest_nu: Array) -> Array:
            def excess(space: str, chosen: Array | bool) -> Array:
                return _spaces.excess_from(space, jnp.where(chosen, y, 0), rest_nu, self.observer)

            return self._in_chosen_space(excess) / rest_nu

        sideways = lorentz_factor(beta) * self.views.nu
        rest_nu = series.padded([sideways, -beta * sideways], len(of_spline))
        terms = taylor.propagate(excess_by_frequency, list(of_spline), rest_nu)
        return self.views.nu * jnp.stack(terms)

    def _weighted(self, t_ant: Rows) -> spline.AtNodes:
        """The table in the fit's space, divided by the noise."""
        model = self.model

        def into(space: str, chosen: Array | bool) -> Array:
            values = jnp.where(chosen, t_ant[model.rows], 1)
            return _spaces.into(space, values, model.fit.nu[model.rows], self.observer)

        return model.nodes.scatter(self._in_chosen_space(into) / model.profile.noise)

    def _series_of(self, coefficients: spline.Coefficients) -> Series:
        return jnp.einsum("kcv,vc->kv", self.to_series, coefficients[self.views.block])

    def _excess_on_flats(self, t_ant: Rows) -> PerView:
        return self.observer.excess(t_ant[self.views.row], self.model.fit.nu[self.views.row])

    def _with_flats(self, sky: Series, t_ant: Rows) -> Series:
        of_constant = _series.doppler_weighted(self.constant(), self.observer.beta)
        return jnp.where(self.views.flat, of_constant * self._excess_on_flats(t_ant), sky)

    def _flat_errors(self, t_ant: Rows) -> Float[Array, "ells 3 views"]:
        """In a flat view the only error is the bias. It stands in for the first of three parts."""
        fit = self.model.fit
        t_ant = lax.stop_gradient(t_ant)
        raised = t_ant + fit.profile.flat_error
        bias = self._excess_on_flats(raised) - self._excess_on_flats(t_ant)
        wave = _series.doppler_weighted(self.unseen[:, 0], self.observer.beta)
        error = bias * (self.views.moments * wave).sum(1)
        return jnp.pad(error[:, None], ((0, 0), (0, 2), (0, 0)))

    def _project(self, sky: Series) -> Multipoles:
        count = len(self.nu)
        moments = harmonics.legendre_moments(self.observer.lmax, len(sky) - 1)
        rest, motion = harmonics.from_series(sky[:, :count], moments, self.observer.beta)
        if sky.shape[1] > count:
            # On the cap beyond a break, the second view's sky replaces the first's.
            jump = sky[:, count:] - sky[:, :count]
            motion += (self.views.moments[..., count:] * jump).sum(1)
        return Multipoles(rest, motion, self.valid)

    def _propagate(
        self, errors: Float[Array, "orders parts views"], response: Series
    ) -> _Propagation:
        """`response` is the series of the sky's derivative by the spline's value.

        An error in the sky is the product of that series with the spline's error.
        """
        orders = len(response)
        moments = jnp.pad(self.views.moments, ((0, 0), (0, orders), (0, 0)))
        matrix = sum(moments[:, j : j + orders] * response[j] for j in range(orders))
        matrix = jnp.asarray(matrix)
        return _Propagation(
            matrix, _series.in_quadrature(jnp.einsum("lkv,kpv->lpv", matrix, errors))
        )

    def _sky_and_response(self, of_spline: Series, error: PerView) -> tuple[Series, Series]:
        """The sky's series, and that of its derivative by the spline's value.

        A difference is good enough for an error bar, and compiles far faster than a JVP. Its step
        is far above the rounding of a value or of a logarithm, and far below any curvature.
        """
        least = jnp.where(self.model.fit.logarithmic, 1e-9, 0)
        step = lax.stop_gradient(1e-7 * abs(of_spline[0]) + 1e-3 * error + least)
        both = self.sky(jnp.stack([of_spline, of_spline.at[0].add(step)], axis=1))
        return both[:, 0], (both[:, 1] - both[:, 0]) / step

    def _in_chosen_space(self, function: Callable[[str, Array | bool], Array]) -> Array:
        """`function(space, chosen)`, which must keep its work finite where `chosen` is false."""
        if len(self.spaces) == 1:
            return function(self.spaces[0], True)
        linear, logarithm = self.spaces
        chosen = self.model.fit.logarithmic
        return jnp.where(chosen, function(logarithm, chosen), function(linear, ~chosen))


class FittedSpline(TableMethod):
    """A frozen `Auto` as `jit` sees it: padded, and with its space fixed where that is known."""

    fields: Fields
    spaces: tuple[str, ...] = eqx.field(static=True)

    @staticmethod
    def of(frozen: Auto, keep_places: bool) -> "FittedSpline":
        """Unused places for breaks cost time, but let one program serve tables with and without."""
        logarithmic = concrete(frozen.logarithmic)
        spaces: tuple[str, ...] = (str(frozen.space), _spaces.LOGARITHM)
        if logarithmic is not None:
            spaces = (_spaces.LOGARITHM if logarithmic else str(frozen.space),)

        fields = _method.with_rows(frozen._fields(), _method.padded_rows(len(frozen.nu)))
        breaks = None if frozen.breaks is None else concrete(frozen.breaks)
        if not keep_places and breaks is not None and np.isnan(breaks).all():
            fields = _method.with_one_place(fields)
        return FittedSpline(fields, spaces)

    def _fewest_rows(self) -> int:
        return Auto()._fewest_rows()

    def _padded_rows(self, rows: int) -> int:
        return _method.padded_rows(rows)

    def _plan(self, grid: Rows, nu: Observed, observer: Observer) -> SplinePlan:
        grid, nu = loops.varying((grid, nu), self.fields)
        fit = fit_from(_method.with_rows(self.fields, len(grid)), grid)
        model = Model.of(fit)
        orders = spline.ORDER
        if self.spaces != (_spaces.own_space(observer),):
            orders = max(_FEWEST_TERMS, observer.lmax + _SPARE_TERMS)
        views = views_of(model, nu, observer, orders, spikes="_declared" in self.fields)

        rise = fit.margin + model.profile.rival_power
        rises = jnp.stack([jnp.zeros_like(rise), rise])
        factors = jax.vmap(lambda rise: model.factors(model.prior(rise)))(rises)

        in_w = _series.series_from_derivatives(observer.beta, model.nodes.span, orders)
        derivatives = spline.derivatives(model.prior(rises[0]), views.x, views.block)
        valid = views.valid.reshape(-1, len(nu)).all(0) & clear_of_trouble(fit, nu, observer.beta)
        return SplinePlan(
            nu=nu,
            observer=observer,
            model=model,
            views=views,
            factors=factors,
            to_series=jnp.einsum("kj,vjc->kcv", fit.scale * in_w, derivatives),
            unseen=jnp.tensordot(in_w, _series.unseen_errors(model, views), 1),
            spaces=self.spaces,
            valid=valid,
        )


@compiled
def _folded(plan: SplinePlan) -> _linear_map.Folded:
    """A linear plan as plain arrays. A flat view's value counts as one more coefficient."""
    views = plan.views
    model = plan.model
    from_spline = jnp.where(views.flat, 0, plan.to_series)
    from_flat = jnp.where(views.flat, plan.constant(), 0)
    sky = plan.sky(jnp.concatenate([from_spline, from_flat[:, None]], axis=1))
    moments = jnp.broadcast_to(views.moments, (*views.moments.shape[:2], len(views.nu)))
    return _linear_map.Folded(
        node_rows=model.nodes.scatter(model.rows),
        node_weights=model.nodes.scatter(1 / model.profile.noise),
        noise=model.fit.profile.noise,
        factors=plan.own_factors,
        block=views.block.reshape(-1, len(plan.nu)),
        flat_rows=views.row.reshape(-1, len(plan.nu)),
        weights=plan.observer.scale(views.nu) * jnp.einsum("lkv,kcv->clv", moments, sky),
    )
