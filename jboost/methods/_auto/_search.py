"""Choose the spline's prior and the noise by their evidence."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboost._numerics import spline, variances
from jboost.methods._auto import _noise
from jboost.methods._auto._nodes import Nodes, typical_step
from jboost.methods._auto._noise import Noise

# How far ln(power) drifts over one degree of freedom of the fit.
_DRIFT = 3.0
# λ over the typical cut-off frequency, and the same for the first state. Some decay keeps the ends
# from swinging. The evidence would take more, which costs accuracy in the high derivatives, so it
# only has a veto: it uses it on tables with little noise.
_DECAY, _START_DECAY, _VETO = 0.3, 0.35, 15.0


class Fit(NamedTuple):
    """One candidate. `space` indexes the versions of the table that `search` was given."""

    space: Array
    y: Array
    noise: Noise
    prior: spline.Prior
    cutoff: Array
    evidence: Array


def search(nodes: Nodes, ys: Array, noises: Noise, log_jacobians: Array, free_noise: bool) -> Fit:
    """The best fit to any row of `ys`, each a version of one table that is at most 1 in size.

    A version whose Jacobian is −∞ is left out.
    """
    spaces = len(ys)
    most_steps = 36 + 4 * max(0, int(math.log2(ys.shape[1] / 256)))

    # One loop for the cold starts and the last, decaying fit, so that `_improve` compiles once.
    def attempt(best: Fit, job: Array) -> tuple[Fit, None]:
        last = job == spaces
        start = _either(last, _decaying(best), _cold(nodes, ys, noises, job % spaces))
        bonus = log_jacobians[start.space]
        steps = jnp.where(jnp.isfinite(bonus), jnp.where(last, 14, most_steps), 0)
        fit = _improve(start, nodes, steps, free_noise)
        fit = fit._replace(evidence=fit.evidence + bonus)
        return _either((job == 0) | (fit.evidence + _VETO * last > best.evidence), fit, best), None

    return lax.scan(attempt, _cold(nodes, ys, noises, jnp.zeros((), int)), jnp.arange(spaces + 1))[
        0
    ]


def _either(first: Array, one: Fit, other: Fit) -> Fit:
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), one, other)


def _cold(nodes: Nodes, ys: Array, noises: Noise, space: Array) -> Fit:
    """A spline that nearly interpolates. From there the evidence smooths away only noise."""
    noise = jax.tree.map(lambda x: x[space], noises)
    step = typical_step(nodes.x[nodes.rows])
    log_power = jnp.log(noise.variance() * step) + 2 * spline.ORDER * jnp.log(1.5 / step)
    start = jnp.stack([0, 0.5 / step[0]])
    prior = spline.Prior(nodes.x, nodes.interpolate(log_power), jnp.ones(()), start)
    return Fit(space, ys[space], noise, prior, jnp.ones_like(nodes.x), jnp.full((), -np.inf, float))


def _decaying(fit: Fit) -> Fit:
    """A prior with more decay and the same cut-off frequencies."""
    old, squares = fit.prior, fit.cutoff**2
    typical = jnp.exp(jnp.trapezoid(jnp.log(fit.cutoff), old.x))
    # A block is extrapolated backwards from its end, which loses e^(λ × its length) in precision.
    longest_block = jnp.diff(old.x[spline.BLOCK - 1 :: spline.BLOCK], prepend=0.0).max()
    decay = jnp.minimum(_DECAY * typical, 12 / longest_block)
    change = spline.ORDER * jnp.log((decay**2 + squares) / (old.decay**2 + squares))
    return fit._replace(prior=old._replace(log_power=old.log_power + change, decay=decay))


def _improve(fit: Fit, nodes: Nodes, most_steps: Array, free_noise: bool) -> Fit:
    """Update the power and the noise until they settle."""

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        fit, count, last_change, _ = state
        fit, change, unsettled = _update(fit, nodes, last_change, free_noise)
        return fit, count + 1, change, unsettled

    start = (fit, 0, jnp.zeros_like(nodes.x), True)
    return lax.while_loop(lambda state: (state[1] < most_steps) & state[3], step, start)[0]


def _update(
    fit: Fit, nodes: Nodes, last_change: Array, free_noise: bool
) -> tuple[Fit, Array, Array]:
    prior, noise = fit.prior, fit.noise
    variance = noise.variance()
    weights = nodes.spread(lax.rsqrt(variance))
    factors = spline.factor(prior, weights)
    residual, spread = spline.residuals(factors.q, weights * nodes.spread(fit.y))

    leverage, learned = jnp.clip(spread.data, 0, 1), jnp.clip(1 - spread.impulses, 0, 1)
    freedom = (leverage + learned) / 2 + 1 / len(learned)
    stiffness = 2 / (_DRIFT**2 * (freedom[1:] + freedom[:-1]))
    change = variances.log_step(
        prior.log_power, residual.impulses**2 + 1e-9, learned + 1e-9, stiffness
    )
    # Where the spline still follows noise the update falls at a steady rate, which this hastens.
    haste = 1 + 2.5 * jnp.clip(-last_change - 0.8, 0, 1) * (change < 0)
    log_power = jnp.clip(prior.log_power + haste * change, -900, 900)
    motion = learned @ change**2 / (learned.sum() + 1e-3)

    misfit = sum((part**2).sum() for part in residual)
    evidence = -factors.log_determinant - (misfit + jnp.log(variance).sum()) / 2
    evidence -= variances.roughness(prior.log_power + change, stiffness)
    if free_noise:
        share = 1 - noise.floor / variance
        left = (1 - leverage[nodes.rows]) * share + 1e-9
        seen = residual.data[nodes.rows] ** 2 * share + left * (1 - share)
        drift = _noise.stiffness(len(variance))
        evidence -= variances.roughness(noise.level, drift)
        rise = variances.log_step(noise.level, seen, left, drift)
        # Rising slowly, the noise cannot take up the misfit of a step that smoothed too much.
        noise = noise._replace(level=noise.level + jnp.minimum(rise, 0.3))
        motion += 4 * (share * rise**2).mean()

    cutoff = _cutoff(nodes.x, leverage)
    seen, known = (residual.start[:-2] ** 2).sum(), jnp.maximum(1 - spread.start[:-2], 0).sum()
    start = [
        prior.start[0] + jnp.log((seen + 1e-9) / (known + 1e-9)),
        jnp.sqrt(prior.start[1] * _START_DECAY * cutoff[0]),
    ]
    prior = prior._replace(log_power=log_power, start=jnp.stack(start))
    evidence = jnp.where(jnp.isfinite(evidence + log_power.sum()), evidence, -jnp.inf)
    updated = Fit(fit.space, fit.y, noise, prior, cutoff, evidence)
    return updated, change, motion > 0.02


def _cutoff(x: Array, leverage: Array) -> Array:
    """The angular frequency that the spline resolves: π times its degrees of freedom per length."""
    total = jnp.cumsum(leverage + 1 / len(x))
    window = jnp.clip(total + np.array([[-2], [2]]), total[0], total[-1])
    reach = jnp.interp(window, total, x)
    return jnp.pi * (window[1] - window[0]) / (reach[1] - reach[0])
