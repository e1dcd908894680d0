"""Between a typed `Fit` and the fields of `Auto`, which files store and users' programs read.

Those fields are older than `Fit`, and their form is promised. They are all floats, and two of them
hold a flag in their sign. Nothing outside this file needs to know that.
"""

import jax.numpy as jnp
from jax import Array

from jboost._numerics import padding
from jboost._support.arrays import Rows
from jboost.methods._auto._fit import Fit, Profile
from jboost.methods._auto._pieces import Pieces, rows_on_breaks
from jboost.methods._auto._rows import TINY

# Any field may be absent if it is None in `Auto`.
Fields = dict[str, Array]

# Up to format version 3, a stored decay meant at most this much over the length of a block.
_OLD_MOST_DECAY = 12.0
# Far more than any fit has. It is finite so that gradients stay finite.
NO_LIMIT = 1e100


def fields_of(fit: Fit) -> Fields:
    profile = fit.profile
    pieces = fit.pieces
    decay = jnp.exp(jnp.log(profile.decay).mean(where=pieces.fitted))
    doubt = jnp.maximum(abs(profile.rival_power), TINY) * jnp.where(fit.kept, -1, 1)
    fields = {
        "nu": fit.nu,
        "breaks": jnp.where(jnp.isfinite(pieces.breaks), pieces.breaks, jnp.nan),
        "logarithmic": fit.logarithmic,
        "scale": fit.scale,
        "noise": profile.noise,
        "log_power": profile.log_power,
        "decay": decay,
        "start": fit.starts[0],
        "margin": fit.margin,
        "rough": profile.rough,
        "artefacts": profile.artefacts,
        "bias": jnp.where(pieces.flat, profile.flat_error, profile.bias),
        "doubt": jnp.where(profile.ambiguous, doubt, 0),
        "white": fit.white,
        "_local_decay": profile.decay / decay,
        "_flat": jnp.where(pieces.flat, jnp.where(pieces.fitted, -1, 1), 0),
        "_positive": fit.positive,
        "_declared": pieces.declared,
        "_starts": fit.starts[1:],
    }
    return {name: values.astype(float) for name, values in fields.items()}


def fit_from(fields: Fields, grid: Rows) -> Fit:
    """`grid` is the table's, which agrees with the stored one to ten digits."""
    # A negative value marks a flat row that the spline is fitted to as well.
    flat = fields["_flat"] != 0
    fitted = padding.mask(grid) & (fields["_flat"] <= 0)
    starts = fields["start"][None]
    if "_starts" in fields:
        breaks = jnp.where(jnp.isnan(fields["breaks"]), jnp.inf, fields["breaks"])
        fitted &= ~rows_on_breaks(grid, breaks)
        starts = jnp.concatenate([starts, fields["_starts"]])
        flat_error = jnp.where(flat, fields["bias"], 0)
        most_decay = NO_LIMIT
    else:
        # Up to format version 3 there was one spline, and the flat pieces were taken to be exact.
        breaks = _old_edges(abs(fields["_flat"]), grid)
        flat_error = jnp.zeros_like(grid)
        most_decay = _OLD_MOST_DECAY

    declared = fields["_declared"] > 0 if "_declared" in fields else jnp.zeros(len(breaks), bool)
    doubt = fields["doubt"]
    profile = Profile(
        noise=fields["noise"],
        artefacts=fields["artefacts"],
        bias=fields["bias"],
        flat_error=flat_error,
        log_power=fields["log_power"],
        decay=fields["decay"] * fields["_local_decay"],
        rough=fields["rough"] > 0,
        ambiguous=doubt != 0,
        rival_power=doubt,
    )
    return Fit(
        nu=grid,
        pieces=Pieces(breaks, declared, flat, fitted),
        profile=profile,
        logarithmic=fields["logarithmic"] > 0,
        scale=fields["scale"],
        starts=starts,
        margin=fields["margin"],
        white=fields["white"] > 0,
        kept=(doubt < 0).any(),
        positive=fields["_positive"] > 0,
        most_decay=jnp.asarray(most_decay, float),
    )


def _old_edges(fractions: Rows, grid: Rows) -> Rows:
    """The edges of flat pieces. Their outermost rows held the fraction of a step to the edge."""
    below = fractions[:-1]
    above = fractions[1:]
    within_a_run = (jnp.minimum(below, above) > 0) & (jnp.maximum(below, above) == 1)
    has_edge = (below + above > 0) & ~within_a_run & padding.mask(grid)[1:]
    along = jnp.where(below > 0, below, 1 - above)
    edges = grid[:-1] * (grid[1:] / grid[:-1]) ** along
    return jnp.sort(jnp.where(has_edge, edges, jnp.inf))
