"""Find isolated steps and corners, with or without noise.

Around each row we fit a window of seven points to either side, in two ways: with one polynomial,
and with a polynomial for each side. A break is where the two sides fit far better. The middle row
is left out of both fits, because it may lie halfway up a step.

A faint break shows only once the noise is averaged down. So the test is repeated with points that
are the means of 3 rows, and then of 9.

A code that interpolates leaves many kinks of like size. Those are artefacts and not breaks, so a
break must also have few *peers*.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jboost._numerics import loops
from jboost._support.arrays import Rows
from jboost.methods._auto._flats import rounding_variance, within_a_step
from jboost.methods._auto._rows import (
    TINY,
    RowFlags,
    RowIndices,
    despiked,
    envelope,
)

# The points to each side of a window's middle row.
_SIDE = 7
# The most coefficients of one side's polynomial. The whole window's may have twice as many.
_COEFFICIENTS = 5
# The rows that are averaged into one point, in each round.
_WIDTHS = np.array([1, 3, 9])
# Each coefficient of a polynomial must lower χ² by this much to be worth having.
_PENALTY = 8.0
# A break needs the two sides to win by this much in χ², after that penalty.
_EVIDENCE = 150.0
# It must also change the dipole by this fraction, since a code's errors often hold smaller ones.
_NOTICEABLE = 0.02
# With this much evidence, a break of any size counts.
_CLEAR_EVIDENCE = 1e4
# Breaks under this fraction of the spectrum do no harm, and may be only rounding.
_NEGLIGIBLE = 1e-9

# The noise at a row is the median scatter of the windows that lie this many points away.
_NEIGHBOURS = np.array([-29, -22, -15, -8, 0, 8, 15, 22, 29])
# With no more windows than this in a table, that median cannot be trusted.
_FEWEST_WINDOWS = 40
# The errors are not white if a window's variance, or its neighbours', is this many times the
# noise's.
_NOISIER = 4.0
# It is then judged by its own variance, and so is a window that is far quieter than the noise. That
# variance rests on only four degrees of freedom, so it is first multiplied by this factor.
_CAUTION = 100.0
# A side's last coefficient is not believed to lower its variance below this fraction.
_ONE_DEGREE_GAIN = 0.02

# A peer is another disturbance that is at least this fraction of a break's size.
_PEER_FRACTION = 1 / 30
# Its χ² must also be at least this, in units of the variance between the disturbances.
_PEER_CHI_SQUARED = 4.0
# A break with more peers than this in the whole table is one of a code's kinks.
_MOST_PEERS = 5.0
# So is one with more than this, if it is too faint to be noticeable.
_MOST_PEERS_IF_FAINT = 1.0
# So is one whose peers disturb more than this fraction of the table.
_MOST_DISTURBED = 0.25
# So is a corner with more peers than this within three windows' lengths.
_MOST_CLOSE_PEERS = 2.0
# No code's error jumps by this fraction of the spectrum, so such a step may have any peers.
_LARGE_STEP = 0.02

# The middle row follows a side if it is within this many σ of its polynomial, which is itself
# uncertain by about 4σ there.
_ROW_TOLERANCE = 15.0
# Each round looks closely at this many rows, which is twice as many breaks as a fit can hold.
_CANDIDATES = 64
# A spline through a break rings for about this many rows.
_RINGING_ROWS = 10

_WINDOW = 2 * _SIDE + 1


class Found(NamedTuple):
    """What `find_breaks` returns.

    Attributes:
        breaks: their frequencies, round by round and the largest first. Unused places are infinite.
        unsure: the rows among which a faint break could not be placed exactly.
        disturbed: the rows that would ring if the breaks were ignored.
    """

    breaks: Float[Array, "rounds*candidates"]
    unsure: RowFlags
    disturbed: RowFlags


class _Windows(NamedTuple):
    """The fits of the window around each row, in the units of the table.

    The models run through the counts of coefficients 1, 2, 3 and so on. Each count comes twice:
    for the table, and for its logarithm.

    Attributes:
        smooth: the sum of squared residuals of one polynomial, for each count of coefficients.
        broken: the same for the two sides together, for each count of one side's coefficients.
        left, right: each side's polynomials at the middle row and its two neighbours.
    """

    smooth: Float[Array, "models rows"]
    broken: Float[Array, "models rows"]
    left: Float[Array, "models 3 rows"]
    right: Float[Array, "models 3 rows"]


class _Round(NamedTuple):
    """What one round hands on to the next.

    Attributes:
        means: x, the table and its logarithm, each averaged over a point's rows from each row on.
        noise: the variance that white noise gives to such a point.
        clearance: each row's distance from the nearest break so far.
    """

    means: Float[Array, "3 rows"]
    noise: Rows
    clearance: RowIndices
    unsure: RowFlags


class _Candidates(NamedTuple):
    """The rows at which the two sides win most clearly.

    Attributes:
        evidence: by how much they win in χ². It is zero in unused places.
        left, right: each side's best polynomial at that row and its two neighbours.
    """

    rows: Int[Array, "candidates"]
    evidence: Float[Array, "candidates"]
    left: Float[Array, "candidates 3"]
    right: Float[Array, "candidates 3"]

    def jump(self) -> Float[Array, "candidates"]:
        return abs(self.right - self.left)[:, 1]

    def kink(self) -> Float[Array, "candidates"]:
        """The change of slope, in units of the table for each row."""
        gaps = self.right - self.left
        return abs(gaps[:, 2] - gaps[:, 0]) / 2


def find_breaks(grid: Rows, t_ant: Rows, error: Rows, first: RowIndices, last: RowIndices) -> Found:
    """The breaks between those that are known already.

    Args:
        grid: the frequencies, ascending and padded.
        t_ant: the table's values.
        error: what the user stated for each row, or zeros.
        first, last: for each row, the first and the last row that no known break parts it from.
    """
    x = jnp.log(grid / grid[0])
    peak = jnp.where(t_ant.any(), abs(t_ant).max(), 1)
    y = t_ant / peak
    size = envelope(x, despiked(abs(y), grid))
    # No window's variance is taken to be less than this.
    floor = (error / peak) ** 2 + (_NEGLIGIBLE * size) ** 2 + rounding_variance(grid, y)
    row = jnp.arange(len(grid))
    room = jnp.minimum(row - first, last - row)

    def one_round(before: _Round, width: Int[Array, ""]) -> tuple[_Round, Array]:
        windows = _fit_windows(x, before.means, width)
        complete = room >= _SIDE * width
        own = _scatter(windows)
        typical = _median_nearby(own, complete, width)
        # White noise is measured on single rows, and then averages down from round to round.
        noise = jnp.where(width == 1, typical, before.noise)
        variance = _variance_to_judge_by(own, typical, noise, complete) + floor

        usable = complete & (before.clearance > _SIDE * width)
        candidates = _best_rows(windows, variance, usable, size, width)
        disturbance = jnp.where(usable, windows.smooth.min(0), 0)
        # Where every window holds a kink, the quiet level is the candidate's own and not the
        # median.
        quiet = jnp.minimum(_NOISIER * own, noise) + floor
        noticeable = _is_noticeable(candidates, x, width)
        most_peers = jnp.where(noticeable, _MOST_PEERS, _MOST_PEERS_IF_FAINT)
        most_peers = jnp.minimum(most_peers, _MOST_DISTURBED * complete.sum() / (_WINDOW * width))
        is_break = candidates.evidence > jnp.where(noticeable, _EVIDENCE, _CLEAR_EVIDENCE)
        is_break &= _is_isolated(candidates, disturbance, quiet, size, most_peers, width)

        # A row's error is √width times a point's.
        tolerance = _ROW_TOLERANCE * jnp.sqrt(variance * width)
        breaks = jnp.where(is_break, _locate(candidates, grid, y, tolerance), jnp.inf)
        distances = jnp.where(is_break[:, None], abs(row - candidates.rows[:, None]), len(row))
        distance = distances.min(0)

        # Each point of the next round is the mean of three of these.
        thirds = before.means[:, jnp.minimum(row + np.arange(3)[:, None] * width, row[-1])]
        after = _Round(
            means=thirds.mean(1),
            noise=noise / 3,
            clearance=jnp.minimum(before.clearance, distance),
            unsure=before.unsure | (distance < width),
        )
        return after, breaks

    # The logarithm is NaN where a value is not positive, which rules it out in those windows.
    columns = jnp.stack([x, y, jnp.log(jnp.where(y > 0, y, jnp.nan))])
    start = _Round(columns, jnp.zeros_like(y), jnp.full_like(row, len(row)), row < 0)
    end, breaks = loops.scan(one_round, start, _WIDTHS)
    return Found(breaks.ravel(), end.unsure, end.clearance <= _RINGING_ROWS)


def _fit_windows(x: Rows, means: Float[Array, "3 rows"], width: Int[Array, ""]) -> _Windows:
    """Fit the table and its logarithm. `means` has x and those two, over `width` rows from each."""
    row = jnp.arange(len(x))
    side = np.arange(_SIDE)[:, None]
    starts = jnp.concatenate([row - (_SIDE - side) * width, row + 1 + side * width])
    points = means[:, jnp.clip(starts, 0, row[-1])]
    middle = x[jnp.clip(row + np.arange(-1, 2)[:, None], 0, row[-1])]
    length = points[0, -1] - points[0, 0] + TINY
    u = (jnp.concatenate([points[0], middle]) - x) / length
    values = jnp.pad(points[1:], ((0, 0), (0, 3), (0, 0)))

    # There are three fits: to both sides, to the left one and to the right one.
    is_left = np.arange(2 * _SIDE + 3) < _SIDE
    is_point = np.arange(2 * _SIDE + 3) < 2 * _SIDE
    is_right = is_point & ~is_left
    smooth, _ = _polynomial_fits(u, values, is_point, 2 * _COEFFICIENTS)
    left_squares, left = _polynomial_fits(u, values, is_left, _COEFFICIENTS)
    right_squares, right = _polynomial_fits(u, values, is_right, _COEFFICIENTS)

    # An error in the logarithm, times the window's geometric mean, is one in the table.
    to_table = jnp.stack([jnp.ones_like(x), jnp.exp(2 * points[2].mean(0))])

    def in_table_units(squares: Float[Array, "counts 2 rows"]) -> Float[Array, "models rows"]:
        return jnp.nan_to_num(squares * to_table, nan=jnp.inf, posinf=jnp.inf).reshape(-1, len(x))

    def as_values(fits: Float[Array, "counts 2 3 rows"]) -> Float[Array, "models 3 rows"]:
        return fits.at[:, 1].set(jnp.exp(fits[:, 1])).reshape(-1, 3, len(x))

    broken = left_squares + right_squares
    return _Windows(
        in_table_units(smooth), in_table_units(broken), as_values(left), as_values(right)
    )


def _polynomial_fits(
    u: Float[Array, "points rows"],
    values: Float[Array, "spaces points rows"],
    used: np.ndarray,
    most_coefficients: int,
) -> tuple[Float[Array, "counts spaces rows"], Float[Array, "counts spaces 3 rows"]]:
    """Least-squares polynomials of each degree in turn, through the `used` points.

    The orthogonal polynomials come from their three-term recurrence (Forsythe 1957).

    Returns:
        The sums of squared residuals, and the polynomials' values at the last three points.
    """
    kept = np.flatnonzero(used | (np.arange(len(used)) >= len(used) - 3))
    u = u[kept]

    def dot(one: Array, other: Array) -> Array:
        return (one * other)[..., :-3, :].sum(-2, keepdims=True)

    def add_degree(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        previous, basis, residuals = state
        basis *= lax.rsqrt(dot(basis, basis) + TINY)
        residuals -= dot(residuals, basis) * basis
        raised = u * basis
        following = raised - dot(raised, basis) * basis - dot(raised, previous) * previous
        squares = dot(residuals, residuals)[:, 0]
        # The last three values are zeros, so their residuals are minus the polynomial.
        return (basis, following, residuals), (squares, -residuals[:, -3:])

    start = (jnp.zeros_like(u), jnp.ones_like(u), values[:, kept])
    return loops.scan(add_degree, start, np.zeros(most_coefficients))[1]


def _scatter(windows: _Windows) -> Rows:
    """The variance of a point about the two sides' polynomials."""
    # The highest degree may fit a smooth side almost exactly by chance, so the one below counts
    # too.
    one_degree_less = windows.broken[:-2].min(0)
    squares = jnp.maximum(windows.broken.min(0), _ONE_DEGREE_GAIN * one_degree_less)
    return squares / (2 * (_SIDE - _COEFFICIENTS))


def _median_nearby(scatter: Rows, complete: RowFlags, width: Int[Array, ""]) -> Rows:
    """The median over nearby windows, few of which can hold a break."""
    rows = jnp.arange(len(scatter)) + _NEIGHBOURS[:, None] * width
    inside = jnp.clip(rows, 0, len(scatter) - 1)
    nearby = jnp.where(complete[inside], scatter[inside], jnp.inf)
    # The median is the smallest value that more than half of the values do not exceed.
    ranks = (nearby[:, None] <= nearby).sum(0)
    is_upper_half = 2 * ranks > complete[inside].sum(0)
    return jnp.where(is_upper_half, nearby, jnp.inf).min(0)


def _variance_to_judge_by(own: Rows, typical: Rows, noise: Rows, complete: RowFlags) -> Rows:
    """`own` is each window's scatter, `typical` its neighbours', and `noise` white noise's."""
    largest = jnp.maximum(own, typical)
    is_white = (largest < _NOISIER * noise) & (_CAUTION * own > noise)
    is_white &= complete.sum() > _FEWEST_WINDOWS
    return jnp.where(is_white, jnp.maximum(largest, noise), _CAUTION * own)


def _best_rows(
    windows: _Windows, variance: Rows, usable: RowFlags, size: Rows, width: Int[Array, ""]
) -> _Candidates:
    counts = np.repeat(np.arange(2 * _COEFFICIENTS) + 1, 2)[:, None]
    smooth = (windows.smooth + _PENALTY * variance * counts).min(0)
    by_model = windows.broken + _PENALTY * variance * 2 * counts[: len(windows.broken)]
    broken = by_model.min(0)
    evidence = (smooth - broken) / variance

    # The rows beside a break pass too. It lies at the row where the two sides fit best.
    passes = usable & (evidence > _EVIDENCE)
    is_best = passes & _is_lowest_nearby(jnp.where(passes, broken, jnp.inf), width)
    strength = jnp.where(is_best, smooth / size**2, 0)
    rows = jnp.argsort(-strength)[:_CANDIDATES]
    model = by_model.argmin(0)[rows]
    return _Candidates(
        rows=rows,
        evidence=jnp.where(is_best, evidence, 0)[rows],
        left=windows.left[model, :, rows],
        right=windows.right[model, :, rows],
    )


def _is_lowest_nearby(values: Rows, width: Int[Array, ""]) -> RowFlags:
    """Whether each value is the lowest within one side of a window. Of equal ones, the first is."""
    row = jnp.arange(len(values))
    reach = _SIDE * _WIDTHS[-1]
    offsets = np.arange(-reach, reach + 1)[:, None]
    others = values[jnp.clip(row + offsets, 0, row[-1])]
    beaten = jnp.where(offsets < 0, others <= values, others < values)
    return ~(beaten & (abs(offsets) <= _SIDE * width)).any(0)


def _is_noticeable(
    candidates: _Candidates, x: Rows, width: Int[Array, ""]
) -> Bool[Array, "candidates"]:
    """Whether each would show in the dipole, which goes as |T| + |dT/d ln ν|."""
    step = (x[candidates.rows + 1] - x[candidates.rows - 1]) / 2
    sides = jnp.stack([candidates.left, candidates.right])
    dipole = (abs(sides[..., 1]) + abs(sides[..., 2] - sides[..., 0]) / (2 * step)).mean(0)
    change = (candidates.kink() + candidates.jump() / width) / step
    return change > _NOTICEABLE * dipole


def _is_isolated(
    candidates: _Candidates,
    disturbance: Rows,
    quiet: Rows,
    size: Rows,
    most_peers: Float[Array, "candidates"],
    width: Int[Array, ""],
) -> Bool[Array, "candidates"]:
    """Whether each has few peers. `disturbance` is what one polynomial leaves of each window."""
    rows = candidates.rows
    least = jnp.maximum(_PEER_FRACTION**2 * disturbance[rows], _PEER_CHI_SQUARED * quiet[rows])
    # Errors may be absolute or relative, so a peer must be large enough in both senses.
    least = least[:, None] * jnp.maximum(size / size[rows, None], 1) ** 2

    # One peer disturbs the windows of a window's length of rows.
    length = _WINDOW * width
    distance = abs(jnp.arange(len(size)) - rows[:, None]) / length
    disturbed = (distance > 0.5) & (disturbance > least)
    peers = disturbed.sum(1) / length
    close_peers = (disturbed & (distance < 3)).sum(1) / length
    few_peers = peers <= most_peers

    # At a corner the two sides are apart by only the kink times the distance to it.
    is_step = candidates.jump() > 4 * width * candidates.kink()
    is_large_step = is_step & (candidates.jump() > _LARGE_STEP * size[rows])
    return is_large_step | (few_peers & (is_step | (close_peers <= _MOST_CLOSE_PEERS)))


def _locate(
    candidates: _Candidates, grid: Rows, y: Rows, tolerance: Rows
) -> Float[Array, "candidates"]:
    """A break lies on the far side of the middle row from the polynomial that this row follows.

    If the row follows neither, it is partway up a step, and the break is put on the row itself.
    """
    rows = candidates.rows
    from_left = abs(y[rows] - candidates.left[:, 1])
    from_right = abs(y[rows] - candidates.right[:, 1])
    is_above = from_left < from_right
    neighbour = jnp.where(is_above, rows + 1, rows - 1)

    # A corner is where the two polynomials cross.
    gaps = candidates.right - candidates.left
    gap_at_neighbour = jnp.where(is_above, gaps[:, 2], gaps[:, 0])
    along = within_a_step(gaps[:, 1] / (gaps[:, 1] - gap_at_neighbour))
    follows_one = jnp.minimum(from_left, from_right) < tolerance[rows]
    return grid[rows] + jnp.where(follows_one, along, 0) * (grid[neighbour] - grid[rows])
