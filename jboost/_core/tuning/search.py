"""Finding the least loss: a coarse scan, descents from its best points, and a last tidying."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from numpy.typing import NDArray

from jboost._core.tuning.loss import Loss, Score
from jboost._core.tuning.space import Space
from jboost._support.arrays import Floats
from jboost._support.compiling import compiled

SCAN_SIDE = {1: 16, 2: 8}
# A descent is at rest when so many steps have not lowered the loss by this share.
PATIENCE, TOLERANCE = 15, 1e-4
# A gain of less than this share is no reason to move a value: other multipoles may pay for it.
NEGLIGIBLE = 5e-3
# Steps in the logarithms by which a descent that has come to rest is tested.
PROBES = (0.02, 0.1, 0.5)

# Adam's steps do not shrink with the gradient, so it crosses plateaus. Short memories and a falling
# rate suit a loss that has no sampling noise.
DEFAULT_OPTIMISER = optax.adam(optax.exponential_decay(0.15, 60, 0.3), b1=0.6, b2=0.9, eps=1e-12)


class Descent(NamedTuple):
    points: Floats  # (steps, size)
    log_losses: Floats
    converged: bool

    @property
    def best(self) -> int:
        return int(self.log_losses.argmin())


def starting_points(loss: Loss, space: Space, count: int) -> list[Floats]:
    """The given point, then the best of a lattice that are not neighbours of each other."""
    side = SCAN_SIDE[len(space.names)]
    cells = np.array(list(itertools.product(range(side), repeat=len(space.names))))
    points = space.lower + (space.upper - space.lower) * (space.spread(cells.T).T + 0.5) / side
    chosen: list[int] = []
    if count > 1:
        for index in np.argsort([loss.score(point).log_loss for point in points], kind="stable"):
            if all(abs(cells[index] - cells[other]).max() > 1 for other in chosen):
                chosen.append(index)
    return [np.clip(space.given, space.lower, space.upper), *points[chosen[: count - 1]]]


def descend(
    loss: Loss, space: Space, start: Floats, optimiser: optax.GradientTransformation, steps: int
) -> Descent:
    points, log_losses, next_test = [start], [], PATIENCE
    state = optimiser.init(jnp.asarray(start))
    while True:
        score = loss.score(points[-1])
        log_losses.append(score.log_loss)
        earlier = min(log_losses[:-PATIENCE], default=np.inf)
        converged = False
        if len(points) > next_test and earlier - TOLERANCE < min(log_losses):
            converged = _is_least(loss, space, points[np.argmin(log_losses)])
            next_test = len(points) + PATIENCE
        if converged or len(points) > steps or not np.isfinite(score.log_loss):
            return Descent(np.array(points), np.array(log_losses), converged)
        point, state = _step(optimiser, state, points[-1], score, loss, space.lower, space.upper)
        points.append(np.asarray(point))


def _is_least(loss: Loss, space: Space, point: Floats) -> bool:
    """Whether no step downhill gains much. An optimiser may also rest because it is slow."""
    score = loss.score(point)
    gradient = np.where(_held(point, score.gradient, space.lower, space.upper), 0, score.gradient)
    downhill = -gradient / (np.linalg.norm(gradient) or 1)
    trials = (np.clip(point + step * downhill, space.lower, space.upper) for step in PROBES)
    return all(loss.score(trial).log_loss > score.log_loss - NEGLIGIBLE for trial in trials)


def _held(point: Floats, gradient: Floats, lower: Floats, upper: Floats) -> NDArray[np.bool_]:
    """The values that press on their bounds, and would mislead a line search."""
    return ((point <= lower) & (gradient > 0)) | ((point >= upper) & (gradient < 0))


def tidy(loss: Loss, space: Space, descent: Descent) -> Descent:
    """End on the best point, with no value left at an arbitrary place on a plateau.

    A value that makes next to no difference goes back to the one given. Failing that, one that
    still gains from a bound goes there.
    """
    points, log_losses = list(descent.points), list(descent.log_losses)
    point, least = points[descent.best], log_losses[descent.best]
    given = np.clip(space.given, space.lower, space.upper)
    as_good = least + NEGLIGIBLE
    for index in reversed(range(len(point))):
        for target, limit in ((given, as_good), (space.lower, least), (space.upper, least)):
            trial = np.where(np.arange(len(point)) == index, target, point)
            value = loss.score(trial).log_loss
            if value <= limit:
                point, least = trial, value
                break
    return Descent(np.array([*points, point]), np.array([*log_losses, least]), descent.converged)


@compiled
def _step(
    optimiser: optax.GradientTransformation,
    state: optax.OptState,
    point: Floats,
    score: Score,
    loss: Callable[[Array], tuple[Array, object]],
    lower: Floats,
    upper: Floats,
) -> tuple[Array, optax.OptState]:
    def inside(trial: Array) -> Array:
        return jnp.where(trial < lower, lower, jnp.where(trial > upper, upper, trial))

    gradient = jnp.where(_held(point, score.gradient, lower, upper), 0.0, score.gradient)
    update, state = optax.with_extra_args_support(optimiser).update(
        gradient,
        state,
        point,
        value=score.log_loss,
        grad=gradient,
        value_fn=lambda trial: loss(inside(trial))[0],
    )
    if jnp.shape(update) != point.shape:
        raise ValueError(f"its step has shape {jnp.shape(update)}")
    return inside(point + update), state


def rehearse(optimiser: optax.GradientTransformation, space: Space) -> None:
    """Trace one step on a simple loss, to raise at once whatever the optimiser would raise."""
    point = space.given
    score, state = Score(np.float64(0), point, point, point > 0), optimiser.init(jnp.asarray(point))
    bounds = space.lower, space.upper
    eqx.filter_eval_shape(_step, optimiser, state, point, score, lambda x: (x @ x, None), *bounds)
