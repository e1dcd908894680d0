"""The even grid on which the paper's filters work, and which of its rows can be trusted."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jboost._numerics import padding, stencils
from jboost._numerics.stencils import Stencil
from jboost._physics.constants import NU21
from jboost._physics.harmonics import rest_frequency
from jboost._support.arrays import Observed, Rows, Scalar

# Interpolation that multiplies a table's errors by more than this has met a gap.
_LARGEST_AMPLIFICATION = 8.0
_GAP_STEPS = 8

# Rows on either side that six derivatives describe, if the table resolves its features.
_ROWS_DESCRIBED = 4
_FIRST_OF_TAIL = 5
# What lies this far below the table's strongest signal may be rounding, and does no harm.
_NEGLIGIBLE = 1e-6


def _axes(nu: Rows) -> tuple[Float[Array, "3 rows"], Int[Array, ""]]:
    """Redshift, ln ν and ν as straight lines along the rows, and which is nearest the table's."""
    axes = jnp.stack([1 / nu, jnp.log(nu), nu])
    along = jnp.minimum(jnp.arange(len(nu), dtype=float) / padding.last_row(nu), 1)
    lines = axes[:, :1] * (1 - along) + axes[:, -1:] * along
    misfit = abs(axes - lines).mean(1) / abs(axes[:, -1] - axes[:, 0])
    return lines, jnp.argmin(misfit)


def smoothing_axis(nu: Rows) -> Rows:
    """u, the unit of σ_G: 1 + z on a grid even in redshift, log10 ν on any other."""
    return jnp.where(_axes(nu)[1] == 0, NU21 / nu, jnp.log10(nu))


def even_grid(grid: Rows, stencil: int) -> tuple[Rows, Stencil, Bool[Array, "rows"]]:
    """As many rows, even in z, ln ν or ν; the interpolation to them; and which lie in a gap."""
    lines, best = _axes(grid)
    nu = jnp.stack([1 / lines[0], jnp.exp(lines[1]), lines[2]])[best]
    # Rounding must not move the rows of a grid that is even already.
    nu = jnp.where(abs(nu / grid - 1) < 1e-13, grid, nu)
    resample = stencils.interpolation(grid, nu, stencil)
    return nu, resample, abs(resample.weights).sum(0) > _LARGEST_AMPLIFICATION


def beside_gaps(x: Rows) -> Bool[Array, "rows"]:
    """Rows next to a step much wider than those around it."""
    steps, reach = jnp.diff(x), 10
    row = jnp.arange(len(steps))
    low, high = jnp.maximum(row - reach, 0), jnp.minimum(row + 1 + reach, padding.last_row(x))
    wide = steps > _GAP_STEPS * (x[high] - x[low] - steps) / (high - low - 1)
    return jnp.pad(wide, (0, 1)) | jnp.pad(wide, (1, 0))


def stretches(damaged: Bool[Array, "rows"]) -> tuple[Int[Array, "rows"], Int[Array, "rows"]]:
    """For each row, the nearest `damaged` row or end before it, and after it."""
    row = jnp.arange(len(damaged))
    before = lax.cummax(jnp.where(damaged, row, 0))
    return before, lax.cummin(jnp.where(damaged, row, row[-1]), reverse=True)


def trusted(
    grid: Rows, damaged: Bool[Array, "rows"], reach: Array, nu: Observed, beta: Scalar
) -> Bool[Array, "n"]:
    """Whether each of `nu` is `reach` rows clear of the ends and of every `damaged` row."""
    row, (before, after) = jnp.arange(len(grid)), stretches(damaged | (grid == grid[-1]))
    clear = jnp.minimum(row - before, after - row) >= reach
    return clear[stencils.nearest_row(grid, nu)] & covered(grid, nu, beta)


def doppler_range(nu: Observed, beta: Scalar) -> tuple[Observed, Observed]:
    """The lowest and the highest rest frequency that is seen at `nu`."""
    return rest_frequency(nu, abs(beta), 1.0), rest_frequency(nu, abs(beta), -1.0)


def covered(grid: Rows, nu: Observed, beta: Scalar) -> Bool[Array, "n"]:
    """Whether the table holds every rest frequency that is seen at `nu`."""
    lowest, highest = doppler_range(nu, beta)
    return (lowest >= grid[0]) & (highest <= grid[-1])


class Shift(NamedTuple):
    """The Doppler range of each observed frequency, as the rows `first` to `last` of `grid`.

    Each method takes the sky from a Taylor series, which holds over the rows that it was found
    from. It holds further only if the table is smooth there, as on a very fine grid.
    """

    grid: Rows
    gaps: Bool[Array, "rows"]
    beta: Scalar
    first: Int[Array, "n"]
    last: Int[Array, "n"]
    short: Bool[Array, "n"]  # whether the series reaches that far, whatever the table holds

    @staticmethod
    def of(
        grid: Rows,
        gaps: Bool[Array, "rows"],
        seen: tuple[Observed, Observed],
        beta: Scalar,
        variance: Array,
    ) -> "Shift":
        """`variance` is how far the filters spread each row, in rows²."""
        places = jnp.minimum(jnp.arange(len(grid), dtype=float), padding.last_row(grid))
        low, high = jnp.interp(jnp.stack(seen), grid, places)
        first, last = jnp.floor(low).astype(int), jnp.ceil(high).astype(int)
        spread = jnp.broadcast_to(variance, grid.shape)[(first + last) // 2]
        short = (high - low) / 2 <= jnp.sqrt(_ROWS_DESCRIBED**2 + spread)
        return Shift(grid, gaps, beta, first, last, short)

    def followed(
        self, excess: Rows, stencil: int, order: int, tolerance: float
    ) -> Bool[Array, "n"]:
        """Whether the range is short, or else the series converges at every row within it.

        Converging means that the terms from the fifth to `order` are under `tolerance` of the first
        two. One row is not enough: beside a narrow line the series sees nothing of it.
        """
        excess, grid, beta = lax.stop_gradient((excess, self.grid, self.beta))
        nowhere = jnp.zeros_like(excess, bool, shape=self.short.shape)

        def converges() -> Array:
            rows = stencils.rows_around(jnp.arange(len(grid)), stencil, grid)
            terms = abs(stencils.expansion(grid, grid, rows, order).apply(excess / grid)) * grid
            terms *= abs(beta) ** jnp.arange(order + 1)[:, None]
            leading, tail = terms[1] + terms[2], terms[_FIRST_OF_TAIL:].sum(0)
            floor = _NEGLIGIBLE * jnp.nanmax(leading)
            failures = jnp.cumsum(
                jnp.pad(self.gaps | ~(tail <= tolerance * (leading + floor)), (1, 0))
            )
            return failures[self.last + 1] == failures[self.first]

        return self.short | lax.cond(self.short.all(), lambda: nowhere, converges)
