"""Stage 4: maximise the marginal likelihood over the prior's power and the noise's level.

Each step runs the smoother, and then makes MacKay's (1992) update. A source that is assumed to have
unit variance turns out to have a posterior mean ū and variance c. The data have then determined
1 − c degrees of freedom of it, and its assumed variance should be multiplied by ū²/(1 − c). One
source says little, so ln q and the noise's level each follow a random walk along the table, which
pools their neighbours' evidence. docs/auto.md has the objective.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jboost._numerics import loops, spline
from jboost._numerics.spline import AtNodes
from jboost._support.arrays import Rows, Scalar
from jboost.methods._auto._nodes import Nodes

# The rms change of ln q over one degree of freedom of the fit.
_POWER_DRIFT = 3.0
# The noise's variance may change by a factor of e over this many rows, or over a shorter table.
_NOISE_DRIFT_ROWS = 400
# From one piece to the next, ln of that variance may jump by about this much.
_NOISE_JUMP = 0.3
# While the spline still follows noise, ln q falls by a steady 1 or 2 a step. A fall of more than
# this is taken as a sign of that, and the next step is over-relaxed.
_STEADY_FALL = 0.8
# An over-relaxed step is at most this many times the plain one.
_OVER_RELAXATION = 3.5
# This keeps √q inside float64.
_LARGEST_LOG_POWER = 900.0
# ln of the noise's variance rises by at most this in a step. If it were quicker, it would take up
# a solver's kinks, which the search for artefacts needs to see.
_FASTEST_NOISE_RISE = 0.3
# The λ of a spline's first state, as a fraction of the cut-off frequency there.
_START_DECAY = 0.2
# The cut-off frequency is averaged over this many degrees of freedom to each side.
_CUTOFF_REACH = 2.0
# The search has settled when the mean square changes of ln q and of the level add up to under this.
_SETTLED = 0.04
# Newton's steps for each update. The objective is convex and the update is repeated, so few will
# do.
_NEWTON_STEPS = 4
# The longest of those steps.
_LONGEST_STEP = 3.0
# Added to counts of degrees of freedom, so that there is never a zero to divide by.
_NO_COUNT = 1e-9


class Noise(NamedTuple):
    """A row's variance is `shape` e^`level` + `floor`. Only `level` is fitted, up to a limit."""

    shape: Rows
    level: Rows
    floor: Rows
    highest_level: Rows

    @staticmethod
    def fixed(variance: Rows) -> "Noise":
        zeros = jnp.zeros_like(variance)
        return Noise(shape=zeros, level=zeros, floor=variance, highest_level=zeros)

    def fitted_part(self) -> Rows:
        return self.shape * jnp.exp(self.level)

    def variance(self) -> Rows:
        return self.fitted_part() + self.floor

    def plus(self, error: Rows) -> "Noise":
        return self._replace(floor=self.floor + error**2)


class Trial(NamedTuple):
    """Values with a choice of hyperparameters, and what the smoother last made of them.

    Attributes:
        y: the values, at most 1 in size.
        start: as in `spline.Prior`.
        residual: each row minus the spline.
        leverage: each row's weight in its own fitted value. Their sum is the degrees of freedom.
        cutoff: the highest angular frequency in x that the spline follows.
        log_likelihood: ln of the probability of `y` and the hyperparameters, up to a constant.
    """

    y: Rows
    noise: Noise
    log_power: AtNodes
    decay: Rows
    start: Float[Array, "blocks 2"]
    residual: Rows
    leverage: Rows
    cutoff: AtNodes
    log_likelihood: Scalar

    @staticmethod
    def untried(y: Rows, noise: Noise, log_power: AtNodes, decay: Rows, start: Array) -> "Trial":
        return Trial(
            y=y,
            noise=noise,
            log_power=log_power,
            decay=decay,
            start=start,
            residual=jnp.zeros_like(y),
            leverage=jnp.zeros_like(y),
            cutoff=jnp.ones_like(log_power),
            log_likelihood=jnp.full((), -np.inf, float),
        )


class _Progress(NamedTuple):
    """The state of `maximise`. `motion` is the mean square of the last step's changes."""

    trial: Trial
    power_change: AtNodes
    motion: Scalar
    steps: Int[Array, ""]


@jax.jit  # so that it is traced once, though the search uses it in several places
def maximise(trial: Trial, nodes: Nodes, most_steps: Int[Array, ""]) -> Trial:
    """Update the power, the starts and the noise's level until they settle. λ stays as it is."""
    decay = nodes.block_decay(trial.decay)
    prior = spline.Prior(nodes.x, trial.log_power, decay, nodes.restarts, trial.start)
    design = spline.design_of(prior)

    def unsettled(progress: _Progress) -> Array:
        return (progress.motion > _SETTLED) & (progress.steps < most_steps)

    def step(progress: _Progress) -> _Progress:
        return _step(progress, prior, design, nodes)

    first = _Progress(
        trial, jnp.zeros_like(nodes.x), jnp.full((), np.inf, float), jnp.zeros((), int)
    )
    return loops.while_loop(unsettled, step, first).trial


def _step(
    progress: _Progress, prior: spline.Prior, design: spline.Design, nodes: Nodes
) -> _Progress:
    trial = progress.trial
    error = jnp.sqrt(trial.noise.variance())
    prior = prior._replace(log_power=trial.log_power, start=trial.start)
    count = nodes.used_blocks()
    factors = spline.factor(prior, design, nodes.scatter(1 / error), count)
    solution = spline.solve(factors, nodes.scatter(trial.y / error), count)
    variances = spline.variances(factors, count)
    means = solution.sources

    # The degrees of freedom that each datum gives to the fit, and that each impulse takes up.
    leverage = nodes.scatter(jnp.clip(variances.errors[nodes.of_rows], 0, 1))
    learned = jnp.clip(1 - variances.impulses, 0, 1)
    scores = means.errors[nodes.of_rows]
    row_leverage = leverage[nodes.of_rows]

    # Only a fraction of each row's variance is fitted. The rest counts as being just as expected.
    fitted = jnp.where(nodes.mask, 1 - trial.noise.floor / error**2, 0)
    noise_counts = (1 - row_leverage) * fitted
    noise_squares = scores**2 * fitted + noise_counts * (1 - fitted)

    # Both random walks go end to end into one system, with no spring between them.
    walks = jnp.concatenate([trial.log_power, trial.noise.level])
    springs = _power_stiffness(nodes, (leverage + learned) / 2)
    stiffness = jnp.concatenate([springs, jnp.zeros(1), level_stiffness(nodes)])
    changes = log_variance_step(
        log_variance=walks,
        squares=jnp.concatenate([means.impulses**2, noise_squares]),
        counts=jnp.concatenate([learned, noise_counts]),
        stiffness=stiffness,
    )
    power_change, level_change = jnp.split(changes, [len(learned)])

    moved_walks = jnp.concatenate([trial.log_power + power_change, trial.noise.level])
    roughness = stiffness @ jnp.diff(moved_walks) ** 2 / 2
    normalisation = jnp.log(error).sum(where=nodes.mask)
    log_likelihood = spline.log_likelihood(factors, solution) - normalisation - roughness
    is_finite = jnp.isfinite(log_likelihood + power_change.sum())

    log_power = trial.log_power + _over_relaxed(power_change, progress.power_change)
    level = trial.noise.level + jnp.minimum(level_change, _FASTEST_NOISE_RISE)
    cutoff = _cutoff(nodes, leverage)
    moved = trial._replace(
        noise=trial.noise._replace(level=jnp.minimum(level, trial.noise.highest_level)),
        log_power=jnp.clip(log_power, -_LARGEST_LOG_POWER, _LARGEST_LOG_POWER),
        start=_moved_start(trial.start, means, variances, cutoff),
        residual=scores * error,
        leverage=row_leverage,
        cutoff=cutoff,
        log_likelihood=jnp.where(is_finite, log_likelihood, -jnp.inf),
    )
    power_motion = learned @ power_change**2 / (learned.sum() + _NO_COUNT)
    level_motion = fitted @ level_change**2 / nodes.mask.sum()
    return _Progress(moved, power_change, power_motion + level_motion, progress.steps + 1)


def level_stiffness(nodes: Nodes) -> Float[Array, "rows-1"]:
    """1 divided by the variance of each step in the random walk of the noise's level."""
    within_spline = jnp.minimum(nodes.mask.sum(), _NOISE_DRIFT_ROWS)
    return jnp.where(jnp.diff(nodes.first) > 0, 1 / _NOISE_JUMP**2, within_spline)


def _power_stiffness(nodes: Nodes, degrees: AtNodes) -> Float[Array, "nodes-1"]:
    """The same for ln q, whose walk is measured in degrees of freedom and cut at each restart."""
    # One more degree of freedom in all keeps the walk from freezing where the fit has none.
    degrees += 1 / (nodes.used_blocks() * spline.BLOCK)
    variances = _POWER_DRIFT**2 * (degrees[1:] + degrees[:-1]) / 2
    begins_spline = jnp.zeros(len(nodes.x), bool).at[:: spline.BLOCK].set(nodes.restarts)
    return jnp.where(begins_spline[1:], 0, 1 / variances)


def log_variance_step(
    log_variance: Float[Array, "n"],
    squares: Float[Array, "n"],
    counts: Float[Array, "n"],
    stiffness: Float[Array, "n-1"],
) -> Float[Array, "n"]:
    """The change δ that minimises Σ (squares e^(−δ) + counts δ) + Σ stiffness Δ(log_variance + δ)².

    `squares` are in units of the present variance, and `counts` are their degrees of freedom.
    """
    spring_below = jnp.append(0, stiffness)
    spring_above = jnp.append(stiffness, 0)
    squares += _NO_COUNT
    counts += _NO_COUNT

    def newton(change: Array, _: None) -> tuple[Array, None]:
        scaled = squares * jnp.exp(-change)
        pull = stiffness * jnp.diff(log_variance + change)
        slope = (scaled - counts) / 2 + jnp.append(pull, 0) - jnp.append(0, pull)
        # The mean of the observed and the expected curvature, since either alone overshoots.
        diagonal = (scaled + counts) / 4 + spring_below + spring_above
        step = lax.linalg.tridiagonal_solve(-spring_below, diagonal, -spring_above, slope[:, None])
        return change + jnp.clip(step[:, 0], -_LONGEST_STEP, _LONGEST_STEP), None

    change, _ = lax.scan(newton, jnp.zeros_like(log_variance), length=_NEWTON_STEPS)
    return change


def _over_relaxed(change: AtNodes, last_change: AtNodes) -> AtNodes:
    """A longer step where ln q is falling steadily."""
    steadiness = jnp.clip(-last_change - _STEADY_FALL, 0, 1)
    return jnp.where(change < 0, 1 + (_OVER_RELAXATION - 1) * steadiness, 1) * change


def _moved_start(
    start: Float[Array, "blocks 2"],
    means: spline.Sources,
    variances: spline.Sources,
    cutoff: AtNodes,
) -> Float[Array, "blocks 2"]:
    """The first state's variance by MacKay's update, and its λ halfway to its goal, in ln λ."""
    squares = (means.state[:, -spline.ORDER :] ** 2).sum(1)
    learned = jnp.maximum(1 - variances.state[:, -spline.ORDER :], 0).sum(1)
    log_variance = start[:, 0] + jnp.log((squares + _NO_COUNT) / (learned + _NO_COUNT))
    goal = _START_DECAY * cutoff[:: spline.BLOCK]
    return jnp.stack([log_variance, jnp.sqrt(start[:, 1] * goal)], axis=1)


def _cutoff(nodes: Nodes, leverage: AtNodes) -> AtNodes:
    """π times the degrees of freedom in a unit of length, averaged within each spline."""
    # One more degree of freedom in all makes the running total rise at every node.
    total = jnp.cumsum(leverage + 1 / nodes.of_rows.max(where=nodes.mask, initial=1))
    ends = nodes.of_rows[jnp.stack([nodes.first, nodes.last])[:, nodes.row_below]]
    window = jnp.clip(total + _CUTOFF_REACH * np.array([[-1], [1]]), *total[ends])
    low, high = jnp.interp(window, total, nodes.x)
    # A spline of one row has no length, and any cut-off will do.
    return jnp.where(high > low, jnp.pi * (window[1] - window[0]) / (high - low), 1)
