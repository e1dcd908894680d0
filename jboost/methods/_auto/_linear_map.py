"""A frozen `Auto` that is linear in the excess, as a precomputed linear map."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jboost._numerics import spline
from jboost._numerics.batches import map_leading_axes
from jboost._physics.observer import Excess, Observer
from jboost._support.arrays import PerEll, Rows
from jboost._support.compiling import compiled

# The most random vectors with which the map's rank is probed.
_MOST_PROBES = 256
# This many of them must be left over, to show that the rank has been found.
_SPARE_PROBES = 8
# The probes' responses may hold at most this many values, which is a gigabyte.
_MOST_VALUES = 2**27
# Singular values under this fraction of the largest are dropped.
_TOLERANCE = 1e-8
# The rank is rounded up to a multiple of this, so that similar fits share a compiled program.
_RANK_STEP = 16
# Up to this many rows, probing takes less time than compiling it well would.
_SMALL_ROWS = 1024
# `Blocked` gives each block as many slots as the busiest one needs. It is not worth having if that
# makes this many times more slots than there are rows and views.
_MOST_WASTE = 4
# The tables of a batch that `Blocked` works on at once.
_TABLES_AT_ONCE = 64


class Folded(NamedTuple):
    """A plan as plain arrays. Rows are counted by rising frequency.

    Attributes:
        node_rows, node_weights: the table's row at each node, and its weight there.
        block, flat_rows: for each frequency's one or two views, the block and the row that it sees.
        weights: from the coefficients of each view's block, and last from its row, to Δa_ℓ0.
    """

    node_rows: Int[Array, "nodes"]
    node_weights: spline.AtNodes
    noise: Rows
    factors: spline.Factors
    block: Int[Array, "sides n"]
    flat_rows: Int[Array, "sides n"]
    weights: Float[Array, "coefficients+1 ells views"]


class LowRank(NamedTuple):
    """A smooth fit has few degrees of freedom: project the table on them, then expand."""

    excess: Excess
    project: Float[Array, "rows rank"]
    expand: Float[Array, "rank ells n"]

    def __call__(self, t_ant: Float[Array, "... rows"]) -> Float[Array, "... ells n"]:
        return jnp.tensordot(self.excess(t_ant) @ self.project, self.expand, 1)


class Blocked(NamedTuple):
    """Solve for the spline, then take one small product for each block.

    Attributes:
        matrices: from each block's coefficients to the multipoles of all the views that see it.
        places: where each view's multipoles are among those products.
    """

    excess: Excess
    node_rows: Int[Array, "nodes"]
    node_weights: spline.AtNodes
    factors: spline.Factors
    matrices: Float[Array, "blocks coefficients outputs"]
    places: Int[Array, "ells sides n"]
    flat_rows: Int[Array, "sides n"]
    flat_weights: Float[Array, "ells sides n"]

    def __call__(self, t_ant: Float[Array, "... rows"]) -> Float[Array, "... ells n"]:
        def of_one(table: Rows) -> PerEll:
            return self.of_excess(self.excess(table))

        return map_leading_axes(of_one, t_ant, t_ant.ndim - 1, _TABLES_AT_ONCE)

    def of_excess(self, excess: Rows) -> PerEll:
        solution = spline.solve(self.factors, self.node_weights * excess[self.node_rows])
        products = jnp.einsum("bc,bco->bo", solution.coefficients, self.matrices)
        by_view = products.ravel()[self.places] + self.flat_weights * excess[self.flat_rows]
        return by_view.sum(1)


def build(folded: Folded, grid: np.ndarray, observer: Observer) -> LowRank | Blocked | None:
    """The quickest form that suits the fit. `grid` is in the user's order, as the tables are."""
    blocked = _blocked(folded, grid, observer)
    if blocked is None:
        return None
    noise = np.asarray(folded.noise)[np.argsort(grid)]
    return _low_rank(blocked, noise) or blocked


def _blocked(folded: Folded, grid: np.ndarray, observer: Observer) -> Blocked | None:
    block = np.ravel(folded.block)
    weights = np.asarray(folded.weights)
    _, ells, views = weights.shape
    blocks = len(folded.factors.q)

    # The views of each block take its slots 0, 1, 2 and so on.
    order = np.argsort(block, kind="stable")
    slot = np.empty_like(block)
    slot[order] = np.arange(views) - np.searchsorted(block[order], block[order])
    slots = slot.max() + 1
    if slots * blocks > _MOST_WASTE * (views + len(grid)):
        return None

    matrices = np.zeros((blocks, spline.COEFFICIENTS, ells, slots))
    matrices[block, :, :, slot] = weights[:-1].transpose(2, 0, 1)
    places = (block * ells + np.arange(ells)[:, None]) * slots + slot
    users_row = np.argsort(grid)
    blocked = Blocked(
        excess=Excess.of(grid, observer),
        node_rows=users_row[folded.node_rows],
        node_weights=folded.node_weights,
        factors=folded.factors,
        matrices=jax.device_put(matrices.reshape(blocks, spline.COEFFICIENTS, -1)),
        places=places.reshape(ells, *folded.block.shape),
        flat_rows=users_row[folded.flat_rows],
        flat_weights=weights[-1].reshape(ells, *folded.block.shape),
    )
    return jax.device_put(blocked)


def _low_rank(blocked: Blocked, noise: np.ndarray) -> LowRank | None:
    """By a randomised SVD (Halko et al. 2011), with inputs and outputs in units of their noise."""
    rows = len(noise)
    probes = min(_MOST_PROBES, rows // 2)
    if blocked.places.size * probes > _MOST_VALUES:
        return None
    small = rows <= _SMALL_ROWS
    rng = np.random.default_rng(0)

    responses = _forward(blocked, rng.normal(size=(probes, rows)) * noise, small=small)
    output_noise = abs(np.asarray(responses)).mean(0)
    outputs = rng.normal(size=responses.shape) / np.where(
        output_noise > 1e-200, output_noise, np.inf
    )
    sketch = np.asarray(_backward(blocked, noise, outputs, small=small)) * noise
    _, singular_values, basis = np.linalg.svd(sketch, full_matrices=False)

    needed = np.count_nonzero(singular_values > _TOLERANCE * singular_values[0])
    rank = _RANK_STEP * (needed // _RANK_STEP + 1)
    if rank > probes - _SPARE_PROBES:
        return None
    project = (basis[:rank] / noise).T
    expand = np.asarray(_forward(blocked, basis * noise, small=small))[:rank]
    return LowRank(blocked.excess, *jax.device_put((project, expand)))


@compiled
def _forward(blocked: Blocked, excesses: Float[Array, "k rows"]) -> Float[Array, "k ells n"]:
    return jax.vmap(blocked.of_excess)(excesses)


@compiled
def _backward(
    blocked: Blocked, any_excess: Rows, outputs: Float[Array, "k ells n"]
) -> Float[Array, "k rows"]:
    """The transpose of `_forward`."""
    _, pull_back = jax.vjp(blocked.of_excess, any_excess)
    return jax.vmap(pull_back)(outputs)[0]
