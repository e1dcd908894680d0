"""A first estimate of a table's noise, from differences of high order."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboost._numerics import variances

_PRECISION = 1e-13
# Tails are not followed below this share of the errors near the peak, unless they fall no faster
# than ν to this power.
_TAIL_SHARE, _STEEPEST = 1e-3, 4.0
# A radiometer's noise falls as ν^−2.5, and one that is even in intensity as ν^−2.
_FALLING_INDEX = 2.25
_STANDS_OUT = 6.0


class Noise(NamedTuple):
    """The variance of a row is `shape` e^`level` + `floor`."""

    shape: Array
    level: Array
    floor: Array
    rough: Array

    def variance(self) -> Array:
        return self.shape * jnp.exp(self.level) + self.floor


def stiffness(rows: int) -> Array:
    """Lets the level drift by a factor of e over 400 rows, or over the table if it is shorter."""
    return jnp.full(rows - 1, float(min(rows, 400)))


def estimate(log_nu: Array, t_ant: Array, y: Array, gain: Array, sigma: Array | None) -> Noise:
    """The noise of `y`, a function of `t_ant` whose slope is `gain`."""
    rows, weights = _differences(log_nu)
    differences = (weights * y[rows]).sum(0)

    def of_differences(variance: Array) -> Array:
        return (weights**2 * variance[rows]).sum(0)

    size = _despiked(abs(t_ant) * gain)
    floor = _floor(
        log_nu, _despiked(abs(y)), size, abs(differences), jnp.sqrt(of_differences(size**2))
    )
    floor = floor + _plateau_variance(t_ant) * gain**2
    if sigma is None:
        squares = differences**2 + of_differences(floor)
        shape = _best_shape(log_nu, size, gain, squares, of_differences(floor), of_differences)
        level = _local_level(squares, of_differences(shape), of_differences(floor), len(y))
    else:
        shape, level = (sigma * gain) ** 2, jnp.zeros_like(y)
    noise = Noise(shape, level, floor, jnp.zeros(len(y), bool))

    expected = jnp.sqrt(of_differences(noise.variance()))
    scores = differences / expected
    wild = _wild_rows(scores, weights / expected, len(y))
    edge = len(rows) // 2
    rough = jnp.pad(abs(scores) > _STANDS_OUT, edge) | (wild != 0)
    return noise._replace(floor=floor + 100 * wild**2, rough=rough)


def _differences(x: Array) -> tuple[np.ndarray, Array]:
    """Rows and weights of divided differences that pass white noise at unit gain."""
    size = 9 if len(x) >= 30 else 5
    rows = np.arange(size)[:, None] + np.arange(len(x) - size + 1)
    scaled = (x[rows] - x[rows[0]]) / (x[rows[-1]] - x[rows[0]])
    weights = 1 / (scaled[:, None] - scaled + np.eye(size)[..., None]).prod(1)
    return rows, weights / jnp.linalg.norm(weights, axis=0)


def _despiked(sizes: Array) -> Array:
    """At most thrice the median of five, so that a wild row does not set the errors' scale."""
    padded = jnp.pad(sizes, 2, mode="reflect")
    around = jnp.stack([padded[k : k + len(sizes)] for k in range(5)])
    return jnp.minimum(sizes, 3 * jnp.sort(around, axis=0)[2])


def _floor(log_nu: Array, y: Array, size: Array, differences: Array, sizes: Array) -> Array:
    log_size, slope = jnp.log(size + y * 1e-3 + 1e-60), _STEEPEST * log_nu
    from_below = lax.cummax(log_size + slope) - slope
    envelope = jnp.exp(jnp.maximum(from_below, lax.cummax(log_size - slope, reverse=True) + slope))
    edge = (len(y) - len(sizes)) // 2
    prominence = sizes / envelope[edge:-edge] + 1e-30
    ratios = jnp.clip(differences / (sizes + 1e-60), 1e-16, 1)
    relative = jnp.exp(jnp.log(ratios) @ prominence / prominence.sum())
    return (envelope * (_TAIL_SHARE * relative + _PRECISION)) ** 2


def _plateau_variance(t_ant: Array) -> Array:
    """Rounding to few digits leaves runs of equal values, each worth only one measurement."""
    row, steps = jnp.arange(len(t_ant)), abs(jnp.diff(t_ant))
    before, after = jnp.append(jnp.inf, steps), jnp.append(steps, jnp.inf)
    first = lax.cummax(jnp.where(before > 0, row, 0))
    last = lax.cummin(jnp.where(after > 0, row, len(row)), reverse=True)
    smallest = jnp.where(steps > 0, steps, jnp.inf).min()
    largest = jnp.minimum(jnp.where(t_ant == 0, 1, 100) * smallest, jnp.ptp(t_ant) / 50)
    quantum = jnp.minimum(jnp.minimum(before[first], after[last]), largest)
    # A few steps between long plateaus are jumps in the signal.
    return jnp.where((steps > 0).sum() > 8, quantum**2 / 12 * (last - first), 0)


def _best_shape(
    log_nu: Array,
    size: Array,
    gain: Array,
    squares: Array,
    floor: Array,
    of_differences: Callable[[Array], Array],
) -> Array:
    """The mix of relative and absolute noise that best explains the differences."""
    relative = size**2 + 1e-120
    falling = gain**2 * jnp.exp(-2 * _FALLING_INDEX * (log_nu - log_nu[0]))

    def shapes(absolute: Array) -> Array:
        crossings = jnp.log(relative / absolute)
        lowest = jnp.maximum(crossings.min(), crossings.max() - 40)
        return (
            relative
            + jnp.exp(jnp.linspace(lowest - 2, crossings.max() + 6, 24))[:, None] * absolute
        )

    def fit(shape: Array) -> tuple[Array, Array]:
        spread = of_differences(shape)

        def refine(log_scale: Array, _: None) -> tuple[Array, None]:
            free = spread * jnp.exp(log_scale)
            share, ratio = free / (free + floor), squares / (free + floor)
            return log_scale + jnp.log(share @ _tempered(ratio) / share.sum()), None

        log_scale = lax.scan(refine, jnp.log(squares / spread).mean() + 1, length=12)[0]
        total = spread * jnp.exp(log_scale) + floor
        return (jnp.log(total) + 7 * jnp.log1p(squares / total / 6)).sum(), log_scale

    candidates = jnp.concatenate([shapes(gain**2), shapes(falling)])
    costs, log_scales = jax.vmap(fit)(candidates)
    best = jnp.nanargmin(costs)
    return candidates[best] * jnp.exp(log_scales[best])


def _tempered(squares: Array) -> Array:
    """What a square counts for under Student's t with six degrees of freedom."""
    return 7 * squares / (6 + squares)


def _local_level(squares: Array, spread: Array, floor: Array, rows: int) -> Array:
    def refine(level: Array, _: None) -> tuple[Array, None]:
        free = spread * jnp.exp(level)
        # Neighbouring differences share most of their rows, so each counts for a third.
        count = free / (free + floor) / 3
        seen = count * _tempered(squares / (free + floor))
        return level + variances.log_step(
            level, seen, count + 1e-9, stiffness(rows)[: len(level) - 1]
        ), None

    level = lax.scan(refine, jnp.zeros_like(squares), length=6)[0]
    return jnp.pad(level, (rows - len(level)) // 2, mode="edge")


def _wild_rows(scores: Array, weights: Array, rows: int) -> Array:
    """The error of each row that alone explains the large differences around it; else zero."""
    size = len(weights)

    def gathered(values: Array) -> Array:
        """Sum over the differences that hold each row."""
        values = jnp.broadcast_to(values, weights.shape)
        return jnp.stack([jnp.pad(values[j], (j, size - 1 - j)) for j in range(size)]).sum(0)

    match, norm = gathered(weights * scores), gathered(weights**2)
    explained, energy = match**2 / norm, gathered(scores**2)
    nearby = lax.reduce_window(explained, -jnp.inf, lax.max, (size,), (1,), "SAME")
    wild = (explained == nearby) & (explained > 4 * _STANDS_OUT**2) & (explained > 0.9 * energy)
    return jnp.where(wild, match / norm, 0)
