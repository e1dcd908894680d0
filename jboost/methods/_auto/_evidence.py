"""Move the spline's prior and the noise uphill in their evidence. docs/auto.md derives it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jboost._numerics import loops, padding, spline, variances
from jboost._numerics.spline import Prior, Whitened
from jboost.methods._auto import _noise
from jboost.methods._auto._nodes import Nodes
from jboost.methods._auto._noise import NO_COUNT, Noise

# How far ln(power) drifts over one degree of freedom of the fit.
_DRIFT = 3.0
# Where the spline still follows noise, ln(power) falls by a steady 1 or 2 a step. Past this fall
# the next step is lengthened, by up to this many times itself.
_STEADY_FALL, _HASTE = 0.8, 2.5
# Keeps e^(ln(power) / 2) inside float64.
_LARGEST_LOG_POWER = 900.0
# Rising by at most this in ln(variance) a step, the noise cannot take up the misfit of a step that
# smoothed too much.
_FASTEST_RISE = 0.3
# The first state's λ over the cut-off frequency there.
_START_DECAY = 0.35
# The cut-off frequency is averaged over this many degrees of freedom to each side.
_CUTOFF_REACH = 2.0
# The fit has settled when the mean square step in ln(power), plus this many times that in the
# noise's level, is under the limit. A fit with under the last figure of freedom counts as still.
_LEVEL_WEIGHT, _SETTLED, _LEAST_FREEDOM = 4.0, 0.02, 1e-3


class Fit(NamedTuple):
    """One version of the table, the model's parameters, and what the last step saw of them.

    Attributes:
        y: the values, at most 1 in size.
        residual: each row less the spline.
        leverage: each row's share in its own fitted value. Their sum is the degrees of freedom.
        cutoff: at each node, the angular frequency in x that the spline resolves.
        evidence: ln of the probability of `y` and the parameters, up to a constant.
    """

    y: Array
    noise: Noise
    prior: Prior
    residual: Array
    leverage: Array
    cutoff: Array
    evidence: Array

    @staticmethod
    def untried(y: Array, noise: Noise, prior: Prior) -> "Fit":
        nothing = jnp.zeros_like(y)
        return Fit(
            y, noise, prior, nothing, nothing, jnp.ones_like(prior.x), jnp.full((), -np.inf, float)
        )


class _Progress(NamedTuple):
    fit: Fit
    steps: Array
    power_change: Array
    motion: Array


@jax.jit  # traced once for its two callers
def improve(fit: Fit, nodes: Nodes, most_steps: Array, free_noise: Array) -> Fit:
    """Update the power, and the noise's level if it is free, until they settle."""
    start = _Progress(
        fit, jnp.zeros((), int), jnp.zeros_like(fit.cutoff), jnp.full((), np.inf, float)
    )
    design = spline.design_of(fit.prior)
    return loops.while_loop(
        lambda progress: (progress.steps < most_steps) & (progress.motion > _SETTLED),
        lambda progress: _step(progress, nodes, design, free_noise),
        start,
    ).fit


def _step(progress: _Progress, nodes: Nodes, design: spline.Design, free_noise: Array) -> _Progress:
    fit = progress.fit
    error = jnp.sqrt(fit.noise.variance())
    weights = nodes.spread(1 / error)
    factors = spline.factor(fit.prior, weights, design)
    residual, spread = spline.residuals(factors.q, weights * nodes.spread(fit.y))
    leverage, learned = jnp.clip(spread.data, 0, 1), jnp.clip(1 - spread.impulses, 0, 1)
    scores, row_leverage = residual.data[nodes.rows], leverage[nodes.rows]

    change, power_cost = _power_change(fit.prior, residual.impulses, leverage, learned)
    rise, noise_cost = _level_change(fit.noise, scores, row_leverage, nodes.real)
    rise, cutoff = free_noise * rise, _cutoff(nodes.x, leverage)
    prior = fit.prior._replace(
        log_power=_moved_power(fit.prior, change, progress.power_change),
        start=_moved_start(fit.prior, residual.start, spread.start, cutoff[0]),
    )
    noise = fit.noise._replace(level=fit.noise.level + jnp.minimum(rise, _FASTEST_RISE))
    evidence = _likelihood(factors, residual, error, nodes.real) - power_cost - noise_cost
    evidence = jnp.where(jnp.isfinite(evidence + prior.log_power.sum()), evidence, -jnp.inf)
    moved = Fit(fit.y, noise, prior, scores * error, row_leverage, cutoff, evidence)
    motion = _motion(change, learned, rise, fit.noise, nodes.real)
    return _Progress(moved, progress.steps + 1, change, motion)


def _likelihood(factors: spline.Factors, residual: Whitened, error: Array, real: Array) -> Array:
    misfit = sum((part**2).sum() for part in residual)
    return -factors.log_determinant - misfit / 2 - jnp.log(error).sum(where=real)


def _power_change(
    prior: Prior, impulses: Array, leverage: Array, learned: Array
) -> tuple[Array, Array]:
    """MacKay's step in ln(power), and what the new power's roughness costs in evidence."""
    freedom = (leverage + learned) / 2 + 1 / (padding.last_row(prior.x) + 1)
    stiffness = 2 / (_DRIFT**2 * (freedom[1:] + freedom[:-1]))
    change = variances.log_step(
        prior.log_power, impulses**2 + NO_COUNT, learned + NO_COUNT, stiffness
    )
    return change, variances.roughness(prior.log_power + change, stiffness)


def _moved_power(prior: Prior, change: Array, last_change: Array) -> Array:
    haste = 1 + _HASTE * jnp.clip(-last_change - _STEADY_FALL, 0, 1) * (change < 0)
    return jnp.clip(prior.log_power + haste * change, -_LARGEST_LOG_POWER, _LARGEST_LOG_POWER)


def _level_change(noise: Noise, scores: Array, leverage: Array, real: Array) -> tuple[Array, Array]:
    """MacKay's step in the noise's level, and what the level's roughness costs in evidence."""
    share = _free_share(noise, real)
    left = (1 - leverage) * share + NO_COUNT
    seen = scores**2 * share + left * (1 - share)
    stiffness = _noise.stiffness(real)
    rise = variances.log_step(noise.level, seen, left, stiffness)
    return rise, variances.roughness(noise.level, stiffness)


def _free_share(noise: Noise, real: Array) -> Array:
    return real * (1 - noise.floor / noise.variance())


def _moved_start(prior: Prior, state: Array, spread: Array, cutoff: Array) -> Array:
    """The first state's power by MacKay's step, and its λ halfway to where the cut-off puts it."""
    seen = (state[: spline.ORDER] ** 2).sum()
    learned = jnp.maximum(1 - spread[: spline.ORDER], 0).sum()
    log_power, decay = prior.start
    log_power += jnp.log((seen + NO_COUNT) / (learned + NO_COUNT))
    return jnp.stack([log_power, jnp.sqrt(decay * _START_DECAY * cutoff)])


def _cutoff(x: Array, leverage: Array) -> Array:
    """π times the degrees of freedom per length."""
    real = padding.real_rows(x)
    total = jnp.cumsum(real * (leverage + 1 / real.sum()))
    window = jnp.clip(total + _CUTOFF_REACH * np.array([[-1], [1]]), total[0], total[-1])
    low, high = jnp.interp(window, total, x)
    return jnp.pi * (window[1] - window[0]) / (high - low)


def _motion(change: Array, learned: Array, rise: Array, noise: Noise, real: Array) -> Array:
    of_power = learned @ change**2 / (learned.sum() + _LEAST_FREEDOM)
    return of_power + _LEVEL_WEIGHT * _free_share(noise, real) @ rise**2 / real.sum()
