"""A first estimate of a table's white noise, from its differences."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jboost._numerics import padding, variances
from jboost.methods._auto import _differences, _floor
from jboost.methods._auto._differences import Differences

# The level may drift by a factor of e over this many rows, or over the table if it is shorter.
_DRIFT_ROWS = 400
# A radiometer's noise falls as ν^−2.5, and one that is even in intensity as ν^−2.
_FALLING_INDEX = 2.25
# The mixes of relative and absolute noise that are tried: how many, the widest range of
# ln(absolute / relative variance), and how far past each end of it, so that either can win alone.
_MIXES, _MIX_RANGE, _MIX_BELOW, _MIX_ABOVE = 24, 40.0, 2.0, 6.0
# Student's t, so that the few large differences at a corner do not set the level.
_STUDENT_DEGREES = 6
# Neighbouring differences share most of their rows, so each counts for this much.
_INDEPENDENT_SHARE = 1 / 3
# Both iterations have settled to a few per cent by then, and the search refines the level.
_SCALE_STEPS, _LEVEL_STEPS = 12, 6
# A wild row's σ over its error, which leaves it almost no weight.
_WILD_DISCOUNT = 10.0
# Counts get this much, so that rows which say nothing leave no zero to divide by.
NO_COUNT = 1e-9


class Noise(NamedTuple):
    """The variance of a row is `shape` e^`level` + `floor`. The search changes only `level`."""

    shape: Array
    level: Array
    floor: Array

    def variance(self) -> Array:
        return self.shape * jnp.exp(self.level) + self.floor

    def plus(self, error: Array) -> "Noise":
        return self._replace(floor=self.floor + error**2)


def stiffness(real: Array) -> Array:
    """That of the level's random walk, for each step between rows."""
    return jnp.full(len(real) - 1, jnp.minimum(real.sum(), _DRIFT_ROWS), float)


def estimate(log_nu: Array, t_ant: Array, y: Array, gain: Array) -> Noise:
    """The noise of `y`, a function of `t_ant` whose slope is `gain`."""
    runs = _differences.differences(log_nu)
    size = _floor.despiked(abs(t_ant) * gain, log_nu)
    floor = _floor.tail_variance(log_nu, runs, y, size)
    floor += _floor.plateau_variance(log_nu, t_ant) * gain**2
    least = runs.variance(floor)
    squares = runs.of(y) ** 2 + least
    shape = _best_shape(_shapes(log_nu, size, gain), runs, squares, least)
    drift = stiffness(padding.real_rows(log_nu))
    return Noise(shape, _local_level(runs, squares, runs.variance(shape), least, drift), floor)


def discounting_wild_rows(noise: Noise, log_nu: Array, y: Array) -> tuple[Noise, Array]:
    """The noise with those rows given almost no weight, and which they are."""
    errors = _differences.wild_errors(_differences.differences(log_nu), y, noise.variance())
    return noise.plus(_WILD_DISCOUNT * errors), errors != 0


def _shapes(log_nu: Array, size: Array, gain: Array) -> Array:
    """Variances that mix a relative error with an absolute one, which is level or falls."""
    relative = size**2 + _floor.TINY**2

    def mixed_with(absolute: Array) -> Array:
        crossings = jnp.log(relative / absolute)
        lowest = jnp.maximum(crossings.min(), crossings.max() - _MIX_RANGE)
        shares = jnp.linspace(lowest - _MIX_BELOW, crossings.max() + _MIX_ABOVE, _MIXES)
        return relative + jnp.exp(shares)[:, None] * absolute

    falling = jnp.exp(-2 * _FALLING_INDEX * (log_nu - log_nu[0]))
    return jnp.concatenate([mixed_with(gain**2), mixed_with(gain**2 * falling)])


def _best_shape(shapes: Array, runs: Differences, squares: Array, least: Array) -> Array:
    """The shape that best explains the squared differences, at its best scale."""

    def cost_and_scale(shape: Array) -> tuple[Array, Array]:
        spread = runs.variance(shape)

        def refine(log_scale: Array, _: None) -> tuple[Array, None]:
            free = spread * jnp.exp(log_scale)
            share, ratio = runs.real * free / (free + least), squares / (free + least)
            return log_scale + jnp.log(share @ _tempered(ratio) / share.sum()), None

        # The mean logarithm of a χ² is about 1 below the logarithm of its mean.
        guess = runs.mean(jnp.log(squares / spread)) + 1
        log_scale = lax.scan(refine, guess, length=_SCALE_STEPS)[0]
        total = spread * jnp.exp(log_scale) + least
        tails = (_STUDENT_DEGREES + 1) * jnp.log1p(squares / total / _STUDENT_DEGREES)
        return runs.mean(jnp.log(total) + tails), log_scale

    costs, log_scales = jax.vmap(cost_and_scale)(shapes)
    best = jnp.nanargmin(costs)
    return shapes[best] * jnp.exp(log_scales[best])


def _local_level(
    runs: Differences, squares: Array, spread: Array, least: Array, drift: Array
) -> Array:
    def refine(level: Array, _: None) -> tuple[Array, None]:
        free = spread * jnp.exp(level)
        count = runs.real * _INDEPENDENT_SHARE * free / (free + least)
        seen = count * _tempered(squares / (free + least))
        return level + variances.log_step(level, seen, count + NO_COUNT, drift[runs.order :]), None

    return runs.at_rows(lax.scan(refine, jnp.zeros_like(squares), length=_LEVEL_STEPS)[0])


def _tempered(squares: Array) -> Array:
    """What a square counts for under Student's t."""
    return (_STUDENT_DEGREES + 1) * squares / (_STUDENT_DEGREES + squares)
