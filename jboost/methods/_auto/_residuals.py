"""What a fit's residuals say of the table's errors."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jboost.methods._auto._cells import Cells
from jboost.methods._auto._evidence import Fit
from jboost.methods._auto._floor import TINY
from jboost.methods._auto._nodes import Nodes

# A fit with more degrees of freedom a row than this only interpolates, which shows nothing.
INTERPOLATING = 0.45
# White residuals correlate by no more than this many σ at any of these lags.
_WHITE_LIMIT, _LAGS = 4.5, range(1, 13)
# In σ. A larger residual counts as this one, so that no single row decides.
_OUTLIER = 3.0
# No fit can see the smooth part of a code's error. For linear interpolation it is √5 times the rms
# of the rest, which stands for all codes here.
_BIAS = math.sqrt(5)


def look_white(fit: Fit, real: Array) -> Array:
    """Whether the residuals correlate only as white noise does once its slow part is fitted."""
    scores = real * jnp.clip(fit.residual * lax.rsqrt(fit.noise.variance()), -_OUTLIER, _OUTLIER)
    leverage = jnp.minimum(fit.leverage, INTERPOLATING)

    def significance(lag: int) -> Array:
        expected = (-leverage * jnp.sinc(lag * leverage) / (1 - leverage))[lag:]
        one, other = scores[lag:], scores[:-lag]
        excess = one * other - expected * (one**2 + other**2) / 2
        return excess.sum() / (jnp.linalg.norm(excess) + TINY)

    resolved = fit.leverage.mean(where=real) < INTERPOLATING
    return resolved & (abs(jnp.stack([significance(lag) for lag in _LAGS])).max() < _WHITE_LIMIT)


def white_equivalent(residual: Array, cells: Cells) -> Array:
    """In each cell, the white noise with the same power at the residuals' own frequency.

    That is their rms times the root of the rows in half a period, which their steps give.
    """
    power, steps = (
        cells.mean(r**2) + TINY for r in (residual, jnp.diff(residual, prepend=residual[0]))
    )
    return jnp.sqrt(power * jnp.pi * jnp.sqrt(power / steps))


def bias(fit: Fit, nodes: Nodes) -> Array:
    """The size of the smooth error that goes with residuals which are not white."""
    cells, variance = Cells.of(nodes), fit.noise.variance()
    share = cells.mean(jnp.minimum(fit.residual**2 / variance, _OUTLIER**2))
    typical = jnp.exp(cells.at_rows(cells.mean(jnp.log(variance))))
    return _BIAS * jnp.sqrt(cells.at_rows(cells.widened(share)) * typical)
