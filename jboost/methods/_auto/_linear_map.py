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

_MOST_RANK = 256
_TOLERANCE = 1e-8


class Folded(NamedTuple):
    """A plan as plain arrays, by rising frequency.

    Attributes:
        node_rows, node_weights: the table's row at each node, and its weight there.
        weights: to Δa_ℓ0 from the unknowns of each frequency's `block`, and last from `flat_rows`.
    """

    node_rows: Int[Array, "nodes"]
    node_weights: Float[Array, "nodes"]
    noise: Rows
    q: spline.Q
    block: Int[Array, "n"]
    weights: Float[Array, "unknowns+1 ells n"]
    flat_rows: Int[Array, "n"]


class LowRank(NamedTuple):
    """A smooth fit has few degrees of freedom: project the table on them, then expand."""

    excess: Excess
    project: Float[Array, "rows rank"]
    expand: Float[Array, "rank ells n"]

    def __call__(self, t_ant: Float[Array, "... rows"]) -> Float[Array, "... ells n"]:
        return jnp.tensordot(self.excess(t_ant) @ self.project, self.expand, 1)


class Blocked(NamedTuple):
    """Solve for each block of the spline, then one small product a block."""

    excess: Excess
    node_rows: Int[Array, "nodes"]
    weights: Float[Array, "nodes"]
    q: spline.Q
    matrices: Float[Array, "blocks unknowns outputs"]
    places: Int[Array, "ells n"]
    flat_rows: Int[Array, "n"]
    flat_weights: PerEll

    def __call__(self, t_ant: Float[Array, "... rows"]) -> Float[Array, "... ells n"]:
        return map_leading_axes(lambda t: self.of_excess(self.excess(t)), t_ant, t_ant.ndim - 1, 64)

    def of_excess(self, excess: Rows) -> PerEll:
        solved = spline.solve(self.q, self.weights * excess[self.node_rows])
        fitted = jnp.einsum("bu,buo->bo", solved, self.matrices).ravel()[self.places]
        return fitted + self.flat_weights * excess[self.flat_rows]


def build(folded: Folded, grid: np.ndarray, observer: Observer) -> LowRank | Blocked | None:
    blocked = _blocked(folded, grid, observer)
    weights = 1 / np.asarray(folded.noise)[np.argsort(grid)]
    return blocked and (_low_rank(blocked, weights) or blocked)


@compiled
def _forward(blocked: Blocked, excesses: Float[Array, "k rows"]) -> Float[Array, "k ells n"]:
    return jax.vmap(blocked.of_excess)(excesses)


@compiled
def _backward(
    blocked: Blocked, excess: Rows, outputs: Float[Array, "k ells n"]
) -> Float[Array, "k rows"]:
    pull_back = jax.vjp(blocked.of_excess, excess)[1]
    return jax.vmap(pull_back)(outputs)[0]


def _low_rank(blocked: Blocked, weights: np.ndarray) -> LowRank | None:
    """By a randomised SVD (Halko et al. 2011), with inputs and outputs in units of their noise."""
    rows = len(weights)
    tries = min(_MOST_RANK, rows // 2)
    if blocked.places.size * tries > 2**27:
        return None
    small, rng = rows <= 1024, np.random.default_rng(0)
    responses = np.asarray(_forward(blocked, rng.normal(size=(tries, rows)) / weights, small=small))
    sizes = abs(responses).mean(0)
    outputs = rng.normal(size=responses.shape) / np.where(sizes > 1e-200, sizes, np.inf)
    sketch = np.asarray(_backward(blocked, weights, outputs, small=small)) / weights
    _, strengths, basis = np.linalg.svd(sketch, full_matrices=False)
    # A multiple of 16, so that similar fits share a compilation.
    rank = 16 * (np.count_nonzero(strengths > _TOLERANCE * strengths[0]) // 16 + 1)
    if rank > tries - 8:
        return None
    expand = np.asarray(_forward(blocked, basis / weights, small=small))[:rank]
    return LowRank(blocked.excess, *jax.device_put(((basis[:rank] * weights).T, expand)))


def _blocked(folded: Folded, grid: np.ndarray, observer: Observer) -> Blocked | None:
    q, block, weights = map(np.asarray, (folded.q, folded.block, folded.weights[:-1]))
    unknowns, ells, outputs = weights.shape
    order = np.argsort(block, kind="stable")
    slot = np.empty_like(block)
    slot[order] = np.arange(outputs) - np.searchsorted(block[order], block[order])
    slots = slot.max() + 1
    if slots * len(q) > 4 * (outputs + len(grid)):
        return None

    matrices = np.zeros((len(q), unknowns, ells, slots))
    matrices[block, :, :, slot] = weights.transpose(2, 0, 1)
    places = (block * ells + np.arange(ells)[:, None]) * slots + slot
    rising, matrices = np.argsort(grid), matrices.reshape(len(q), unknowns, -1)
    flats = rising[folded.flat_rows], folded.weights[-1]
    arrays = (rising[folded.node_rows], folded.node_weights, q, matrices, places, *flats)
    return Blocked(Excess.of(grid, observer), *map(jax.device_put, arrays))
