"""Fast forms of the paper's linear methods.

On a batch, `Banded` is three to four times as fast as the plan, and `Windowed` twenty times for
five frequencies. `_numerics/bands.py` works through an example.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jboost._inputs.table import ascending
from jboost._numerics import bands
from jboost._numerics.bands import Host
from jboost._numerics.batches import map_leading_axes
from jboost._physics.excess import Excess
from jboost._physics.observer import Observer
from jboost._support.compiling import jit_by_size

if TYPE_CHECKING:
    from jboost.methods._linear import LinearPlan

_WIDEST_REACH = 256
_MOST_PROBE_VALUES = 2**27
# Windows that read each row of the table more often than this are slower than the plan itself.
_MOST_READS = 8


class Banded(NamedTuple):
    """One of the paper's linear methods at the table's own rows: the pre-filter, then the rest."""

    rows: Array
    excess: Excess
    prefilter: Array
    formula: Array

    def __call__(self, t_ant: Array) -> Array:
        padded = self.excess(t_ant.at[..., self.rows].get(mode="promise_in_bounds"))
        smoothed = bands.slide(self.prefilter, padded)[..., 0, :]
        return bands.slide(self.formula, bands.wrapped(smoothed, self.formula.shape[1] // 2))


class Windowed(NamedTuple):
    """The same at a few frequencies. It reads only the `rows` that their windows hold."""

    rows: Array
    excess: Excess
    windows: Array
    weights: Array

    def __call__(self, t_ant: Array) -> Array:
        def of_one(t_ant: Array) -> Array:
            return (self.weights * self.excess(t_ant[self.rows])[self.windows]).sum(1)

        return map_leading_axes(of_one, t_ant, t_ant.ndim - 1, max(1, 2**17 // self.windows.size))


@jit_by_size
def _responses(
    plan: LinearPlan, combs: Array, grid: Array, nu: Array
) -> tuple[Array, Array, Array]:
    """Of the whole plan, of its pre-filter and of its formula, all in the grid's own order."""

    def of_one(comb: Array) -> tuple[Array, Array, Array]:
        comb, scale = ascending(comb, grid), plan.observer.scale(nu)
        smoothed = plan.smoothed(comb)
        whole, formula = scale * jax.vmap(plan.of_smoothed)(jnp.stack([smoothed, comb]))
        return whole, ascending(smoothed, grid)[None], formula

    return jax.vmap(of_one)(combs)


def build(plan: LinearPlan, grid: Host, nu: Host) -> Banded | Windowed | None:
    observer = plan.observer
    # A power of two, so that other smoothing parameters seldom need another compilation.
    reach = 2 ** int(np.ceil(np.log2(2.5 * float(plan.reach) + 4)))
    values = 2 * reach * (observer.lmax + 1) * max(len(grid), len(nu))
    if reach > _WIDEST_REACH or values > _MOST_PROBE_VALUES:
        return None
    combs = bands.combs(len(grid), reach)
    whole, smoothed, formula = map(
        np.asarray, _responses(plan, combs, grid, nu, small=values < 2**21)
    )

    if np.array_equal(grid, nu) and (banded := _banded(smoothed, formula, grid, observer)):
        return banded

    order = np.argsort(grid)
    centres = order[np.searchsorted((grid[order][1:] + grid[order][:-1]) / 2, nu)]
    weights = bands.weights_of(whole, len(grid), centres)
    if weights is None or weights[0].size > _MOST_READS * len(grid):
        return None
    offsets = np.arange(weights.shape[1]) - weights.shape[1] // 2
    rows, places = np.unique(
        np.clip(centres + offsets[:, None], 0, len(grid) - 1), return_inverse=True
    )
    windows, weights = jax.device_put((places.reshape(weights.shape[1:]), weights))
    return Windowed(jax.device_put(rows), Excess.of(grid[rows], observer), windows, weights)


def _banded(smoothed: Host, formula: Host, grid: Host, observer: Observer) -> Banded | None:
    first, second = (
        bands.weights_of(x, len(grid), np.arange(len(grid))) for x in (smoothed, formula)
    )
    if first is None or second is None:
        return None
    band = bands.narrowed(second, first[0, :, len(grid) // 2])
    if band is None:
        return None
    half = band.shape[1] // 2
    rows = np.pad(np.arange(len(grid)), half + first.shape[1] // 2, mode="edge")
    weights = jax.device_put((np.pad(first, ((0, 0), (0, 0), (half, half))), band))
    return Banded(jax.device_put(rows), Excess.of(grid[rows], observer), *weights)
