"""A smoothing spline of order p = 12, whose smoothness varies along the axis.

**The prior.** x runs from 0 to 1. The curve is f = a straight line + g, where (d/dx + λ)ᵖ g is
white noise that acts as one impulse at each node. With one λ and impulses of one strength, g is a
Matérn process. The *state* is (d/dx + λ)ᵏ g for k < p, followed by the line's two coefficients.

The nodes are taken in blocks of eight, each with its own λ. Within a block f is fixed by its
*coefficients*: the state where the block starts, and its eight impulses. A block may *restart* the
spline, which then forgets all that came before.

**The posterior** comes from the square-root covariance form of the Kalman filter, written as one
QR factorisation for each block (Kailath, Sayed & Hassibi 2000, chapter 12). Given the data before
it, a block's starting state is m + Lz. Its impulses are u times their σ, and its data have errors
of ε times their σ. So z, u and ε are unit Gaussians, which we call the *sources*. H and D carry the
state and the impulses to the weighted data, and T and G carry them to the block's end:

    Q R = [[H L, D, I],
           [T L, G, 0]]ᵀ

Qᵀ turns the sources into three other sets of unit Gaussians. The first is the *innovations* e,
which the block's data fix. The second is z for the next block. The third is free: no data see it.

    forwards:    e = R₁₁⁻ᵀ (weighted data − H m),    m ← T m + R₁₂ᵀ e,    L ← R₂₂ᵀ
    backwards:   [z, u, ε] = Q [e, next z, free]

The cost is linear in the nodes. Every step of the filter is orthogonal or goes with e^(−λh), never
e^(+λh), so a large decay costs no digits. docs/auto.md has the model's equations.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float, Int

from jboost._numerics import loops
from jboost._numerics.blocks import cholesky, qr, upper_inverse
from jboost._numerics.lookup import search_sorted
from jboost._support.arrays import Scalar

BLOCK = 8
ORDER = 12
STATE = ORDER + 2
COEFFICIENTS = STATE + BLOCK

# The prior σ of the line's two coefficients, for values that are at most 1: wide enough to be free.
_LINE_SIGMA = 10.0
# Added to the diagonal of a covariance of order 1, which rounding may have left short of positive.
_JITTER = 1e-14

_ORDERS = np.arange(ORDER)
# How far each entry of a matrix lies below the diagonal.
_LAGS = _ORDERS[:, None] - _ORDERS
FACTORIALS = np.cumprod(np.maximum(_ORDERS, 1), dtype=float)
_BINOMIALS = np.array([[math.comb(n, k) for k in _ORDERS] for n in _ORDERS], float)

# Where each set lies along the rows of Q, and then along its columns.
_Z = slice(0, STATE)
_U = slice(STATE, COEFFICIENTS)
_EPSILON = slice(COEFFICIENTS, None)
_INNOVATIONS = slice(0, BLOCK)
_NEXT_Z = slice(BLOCK, COEFFICIENTS)
_FREE = slice(COEFFICIENTS, None)

AtNodes = Float[Array, "nodes"]
StateMatrix = Float[Array, "state state"]
Coefficients = Float[Array, "blocks coefficients"]
# How many blocks to work through. None means all of them, and only then is there a gradient.
BlockCount = Int[Array, ""] | None


class Prior(NamedTuple):
    """The spline's prior.

    Attributes:
        x: the nodes, ascending. They fill a whole number of blocks.
        log_power: ln of the white noise's spectral density at each node.
        decay: λ in each block.
        restarts: which blocks restart the spline. The first one must.
        start: for such a block, ln(variance) and λ of a stationary process. Just past the block's
            first node, g has that process's distribution.
    """

    x: AtNodes
    log_power: AtNodes
    decay: Float[Array, "blocks"]
    restarts: Bool[Array, "blocks"]
    start: Float[Array, "blocks 2"]


class Design(NamedTuple):
    """What each block's coefficients do. It depends on the nodes and on λ, but not on the power.

    Attributes:
        to_nodes: gives f at the block's nodes. It is [H, D] without the weights and the σ.
        to_end: gives the state at the block's last node. It is [T, G] without the σ.
    """

    to_nodes: Float[Array, "blocks block coefficients"]
    to_end: Float[Array, "blocks state coefficients"]


class Factors(NamedTuple):
    """All of the smoother's work that does not depend on the data's values.

    Attributes:
        predict: H stacked on T.
        whiten: R₁₁⁻ᵀ.
        gain: R₁₂ᵀ.
        root: L, at the block's start.
        impulse_sigmas: the prior σ of each impulse.
        q: the complete Q.
        continues: false for a block after which the spline restarts.
    """

    predict: Float[Array, "blocks block+state state"]
    whiten: Float[Array, "blocks block block"]
    gain: Float[Array, "blocks state block"]
    root: Float[Array, "blocks state state"]
    impulse_sigmas: Float[Array, "blocks block"]
    q: Float[Array, "blocks sources sources"]
    continues: Bool[Array, "blocks"]


class Sources(NamedTuple):
    """One number for each source: z in each block, and u and ε at each node."""

    state: Float[Array, "blocks state"]
    impulses: AtNodes
    errors: AtNodes

    @staticmethod
    def of(values: Float[Array, "blocks sources"]) -> "Sources":
        return Sources(values[:, _Z], values[:, _U].ravel(), values[:, _EPSILON].ravel())


class Solution(NamedTuple):
    """The posterior mean for one set of data.

    Attributes:
        sources: their means. That of ε is a datum's residual divided by its σ. At a restart the
            entries of z are the line's two and then g's, the other way round from the state.
    """

    coefficients: Coefficients
    sources: Sources
    innovations: Float[Array, "blocks block"]


def design_of(prior: Prior) -> Design:
    nodes = prior.x.reshape(-1, BLOCK)
    decay = prior.decay[:, None]
    origins = _origins(prior)
    rebase = _rebase(prior)

    from_state = _responses(nodes - origins[:, None], decay) @ rebase
    line = jnp.stack([jnp.ones_like(nodes), nodes - 0.5], axis=-1)
    lags = jnp.maximum(nodes[:, :, None] - nodes[:, None, :], 0)
    from_impulses = lags ** (ORDER - 1) / FACTORIALS[-1] * jnp.exp(-decay[..., None] * lags)
    to_nodes = jnp.concatenate([from_state, line, from_impulses], axis=-1)

    g_at_end = _state_of_g(prior, nodes[:, -1], jnp.arange(len(nodes)))
    line_at_end = np.broadcast_to(np.eye(2, COEFFICIENTS, ORDER), (len(nodes), 2, COEFFICIENTS))
    return Design(to_nodes, jnp.concatenate([g_at_end, line_at_end], axis=1))


def factor(prior: Prior, design: Design, weights: AtNodes, count: BlockCount = None) -> Factors:
    """Carry the state's covariance forwards. `weights` is 1/σ, or zero at a node with no datum."""
    weighted_rows = design.to_nodes * weights.reshape(-1, BLOCK, 1)
    effects = jnp.concatenate([weighted_rows, design.to_end], axis=1)
    predict = effects[..., :STATE]
    impulse_sigmas = _impulse_sigmas(prior)
    from_impulses = effects[..., STATE:] * impulse_sigmas[:, None]
    from_errors = np.eye(BLOCK, COEFFICIENTS)

    def step(root: StateMatrix, block: tuple[Array, ...]) -> tuple[StateMatrix, tuple[Array, ...]]:
        predict, from_impulses, restarts, start, decay = block
        root = lax.cond(restarts, lambda: _start_root(start, decay), lambda: root)
        q, r = qr(jnp.concatenate([(predict @ root).T, from_impulses.T, from_errors]))
        return r[BLOCK:, BLOCK:].T, (root, q, r[:BLOCK])

    blocks = (predict, from_impulses, prior.restarts, prior.start, prior.decay)
    root, q, r = _scan_blocks(step, jnp.eye(STATE), blocks, count)
    r11 = r[..., :BLOCK]
    if count is not None:
        skipped = jnp.arange(len(r)) >= count
        r11 = jnp.where(skipped[:, None, None], np.eye(BLOCK), r11)
    return Factors(
        predict=predict,
        whiten=upper_inverse(r11).mT,
        gain=r[..., BLOCK:].mT,
        root=root,
        impulse_sigmas=impulse_sigmas,
        q=q,
        continues=~jnp.roll(prior.restarts, -1),
    )


def solve(factors: Factors, weighted: AtNodes, count: BlockCount = None) -> Solution:
    """The posterior mean, given the data times their weights."""

    def forwards(mean: Array, block: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        predict, whiten, gain, continues, data = block
        predicted = predict @ mean
        innovations = whiten @ (data - predicted[:BLOCK])
        next_mean = predicted[BLOCK:] + gain @ innovations
        return jnp.where(continues, next_mean, 0), (mean, innovations)

    def backwards(next_z: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
        q, continues, innovations = block
        known = jnp.concatenate([innovations, jnp.where(continues, next_z, 0)])
        sources = q[:, :COEFFICIENTS] @ known
        return sources[_Z], sources

    data = weighted.reshape(-1, BLOCK)
    blocks = (factors.predict, factors.whiten, factors.gain, factors.continues, data)
    means, innovations = _scan_blocks(forwards, jnp.zeros(STATE), blocks, count)
    known = (factors.q, factors.continues, innovations)
    sources = _scan_blocks(backwards, jnp.zeros(STATE), known, count, reverse=True)

    states = means + jnp.einsum("bij,bj->bi", factors.root, sources[:, _Z])
    impulses = factors.impulse_sigmas * sources[:, _U]
    return Solution(jnp.concatenate([states, impulses], axis=1), Sources.of(sources), innovations)


def log_likelihood(factors: Factors, solution: Solution) -> Scalar:
    """ln of the marginal likelihood of the weighted data, up to a constant."""
    log_determinant = jnp.log(abs(jnp.diagonal(factors.whiten, axis1=1, axis2=2))).sum()
    return log_determinant - (solution.innovations**2).sum() / 2


def variances(factors: Factors, count: BlockCount = None) -> Sources:
    """The posterior variance of each source. That of ε is the datum's leverage."""
    _, diagonals = _covariances(factors, count)
    if count is not None:
        skipped = jnp.arange(len(diagonals)) >= count
        diagonals = jnp.where(skipped[:, None], 1, diagonals)
    return Sources.of(diagonals)


def covariance_roots(factors: Factors) -> Float[Array, "blocks coefficients parts"]:
    """For each block a matrix S, such that S Sᵀ is the posterior covariance of its coefficients."""
    next_covariances, _ = _covariances(factors, None)
    next_roots = cholesky(next_covariances + _JITTER * np.eye(STATE))
    q = factors.q[:, :COEFFICIENTS]
    sources = jnp.concatenate([q[..., _NEXT_Z] @ next_roots, q[..., _FREE]], axis=-1)
    states = factors.root @ sources[:, _Z]
    impulses = factors.impulse_sigmas[..., None] * sources[:, _U]
    return jnp.concatenate([states, impulses], axis=1)


def block_of(nodes: AtNodes, x: Float[Array, "n"]) -> Int[Array, "n"]:
    """The first block that reaches each x."""
    return search_sorted(nodes[BLOCK - 1 :: BLOCK], x)


def derivatives(
    prior: Prior, x: Float[Array, "n"], block: Int[Array, "n"]
) -> Float[Array, "n order coefficients"]:
    """The matrices from the coefficients of each `block` to f, f′, f″ … at each x.

    An x that lies outside its block gets the smooth continuation of that block's curve.
    """
    rows = _change_of_decay(-prior.decay)[block] @ _state_of_g(prior, x, block)
    rows = rows.at[:, 0, ORDER].set(1)
    rows = rows.at[:, 0, ORDER + 1].set(x - 0.5)
    return rows.at[:, 1, ORDER + 1].set(1)


def block_lengths(x: AtNodes) -> Float[Array, "blocks"]:
    return jnp.diff(x[BLOCK - 1 :: BLOCK], prepend=x[0])


def _covariances(
    factors: Factors, count: BlockCount
) -> tuple[Float[Array, "blocks state state"], Float[Array, "blocks sources"]]:
    """For each block, the posterior covariance of the next z, and the variances of its sources."""

    def backwards(covariance: StateMatrix, block: tuple[Array, Array]) -> tuple[Array, tuple]:
        q, continues = block
        covariance = jnp.where(continues, covariance, np.eye(STATE))
        unknown = q[:, BLOCK:]
        # The innovations are known exactly, and the free Gaussians keep their unit variance.
        weighted = jnp.concatenate([q[:, _NEXT_Z] @ covariance, q[:, _FREE]], axis=1)
        return weighted[_Z] @ unknown[_Z].T, (covariance, (weighted * unknown).sum(1))

    blocks = (factors.q, factors.continues)
    return _scan_blocks(backwards, jnp.eye(STATE), blocks, count, reverse=True)


def _scan_blocks(
    step: Callable[[Array, Any], tuple[Array, Any]],
    start: Array,
    blocks: tuple[Array, ...],
    count: BlockCount,
    reverse: bool = False,
) -> Any:
    """The outputs of a scan over the first `count` blocks, with zeros for the others.

    Fitting a prior runs the smoother hundreds of times, and most blocks of a short table are
    padding. A loop whose length is not fixed has no gradient.
    """
    if count is None:
        return loops.scan(step, start, blocks, reverse=reverse)[1]
    step = jax.jit(step)  # so that it is traced once, for its shapes and for the loop
    start = loops.varying(start, blocks)  # the same values, typed as `shard_map` needs

    def advance(loop: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        done, state, outputs = loop
        index = count - 1 - done if reverse else done
        place = {"index": index, "axis": 0, "allow_negative_indices": False}
        block = jax.tree.map(partial(lax.dynamic_index_in_dim, keepdims=False, **place), blocks)
        state, output = step(state, block)
        outputs = jax.tree.map(partial(lax.dynamic_update_index_in_dim, **place), outputs, output)
        return done + 1, state, outputs

    shapes = jax.eval_shape(lambda: lax.scan(step, start, blocks)[1])
    loop = (jnp.zeros_like(count), start, jax.tree.map(jnp.zeros_like, shapes))
    _, _, outputs = loops.while_loop(lambda loop: loop[0] < count, advance, loop)
    return outputs


def _origins(prior: Prior) -> Float[Array, "blocks"]:
    """Where each block starts: at the last node before it, or at its own first if it restarts."""
    nodes = prior.x.reshape(-1, BLOCK)
    return jnp.where(prior.restarts, nodes[:, 0], jnp.roll(nodes[:, -1], 1))


def _rebase(prior: Prior) -> Float[Array, "blocks order order"]:
    """A block's starting state is in terms of the λ before it. This puts it in terms of its own."""
    change = prior.decay - jnp.roll(prior.decay, 1)
    return _change_of_decay(jnp.where(prior.restarts, 0, change))


def _impulse_sigmas(prior: Prior) -> Float[Array, "blocks block"]:
    """Each impulse stands for the white noise over half of the step to either side of its node."""
    # The padding has widths of zero, where a square root has no gradient.
    x = lax.stop_gradient(jnp.pad(prior.x, 1, mode="edge"))
    widths = (x[2:] - x[:-2]) / 2
    sigmas = (jnp.exp(prior.log_power / 2) * jnp.sqrt(widths)).reshape(-1, BLOCK)
    # The state at a restart is the one just past the first node, and so includes that impulse.
    included = prior.restarts[:, None] & (np.arange(BLOCK) == 0)
    return jnp.where(included, 0, sigmas)


def _state_of_g(
    prior: Prior, x: Float[Array, "n"], block: Int[Array, "n"]
) -> Float[Array, "n order coefficients"]:
    """The matrices from the coefficients of each `block` to g's part of the state at each x."""
    decay = prior.decay[block]
    responses = _responses(x - _origins(prior)[block], decay)
    transition = jnp.where(_LAGS <= 0, responses[:, np.maximum(-_LAGS, 0)], 0)
    from_state = transition @ _rebase(prior)[block]

    # An impulse adds to the highest component of the state, once x has passed its node.
    lags = x[:, None] - prior.x.reshape(-1, BLOCK)[block]
    kicks = _responses(jnp.maximum(lags, 0), decay[:, None])[..., ::-1]
    from_impulses = jnp.where(lags[..., None] >= 0, kicks, 0).mT
    from_line = jnp.zeros((len(x), ORDER, 2))
    return jnp.concatenate([from_state, from_line, from_impulses], axis=-1)


def _start_root(start: Float[Array, "2"], block_decay: Scalar) -> StateMatrix:
    """L at a restart, for a stationary process with a variance and a λ of its own.

    Component k of its state responds to an impulse a time t ago as tⁿ e^(−λt)/n!, with
    n = p − 1 − k. Integrating the product of two such responses gives C(n + n′, n)/(2λ)^(n + n′),
    up to a common factor. That is a symmetric Pascal matrix, whose root is Pascal's triangle. The
    triangle is reversed here because n falls as k rises.
    """
    log_variance, decay = start
    log_scales = log_variance / 2 + _ORDERS * jnp.log(decay) - _ORDERS[::-1] * math.log(2)
    stationary = jnp.exp(log_scales)[:, None] * _BINOMIALS[::-1, ::-1]
    of_g = _change_of_decay(block_decay - decay) @ stationary
    root = block_diag(of_g, _LINE_SIGMA * np.eye(2))
    # The line's two sources go first, since a QR is most accurate with its largest rows on top.
    return jnp.roll(root, 2, axis=1)


def _responses(step: Float[Array, "*n"], decay: Array) -> Float[Array, "*n order"]:
    """e^(−λh) hᵏ/k! along a new last axis: what component k of the state adds to g a step h on."""
    return jnp.exp(-decay * step)[..., None] * power(step[..., None], _ORDERS) / FACTORIALS


def _change_of_decay(change: Float[Array, "*n"]) -> Float[Array, "*n order order"]:
    """The matrices from (d/dx + λ)ᵏ g to (d/dx + λ + change)ᵏ g, by the binomial theorem."""
    return _BINOMIALS * power(change[..., None, None], np.maximum(_LAGS, 0))


def power(x: Array, exponent: np.ndarray) -> Array:
    """x to whole powers. It works by squaring, since `x**exponent` has no gradient at zero."""
    result = jnp.ones_like(x)
    for bit in range(int(exponent.max()).bit_length()):
        result = jnp.where(exponent >> bit & 1, result * x, result)
        x = x * x
    return result
