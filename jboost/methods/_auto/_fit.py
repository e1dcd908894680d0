"""From a table to the numbers that a fitted `Auto` holds."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jboost._inputs.table import Table, ascending
from jboost._numerics.spline import Prior
from jboost._physics.observer import Observer
from jboost._physics.projection import Panels
from jboost._support.compiling import jit_by_size
from jboost.methods._auto import _noise, _spaces
from jboost.methods._auto._nodes import Nodes, nodes_of
from jboost.methods._auto._search import search

# The evidence's best power sits low in a posterior that is skewed upwards.
_LOG_POWER_SHIFT = 1.5
_SMALL = 1024


class Fitted(NamedTuple):
    """The fields of `Auto`, which describes them."""

    nu: Array
    logarithmic: Array
    scale: Array
    noise: Array
    log_power: Array
    decay: Array
    start: Array
    margin: Array
    rough: Array

    def prior(self, nodes: Nodes, rise: Array | float = 0.0) -> Prior:
        log_power = nodes.interpolate(self.log_power) + rise
        return Prior(nodes.x, log_power, self.decay, self.start.at[0].add(rise))


def fit(table: Table, observer: Observer) -> Fitted:
    """Fit each table of a batch by itself. Gradients treat the choices as fixed."""
    # Only the base matters here, so other values of lmax and beta need not compile again.
    quantity = _spaces.own_space(observer)
    base = dataclasses.replace(observer, lmax=0, panels=Panels(1), quantity=quantity)
    return _fit_each(table, base, small=table.t_ant.size <= _SMALL)


@jit_by_size
def _fit_each(table: Table, observer: Observer) -> Fitted:
    table, observer = lax.stop_gradient((table, observer))
    nu, batch = ascending(table.nu, table.nu), table.t_ant.shape[:-1]
    values = jax.tree.map(lambda x: ascending(x, table.nu), (table.t_ant, table.sigma))
    if not batch:
        return _fit_one(nu, values[0], values[1], observer)
    flat = jax.tree.map(lambda x: x.reshape(-1, len(nu)), values)
    each = lax.map(lambda one: _fit_one(nu, one[0], one[1], observer), flat)
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), each)


def _fit_one(nu: Array, t_ant: Array, sigma: Array | None, observer: Observer) -> Fitted:
    def versions(t_ant: Array) -> Array:
        linear = _spaces.into(_spaces.own_space(observer), t_ant, nu, observer)
        return jnp.stack([linear, jnp.log(jnp.where(t_ant > 0, t_ant, 1))])

    ys, gains = jax.jvp(versions, (t_ant,), (jnp.ones_like(t_ant),))
    scales = abs(ys).max(1, keepdims=True)
    scales = jnp.where(scales > 0, scales, 1)
    # In the far Wien tail a zero's gain is e^700, whose square would overflow.
    unit = jnp.where(jnp.any(t_ant != 0), abs(t_ant).max(), 1)
    ys, gains = ys / scales, jnp.clip(gains / scales * unit, 1e-60, 1e60)
    t_ant, sigma = t_ant / unit, None if sigma is None else sigma / unit
    noises = jax.vmap(lambda y, gain: _noise.estimate(jnp.log(nu), t_ant, y, gain, sigma))(
        ys, gains
    )

    possible = jnp.stack([True, jnp.all(t_ant > 0)])
    log_jacobians = jnp.where(possible, jnp.log(gains).sum(1), -jnp.inf)
    nodes = nodes_of(nu)
    best = search(nodes, ys, noises, log_jacobians, free_noise=sigma is None)

    variance, scale = best.noise.variance(), scales[best.space, 0]
    freedom = jnp.trapezoid(best.cutoff, nodes.x) / jnp.pi
    return Fitted(
        nu=nu,
        logarithmic=best.space.astype(float),
        scale=scale,
        noise=scale * jnp.sqrt(variance),
        log_power=best.prior.log_power[nodes.rows] + _LOG_POWER_SHIFT,
        decay=best.prior.decay,
        start=best.prior.start,
        margin=_margin(jnp.where(best.space == 1, 1 / scale, best.y), variance, freedom),
        rough=best.noise.rough.astype(float),
    )


def _margin(signal: Array, variance: Array, freedom: Array) -> Array:
    """How much more power the errors allow for. A faint signal leaves more room for the unseen."""
    signal_to_noise = jnp.sqrt((signal**2 / variance).sum() / freedom)
    return 3 + 5.5 * jnp.clip(jnp.log(300 / signal_to_noise) / jnp.log(6), 0, 1)
