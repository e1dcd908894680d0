"""`Auto`'s fit to a table as a function of frequency, for a reference or a timeline."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jboost._inputs.table import Table, ascending
from jboost._numerics import spline
from jboost._numerics.lookup import search_sorted
from jboost._physics.observer import Observer
from jboost._support.arrays import Rows
from jboost._support.compiling import VALUES_AT_ONCE, compiled
from jboost.methods._auto._fields import Fields, fit_from
from jboost.methods._auto._fit import Model
from jboost.methods._auto._fitting import fitted, warn_of_sigma
from jboost.methods._auto._method import Auto
from jboost.methods._auto._nodes import Nodes
from jboost.methods._auto._pieces import Pieces


class Curve(eqx.Module):
    """T_ant as a polynomial about each node, and as a constant on each flat piece."""

    grid: Rows
    t_ant: Rows
    pieces: Pieces
    nodes: Nodes
    polynomials: Float[Array, "nodes order"]
    logarithmic: Bool[Array, ""]

    def __call__(self, nu: Array) -> Array:
        nodes = self.nodes
        fixed_nu = lax.stop_gradient(nu)
        row = self.pieces.nearest_row(self.grid, fixed_nu, self.pieces.piece_of(fixed_nu))
        flat = self.pieces.flat[row]
        fitted_row = self.pieces.nearest_fitted()[row]
        node = jnp.clip(
            search_sorted(nodes.x, nodes.position(fixed_nu)) - 1,
            nodes.of_rows[nodes.first[fitted_row]],
            nodes.of_rows[nodes.last[fitted_row]],
        )
        offset = jnp.where(flat, 0, nodes.position(nu) - nodes.x[node])
        y = jnp.polyval(self.polynomials[node, ::-1], offset, unroll=1)
        on_spline = jnp.where(self.logarithmic, jnp.exp(jnp.where(self.logarithmic, y, 0)), y)
        return jnp.where(flat, self.t_ant[row], on_spline)


def curve_of(table: Table, antenna: Observer) -> Curve:
    """Fit one table. `antenna` is an observer of the antenna temperature."""
    frozen, remarks = fitted(Auto(), table, antenna)
    # The other warnings name options of Auto, which cannot be given here.
    warn_of_sigma(remarks)
    return _curve(frozen._fields(), table.nu, table.t_ant, small=len(table.nu) <= VALUES_AT_ONCE)


@compiled
def _curve(fields: Fields, grid: Rows, t_ant: Rows) -> Curve:
    fit = fit_from(fields, fields["nu"])
    model = Model.of(fit)
    nodes = model.nodes
    t_ant = ascending(t_ant, grid)
    y = t_ant[model.rows]
    y = jnp.where(fit.logarithmic, jnp.log(jnp.where(fit.logarithmic, y, 1)), y)

    prior = model.prior(jnp.zeros_like(y))
    solution = spline.solve(model.factors(prior), nodes.scatter(y / model.profile.noise))
    block = jnp.arange(len(nodes.x)) // spline.BLOCK
    to_derivatives = spline.derivatives(prior, nodes.x, block)
    derivatives = jnp.einsum("nkc,nc->nk", to_derivatives, solution.coefficients[block])
    polynomials = fit.scale * derivatives / spline.FACTORIALS
    return Curve(fit.nu, t_ant, fit.pieces, nodes, polynomials, fit.logarithmic)
