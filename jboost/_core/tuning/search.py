"""Finding the least loss: a coarse scan, descents from its best points, and a last tidying."""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jboost._core.tuning.loss import Loss
from jboost._core.tuning.space import Space
from jboost._core.tuning.weights import Floats

SCAN_SIDE = {1: 16, 2: 8}
# A descent has converged when so many steps have not lowered the loss by this share.
PATIENCE, TOLERANCE = 15, 1e-4
# A gain of less than this share is no reason to move a value: other multipoles may pay for it.
NEGLIGIBLE = 5e-3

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


def descend(loss: Loss, space: Space, start: Floats, optimiser: Any, steps: int) -> Descent:
    points, log_losses = [start], []
    state = optimiser.init(jnp.asarray(start))
    while True:
        score = loss.score(points[-1])
        log_losses.append(score.log_loss)
        earlier = min(log_losses[:-PATIENCE], default=np.inf)
        converged = bool(earlier - TOLERANCE < min(log_losses))
        if converged or len(points) > steps or not np.isfinite(score.log_loss):
            return Descent(np.array(points), np.array(log_losses), converged)
        point, state = _step(optimiser, state, points[-1], score, loss, space.lower, space.upper)
        points.append(np.asarray(point))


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


@eqx.filter_jit
def _step(
    optimiser: Any, state: Any, point: Any, score: Any, loss: Loss, lower: Any, upper: Any
) -> tuple[Array, Any]:
    def inside(trial: Array) -> Array:
        return jnp.where(trial < lower, lower, jnp.where(trial > upper, upper, trial))

    # A value that presses on its bound is held, so that it does not mislead a line search.
    held = ((point <= lower) & (score.gradient > 0)) | ((point >= upper) & (score.gradient < 0))
    gradient = jnp.where(held, 0.0, score.gradient)
    update, state = optax.with_extra_args_support(optimiser).update(
        gradient,
        state,
        point,
        value=score.log_loss,
        grad=gradient,
        value_fn=lambda trial: loss(inside(trial))[0],
    )
    return inside(point + update), state
