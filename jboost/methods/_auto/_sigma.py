"""The parts of `Auto`'s σ that the posterior does not hold."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboost._numerics import spline
from jboost.methods._auto._fitted import Fitted
from jboost.methods._auto._nodes import Nodes

# Fewer rows than this cannot rule out a ripple of this share of the noise, at the highest
# frequency that they hold. From half as many rows on, it fades.
_ENOUGH_ROWS, _RIPPLE = 30, 0.2
# A code's bias follows the spectrum, whose own frequencies are about this share of the cut-off.
_BIAS_FREQUENCY = 0.4
# The terms that a series leaves out, over its last two times their ratio to the two before.
_TAIL_SAFETY = 3.0
# Smaller values are zero: their squares, even scaled, would be no normal floats.
_UNDERFLOW = 1e-290


def unseen_ripple(noise: Array, nodes: Nodes, x: Array) -> Array:
    """Derivatives at `x` of a ripple below the noise."""
    rows = nodes.x[nodes.rows][:_ENOUGH_ROWS]
    share = _RIPPLE * jnp.clip(2 * (1 - nodes.real.sum() / _ENOUGH_ROWS), 0, 1)
    steps = jnp.where(nodes.real[1 : len(rows)], jnp.diff(rows), jnp.nan)
    frequencies = (jnp.pi / jnp.nanmedian(steps)) ** np.arange(spline.ORDER)
    return share * jnp.interp(x, rows, noise[: len(rows)]) * frequencies[:, None]


def smooth_bias(fitted: Fitted, nodes: Nodes, x: Array) -> Array:
    """Derivatives at `x` of an error that is too smooth to show in the residuals."""
    rows = nodes.x[nodes.rows]
    frequency = _BIAS_FREQUENCY * jnp.pi / jnp.interp(x, rows, fitted.finest_detail(nodes))
    return jnp.interp(x, rows, fitted.bias) * frequency ** np.arange(spline.ORDER)[:, None]


def truncation(sky: Array) -> Array:
    """A series as large as the terms that `sky` leaves out, which matter only at a large β."""
    last, before = lax.stop_gradient((abs(sky[-2:]).sum(0), abs(sky[-4:-2]).sum(0)))
    ratio = jnp.where(last < before, last / before, 1)
    return sky * (np.arange(len(sky)) >= len(sky) - 2)[:, None] * _TAIL_SAFETY * ratio


def norm(columns: Array) -> Array:
    """Along axis 1, with no underflow and a gradient at zero."""
    largest = lax.stop_gradient(abs(columns).max(1))
    some = largest > _UNDERFLOW
    squares = ((columns / jnp.where(some, largest, 1)[:, None]) ** 2).sum(1)
    return largest * jnp.sqrt(jnp.where(some, squares, 1))
