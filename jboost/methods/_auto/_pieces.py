"""Stage 1: cut a table into pieces at its breaks, so that no spline has to pass through one.

A *break* is a step or a corner. The user may declare some. The others are found, at the edges of
flat runs (`_flats.py`) and in the rest of the table (`_breaks.py`). A flat piece keeps its constant
value, and every other piece gets a spline of its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jboost._numerics import padding
from jboost._numerics.lookup import nearest, search_sorted
from jboost._support.arrays import Rows
from jboost.methods._auto._breaks import find_breaks
from jboost.methods._auto._flats import find_flats
from jboost.methods._auto._rows import RowFlags, stretches

# A fit has room for this many breaks, unless the user declares nearly as many or more.
MOST_BREAKS = 32
# The room that is kept for found breaks, however many are declared.
_ROOM_FOR_FOUND = 8
# A piece with fewer rows than this is not valid.
FEWEST_PIECE_ROWS = 6
# A row lies on a break if their frequencies agree as well as a file of ten digits does.
_ON_BREAK = 1e-9

Places = Float[Array, "places"]


class Pieces(NamedTuple):
    """How a table is cut.

    Attributes:
        breaks: their frequencies in Hz, ascending. Unused places are at the end, and infinite.
        declared: which of them the user gave. Only those have an exact frequency.
        flat: the rows of the flat pieces.
        fitted: the rows that the splines are fitted to. That leaves out the rows that lie on a
            break, and the flat rows but for a few beside a spline that curves into them.
    """

    breaks: Places
    declared: Bool[Array, "places"]
    flat: RowFlags
    fitted: RowFlags

    def piece_of(self, nu: Array) -> Int[Array, "..."]:
        """The piece that holds each frequency. Piece k lies between breaks k − 1 and k."""
        return search_sorted(self.breaks, nu)

    def row_ranges(self, grid: Rows) -> tuple[Int[Array, "pieces"], Int[Array, "pieces"]]:
        """Each piece's first and last row. If it has no rows, the last is before the first."""
        first = search_sorted(grid, self.breaks * (1 + _ON_BREAK), side="right")
        last = search_sorted(grid, self.breaks * (1 - _ON_BREAK)) - 1
        end = padding.last_row(grid)
        return jnp.append(0, first), jnp.minimum(jnp.append(last, end), end)

    def has_short_declared(self, grid: Rows) -> Bool[Array, ""]:
        """Whether a piece beside a declared break has too few rows."""
        first, last = self.row_ranges(grid)
        beside_declared = jnp.append(self.declared, False) | jnp.append(False, self.declared)
        # A break on the table's first or last row leaves no piece beyond it.
        in_table = (last >= 0) & (first <= padding.last_row(grid))
        return (beside_declared & in_table & (last - first + 1 < FEWEST_PIECE_ROWS)).any()

    def nearest_row(self, grid: Rows, nu: Array, piece: Int[Array, "..."]) -> Int[Array, "..."]:
        """The row of each `piece` that is nearest to each frequency."""
        first, last = self.row_ranges(grid)
        row = jnp.clip(nearest(grid, nu), first[piece], last[piece])
        return jnp.clip(row, 0, padding.last_row(grid))

    def fitted_rows(self) -> Int[Array, "rows"]:
        """The indices of the fitted rows, padded with the last of them."""
        counts = jnp.cumsum(self.fitted)
        wanted = jnp.minimum(jnp.arange(len(counts)) + 1, counts[-1])
        return search_sorted(counts, wanted)

    def nearest_fitted(self) -> Int[Array, "rows"]:
        """For each row, its place among `fitted_rows`, or that of the fitted row before it."""
        return jnp.maximum(jnp.cumsum(self.fitted) - 1, 0)

    def restarts(self, grid: Rows) -> RowFlags:
        """Which of `fitted_rows` begin a new spline, besides the first."""
        rows = self.fitted_rows()
        skipped = jnp.diff(rows) > 1
        crossed = jnp.diff(self.piece_of(grid[rows])) > 0
        # A flat row is fitted only to hold its neighbours' spline, which must therefore reach it.
        flat = self.flat[rows]
        anchored = flat[1:] | flat[:-1]
        return jnp.append(False, skipped | (crossed & ~anchored))

    def beside_found(self, grid: Rows) -> RowFlags:
        """The rows to either side of each found break, which may lie anywhere between them."""
        first, last = self.row_ranges(grid)
        found = jnp.isfinite(self.breaks) & ~self.declared
        # The edge of a flat piece counts even if it found no place among the breaks.
        same_piece = self.piece_of(grid[1:] * (1 + _ON_BREAK)) == self.piece_of(
            grid[:-1] * (1 - _ON_BREAK)
        )
        unlisted = jnp.diff(self.flat) & same_piece
        beside = jnp.append(unlisted, False) | jnp.append(False, unlisted)
        for rows in (last[:-1], last[:-1] + 1, first[1:]):
            beside = beside.at[rows].max(found, mode="drop")
        return beside


class Cut(NamedTuple):
    """The pieces of a table, and what else came to light.

    Attributes:
        unsure: the rows among which a break could not be placed, or that a dropped break spoils.
        overflowed: whether there were more breaks than places.
    """

    pieces: Pieces
    unsure: RowFlags
    overflowed: Bool[Array, ""]


def places_for(declared: int) -> int:
    """How many breaks a fit can hold. It takes few values, since each needs a compiled program."""
    return -(-(declared + _ROOM_FOR_FOUND) // MOST_BREAKS) * MOST_BREAKS


def rows_on_breaks(grid: Rows, breaks: Places) -> RowFlags:
    """Such a row may be partway up a step, so it belongs to neither piece."""
    return (abs(grid[:, None] / breaks - 1) <= _ON_BREAK).any(1)


def merged(
    declared: Places, found: Float[Array, "n"]
) -> tuple[Places, Bool[Array, "places"], Bool[Array, ""]]:
    """Put the first of the found breaks into the unused places, which are infinite in both arrays.

    Returns:
        The breaks in order, which of them are declared, and whether any found no place.
    """
    candidates = jnp.concatenate([declared, found])
    counts = jnp.cumsum(jnp.isfinite(candidates))
    chosen = search_sorted(counts, jnp.arange(len(declared)) + 1)
    breaks = candidates.at[chosen].get(mode="fill", fill_value=jnp.inf)
    breaks, is_declared = lax.sort((breaks, chosen < len(declared)), num_keys=1)
    return breaks, is_declared, counts[-1] > len(declared)


def cut_into_pieces(grid: Rows, t_ant: Rows, excess: Rows, error: Rows, declared: Places) -> Cut:
    """Find the breaks, and merge them with the declared ones.

    Args:
        grid: the frequencies, ascending and padded.
        t_ant: the table's values.
        excess: the same in the observer's own space, in which a flat piece is constant.
        error: the error that the user stated for each row, or zeros.
        declared: the breaks that the user stated, with NaN in the other places.
    """
    inside = (declared >= grid[0]) & (declared <= grid[-1])
    declared = jnp.sort(jnp.where(inside, declared, jnp.inf))
    # Step i runs from row i to row i + 1. A break on a row is in the steps to both sides of it.
    up_to_row = search_sorted(declared, grid * (1 + _ON_BREAK))
    below_row = search_sorted(declared, grid * (1 - _ON_BREAK))
    has_declared = jnp.append(up_to_row[1:] > below_row[:-1], False)

    flats = find_flats(grid, t_ant, excess, has_declared)
    ends_stretch = has_declared | jnp.isfinite(flats.edges)
    first, last = stretches(ends_stretch, padding.last_row(grid))
    found = find_breaks(grid, t_ant, error, first, last)

    edges = jnp.where(has_declared, jnp.inf, flats.edges)
    breaks, is_declared, overflowed = merged(declared, jnp.concatenate([edges, found.breaks]))
    fitted = padding.mask(grid) & ~rows_on_breaks(grid, breaks) & (~flats.flat | flats.anchors)
    unsure = found.unsure | (overflowed & found.disturbed)
    return Cut(Pieces(breaks, is_declared, flats.flat, fitted), unsure, overflowed)
