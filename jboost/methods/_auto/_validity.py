"""Which frequencies a fitted spline can be trusted at."""

import jax.numpy as jnp
from jax import Array

from jboost._numerics import spline, stencils
from jboost.methods import _grid
from jboost.methods._auto._fitted import Fitted
from jboost.methods._auto._nodes import Nodes

# Rows beside an end, a gap or a corner that are spoiled with it.
_CLEAR_ROWS = 2
# An end spoils half the finest detail of the fit, but at most this share of the range of ln ν.
_WIDEST_END = 0.04


def validity(fitted: Fitted, nodes: Nodes, nu: Array, beta: Array) -> Array:
    x, detail = nodes.x[nodes.rows], fitted.finest_detail(nodes)
    at_end = jnp.minimum(x, 1 - x) < jnp.minimum(detail / 2, _WIDEST_END)
    # The Taylor series about w = 0 holds only while the Doppler shift stays within that detail.
    usable = ~at_end & (abs(beta) < detail * nodes.span)
    clear = _grid.trusted(fitted.nu, _spoiled(fitted, nodes), jnp.asarray(_CLEAR_ROWS), nu, beta)
    return clear & usable[stencils.nearest_row(fitted.nu, nu)]


def _spoiled(fitted: Fitted, nodes: Nodes) -> Array:
    """Rows at a corner, a gap or the upper end, and the few that corners cut off."""
    last = nodes.real.sum() - 1
    past = jnp.arange(len(nodes.rows)) - last
    broken = (fitted.rough > 0) | (past >= 0)
    # Fewer rows than the spline's order do not hold it in place.
    before, after = _grid.stretches(broken)
    cut_off = after - before < jnp.minimum(spline.ORDER, last)
    continued = nodes.x[nodes.rows] + jnp.maximum(past, 0) * nodes.step()
    return broken | cut_off | _grid.beside_gaps(continued)
