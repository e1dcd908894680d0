"""Cut a table into cells of a few rows, on which its artefacts are judged."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jboost._numerics import loops
from jboost.methods._auto._nodes import Nodes

# A cell has at least the rows that one kink disturbs. In a long table it has one part in this many
# of the rows, or of the range of ln ν if that is less, so there are at most twice as many cells.
_FEWEST_ROWS, _PARTS = 6, 64
CELLS = 2 * _PARTS
# Artefacts come in trains. A train has no gap of this many cells to each side of one, an eighth of
# a long table in all, and is at least as long. What is shorter is a feature: a corner, or a line.
_TRAIN_REACH = 4
# A strong line disturbs more cells than a weak one. So a train that stands more than this many
# rungs above its surroundings must reach this far.
_TALLEST_SHORT, _LONG_REACH = 1.0, 7
_INDEX = np.arange(CELLS)


class Cells(NamedTuple):
    """`place` is each row's position in cells, and `used` says which cells have rows."""

    place: Array
    real: Array
    used: Array

    @staticmethod
    def of(nodes: Nodes) -> "Cells":
        shares = jnp.maximum(1 / nodes.real.sum(), nodes.step())
        widths = nodes.real * jnp.minimum(_PARTS * shares, 1 / _FEWEST_ROWS)
        count = jnp.clip(jnp.round(widths.sum()), 1, CELLS)
        place = (jnp.cumsum(widths) - widths / 2) / widths.sum() * count
        return Cells(place, nodes.real, count > _INDEX)

    @jax.jit
    def mean(self, values: Array) -> Array:
        """Over the rows of each cell, and at half weight those of its neighbours."""
        both = jnp.where(self.real, jnp.stack([values, jnp.ones_like(values)]), 0)
        sums = jnp.pad(jax.ops.segment_sum(both.T, self.place.astype(int), CELLS), ((1, 1), (0, 0)))
        total, weight = (sums[:-2] + 2 * sums[1:-1] + sums[2:]).T
        return self._extended(total / jnp.maximum(weight, 1))

    def rows(self) -> Array:
        """How many each cell has."""
        return jax.ops.segment_sum(self.real.astype(int), self.place.astype(int), CELLS)

    @jax.jit
    def at_rows(self, values: Array) -> Array:
        return jnp.interp(
            self.place, loops.varying(_INDEX + 0.5, self.place), self._extended(values)
        )

    def trains(self, heights: Array) -> Array:
        """`heights`, which are zero where nothing was found, without short gaps and short runs."""
        margin = 2 * _LONG_REACH
        joined = _least(_most(jnp.pad(heights * self.used, margin)))
        long, short = (_most(_least(joined, reach), reach) for reach in (_LONG_REACH, _TRAIN_REACH))
        # Filled again, so that a train which comes near an end runs on to it.
        return self.filled(jnp.minimum(short, long + _TALLEST_SHORT)[margin:-margin])

    def filled(self, values: Array) -> Array:
        """Without the dips that are shorter than a train."""
        most = _most(jnp.where(self.used, values, -jnp.inf))
        return self._extended(_least(jnp.where(self.used, most, jnp.inf)))

    def widened(self, values: Array) -> Array:
        """The largest of each cell and its neighbours."""
        return _most(self._extended(values), 1)

    def sloped(self, heights: Array) -> Array:
        """`heights` widened by a cell, and then falling by no more than 1 a cell."""
        distance = np.maximum(abs(_INDEX[:, None] - _INDEX) - 1, 0)
        return (heights * self.used - distance).max(1).clip(0)

    def near(self, flags: Array) -> Array:
        """Whether a cell within a train's reach is flagged."""
        return _most(flags & self.used) > 0

    def _extended(self, values: Array) -> Array:
        return jnp.where(self.used, values, values[self.used.sum() - 1])


def _most(values: Array, reach: int = _TRAIN_REACH) -> Array:
    index = np.arange(len(values))
    return jnp.where(abs(index[:, None] - index) <= reach, values, -jnp.inf).max(1)


def _least(values: Array, reach: int = _TRAIN_REACH) -> Array:
    return -_most(-values, reach)
