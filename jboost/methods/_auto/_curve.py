"""A table as a smooth function, for use as a reference."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jboost._inputs.table import Table, ascending
from jboost._numerics import spline
from jboost._physics.observer import Observer
from jboost._support.compiling import VALUES_AT_ONCE, jit_by_size
from jboost.methods._auto._fit import fit
from jboost.methods._auto._fitted import Fitted
from jboost.methods._auto._nodes import Nodes, nodes_of

# The polynomials are taken this far past each node, where its impulse has acted.
_JUST_PAST = 1e-14


class Curve(eqx.Module):
    """`Auto`'s spline of T_ant, as a polynomial about each node."""

    nodes: Nodes
    coefficients: Array
    logarithmic: Array

    def __call__(self, nu: Array) -> Array:
        x = self.nodes.position(nu)
        node = jnp.maximum(jnp.searchsorted(self.nodes.x, x) - 1, 0)
        y = jnp.polyval(self.coefficients[node, ::-1], x - self.nodes.x[node], unroll=1)
        chosen = self.logarithmic > 0
        return jnp.where(chosen, jnp.exp(jnp.where(chosen, y, 0)), y)


def curve_of(table: Table, antenna: Observer) -> Curve:
    return _curve(fit(table, antenna)[0], table, small=len(table.nu) <= VALUES_AT_ONCE)


@jit_by_size
def _curve(fitted: Fitted, table: Table) -> Curve:
    nodes, t_ant = nodes_of(fitted.nu), ascending(table.t_ant, table.nu)
    chosen = fitted.logarithmic > 0
    y = jnp.where(chosen, jnp.log(jnp.where(chosen, t_ant, 1)), t_ant)
    prior, weights = fitted.prior(nodes), nodes.spread(1 / fitted.noise)
    factors = spline.factor(prior, fitted.scale * weights)
    about = nodes._replace(x=nodes.x + _JUST_PAST)
    block, rows = spline.derivatives(prior, factors.r, about.x)
    solved = spline.solve(factors.q, weights * nodes.spread(y))[block]
    coefficients = fitted.scale * jnp.einsum("nku,nu->nk", rows, solved) / spline.FACTORIALS
    return Curve(about, coefficients, fitted.logarithmic)
