"""Bins of a few rows each, in which the artefacts are judged."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jboost._support.arrays import Rows
from jboost.methods._auto._nodes import Nodes
from jboost.methods._auto._rows import RowFlags, largest_within, smallest_within

# A bin has at least the rows that one kink disturbs.
_FEWEST_ROWS = 6
# In a long table a bin has one part in this many of the rows, or of the range of ln ν if that is
# less. So there are at most twice as many bins.
_PARTS = 64
# Flagged bins are joined across gaps of up to twice this many bins. Groups that are no longer than
# that are then dropped, since they are corners or lines. Artefacts come in longer runs.
RUN_REACH = 4
# A strong line disturbs more bins. So a group that stands more than one level above its
# surroundings must be longer than twice this many.
_LONG_REACH = 7

_INDEX = np.arange(2 * _PARTS)

PerBin = Float[Array, "bins"]


class Bins(NamedTuple):
    """`place` is each row's position, counted in bins. `used` marks the bins that have rows."""

    place: Rows
    mask: RowFlags
    used: Bool[Array, "bins"]

    @staticmethod
    def of(nodes: Nodes) -> "Bins":
        fractions = jnp.maximum(1 / nodes.mask.sum(), nodes.step)
        widths = jnp.where(nodes.mask, jnp.minimum(_PARTS * fractions, 1 / _FEWEST_ROWS), 0)
        # The two small offsets keep rounding from deciding a tie on an even grid.
        count = jnp.clip(jnp.round(widths.sum() + 1e-9), 1, len(_INDEX))
        place = (jnp.cumsum(widths) - widths / 2) / widths.sum() * count + 1e-9
        return Bins(place, nodes.mask, count > _INDEX)

    def means(self, *values: Rows) -> Float[Array, "values bins"]:
        """Over the rows of each bin, and at half weight over those of its two neighbours."""
        columns = jnp.where(self.mask, jnp.stack([*values, jnp.ones_like(self.place)]), 0)
        # There is one more bin at each end, which stays empty.
        sums = jax.ops.segment_sum(columns.T, self.place.astype(int) + 1, len(_INDEX) + 2)
        sums = (sums[:-2] + 2 * sums[1:-1] + sums[2:]).T
        return self._extended(sums[:-1] / jnp.maximum(sums[-1], 1))

    def at_rows(self, values: PerBin) -> Rows:
        """Linear interpolation between the bins' centres."""
        last = self.used.sum() - 1
        place = jnp.clip(self.place - 0.5, 0, last)
        below = place.astype(int)
        along = place - below
        return values[below] * (1 - along) + values[jnp.minimum(below + 1, last)] * along

    def runs(self, heights: PerBin) -> PerBin:
        """`heights` without short gaps or short groups. They are zero where nothing was found."""
        margin = 2 * _LONG_REACH
        padded = jnp.pad(jnp.where(self.used, heights, 0), margin)
        joined = smallest_within(largest_within(padded, RUN_REACH), RUN_REACH)
        in_runs = largest_within(smallest_within(joined, RUN_REACH), RUN_REACH)
        in_long_runs = largest_within(smallest_within(joined, _LONG_REACH), _LONG_REACH)
        kept = jnp.minimum(in_runs, in_long_runs + 1)[margin:-margin]
        # This lets a run that comes near an end of the table go on to that end.
        return self.without_dips(kept)

    def without_dips(self, values: PerBin) -> PerBin:
        """With the dips filled that are shorter than a run. This is a morphological closing."""
        dilated = largest_within(jnp.where(self.used, values, -jnp.inf), RUN_REACH)
        return self._extended(smallest_within(jnp.where(self.used, dilated, jnp.inf), RUN_REACH))

    def sloped(self, heights: PerBin) -> PerBin:
        """`heights` widened by one bin, and then falling by no more than 1 a bin."""
        distance = jnp.maximum(abs(jnp.arange(len(_INDEX))[:, None] - _INDEX) - 1, 0)
        return (jnp.where(self.used, heights, 0) - distance).max(1).clip(0)

    def _extended(self, values: Float[Array, "... bins"]) -> Float[Array, "... bins"]:
        """With the last used bin's value in the unused ones."""
        return values[..., jnp.minimum(_INDEX, self.used.sum() - 1)]
