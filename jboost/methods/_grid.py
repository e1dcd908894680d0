"""The even grid on which the paper's filters work, and which rows of a table can be trusted.

Every grid here ascends, and may end in padding that repeats its last row.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jboost._numerics import padding, stencils
from jboost._numerics.stencils import Stencil
from jboost._physics.constants import NU21
from jboost._physics.harmonics import rest_frequency
from jboost._support.arrays import Observed, Rows, Scalar

# A row of the even grid lies in a gap if interpolation multiplies the table's errors by more.
_LARGEST_AMPLIFICATION = 8.0

# A row of the even grid is the table's own if their frequencies differ by less than this fraction.
_SAME_FREQUENCY = 1e-13

# A step is a gap if it is more than this many times as wide as the mean of its neighbours.
_GAP_RATIO = 8

# The number of steps on each side that count as those neighbours.
_GAP_NEIGHBOURS = 10

# Six derivatives describe a table over this many rows on each side, if it resolves its features.
_ROWS_DESCRIBED = 4

# The terms of a Taylor series from this order upwards measure its truncation error.
_FIRST_TAIL_ORDER = 5

# Terms below this fraction of the table's strongest signal may be rounding, and do no harm.
_NEGLIGIBLE = 1e-6

# The place of redshift among the coordinates of `_even_coordinates`.
_REDSHIFT = 0


def _even_coordinates(nu: Rows) -> tuple[Float[Array, "3 rows"], Int[Array, ""]]:
    """Evenly spaced values of 1/ν, ln ν and ν between the table's ends, and which fits it best.

    A grid that is even in 1/ν is even in redshift.
    """
    coordinates = jnp.stack([1 / nu, jnp.log(nu), nu])
    first = coordinates[:, :1]
    last = coordinates[:, -1:]
    # The fraction of the way along the table. It stays at 1 on the padding.
    fraction = jnp.minimum(jnp.arange(len(nu), dtype=float) / padding.last_row(nu), 1)
    even = first * (1 - fraction) + last * fraction
    relative_misfit = abs(coordinates - even).mean(1) / abs(last - first)[:, 0]
    return even, jnp.argmin(relative_misfit)


def smoothing_axis(nu: Rows) -> Rows:
    """The paper's u, in which σ_G is measured: 1 + z on a grid even in redshift, else log10 ν."""
    _, best = _even_coordinates(nu)
    return jnp.where(best == _REDSHIFT, NU21 / nu, jnp.log10(nu))


def even_grid(grid: Rows, stencil: int) -> tuple[Rows, Stencil, Bool[Array, "rows"]]:
    """A grid with the same ends and number of rows that is even in redshift, ln ν or ν.

    Returns:
        Its frequencies, the stencil that interpolates a table to them, and which of them lie in a
        gap of the table.
    """
    (inverse_nu, log_nu, plain_nu), best = _even_coordinates(grid)
    nu = jnp.stack([1 / inverse_nu, jnp.exp(log_nu), plain_nu])[best]
    # Rounding must not move the rows of a grid that is even already.
    nu = jnp.where(abs(nu / grid - 1) < _SAME_FREQUENCY, grid, nu)
    resample = stencils.interpolation(grid, nu, stencil)
    amplification = abs(resample.weights).sum(0)
    return nu, resample, amplification > _LARGEST_AMPLIFICATION


def beside_gaps(x: Rows) -> Bool[Array, "rows"]:
    """The rows at either end of a step that is much wider than the steps around it."""
    steps = jnp.diff(x)
    index = jnp.arange(len(steps))
    first = jnp.maximum(index - _GAP_NEIGHBOURS, 0)
    last = jnp.minimum(index + 1 + _GAP_NEIGHBOURS, padding.last_row(x))
    neighbours_width = x[last] - x[first] - steps
    neighbour_count = last - first - 1
    is_gap = steps > _GAP_RATIO * neighbours_width / neighbour_count

    before_gap = jnp.pad(is_gap, (0, 1))
    after_gap = jnp.pad(is_gap, (1, 0))
    return before_gap | after_gap


def stretches(damaged: Bool[Array, "rows"]) -> tuple[Int[Array, "rows"], Int[Array, "rows"]]:
    """For each row, the nearest `damaged` row at or before it, and the nearest at or after it.

    Where there is none, the first or the last row takes its place.
    """
    row = jnp.arange(len(damaged))
    before = lax.cummax(jnp.where(damaged, row, 0))
    after = lax.cummin(jnp.where(damaged, row, row[-1]), reverse=True)
    return before, after


def trusted(
    grid: Rows, damaged: Bool[Array, "rows"], reach: Array, nu: Observed, beta: Scalar
) -> Bool[Array, "n"]:
    """Whether each of `nu` is `covered`, and `reach` rows from the ends and every `damaged` row."""
    is_end_or_padding = grid == grid[-1]
    before, after = stretches(damaged | is_end_or_padding)
    row = jnp.arange(len(grid))
    clearance = jnp.minimum(row - before, after - row)
    is_clear = clearance >= reach
    return is_clear[stencils.nearest_row(grid, nu)] & covered(grid, nu, beta)


def doppler_range(nu: Observed, beta: Scalar) -> tuple[Observed, Observed]:
    """The lowest and the highest rest frequency that is seen at `nu`."""
    lowest = rest_frequency(nu, abs(beta), w=1.0)
    highest = rest_frequency(nu, abs(beta), w=-1.0)
    return lowest, highest


def covered(grid: Rows, nu: Observed, beta: Scalar) -> Bool[Array, "n"]:
    """Whether the table holds every rest frequency that is seen at `nu`."""
    lowest, highest = doppler_range(nu, beta)
    return (lowest >= grid[0]) & (highest <= grid[-1])


class Shift(NamedTuple):
    """The rows of a table that the Doppler range of each observed frequency spans.

    Each of the paper's methods takes the sky from a local Taylor series. That series holds over the
    few rows from which it was found. If the Doppler range is longer, as on a very fine grid, the
    series holds only where the table is smooth.

    Attributes:
        grid: the table's frequencies.
        gaps: the rows that lie beside a gap, or in one.
        beta: the observer's speed, divided by c.
        first: the row at or below the start of each range.
        last: the row at or above the end of each range.
        short: whether the range is so short that the series holds whatever the table's values are.
    """

    grid: Rows
    gaps: Bool[Array, "rows"]
    beta: Scalar
    first: Int[Array, "n"]
    last: Int[Array, "n"]
    short: Bool[Array, "n"]

    @staticmethod
    def of(
        grid: Rows,
        gaps: Bool[Array, "rows"],
        seen: tuple[Observed, Observed],
        beta: Scalar,
        variance: Array,
    ) -> "Shift":
        """From the `doppler_range` that is `seen`, and the filters' `variance` in rows²."""
        row_numbers = jnp.minimum(jnp.arange(len(grid), dtype=float), padding.last_row(grid))
        low, high = jnp.interp(jnp.stack(seen), grid, row_numbers)
        first = jnp.floor(low).astype(int)
        last = jnp.ceil(high).astype(int)

        # A smoothed table's series holds further, so the filters' width is added in quadrature.
        middle = (first + last) // 2
        local_variance = jnp.broadcast_to(variance, grid.shape)[middle]
        rows_described = jnp.sqrt(_ROWS_DESCRIBED**2 + local_variance)
        short = (high - low) / 2 <= rows_described
        return Shift(grid=grid, gaps=gaps, beta=beta, first=first, last=last, short=short)

    def followed(
        self, excess: Rows, stencil: int, order: int, tolerance: float
    ) -> Bool[Array, "n"]:
        """Whether a Taylor series follows the table `excess` over each Doppler range.

        It does if the range is short, or if the series converges at every row of the range. Testing
        the central row alone would not do: beside a narrow line, the series sees nothing of it.
        """
        excess, grid, beta = lax.stop_gradient((excess, self.grid, self.beta))

        def converges_throughout() -> Bool[Array, "n"]:
            converges = _series_converges(grid, excess, beta, stencil, order, tolerance)
            fails = self.gaps | ~converges
            failures_before = jnp.cumsum(jnp.pad(fails, (1, 0)))
            return failures_before[self.last + 1] == failures_before[self.first]

        def skip_the_test() -> Bool[Array, "n"]:
            # Made like `excess`, so that both branches have the same type under `shard_map`.
            return jnp.zeros_like(excess, bool, shape=self.short.shape)

        return self.short | lax.cond(self.short.all(), skip_the_test, converges_throughout)


def _series_converges(
    grid: Rows, excess: Rows, beta: Scalar, stencil: int, order: int, tolerance: float
) -> Bool[Array, "rows"]:
    """Whether the sky's series in w converges at each row.

    It does if the terms from order 5 to `order` add up to at most `tolerance` times the terms of
    orders 1 and 2.
    """
    rows = stencils.rows_around(jnp.arange(len(grid)), stencil, grid)
    expansion = stencils.expansion(grid, grid, rows, order)
    # The sky is ν excess(ν′)/ν′, and each derivative in w brings a factor of about βν.
    powers_of_beta = abs(beta) ** jnp.arange(order + 1)[:, None]
    terms = abs(expansion.apply(excess / grid)) * grid * powers_of_beta

    leading = terms[1] + terms[2]
    tail = terms[_FIRST_TAIL_ORDER:].sum(0)
    floor = _NEGLIGIBLE * jnp.nanmax(leading)
    return tail <= tolerance * (leading + floor)
