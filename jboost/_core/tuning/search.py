"""The search for the least loss: a coarse scan, a descent from each good start, and a tidying.

Points hold the parameters' logarithms, and losses are logarithms too. So a small difference in
either is a fractional change.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from tqdm import tqdm

from jboost._core.tuning.loss import Loss, Score
from jboost._core.tuning.space import Space
from jboost._support.arrays import Flags, Floats
from jboost._support.compiling import compiled
from jboost._support.errors import JboostError

# The number of cells along each side of the coarse scan, by the number of free parameters.
_SCAN_SIDE = {1: 16, 2: 8}

# A descent is judged by its progress over this many steps.
_PATIENCE = 15

# It has stalled if those steps have lowered the loss by less than this fraction.
_STALL_TOLERANCE = 1e-4

# An improvement by less than this fraction is not worth moving a value for. The multipoles that are
# not being tuned might pay for it.
_NEGLIGIBLE_GAIN = 5e-3

# The lengths of the trial steps that test whether a stalled descent is at a minimum.
_TRIAL_STEPS = (0.02, 0.1, 0.5)

# Adam's steps do not shrink with the gradient, so it crosses plateaus. The loss has no sampling
# noise, so Adam's moving averages can be short, and a falling rate lets it settle.
_LEARNING_RATE = optax.exponential_decay(init_value=0.15, transition_steps=60, decay_rate=0.3)
_DEFAULT_OPTIMISER = optax.adam(_LEARNING_RATE, b1=0.6, b2=0.9, eps=1e-12)


class Descent(NamedTuple):
    """The points that an optimiser visited, `(steps, size)`, and the loss at each."""

    points: Floats
    log_losses: Floats
    converged: bool


def minimise(
    loss: Loss,
    space: Space,
    optimiser: optax.GradientTransformation,
    starts: int,
    steps: int,
    bar: tqdm,
) -> Descent:
    """The best of `starts` descents, which ends on the point to use. Each one advances `bar`."""
    descents = []
    for start in _starting_points(loss, space, starts):
        descents.append(_descend(loss, space, start, optimiser, steps))
        best = min(descents, key=lambda descent: descent.log_losses.min())
        bar.set_postfix(loss=np.exp(best.log_losses.min()))
        bar.update()
    return _tidy(loss, space, best)


def checked_optimiser(
    optimiser: optax.GradientTransformation | None, space: Space
) -> optax.GradientTransformation:
    """The user's optimiser, if `minimise` can drive it, or the default if they gave none."""
    if optimiser is None:
        return _DEFAULT_OPTIMISER
    if not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        raise JboostError(
            f"optimiser is {optimiser!r}: give one from optax, such as optax.adam(0.1)"
        )
    try:
        _trace_one_step(optimiser, space)
    except Exception as error:  # An optimiser is the user's code, and may raise anything.
        first_line = str(error).strip().partition("\n")[0]
        raise JboostError(
            f"tune cannot drive this optimiser ({type(error).__name__}: {first_line[:100]}): give "
            "one that needs only a vector, its loss and its gradient, such as optax.adam(0.1)"
        ) from error
    return optimiser


def _trace_one_step(optimiser: optax.GradientTransformation, space: Space) -> None:
    """Trace `_step` on a stand-in for the loss. Only the shapes matter, and nothing compiles."""

    def quadratic(point: Array) -> tuple[Array, None]:
        return point @ point, None

    point = space.given
    score = Score(log_loss=np.float64(0), gradient=point, log_errors=point, valid=point > 0)
    state = optimiser.init(jnp.asarray(point))
    eqx.filter_eval_shape(
        _step, optimiser, state, point, score, quadratic, lower=space.lower, upper=space.upper
    )


def _starting_points(loss: Loss, space: Space, count: int) -> list[Floats]:
    """The user's own point, then the best cells of a coarse scan, no two of which touch."""
    starts = [space.clip(space.given)]
    if count == 1:
        return starts

    # The scan has one axis for each parameter, along which all of that parameter's values move.
    dimensions = len(space.names)
    side = _SCAN_SIDE[dimensions]
    cells = np.array(list(itertools.product(range(side), repeat=dimensions)))
    centres = space.lower + (space.upper - space.lower) * (space.repeat(cells) + 0.5) / side
    log_losses = [loss.score(centre).log_loss for centre in centres]

    chosen_cells: list[np.ndarray] = []
    for index in np.argsort(log_losses, kind="stable"):
        touches_chosen = any(abs(cells[index] - other).max() <= 1 for other in chosen_cells)
        if not touches_chosen:
            chosen_cells.append(cells[index])
            starts.append(centres[index])
    return starts[:count]


def _descend(
    loss: Loss, space: Space, start: Floats, optimiser: optax.GradientTransformation, steps: int
) -> Descent:
    """Step from `start` until the loss is at a minimum, is not finite, or `steps` run out."""
    point = start
    state = optimiser.init(jnp.asarray(start))
    points = []
    log_losses = []
    converged = False
    next_test = _PATIENCE

    for step in range(steps + 1):
        score = loss.score(point)
        points.append(point)
        log_losses.append(score.log_loss)

        if step >= next_test and _has_stalled(log_losses):
            best_point = points[np.argmin(log_losses)]
            converged = _is_minimum(loss, space, best_point)
            next_test = step + _PATIENCE + 1
        if converged or step == steps or not np.isfinite(score.log_loss):
            break

        moved, state = _step(
            optimiser, state, point, score, loss, lower=space.lower, upper=space.upper
        )
        point = np.asarray(moved)
    return Descent(points=np.array(points), log_losses=np.array(log_losses), converged=converged)


def _has_stalled(log_losses: list[float]) -> bool:
    """Whether the latest steps have hardly improved on the best of the earlier ones."""
    best_before = min(log_losses[:-_PATIENCE])
    return min(log_losses) > best_before - _STALL_TOLERANCE


def _is_minimum(loss: Loss, space: Space, point: Floats) -> bool:
    """Whether no trial step downhill helps much. An optimiser may also stall by being slow."""
    score = loss.score(point)
    blocked = _blocked(point, score.gradient, space.lower, space.upper)
    gradient = np.where(blocked, 0, score.gradient)
    length = np.linalg.norm(gradient)
    if length == 0:
        return True

    downhill = -gradient / length
    for step in _TRIAL_STEPS:
        trial = space.clip(point + step * downhill)
        if loss.score(trial).log_loss <= score.log_loss - _NEGLIGIBLE_GAIN:
            return False
    return True


def _blocked(point: Floats, gradient: Floats, lower: Floats, upper: Floats) -> Flags:
    """The values that lie on a bound, where going downhill would take them past it.

    Their part of the gradient is set to zero, since it would mislead a line search.
    """
    at_lower = (point <= lower) & (gradient > 0)
    at_upper = (point >= upper) & (gradient < 0)
    return at_lower | at_upper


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
    """One step of the optimiser, projected into the bounds: the new point and the new state."""

    def project(trial: Array) -> Array:
        # `jnp.clip` would halve the gradient of a value that lies exactly on a bound.
        return jnp.where(trial < lower, lower, jnp.where(trial > upper, upper, trial))

    def log_loss_at(trial: Array) -> Array:
        log_loss, _ = loss(project(trial))
        return log_loss

    gradient = jnp.where(_blocked(point, score.gradient, lower, upper), 0.0, score.gradient)
    # Optimisers with a line search, such as L-BFGS, need the keywords. The others ignore them.
    update, state = optax.with_extra_args_support(optimiser).update(
        gradient, state, point, value=score.log_loss, grad=gradient, value_fn=log_loss_at
    )
    if jnp.shape(update) != point.shape:
        raise ValueError(f"its step has shape {jnp.shape(update)}")
    return project(point + update), state


def _tidy(loss: Loss, space: Space, descent: Descent) -> Descent:
    """Append the descent's best point, with no value left at an arbitrary place on a plateau.

    A value that makes next to no difference goes back to what the user gave. Otherwise, if the loss
    is at least as low at one of its bounds, it goes there.
    """
    best = np.argmin(descent.log_losses)
    point = descent.points[best]
    log_loss = descent.log_losses[best]
    nearly_as_good = log_loss + _NEGLIGIBLE_GAIN
    given = space.clip(space.given)

    for index in reversed(range(len(point))):
        # Each candidate is a value to try, and the highest loss at which it is accepted.
        candidates = [
            (given[index], nearly_as_good),
            (space.lower[index], log_loss),
            (space.upper[index], log_loss),
        ]
        for value, acceptable in candidates:
            trial = point.copy()
            trial[index] = value
            trial_loss = loss.score(trial).log_loss
            if trial_loss <= acceptable:
                point = trial
                log_loss = trial_loss
                break

    return Descent(
        points=np.vstack([descent.points, point]),
        log_losses=np.append(descent.log_losses, log_loss),
        converged=descent.converged,
    )
