"""One fit for a family of tables, from the fit to each."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jboost._numerics.lookup import search_sorted
from jboost._support.arrays import Rows
from jboost._support.compiling import compiled
from jboost.methods._auto._fields import NO_LIMIT, Fields, fields_of, fit_from
from jboost.methods._auto._fit import Fit, Profile, cutoff_of, log_power_for
from jboost.methods._auto._pieces import MOST_BREAKS, Pieces, merged, rows_on_breaks
from jboost.methods._auto._rows import RowFlags, largest_within

# At each row the pooled fit resolves what this fraction of the tables need, since too little
# smoothing costs less than too much.
_DETAIL_QUANTILE = 0.8
# Its noise and its decay are enough for this fraction of them.
_NOISE_QUANTILE = 0.9
# A break that moves from table to table spoils a zone of rows. Breaks are in one zone if they are
# within this fraction of the rows of each other.
_ZONE_REACH = 1 / 8
# A zone counts if at least this fraction of the tables have a break in it.
_ZONE_TABLES = 0.1
# A zone is cut off only where the noise is under this fraction of the peak. More noise hides the
# zone's ringing, and a spline's end would amplify it.
_PRECISE = 1e-5


@compiled
def pool(fields: Fields) -> Fields:
    """From the fields of a batch of fits on one grid to those of a single fit."""
    axes = fields["scale"].ndim
    listed = {name: values.reshape(-1, *values.shape[axes:]) for name, values in fields.items()}
    grid = listed["nu"][0]
    fits = jax.vmap(partial(fit_from, grid=grid))(listed)
    places = fields["breaks"].shape[-1] if "breaks" in fields else MOST_BREAKS
    return fields_of(_pooled(fits, grid, places))


def _pooled(fits: Fit, grid: Rows, places: int) -> Fit:
    """`fits` has the tables along the first axis of each leaf."""
    most_are_logarithmic = 2 * fits.logarithmic.sum() > len(fits.scale)
    logarithmic = most_are_logarithmic & (fits.logarithmic | fits.positive).all()
    same_space = fits.logarithmic == logarithmic
    # A row that a table's spline left out says nothing, unless every table left it out.
    fitted = same_space[:, None] & fits.pieces.fitted
    counted = fitted | (same_space[:, None] & ~fitted.any(0))

    def over_tables(values: Float[Array, "tables"], quantile: float = 0.5) -> Array:
        return jnp.nanquantile(jnp.where(same_space, values, jnp.nan), quantile)

    def at_each_row(values: Float[Array, "tables rows"], quantile: float = 0.5) -> Rows:
        return jnp.nanquantile(jnp.where(counted, values, jnp.nan), quantile, axis=0)

    own = fits.profile
    scale = over_tables(fits.scale)
    noise = at_each_row(own.noise, _NOISE_QUANTILE)
    decay = at_each_row(own.decay, _NOISE_QUANTILE)
    step = jnp.asarray(jnp.gradient(jnp.log(grid))) / jnp.log(grid[-1] / grid[0])
    variances = (own.noise / fits.scale[:, None]) ** 2
    squared_cutoffs = cutoff_of(own.log_power, variances, step) ** 2 - own.decay**2
    cutoff = jnp.sqrt(jnp.maximum(at_each_row(squared_cutoffs, _DETAIL_QUANTILE), 0))
    profile = Profile(
        noise=noise,
        artefacts=at_each_row(own.artefacts),
        bias=at_each_row(own.bias),
        flat_error=own.flat_error.max(0),
        log_power=log_power_for(cutoff, decay, (noise / scale) ** 2, step),
        decay=decay,
        rough=at_each_row(own.rough) == 1,
        ambiguous=at_each_row(own.ambiguous) > 0,
        rival_power=at_each_row(own.rival_power),
    )

    pieces = _pooled_pieces(fits.pieces, grid, noise / scale < _PRECISE, places)
    first_start = fits.starts[:, 0]
    start = [over_tables(first_start[:, 0], _NOISE_QUANTILE), over_tables(first_start[:, 1])]
    # A later spline may begin where none of the tables' does, so it gets a wide first state.
    restarts = jnp.cumsum(pieces.restarts(grid))
    first_rows = pieces.fitted_rows()[search_sorted(restarts, jnp.arange(places) + 1)]
    later_decays = jnp.hypot(cutoff, decay)[first_rows] / 3
    later_starts = jnp.stack([jnp.zeros(places), later_decays], axis=1)
    return Fit(
        nu=grid,
        pieces=pieces,
        profile=profile,
        logarithmic=logarithmic,
        scale=scale,
        starts=jnp.concatenate([jnp.stack(start)[None], later_starts]),
        margin=over_tables(fits.margin),
        white=over_tables(fits.white) == 1,
        kept=profile.rival_power.sum() < 0,
        positive=fits.positive.all(),
        most_decay=jnp.asarray(NO_LIMIT),
    )


def _pooled_pieces(each: Pieces, grid: Rows, precise: RowFlags, places: int) -> Pieces:
    """The declared breaks, those that most tables share, and the two ends of each zone.

    A zone is so made a piece of its own, and cannot make the rest of the spline ring.
    """
    tables = jnp.arange(len(each.breaks))[:, None]
    steps = search_sorted(grid, each.breaks, side="right") - 1
    found = jnp.where(jnp.isfinite(each.breaks) & ~each.declared, each.breaks, 0)
    in_steps = jnp.zeros(each.flat.shape).at[tables, steps].max(found)
    has_break = in_steps > 0
    mean_break = in_steps.sum(0) / jnp.maximum(has_break.sum(0), 1)

    reach = max(1, round(_ZONE_REACH * len(grid)))
    nearby = jax.vmap(lambda row: largest_within(row, reach))(has_break.astype(float))
    in_zone = has_break.any(0) & (nearby.mean(0) >= _ZONE_TABLES)
    ends_zone = _first_of_group(in_zone, reach) | _first_of_group(in_zone[::-1], reach)[::-1]
    kept = (ends_zone & precise) | (has_break.mean(0) >= 0.5)

    declared = jnp.where(each.declared[0], each.breaks[0], jnp.inf)
    declared = jnp.pad(declared, (0, places), constant_values=jnp.inf)[:places]
    breaks, is_declared, _ = merged(declared, jnp.where(kept, mean_break, jnp.inf))
    flat = each.flat.all(0)
    fitted = (~flat | each.fitted.any(0)) & ~rows_on_breaks(grid, breaks)
    return Pieces(breaks, is_declared, flat, fitted)


def _first_of_group(marked: Bool[Array, "rows"], reach: int) -> Bool[Array, "rows"]:
    """The marked rows that have no other within `reach` rows before them."""
    row = jnp.arange(len(marked))
    latest = lax.cummax(jnp.where(marked, row, -2 * reach))
    return marked & (row - jnp.append(-2 * reach, latest[:-1]) > reach)
