"""Divided differences of high order, in which a smooth spectrum vanishes and its errors stay."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboost._numerics import padding

# The eighth differences of a short table would still hold its signal, and there are too few.
_ORDER, _SHORT_ORDER, _SHORT_ROWS = 8, 4, 32
# In σ. White noise passes it once in 500 million rows.
_STANDS_OUT = 6.0
# A wild row stands twice as far out, and explains this share of the differences that hold it.
_WILD_SHARE = 0.9
# At a corner, differences two orders apart are alike: the higher are 0.7 of the lower at a kink,
# and 0.45 where only the third derivative jumps. A smooth wave of six rows gives 0.27.
_CORNER_RATIO = 0.3
# A corner stands out from this many rows to each side, most of which it leaves alone.
_SURROUNDINGS = 16


class Differences(NamedTuple):
    """One difference for each run of rows, scaled to pass white noise at unit gain.

    Attributes:
        rows: `(order + 1, runs)`. Runs that would reach the padding repeat the last real one.
        weights: the same shape.
        real: which runs are not such repeats.
    """

    rows: Array
    weights: Array
    real: Array

    @property
    def order(self) -> int:
        return len(self.rows) - 1

    def of(self, y: Array) -> Array:
        return (self.weights * y[self.rows]).sum(0)

    def variance(self, variance: Array) -> Array:
        """That of the differences, from that of independent rows."""
        return (self.weights**2 * variance[self.rows]).sum(0)

    def mean(self, values: Array) -> Array:
        return values.mean(where=self.real)

    def at_rows(self, values: Array) -> Array:
        """Each run's value at its middle row, and the outermost ones at the ends."""
        return jnp.pad(values, self.order // 2, mode="edge")


@functools.partial(jax.jit, static_argnames="lowered")
def differences(x: Array, lowered: int = 0) -> Differences:
    order = (_ORDER if len(x) > _SHORT_ROWS else _SHORT_ORDER) - lowered
    first, last_first = jnp.arange(len(x) - order), padding.last_row(x) - order
    rows = jnp.arange(order + 1)[:, None] + jnp.minimum(first, last_first)
    scaled = (x[rows] - x[rows[0]]) / (x[rows[-1]] - x[rows[0]])
    weights = 1 / (scaled[:, None] - scaled + np.eye(order + 1)[..., None]).prod(1)
    return Differences(rows, weights / jnp.linalg.norm(weights, axis=0), first <= last_first)


def wild_errors(runs: Differences, y: Array, variance: Array) -> Array:
    """The error of each row that alone explains the large differences around it; else zero."""
    weights = runs.real * runs.weights * lax.rsqrt(runs.variance(variance))
    scores = (weights * y[runs.rows]).sum(0)

    def gathered(values: Array) -> Array:
        """Sum over the differences that hold each row."""
        return jnp.zeros_like(y).at[runs.rows].add(jnp.broadcast_to(values, weights.shape))

    match, norm = gathered(weights * scores), gathered(weights**2)
    error = match / jnp.where(norm > 0, norm, 1)
    explained = error * match
    best = explained == _largest_nearby(explained, runs.order + 1)
    enough = jnp.maximum((2 * _STANDS_OUT) ** 2, _WILD_SHARE * gathered(scores**2))
    return jnp.where(best & (explained > enough), error, 0)


def corners(x: Array, y: Array, variance: Array) -> Array:
    """Rows whose differences stand out, and do not shrink as their order rises."""
    high, low = differences(x), differences(x, lowered=2)
    squares = high.of(y) ** 2
    around = np.arange(len(squares)) + np.arange(-_SURROUNDINGS, _SURROUNDINGS + 1)[:, None]
    typical = jnp.median(squares[around.clip(0, len(squares) - 1)], axis=0)
    usual = jnp.maximum(high.variance(variance), typical)
    stands_out = high.real & (squares > _STANDS_OUT**2 * usual)
    high_size, low_size = (
        _largest_nearby(runs.at_rows(abs(runs.of(y))), high.order + 1) for runs in (high, low)
    )
    return jnp.pad(stands_out, high.order // 2) & (high_size > _CORNER_RATIO * low_size)


def _largest_nearby(values: Array, rows: int) -> Array:
    return lax.reduce_window(values, -jnp.inf, lax.max, (rows,), (1,), "SAME")
