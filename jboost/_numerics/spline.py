"""A smoothing spline of order p = 12 whose stiffness varies along the axis.

The prior is f = a straight line + g, where (d/dx + λ)ᵖ g is white noise that acts as an impulse at
each node. With one λ and impulses of one strength, g is a Matérn process. The posterior comes from
a Kalman smoother in square-root information form (Bierman 1977), over blocks of nodes: its cost is
linear in the nodes, and as every step is orthogonal it stays accurate at a signal-to-noise of 10¹³.

docs/auto.md has the equations.

x runs from 0 to 1. A block's unknowns are its impulses, in units of their standard deviation, then
the state at its end: (d/dx + λ)ᵏ g for k < p, and the line's two coefficients.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jboost._numerics import loops
from jboost._numerics.blocks import qr, upper_inverse
from jboost._support.arrays import Scalar

BLOCK = 8
ORDER = 12
_STATE = ORDER + 2
UNKNOWNS = BLOCK + _STATE
# The prior σ of the line's two coefficients, for values that are at most 1: wide enough to be free.
_LINE_SCALE = 10.0
_K = np.arange(ORDER)
_LAG = _K[:, None] - _K
FACTORIALS = np.cumprod(np.maximum(_K, 1), dtype=float)
_BINOMIALS = np.array([[math.comb(i, j) for j in _K] for i in _K], float)

Q = Float[Array, "blocks equations unknowns"]
StateMatrix = Float[Array, "state state"]


class Prior(NamedTuple):
    """The spline's prior.

    Attributes:
        x: the nodes, ascending, a whole number of blocks.
        log_power: ln of the white noise's spectral density at each node.
        decay: λ in each block.
        start: ln(power) and λ of the stationary process that g is just past the first node.
    """

    x: Float[Array, "nodes"]
    log_power: Float[Array, "nodes"]
    decay: Float[Array, "blocks"]
    start: Float[Array, "2"]

    def scales(self) -> Float[Array, "blocks unknowns"]:
        """The σ of each impulse, and 1 for the state."""
        ends = jnp.concatenate([self.x[:1], self.x, self.x[-1:]])
        share = jnp.sqrt(lax.stop_gradient(ends[2:] - ends[:-2]) / 2)
        impulses = (jnp.exp(self.log_power / 2) * share).reshape(-1, BLOCK)
        return jnp.pad(impulses, ((0, 0), (0, _STATE)), constant_values=1)

    def state_at(
        self, x: Float[Array, "n"], block: Int[Array, "n"]
    ) -> Float[Array, "n order unknowns"]:
        """g's state at each x, from its block's unknowns times `scales`."""
        offsets = x[:, None] - self.x.reshape(-1, BLOCK)[block]
        responses = _response(offsets, self.decay[block, None])
        kicks = jnp.where(offsets[..., None] < 0, responses[..., ::-1], 0)
        carried = responses[:, -1, np.maximum(-_LAG, 0)] * (_LAG <= 0)
        return jnp.concatenate([-kicks.swapaxes(1, 2), carried, jnp.zeros((len(x), ORDER, 2))], 2)


def block_lengths(x: Float[Array, "nodes"]) -> Float[Array, "blocks"]:
    return jnp.diff(x[BLOCK - 1 :: BLOCK], prepend=x[0])


class Factors(NamedTuple):
    """Each block's QR. The rows of `q` are its data, the state before it, and its impulses."""

    q: Q
    r: Float[Array, "blocks unknowns unknowns"]


class Whitened(NamedTuple):
    """One number for each datum, each impulse and each component of the first state."""

    data: Float[Array, "nodes"]
    impulses: Float[Array, "nodes"]
    start: Float[Array, "state"]

    @staticmethod
    def of(equations: Float[Array, "blocks equations"]) -> "Whitened":
        data, impulses = equations[:, :BLOCK].ravel(), equations[:, -BLOCK:].ravel()
        return Whitened(data, impulses, equations[0, BLOCK:-BLOCK])


class Design(NamedTuple):
    """What each block's unknowns do, which depends on the nodes and λ but not on the power.

    Attributes:
        seen: to f at its nodes.
        carry: to the state at the end of the block before.
    """

    seen: Float[Array, "blocks block unknowns"]
    carry: Float[Array, "blocks state unknowns"]


def design_of(prior: Prior) -> Design:
    nodes, decay = prior.x.reshape(-1, BLOCK), prior.decay[:, None]
    blocks = jnp.arange(len(nodes))
    carry = prior.state_at(jnp.append(nodes[0, 0], nodes[:-1, -1]), blocks)
    carry = _shifted(-jnp.diff(prior.decay, prepend=prior.decay[0])) @ carry
    line_stays = np.broadcast_to(np.eye(2, UNKNOWNS, UNKNOWNS - 2), (len(nodes), 2, UNKNOWNS))

    before = jnp.minimum(nodes[:, :, None] - nodes[:, None, :], 0)
    kicks = before ** (ORDER - 1) / FACTORIALS[-1] * jnp.exp(-decay[..., None] * before)
    carried = _response(nodes - nodes[:, -1:], decay)
    line = jnp.stack([jnp.ones_like(nodes), nodes - 0.5], -1)
    return Design(
        jnp.concatenate([-kicks, carried, line], -1), jnp.concatenate([carry, line_stays], 1)
    )


def factor(prior: Prior, weights: Float[Array, "nodes"]) -> Factors:
    """`weights` is 1/σ at each node, and zero where there is no datum."""
    blocks = (*design_of(prior), weights.reshape(-1, BLOCK, 1), prior.scales())
    return loops.scan(_absorb, _start_information(prior)[0], blocks)[1]


def _absorb(information: StateMatrix, block: tuple[Array, ...]) -> tuple[StateMatrix, Factors]:
    """From the root of the information on the state before a block, to that on the next."""
    seen, carry, weights, scales = block
    rows = jnp.concatenate([seen * weights, information @ carry]) * scales
    q, r = qr(jnp.concatenate([rows, np.eye(BLOCK, UNKNOWNS)]))
    return r[BLOCK:, BLOCK:], Factors(q, r)


def smooth(
    prior: Prior, design: Design, weights: Float[Array, "nodes"], y: Float[Array, "nodes"]
) -> tuple[Whitened, Whitened, Scalar]:
    """Each whitened residual, its posterior variance, and ln of the marginal likelihood.

    A datum's variance is its leverage, and the likelihood lacks the sum of ln(weights). This does
    the work of `factor`, `solve` and `covariances` in two passes. It skips the padding, and so has
    no gradient.
    """

    def forward(before: tuple[Array, Array], block: tuple[Array, ...]) -> tuple[Any, Any]:
        information, (q, r) = _absorb(before[0], block[:-1])
        state, impulses = _rotate(before[1], (q, block[-1]))
        return (information, state), (q, impulses, jnp.diagonal(r))

    def backward(after: tuple[Array, Array], block: tuple[Array, Array]) -> tuple[Any, Any]:
        fitted = block[0] @ jnp.concatenate([block[1], after[0]])
        covariance = _carried_back(after[1], block[0])
        before = fitted[BLOCK:UNKNOWNS], covariance[BLOCK:UNKNOWNS, BLOCK:UNKNOWNS]
        return before, (fitted, jnp.diagonal(covariance))

    used, data = jnp.append(True, prior.x[BLOCK - 1 : -1 : BLOCK] < 1), weights * y
    count, (first, log_first) = used.sum(), _start_information(prior)
    blocks = (*design, weights.reshape(-1, BLOCK, 1), prior.scales(), data.reshape(-1, BLOCK))
    (_, last), (q, impulses, pivots) = _scan(forward, (first, jnp.zeros(_STATE)), blocks, count)
    found = _scan(backward, (last, jnp.eye(_STATE)), (q, impulses), count, reverse=True)[1]
    residual, variance = map(Whitened.of, found)
    residual = residual._replace(data=data - residual.data)
    variance = variance._replace(impulses=variance.impulses + jnp.repeat(~used, BLOCK))
    pivots = jnp.log(abs(pivots))
    learned = pivots[:, :BLOCK].sum(where=used[:, None]) + pivots[count - 1, BLOCK:].sum()
    log_determinant = learned - log_first - ORDER * prior.decay @ block_lengths(prior.x)
    return residual, variance, -log_determinant - (jnp.concatenate(residual) ** 2).sum() / 2


def _scan(
    step: Callable[[Any, Any], tuple[Any, Any]],
    start: Any,
    blocks: Any,
    count: Int[Array, ""],
    reverse: bool = False,
) -> tuple[Any, Any]:
    """`lax.scan`, over only the first `count` blocks. The rest give zeros."""
    step, start = jax.jit(step), loops.varying(start, blocks)  # traced once, for both uses below

    def advance(loop: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        done, state, outputs = loop
        at = count - 1 - done if reverse else done
        place = {"index": at, "axis": 0, "allow_negative_indices": False}
        take = partial(lax.dynamic_index_in_dim, keepdims=False, **place)
        state, output = step(state, jax.tree.map(take, blocks))
        put = partial(lax.dynamic_update_index_in_dim, **place)
        return done + 1, state, jax.tree.map(put, outputs, output)

    shapes = jax.eval_shape(lambda: lax.scan(step, start, blocks)[1])
    loop = (jnp.zeros_like(count), start, jax.tree.map(jnp.zeros_like, shapes))
    return loops.while_loop(lambda loop: loop[0] < count, advance, loop)[1:]


def _response(step: Float[Array, "*n"], decay: Array) -> Float[Array, "*n order"]:
    """e^(−λh) hᵏ/k! along a new last axis."""
    return jnp.exp(-decay * step)[..., None] * power(step[..., None], _K) / FACTORIALS


def power(x: Array, exponent: np.ndarray) -> Array:
    """By squaring, since `x**exponent` has no gradient at zero."""
    result = jnp.ones_like(x)
    for bit in range(int(exponent.max()).bit_length()):
        result, x = jnp.where(exponent >> bit & 1, result * x, result), x * x
    return result


def _start_information(prior: Prior) -> tuple[StateMatrix, Scalar]:
    """The root of the first state's information, and ln of its determinant.

    A stationary state's covariance is a scaled Pascal matrix, whose inverse root is known.
    """
    log_variance, decay = prior.start
    log_scale = _K[::-1] * math.log(2) - _K * jnp.log(decay) - log_variance / 2
    root = (_BINOMIALS * (-1.0) ** _LAG)[::-1, ::-1] * jnp.exp(log_scale)
    root = root @ _shifted(decay - prior.decay[0])
    whole = jax.scipy.linalg.block_diag(root, np.eye(2) / _LINE_SCALE)
    return whole, log_scale.sum() - 2 * math.log(_LINE_SCALE)


def _shifted(change: Float[Array, "*n"]) -> Float[Array, "*n order order"]:
    """From (d/dx + λ)ᵏ g to (d/dx + λ + change)ᵏ g."""
    return _BINOMIALS * power(change[..., None, None], np.maximum(_LAG, 0))


def solve(q: Q, weighted: Float[Array, "nodes"]) -> Float[Array, "blocks unknowns"]:
    """R times the posterior mean of each block's unknowns, given the data times their weights."""

    def backward(state: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        whole = jnp.concatenate([block[1], state])
        return block[0][BLOCK:UNKNOWNS] @ whole, whole

    last, impulses = loops.scan(_rotate, jnp.zeros(_STATE), (q, weighted.reshape(-1, BLOCK)))
    return loops.scan(backward, last, (q, impulses), reverse=True)[1]


def _rotate(
    state: Float[Array, "state"], block: tuple[Array, Array]
) -> tuple[Float[Array, "state"], Float[Array, "block"]]:
    """Qᵀ times a block's data and the state before it: the parts of its state and impulses."""
    rotated = jnp.concatenate([block[1], state]) @ block[0][:UNKNOWNS]
    return rotated[BLOCK:], rotated[:BLOCK]


def covariances(q: Q) -> Float[Array, "blocks state state"]:
    """The posterior covariance of the state's part of `solve`. That of the impulses' is 1."""

    def backward(covariance: Array, rows: Array) -> tuple[Array, Array]:
        return _carried_back(covariance, rows), covariance

    return loops.scan(backward, jnp.eye(_STATE), q[:, BLOCK:UNKNOWNS], reverse=True)[1]


def _carried_back(covariance: StateMatrix, rows: Float[Array, "n unknowns"]) -> Float[Array, "n n"]:
    """The posterior covariance of these rows of a block's Q times its `solve`."""
    return rows @ jnp.asarray(np.eye(UNKNOWNS)).at[BLOCK:, BLOCK:].set(covariance) @ rows.T


def residuals(
    q: Q, solved: Float[Array, "blocks unknowns"], weighted: Float[Array, "nodes"]
) -> Whitened:
    fitted = Whitened.of(jnp.einsum("bij,bj->bi", q, solved))
    return fitted._replace(data=weighted - fitted.data)


def derivatives(
    prior: Prior, r: Float[Array, "blocks unknowns unknowns"], x: Float[Array, "n"]
) -> tuple[Int[Array, "n"], Float[Array, "n order unknowns"]]:
    """The block of each x, and the matrix from that block's `solve` to f, f′, f″ … at x."""
    # Past the end it is the last block before the padding, whose own λ would only cost digits.
    block = jnp.searchsorted(prior.x[BLOCK - 1 :: BLOCK], jnp.minimum(x, prior.x[-1]))
    rows = _shifted(-prior.decay)[block] @ prior.state_at(x, block) * prior.scales()[block, None]
    rows = rows.at[:, 0, -2].set(1).at[:, 0, -1].set(x - 0.5).at[:, 1, -1].set(1)
    return block, rows @ upper_inverse(r)[block]
