"""A smoothing spline of order p = 12 whose stiffness varies along the axis.

The prior is f = a straight line + g, where (d/dx + λ)ᵖ g is white noise that acts as an impulse at
each node. With impulses of one strength, g is a Matérn process. The posterior comes from a
square-root information smoother (Bierman 1977) over blocks of nodes: its cost is linear in the
nodes, and as every step is orthogonal it stays accurate at a signal-to-noise ratio of 10¹³.

docs/auto.md has the equations.

x runs from 0 to 1. A block's unknowns are its impulses, in units of their standard deviation, then
the state at its end: (d/dx + λ)ᵏ g for k < p, and the line's two coefficients.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboost._numerics import loops
from jboost._numerics.blocks import qr, upper_inverse

BLOCK = 8
ORDER = 12
_STATE = ORDER + 2
UNKNOWNS = BLOCK + _STATE
# The prior σ of the line's two coefficients, for values that are at most 1: wide enough to be free.
_LINE_SCALE = 10.0
_K = np.arange(ORDER)
_LAG = _K[:, None] - _K
FACTORIALS = np.cumprod(np.maximum(_K, 1), dtype=float)
_REORDER = np.eye(BLOCK + UNKNOWNS)[:, np.r_[UNKNOWNS : UNKNOWNS + BLOCK, BLOCK:UNKNOWNS]]
_BINOMIALS = np.array([[math.comb(i, j) for j in _K] for i in _K], float)


class Prior(NamedTuple):
    """The spline's prior.

    Attributes:
        x: the nodes, ascending, a whole number of blocks.
        log_power: ln of the white noise's spectral density at each node.
        decay: λ.
        start: ln(power) and λ of the stationary process that g is just past the first node.
    """

    x: Array
    log_power: Array
    decay: Array
    start: Array

    def impulses(self) -> Array:
        ends = jnp.concatenate([self.x[:1], self.x, self.x[-1:]])
        share = jnp.sqrt(lax.stop_gradient(ends[2:] - ends[:-2]) / 2)
        return (jnp.exp(self.log_power / 2) * share).reshape(-1, BLOCK)

    def scales(self) -> Array:
        """`(blocks, unknowns)`: the σ of each impulse, and 1 for the state."""
        return jnp.pad(self.impulses(), ((0, 0), (0, _STATE)), constant_values=1)

    def state_at(self, x: Array, block: Array) -> Array:
        """`(n, ORDER, unknowns)`: g's state at each x, from its block's unknowns times `scales`."""
        nodes = self.x.reshape(-1, BLOCK)[block]
        before = jnp.minimum(x[:, None] - nodes, 0)
        kicks = self._response(before)[..., ::-1] * (before < 0)[..., None]
        carried = self._response(x - nodes[:, -1])[:, np.maximum(-_LAG, 0)] * (_LAG <= 0)
        return jnp.concatenate([-kicks.swapaxes(1, 2), carried, jnp.zeros((len(x), ORDER, 2))], 2)

    def _response(self, step: Array) -> Array:
        """e^(−λh) hᵏ/k! along a new last axis."""
        return jnp.exp(-self.decay * step)[..., None] * _power(step[..., None], _K) / FACTORIALS


class Factors(NamedTuple):
    """Each block's QR. The rows of `q` are its data, the state before it, and its impulses."""

    q: Array
    r: Array
    log_determinant: Array


class Whitened(NamedTuple):
    """One number for each datum, each impulse and each component of the first state."""

    data: Array
    impulses: Array
    start: Array


class Design(NamedTuple):
    """What each block's unknowns do, which depends on the nodes and λ but not on the power.

    Attributes:
        seen: `(blocks, BLOCK, unknowns)`: to f at its nodes.
        carry: `(blocks, state, unknowns)`: to the state at the end of the block before.
        empty: which blocks are only padding.
    """

    seen: Array
    carry: Array
    empty: Array


def design_of(prior: Prior) -> Design:
    nodes = prior.x.reshape(-1, BLOCK)
    blocks = jnp.arange(len(nodes))
    carry = prior.state_at(jnp.append(nodes[0, 0], nodes[:-1, -1]), blocks)
    line_stays = np.broadcast_to(np.eye(2, UNKNOWNS, UNKNOWNS - 2), (len(nodes), 2, UNKNOWNS))
    carry = jnp.concatenate([carry, line_stays], 1)

    before = jnp.minimum(nodes[:, :, None] - nodes[:, None, :], 0)
    kicks = before ** (ORDER - 1) / FACTORIALS[-1] * jnp.exp(-prior.decay * before)
    carried = prior._response(nodes - nodes[:, -1:])
    line = jnp.stack([jnp.ones_like(nodes), nodes - 0.5], -1)
    empty = jnp.append(False, nodes[:-1, -1] == prior.x[-1])
    return Design(jnp.concatenate([-kicks, carried, line], -1), carry, empty)


def factor(prior: Prior, weights: Array, design: Design | None = None) -> Factors:
    """`weights` is 1/σ at each node, and zero where there is no datum."""
    seen, carry, empty = design_of(prior) if design is None else design
    scales = prior.scales()[:, None]
    blocks = Design(seen * scales * weights.reshape(-1, BLOCK, 1), carry * scales, empty)
    first, log_first = _start_information(prior)
    _, (q, r) = loops.scan(_absorb, first, blocks)
    pivots = jnp.log(abs(jnp.diagonal(r, axis1=1, axis2=2)))
    gained = pivots[:, :BLOCK].sum() + pivots[-1, BLOCK:].sum() - log_first
    return Factors(q, r, gained - ORDER * prior.decay)


def _absorb(information: Array, block: Design) -> tuple[Array, tuple[Array, Array]]:
    """From the root of the information on the state before a block, to that on the one after."""
    rows = jnp.concatenate([block.seen, information @ block.carry, jnp.eye(BLOCK, UNKNOWNS)])

    def reordered(rows: Array) -> tuple[Array, Array]:
        """A block of padding is triangular already."""
        q = loops.varying(jnp.asarray(_REORDER), rows)
        return q, q.T @ rows

    q, r = lax.cond(block.empty, reordered, qr, rows)
    return r[BLOCK:, BLOCK:], (q, r)


def _power(x: Array, exponent: np.ndarray) -> Array:
    """By squaring, since `x**exponent` has no gradient at zero."""
    result = jnp.ones_like(x)
    for bit in range(ORDER.bit_length()):
        result, x = jnp.where(exponent >> bit & 1, result * x, result), x * x
    return result


def _start_information(prior: Prior) -> tuple[Array, Array]:
    """The root of the first state's information, and ln of its determinant.

    A stationary state's covariance is a scaled Pascal matrix, whose inverse root is known.
    """
    log_variance, decay = prior.start
    log_scale = _K[::-1] * math.log(2) - _K * jnp.log(decay) - log_variance / 2
    root = (_BINOMIALS * (-1.0) ** _LAG)[::-1, ::-1] * jnp.exp(log_scale)
    root = root @ _shifted(decay - prior.decay)
    whole = jax.scipy.linalg.block_diag(root, np.eye(2) / _LINE_SCALE)
    return whole, log_scale.sum() - 2 * math.log(_LINE_SCALE)


def _shifted(change: Array) -> Array:
    """From (d/dx + λ)ᵏ g to (d/dx + λ + change)ᵏ g."""
    return _BINOMIALS * _power(change, np.maximum(_LAG, 0))


@jax.jit
def solve(q: Array, weighted: Array) -> Array:
    """R times the posterior mean of each block's unknowns, given the data times their weights."""

    def forward(state: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        rotated = jnp.concatenate([block[1], state]) @ block[0][:UNKNOWNS]
        return rotated[BLOCK:], rotated[:BLOCK]

    def backward(state: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        whole = jnp.concatenate([block[1], state])
        return block[0][BLOCK:UNKNOWNS] @ whole, whole

    last, impulses = loops.scan(forward, jnp.zeros(_STATE), (q, weighted.reshape(-1, BLOCK)))
    return loops.scan(backward, last, (q, impulses), reverse=True)[1]


@jax.jit
def covariances(q: Array) -> Array:
    """The posterior covariance of the state's part of `solve`. That of the impulses' is 1."""

    def backward(covariance: Array, rows: Array) -> tuple[Array, Array]:
        kicks, state = rows[:, :BLOCK], rows[:, BLOCK:]
        return kicks @ kicks.T + state @ covariance @ state.T, covariance

    return loops.scan(backward, jnp.eye(_STATE), q[:, BLOCK:UNKNOWNS], reverse=True)[1]


def residuals(q: Array, weighted: Array) -> tuple[Whitened, Whitened]:
    """Each whitened residual, and its posterior variance."""
    mean = jnp.einsum("bij,bj->bi", q, solve(q, weighted))
    state = q[..., BLOCK:]
    variance = (q[..., :BLOCK] ** 2).sum(-1) + (state @ covariances(q) * state).sum(-1)

    def split(rows: Array) -> Whitened:
        return Whitened(rows[:, :BLOCK].ravel(), rows[:, -BLOCK:].ravel(), rows[0, BLOCK:-BLOCK])

    fitted = split(mean)
    return fitted._replace(data=weighted - fitted.data), split(variance)


def derivatives(prior: Prior, r: Array, x: Array) -> tuple[Array, Array]:
    """The block of each x, and the matrix from that block's `solve` to f, f′, f″ … at x."""
    block = jnp.minimum(jnp.searchsorted(prior.x[BLOCK - 1 :: BLOCK], x), len(r) - 1)
    rows = _shifted(-prior.decay) @ prior.state_at(x, block) * prior.scales()[block, None]
    rows = rows.at[:, 0, -2].set(1).at[:, 0, -1].set(x - 0.5).at[:, 1, -1].set(1)
    return block, rows @ upper_inverse(r)[block]
