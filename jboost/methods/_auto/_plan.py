"""Apply a fitted spline to a table, and carry it and its errors through to the multipoles."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboost._numerics import series, spline, taylor
from jboost._physics import harmonics
from jboost._physics.doppler import lorentz_factor
from jboost._physics.harmonics import Multipoles
from jboost._physics.observer import Observer
from jboost.methods._auto import _fast, _spaces
from jboost.methods._auto._fit import Fitted
from jboost.methods._auto._nodes import Nodes, nodes_of
from jboost.methods._auto._validity import validity
from jboost.methods._base import FastForm, Plan

# With few degrees of freedom one unlucky draw moves a whole spectrum, so the fit's own variance
# is counted again, this many times.
_OWN_VARIANCE = 1.25
_ENOUGH_ROWS = 30


class Smoother(eqx.Module):
    """The spline, factored: from a table to Taylor coefficients in w at each observed frequency."""

    q: Array
    block: Array
    terms: Array

    @staticmethod
    def of(prior: spline.Prior, weights: Array, x: Array, to_series: Array) -> "Smoother":
        factors = spline.factor(prior, weights)
        block, derivatives = spline.derivatives(prior, factors.r, x)
        return Smoother(factors.q, block, jnp.einsum("kj,nju->kun", to_series, derivatives))

    def mean(self, weighted: Array) -> Array:
        return (self.terms * spline.solve(self.q, weighted)[self.block].T).sum(1)

    def spread(self) -> Array:
        """A root of the covariance of `mean`, with the independent parts on axis 1."""
        covariances = spline.covariances(self.q)
        root = jnp.linalg.cholesky(covariances + 1e-14 * jnp.eye(covariances.shape[-1]))
        kicks, state = self.terms[:, : spline.BLOCK], self.terms[:, spline.BLOCK :]
        return jnp.concatenate([kicks, jnp.einsum("kun,nuv->kvn", state, root[self.block])], 1)


class SplinePlan(Plan):
    """`smoothers` stacks the fit and a rougher one, which shows what the fit may have missed."""

    grid: Array
    nu: Array
    observer: Observer
    nodes: Nodes
    weights: Array
    smoothers: Smoother
    ripple: Array
    logarithmic: Array
    spaces: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, t_ant: Array) -> Multipoles:
        fit, rougher = jax.vmap(Smoother.mean, (0, None))(self.smoothers, self.weighted(t_ant))
        own, other = jax.vmap(Smoother.spread)(self.smoothers)
        sky, response = self._sky_and_response(fit, abs(own[0]).max(0))
        errors = [math.sqrt(_OWN_VARIANCE) * own, other, (rougher - fit)[:, None], self.ripple]
        carried = series.multiply(list(response[:, None]), list(jnp.concatenate(errors, 1)))
        columns = jnp.concatenate([jnp.stack(carried), _truncation(sky)[:, None]], 1)
        moments = harmonics.legendre_moments(self.observer.lmax, len(sky) - 1)
        return self.project(sky)._replace(sigma=_norm(jnp.einsum("lk,kcn->lcn", moments, columns)))

    def total(self, t_ant: Array) -> Array:
        return self.project(self.sky(self.fit.mean(self.weighted(t_ant)))).total()

    def fast_form(self, grid: np.ndarray, nu: np.ndarray) -> FastForm | None:
        return _fast.build(self, grid, self.observer) if self.linear else None

    @property
    def fit(self) -> Smoother:
        return jax.tree.map(lambda x: x[0], self.smoothers)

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
        shift = lax.stop_gradient(1e-7 * abs(fit[0]) + 1e-3 * error + 1e-9 * self.logarithmic)
        sky, shifted = self.sky(jnp.stack([fit, fit.at[0].add(shift)], 1)).swapaxes(0, 1)
        return sky, (shifted - sky) / shift

    def _in_chosen_space(self, function: Callable[[str, Array | bool], Array]) -> Array:
        if len(self.spaces) == 1:
            return function(self.spaces[0], True)
        linear, logarithm = self.spaces
        chosen = self.logarithmic > 0
        return jnp.where(chosen, function(logarithm, chosen), function(linear, ~chosen))


class SplinePlanner(eqx.Module):
    """`spaces` holds one, or the linear one and the logarithm where `jit` hides the choice."""

    fitted: Fitted
    spaces: tuple[str, ...] = eqx.field(static=True)

    def _plan(self, grid: Array, nu: Array, observer: Observer) -> SplinePlan:
        fitted, nodes = self.fitted, nodes_of(grid)
        weights = nodes.spread(1 / fitted.noise)
        linear = self.spaces == (_spaces.own_space(observer),)
        # Beyond the spline's own terms there is nothing, and a nonlinear series is slow to compile.
        terms = spline.ORDER if linear else max(9, observer.lmax + 3)
        to_series = _to_series(observer.beta, nodes.span, terms)
        x = nodes.position(lorentz_factor(observer.beta) * nu)

        def smoother(rise: Array) -> Smoother:
            prior = fitted.prior(nodes, rise)
            return Smoother.of(prior, fitted.scale * weights, x, fitted.scale * to_series)

        smoothers = jax.vmap(smoother)(jnp.stack([0, fitted.margin]))
        ripple = (to_series @ _unseen_ripple(fitted.noise, nodes, x))[:, None]
        valid = validity(fitted, nodes, nu, observer.beta)
        return SplinePlan(
            grid,
            nu,
            observer,
            nodes,
            weights,
            smoothers,
            ripple,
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


def _unseen_ripple(noise: Array, nodes: Nodes, x: Array) -> Array:
    """Derivatives of a ripple below the noise, which a handful of rows cannot rule out."""
    rows = nodes.x[nodes.rows]
    if len(rows) >= _ENOUGH_ROWS:
        return jnp.zeros((spline.ORDER, len(x)))
    share = 0.2 * min(1, 2 * (1 - len(rows) / _ENOUGH_ROWS))
    frequency = jnp.pi / jnp.median(jnp.diff(rows))
    return share * jnp.interp(x, rows, noise) * frequency ** np.arange(spline.ORDER)[:, None]


def _truncation(sky: Array) -> Array:
    """A series as large as the terms that `sky` leaves out, which matter only at a large β."""
    last, before = lax.stop_gradient((abs(sky[-2:]).sum(0), abs(sky[-4:-2]).sum(0)))
    ratio = jnp.where(last < before, last / before, 1)
    return sky * (np.arange(len(sky)) >= len(sky) - 2)[:, None] * 3 * ratio


def _norm(columns: Array) -> Array:
    """Along axis 1, with no underflow and a gradient at zero."""
    largest = lax.stop_gradient(abs(columns).max(1))
    some = largest > 1e-290
    squares = ((columns / jnp.where(some, largest, 1)[:, None]) ** 2).sum(1)
    return largest * jnp.sqrt(jnp.where(some, squares, 1))
