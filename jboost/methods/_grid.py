"""The even grid on which the paper's filters work, and which of its rows can be trusted."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jboost._numerics import padding, stencils
from jboost._numerics.stencils import Stencil
from jboost._physics.constants import NU21
from jboost._physics.harmonics import rest_frequency

# Interpolation that multiplies a table's errors by more than this has met a gap.
_LARGEST_GAIN = 8.0
_GAP_STEPS = 8


class EvenGrid(NamedTuple):
    nu: Array
    resample: Stencil
    in_gap: Array


def _axes(nu: Array) -> tuple[Array, Array]:
    """Redshift, ln ν and ν as straight lines along the rows, and which is nearest the table's."""
    axes = jnp.stack([1 / nu, jnp.log(nu), nu])
    along = jnp.minimum(jnp.arange(len(nu), dtype=float) / padding.last_row(nu), 1)
    lines = axes[:, :1] * (1 - along) + axes[:, -1:] * along
    misfit = abs(axes - lines).mean(1) / abs(axes[:, -1] - axes[:, 0])
    return lines, jnp.argmin(misfit)


def smoothing_axis(nu: Array) -> Array:
    """u, the unit of σ_G: 1 + z on a grid even in redshift, log10 ν on any other."""
    return jnp.where(_axes(nu)[1] == 0, NU21 / nu, jnp.log10(nu))


def even_grid(grid: Array, stencil: int) -> EvenGrid:
    """As many rows over the same range, even in z, ln ν or ν. Such a grid maps to itself."""
    lines, best = _axes(grid)
    nu = jnp.stack([1 / lines[0], jnp.exp(lines[1]), lines[2]])[best]
    # Rounding must not move the rows of a grid that is even already.
    nu = jnp.where(abs(nu / grid - 1) < 1e-13, grid, nu)
    resample = stencils.interpolation(grid, nu, stencil)
    return EvenGrid(nu, resample, abs(resample.weights).sum(0) > _LARGEST_GAIN)


def beside_gaps(x: Array) -> Array:
    """Rows next to a step much wider than those around it."""
    steps, reach = jnp.diff(x), 10
    row = jnp.arange(len(steps))
    low, high = jnp.maximum(row - reach, 0), jnp.minimum(row + 1 + reach, padding.last_row(x))
    wide = steps > _GAP_STEPS * (x[high] - x[low] - steps) / (high - low - 1)
    return jnp.pad(wide, (0, 1)) | jnp.pad(wide, (1, 0))


def stretches(damaged: Array) -> tuple[Array, Array]:
    """For each row, the nearest `damaged` row or end before it, and after it."""
    row = jnp.arange(len(damaged))
    before = lax.cummax(jnp.where(damaged, row, 0))
    return before, lax.cummin(jnp.where(damaged, row, row[-1]), reverse=True)


def trusted(grid: Array, damaged: Array, reach: Array, nu: Array, beta: Array) -> Array:
    """Whether each of `nu` is `reach` rows clear of the ends and of every `damaged` row."""
    row, (before, after) = jnp.arange(len(grid)), stretches(damaged | (grid == grid[-1]))
    clear = jnp.minimum(row - before, after - row) >= reach
    return clear[stencils.nearest_row(grid, nu)] & covered(grid, nu, beta)


def doppler_range(nu: Array, beta: Array) -> tuple[Array, Array]:
    """The lowest and the highest rest frequency that is seen at `nu`."""
    return rest_frequency(nu, abs(beta), 1.0), rest_frequency(nu, abs(beta), -1.0)


def covered(grid: Array, nu: Array, beta: Array) -> Array:
    """Whether the table holds every rest frequency that is seen at `nu`."""
    lowest, highest = doppler_range(nu, beta)
    return (lowest >= grid[0]) & (highest <= grid[-1])
