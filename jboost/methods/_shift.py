"""Whether the Doppler shift outruns what one of the paper's methods knows of a table.

Each takes the sky from a Taylor series about one frequency. The series holds over the rows that it
was found from. It holds further only if the table is smooth there, as on a very fine grid.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jboost._numerics import padding, stencils

# Rows on either side that six derivatives describe, if the table resolves its features.
_ROWS_KNOWN = 4
_FIRST_OF_TAIL = 5
# What lies this far below the table's strongest signal may be rounding, and does no harm.
_NEGLIGIBLE = 1e-6


class Shift(NamedTuple):
    """The Doppler range of each observed frequency, as the rows `first` to `last` of `grid`."""

    grid: Array
    gaps: Array
    beta: Array
    first: Array
    last: Array
    short: Array  # whether the method knows that far, whatever the table holds

    @staticmethod
    def of(
        grid: Array, gaps: Array, seen: tuple[Array, Array], beta: Array, variance: Array
    ) -> "Shift":
        """`variance` is how far the filters spread each row, in rows²."""
        places = jnp.minimum(jnp.arange(len(grid), dtype=float), padding.last_row(grid))
        low, high = jnp.interp(jnp.stack(seen), grid, places)
        first, last = jnp.floor(low).astype(int), jnp.ceil(high).astype(int)
        spread = jnp.broadcast_to(variance, grid.shape)[(first + last) // 2]
        short = (high - low) / 2 <= jnp.sqrt(_ROWS_KNOWN**2 + spread)
        return Shift(grid, gaps, beta, first, last, short)

    def followed(self, excess: Array, stencil: int, order: int, tolerance: float) -> Array:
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
