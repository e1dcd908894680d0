"""Maximise the marginal likelihood over the prior and the noise. docs/auto.md derives it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jboost._numerics import loops, padding, spline
from jboost._numerics.spline import Prior
from jboost._support.arrays import Rows, Scalar
from jboost.methods._auto._nodes import Nodes

# How far ln(power) drifts over one degree of freedom of the fit.
_DRIFT = 3.0
# The noise's level may drift by a factor of e over this many rows, or over a shorter table.
_DRIFT_ROWS = 400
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
# The fit has settled when the mean square steps in ln(power) and in the noise's level add up to
# less than this. A fit with under the second figure of freedom counts as still.
_SETTLED, _LEAST_FREEDOM = 0.02, 1e-3
# The objective is convex, and the whole update is repeated, so a few bounded steps do.
_NEWTON_STEPS, _LONGEST_STEP = 4, 3.0
# Counts get this much, so that rows which say nothing leave no zero to divide by.
_NO_COUNT = 1e-9


class Noise(NamedTuple):
    """The variance of a row is `shape` e^`level` + `floor`. Only `level` is fitted."""

    shape: Rows
    level: Rows
    floor: Rows

    @staticmethod
    def fixed(variance: Rows) -> "Noise":
        return Noise(jnp.zeros_like(variance), jnp.zeros_like(variance), variance)

    def variance(self) -> Rows:
        return self.shape * jnp.exp(self.level) + self.floor

    def plus(self, error: Rows) -> "Noise":
        return self._replace(floor=self.floor + error**2)


class Fit(NamedTuple):
    """The values, the model's hyperparameters, and what the last step saw of them.

    Attributes:
        y: the values, at most 1 in size.
        residual: each row minus the spline.
        leverage: each row's share in its own fitted value. Their sum is the degrees of freedom.
        cutoff: the angular frequency in x that the spline resolves.
        log_likelihood: ln of the probability of `y` and the hyperparameters, up to a constant.
    """

    y: Rows
    noise: Noise
    log_power: Float[Array, "nodes"]
    decay: Rows
    start: Float[Array, "2"]
    residual: Rows
    leverage: Rows
    cutoff: Float[Array, "nodes"]
    log_likelihood: Scalar


def maximise(fit: Fit, nodes: Nodes, most_steps: Int[Array, ""]) -> Fit:
    """Take MacKay's (1992) steps in the power and in the noise's level, until they settle."""
    prior = Prior(nodes.x, fit.log_power, nodes.block_decay(fit.decay), fit.start)
    design, y = spline.design_of(prior), nodes.scatter(fit.y)

    def step(state: tuple[Fit, Array, Array, Array]) -> tuple[Fit, Array, Array, Array]:
        fit, last_change, _, steps = state
        error = jnp.sqrt(fit.noise.variance())
        now = prior._replace(log_power=fit.log_power, start=fit.start)
        residual, spread, log_likelihood = spline.smooth(now, design, nodes.scatter(1 / error), y)
        leverage, learned = jnp.clip(spread.data, 0, 1), jnp.clip(1 - spread.impulses, 0, 1)
        scores, row_leverage = residual.data[nodes.rows], leverage[nodes.rows]
        cutoff = _cutoff(nodes.x, leverage)

        # The two random walks go end to end into one system, with no spring between them.
        freedom = (leverage + learned) / 2 + 1 / (padding.last_row(nodes.x) + 1)
        of_power = 2 / (_DRIFT**2 * (freedom[1:] + freedom[:-1]))
        stiffness = jnp.concatenate([of_power, jnp.zeros(1), level_stiffness(nodes.mask)])
        free = nodes.mask * (1 - fit.noise.floor / error**2)
        left = (1 - row_leverage) * free
        seen = jnp.concatenate([residual.impulses**2, scores**2 * free + left * (1 - free)])
        walks = jnp.concatenate([fit.log_power, fit.noise.level])
        changes = log_variance_step(walks, seen, jnp.concatenate([learned, left]), stiffness)
        change, rise = jnp.split(changes, [len(learned)])

        haste = 1 + _HASTE * jnp.clip(-last_change - _STEADY_FALL, 0, 1) * (change < 0)
        log_power = jnp.clip(
            fit.log_power + haste * change, -_LARGEST_LOG_POWER, _LARGEST_LOG_POWER
        )
        roughness = stiffness @ jnp.diff(walks + jnp.pad(change, (0, len(rise)))) ** 2 / 2
        log_likelihood -= jnp.log(error).sum(where=nodes.mask) + roughness
        moved = fit._replace(
            noise=fit.noise._replace(level=fit.noise.level + jnp.minimum(rise, _FASTEST_RISE)),
            log_power=log_power,
            start=_moved_start(fit.start, residual.start, spread.start, cutoff[0]),
            residual=scores * error,
            leverage=row_leverage,
            cutoff=cutoff,
            log_likelihood=jnp.where(
                jnp.isfinite(log_likelihood + change.sum()), log_likelihood, -jnp.inf
            ),
        )
        motion = learned @ change**2 / (learned.sum() + _LEAST_FREEDOM)
        motion += free @ rise**2 / nodes.mask.sum()
        return moved, change, motion, steps + 1

    start = (fit, jnp.zeros_like(fit.cutoff), jnp.full((), np.inf, float), 0 * most_steps)
    return loops.while_loop(lambda s: (s[2] > _SETTLED) & (s[3] < most_steps), step, start)[0]


def level_stiffness(mask: Bool[Array, "rows"]) -> Float[Array, "rows-1"]:
    """That of the level's random walk, for each step between rows."""
    return jnp.full(len(mask) - 1, jnp.minimum(mask.sum(), _DRIFT_ROWS), float)


def log_variance_step(
    log_variance: Float[Array, "n"],
    squares: Float[Array, "n"],
    counts: Float[Array, "n"],
    stiffness: Float[Array, "n-1"],
) -> Float[Array, "n"]:
    """The change δ that minimises Σ (squares e^(−δ) + counts δ) + Σ stiffness Δ(log_variance + δ)².

    `squares` are in units of the present variance, and `counts` are their degrees of freedom.
    """
    below, above = jnp.append(0, stiffness), jnp.append(stiffness, 0)

    def newton(change: Array, _: None) -> tuple[Array, None]:
        scaled = (squares + _NO_COUNT) * jnp.exp(-change)
        pull = stiffness * jnp.diff(log_variance + change)
        slope = (scaled - counts - _NO_COUNT) / 2 + jnp.append(pull, 0) - jnp.append(0, pull)
        # The mean of the observed and the expected curvature: either alone overshoots.
        diagonal = (scaled + counts + _NO_COUNT) / 4 + below + above
        step = lax.linalg.tridiagonal_solve(-below, diagonal, -above, slope[:, None])[:, 0]
        return change + jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP), None

    return lax.scan(newton, jnp.zeros_like(log_variance), length=_NEWTON_STEPS)[0]


def _moved_start(
    start: Float[Array, "2"],
    state: Float[Array, "state"],
    spread: Float[Array, "state"],
    cutoff: Scalar,
) -> Float[Array, "2"]:
    """The first state's power by MacKay's step, and its λ halfway to where the cut-off puts it."""
    seen = (state[: spline.ORDER] ** 2).sum()
    learned = jnp.maximum(1 - spread[: spline.ORDER], 0).sum()
    log_power = start[0] + jnp.log((seen + _NO_COUNT) / (learned + _NO_COUNT))
    return jnp.stack([log_power, jnp.sqrt(start[1] * _START_DECAY * cutoff)])


def _cutoff(x: Float[Array, "nodes"], leverage: Float[Array, "nodes"]) -> Float[Array, "nodes"]:
    """π times the degrees of freedom per length."""
    mask = padding.mask(x)
    total = jnp.cumsum(mask * (leverage + 1 / mask.sum()))
    window = jnp.clip(total + _CUTOFF_REACH * np.array([[-1], [1]]), total[0], total[-1])
    low, high = jnp.interp(window, total, x)
    return jnp.pi * (window[1] - window[0]) / (high - low)
