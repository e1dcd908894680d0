"""Which frequencies a fitted spline can be trusted at."""

import jax.numpy as jnp
from jax import Array

from jboost._numerics import spline, stencils
from jboost.methods import _grid
from jboost.methods._auto._fit import Fitted
from jboost.methods._auto._nodes import Nodes, typical_step

_CLEAR_ROWS = 2
_WIDEST_END = 0.04


def validity(fitted: Fitted, nodes: Nodes, nu: Array, beta: Array) -> Array:
    x = nodes.x[nodes.rows]
    step = typical_step(x)
    # Where the prior's spectrum meets the noise's: half a period of that is the finest detail kept.
    log_ratio = fitted.log_power - jnp.log(step) - 2 * jnp.log(fitted.noise / fitted.scale)
    detail = jnp.maximum(jnp.pi * jnp.exp(-log_ratio / (2 * spline.ORDER)), step)

    at_end = jnp.minimum(x, 1 - x) < jnp.minimum(detail / 2, _WIDEST_END)
    spoiled = (fitted.rough > 0) | _grid.beside_gaps(x)
    # Cut off by a corner, fewer rows than the spline's order do not hold it in place.
    before, after = _grid.stretches(fitted.rough > 0)
    spoiled |= after - before < min(spline.ORDER, len(x) - 1)
    # The Taylor series about w = 0 holds only while the Doppler shift stays within that detail.
    usable = ~at_end & (abs(beta) < detail * nodes.span)
    clear = _grid.trusted(fitted.nu, spoiled, jnp.asarray(_CLEAR_ROWS), nu, beta)
    return clear & usable[stencils.nearest_row(fitted.nu, nu)]
