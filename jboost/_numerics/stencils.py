"""Finite-difference and interpolation weights on any grid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jboost._numerics.padding import last_row


class Stencil(NamedTuple):
    """Output i is the sum over j of `weights[..., j, i] * values[rows[j, i]]`."""

    rows: Int[Array, "size n"]
    weights: Float[Array, "*orders size n"]

    def apply(self, values: Float[Array, "... rows"]) -> Float[Array, "... n"]:
        taps = [self.weights[..., j, :] * values[..., rows] for j, rows in enumerate(self.rows)]
        return sum(taps[1:], taps[0])


def nearest_row(grid: Float[Array, "rows"], points: Float[Array, "n"]) -> Int[Array, "n"]:
    """For each point, the closest row of an ascending grid."""
    return jnp.searchsorted((grid[1:] + grid[:-1]) / 2, points)


def rows_around(
    centres: Int[Array, "n"], size: int, grid: Float[Array, "rows"]
) -> Int[Array, "size n"]:
    """Rows, centred except where an end of the grid pushes them inwards.

    None of them is padding, so a stencil gives the same on a padded grid.
    """
    return jnp.clip(centres - size // 2, 0, last_row(grid) + 1 - size) + jnp.arange(size)[:, None]


def fornberg(offsets: Float[Array, "size"], order: int) -> Float[Array, "order+1 size"]:
    """Weights that give f⁽ᵏ⁾(0)/k! from f at `offsets`.

    These are the weights of Fornberg (1988), built as he does, one node at a time: column j holds
    the Taylor coefficients of the j-th Lagrange polynomial.
    """

    def add_node(weights: Array, node: Array) -> tuple[Array, None]:
        own = jnp.arange(len(offsets)) == node
        raised = jnp.pad(weights[:-1], ((1, 0), (0, 0)))
        product = (raised - offsets[node] * weights) / jnp.where(own, 1, offsets - offsets[node])
        return jnp.where(own, weights, product), None

    one = jnp.zeros_like(offsets, shape=(order + 1, len(offsets))).at[0].set(1)
    return lax.scan(add_node, one, jnp.arange(len(offsets)))[0]


def expansion(
    grid: Float[Array, "rows"], points: Float[Array, "n"], rows: Int[Array, "size n"], order: int
) -> Stencil:
    """Gives xᵏ f⁽ᵏ⁾(x)/k! at each of `points`, `(order + 1, n)`, from f on a positive grid."""
    offsets = (grid[rows] - points) / points
    return Stencil(rows, jax.vmap(lambda o: fornberg(o, order), 1, 2)(offsets))


def interpolation(grid: Float[Array, "rows"], points: Float[Array, "n"], size: int) -> Stencil:
    rows = rows_around(nearest_row(grid, points), size, grid)
    return Stencil(rows, expansion(grid, points, rows, 0).weights[0])
