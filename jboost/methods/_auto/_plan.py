"""Apply a fitted spline to a table, and carry it and its errors through to the multipoles."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboost._numerics import blocks, loops, series, spline, taylor
from jboost._physics import harmonics
from jboost._physics.doppler import lorentz_factor
from jboost._physics.harmonics import Multipoles
from jboost._physics.observer import Observer
from jboost.methods._auto import _fast, _sigma, _spaces
from jboost.methods._auto._fitted import Fitted
from jboost.methods._auto._nodes import Nodes, nodes_of
from jboost.methods._auto._validity import validity
from jboost.methods._base import FastForm, Plan, TableMethod

# One eighth difference.
FEWEST_ROWS = 9
# With few degrees of freedom one unlucky draw moves a whole spectrum, so the fit's own variance
# is counted again, this many times.
_OWN_VARIANCE = 1.25
# Added to a covariance of order 1 that rounding may have left short of positive.
_JITTER = 1e-14
# A nonlinear series is slow to compile, so it stops this many terms past lmax, or at this many.
_SPARE_TERMS, _FEWEST_TERMS = 3, 9
# The step of a difference in the spline's value: shares of that value and of its error, and the
# least step in a logarithm. All are far above rounding and far below any curvature.
_VALUE_STEP, _ERROR_STEP, _LOG_STEP = 1e-7, 1e-3, 1e-9


class Factored(eqx.Module):
    """The spline, factored: from a table to Taylor coefficients in w at each observed frequency."""

    q: Array
    block: Array
    terms: Array

    @staticmethod
    def of(prior: spline.Prior, weights: Array, x: Array, to_series: Array) -> "Factored":
        factors = spline.factor(prior, weights)
        block, derivatives = spline.derivatives(prior, factors.r, x)
        return Factored(factors.q, block, jnp.einsum("kj,nju->kun", to_series, derivatives))

    def mean(self, weighted: Array) -> Array:
        return (self.terms * spline.solve(self.q, weighted)[self.block].T).sum(1)

    def spread(self) -> Array:
        """A root of the covariance of `mean`, with the independent parts on axis 1."""
        covariances = spline.covariances(self.q)
        root = blocks.cholesky(covariances + _JITTER * jnp.eye(covariances.shape[-1]))
        kicks, state = self.terms[:, : spline.BLOCK], self.terms[:, spline.BLOCK :]
        return jnp.concatenate([kicks, jnp.einsum("kun,nuv->kvn", state, root[self.block])], 1)


class SplinePlan(Plan):
    """`splines` stacks the fit and a rougher one, or the table's other reading if it has one."""

    grid: Array
    nu: Array
    observer: Observer
    nodes: Nodes
    noise: Array
    weights: Array
    splines: Factored
    unseen: Array
    logarithmic: Array
    spaces: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, t_ant: Array) -> Multipoles:
        fit, second = jax.vmap(Factored.mean, (0, None))(self.splines, self.weighted(t_ant))
        own, other = jax.vmap(Factored.spread)(self.splines)
        sky, response = self._sky_and_response(fit, abs(own[0]).max(0))
        errors = [math.sqrt(_OWN_VARIANCE) * own, other, (second - fit)[:, None], self.unseen]
        carried = series.multiply(list(response[:, None]), list(jnp.concatenate(errors, 1)))
        columns = jnp.concatenate([jnp.stack(carried), _sigma.truncation(sky)[:, None]], 1)
        moments = harmonics.legendre_moments(self.observer.lmax, len(sky) - 1)
        return self.project(sky)._replace(
            sigma=_sigma.norm(jnp.einsum("lk,kcn->lcn", moments, columns))
        )

    def total(self, t_ant: Array) -> Array:
        return self.project(self.sky(self.fit.mean(self.weighted(t_ant)))).total()

    def residual(self, t_ant: Array) -> Array:
        whitened = spline.residuals(self.fit.q, self.weighted(t_ant))[0].data
        return whitened[self.nodes.rows] * self.noise

    def fast_form(self, grid: np.ndarray, nu: np.ndarray) -> FastForm | None:
        return _fast.build(self, grid, self.observer) if self.linear else None

    @property
    def fit(self) -> Factored:
        return jax.tree.map(lambda x: x[0], self.splines)

    @property
    def linear(self) -> bool:
        return self.spaces == (_spaces.own_space(self.observer),)

    def weighted(self, t_ant: Array) -> Array:
        def into(space: str, chosen: Array | bool) -> Array:
            return _spaces.into(space, jnp.where(chosen, t_ant, 1), self.grid, self.observer)

        return self.weights * self.nodes.spread(self._in_chosen_space(into))

    def sky(self, terms: Array) -> Array:
        """The sky's Taylor coefficients in w from the spline's, `(orders, ..., n)`."""

        def field(y: Array, nu: Array) -> Array:
            def excess(space: str, chosen: Array | bool) -> Array:
                return _spaces.excess_from(space, jnp.where(chosen, y, 0), nu, self.observer)

            return self._in_chosen_space(excess) / nu

        sideways = lorentz_factor(self.observer.beta) * self.nu
        path = series.padded([sideways, -self.observer.beta * sideways], len(terms))
        return self.nu * jnp.stack(taylor.propagate(field, list(terms), path))

    def project(self, sky: Array) -> Multipoles:
        moments = harmonics.legendre_moments(self.observer.lmax, len(sky) - 1)
        return Multipoles(*harmonics.from_series(sky, moments, self.observer.beta), self.valid)

    def _sky_and_response(self, fit: Array, error: Array) -> tuple[Array, Array]:
        """The sky's series, and that of its derivative with respect to the spline's value."""
        if self.linear:
            return self.sky(fit), self.sky(jnp.zeros_like(fit).at[0].set(1))
        # A difference is good enough for an error bar, and compiles far faster than a JVP.
        shift = _VALUE_STEP * abs(fit[0]) + _ERROR_STEP * error + _LOG_STEP * self.logarithmic
        shift = lax.stop_gradient(shift)
        sky, shifted = self.sky(jnp.stack([fit, fit.at[0].add(shift)], 1)).swapaxes(0, 1)
        return sky, (shifted - sky) / shift

    def _in_chosen_space(self, function: Callable[[str, Array | bool], Array]) -> Array:
        if len(self.spaces) == 1:
            return function(self.spaces[0], True)
        linear, logarithm = self.spaces
        chosen = self.logarithmic > 0
        return jnp.where(chosen, function(logarithm, chosen), function(linear, ~chosen))


class FittedSpline(TableMethod):
    """A frozen `Auto` as `jit` sees it: padded, and with its space fixed.

    `spaces` holds one, or the linear one and the logarithm where a caller's `jit` hides the choice.
    """

    fitted: Fitted
    spaces: tuple[str, ...] = eqx.field(static=True)

    def _fewest_rows(self) -> int:
        return FEWEST_ROWS

    def _plan(self, grid: Array, nu: Array, observer: Observer) -> SplinePlan:
        grid, nu = loops.varying((grid, nu), self.fitted)
        fitted, nodes = self.fitted.with_rows(len(grid)), nodes_of(grid)
        weights = nodes.spread(1 / fitted.noise)
        linear = self.spaces == (_spaces.own_space(observer),)
        terms = spline.ORDER if linear else max(_FEWEST_TERMS, observer.lmax + _SPARE_TERMS)
        to_series = _to_series(observer.beta, nodes.span, terms)
        x = nodes.position(lorentz_factor(observer.beta) * nu)

        def factored(rise: Array) -> Factored:
            prior = fitted.prior(nodes, rise)
            return Factored.of(prior, fitted.scale * weights, x, fitted.scale * to_series)

        rise = fitted.margin + fitted.doubt
        splines = jax.vmap(factored)(jnp.stack([jnp.zeros_like(rise), rise]))
        unseen = _sigma.unseen_ripple(fitted.noise, nodes, x), _sigma.smooth_bias(fitted, nodes, x)
        valid = validity(fitted, nodes, nu, observer.beta)
        return SplinePlan(
            grid,
            nu,
            observer,
            nodes,
            fitted.noise,
            weights,
            splines,
            jnp.stack([to_series @ derivatives for derivatives in unseen], 1),
            fitted.logarithmic,
            self.spaces,
            valid=valid,
        )


def _to_series(beta: Array, span: Array, terms: int) -> Array:
    """Taylor coefficients in w from derivatives in x, where x moves by ln(1 − βw)/span."""
    logarithm, power = np.r_[0, -1 / np.arange(1, terms)], np.eye(terms)[0]
    columns = []
    for j in range(spline.ORDER):
        columns.append(power)
        power = np.convolve(power, logarithm)[:terms] / (j + 1)
    speeds = jnp.stack([beta**k for k in range(terms)])
    return speeds[:, None] * np.transpose(columns) / span ** np.arange(spline.ORDER)
