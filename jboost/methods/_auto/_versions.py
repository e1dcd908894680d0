"""The two versions of a table that compete for the fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jboost._numerics import padding
from jboost._physics.observer import Observer
from jboost._support.compiling import jit_by_size
from jboost.methods._auto import _floor, _spaces


class Versions(NamedTuple):
    """The table in the observer's own space and as a logarithm, each scaled to at most 1.

    `gains` are the slopes of `ys` by the table over `unit`, its largest value. `sizes` are the
    outlines of that table times the slope: what a relative error of 1 does to each version.
    """

    ys: Array
    gains: Array
    sizes: Array
    scales: Array
    bonuses: Array
    unit: Array


@jit_by_size
def versions_of(nu: Array, t_ant: Array, observer: Observer) -> Versions:
    nu, t_ant, observer = lax.stop_gradient((nu, t_ant, observer))
    unit = jnp.where(jnp.any(t_ant != 0), abs(t_ant).max(), 1)

    def both(t_ant: Array) -> Array:
        linear = _spaces.into(_spaces.own_space(observer), t_ant, nu, observer)
        return jnp.stack([linear, jnp.log(jnp.where(t_ant > 0, t_ant, 1))])

    ys, gains = jax.jvp(both, (t_ant,), (jnp.ones_like(t_ant),))
    scales = abs(ys).max(1)
    scales = jnp.where(scales > 0, scales, 1)
    # In the far Wien tail a zero's gain is e^700, whose square would overflow.
    gains = jnp.clip(gains / scales[:, None] * unit, _floor.TINY, 1 / _floor.TINY)
    log_nu = jnp.log(nu)
    outline = _floor.envelope(log_nu, _floor.despiked(abs(t_ant) / unit * gains[0], log_nu))
    sizes = jnp.stack([outline, jnp.ones_like(outline) / scales[1]])
    possible = jnp.stack([True, jnp.all(t_ant > 0)])
    bonuses = jnp.where(possible, jnp.log(gains).sum(1, where=padding.real_rows(nu)), -jnp.inf)
    return Versions(ys / scales[:, None], gains, sizes, scales, bonuses, unit)
