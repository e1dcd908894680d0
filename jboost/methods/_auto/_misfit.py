"""Hold a table against a frozen fit, which may have been made for another table."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jboost._numerics import spline
from jboost._numerics.spline import AtNodes
from jboost._support.arrays import Rows
from jboost.methods._auto._fit import Model
from jboost.methods._auto._rows import FLOAT32
from jboost.methods._auto._views import PerView, Views
from jboost.methods._base import Misfit

# A fit misses a table where the χ² of three neighbouring blocks is this many σ too large.
_MISS_SIGMAS = 5.0
# Residuals that are this many times too large even for that are not valid.
_GROSS_MISS = 2.0


class Verdict(NamedTuple):
    """How well a fit suits a table.

    Attributes:
        misfit: what `boost` reports of that.
        valid: false for each view where the fit misses the table grossly.
        widening: the factor by which each view's σ must grow.
    """

    misfit: Misfit
    valid: Bool[Array, "views"]
    widening: PerView


def check(
    model: Model, views: Views, t_ant: Rows, sources: spline.Sources, stated: AtNodes
) -> Verdict:
    """`sources` is the posterior mean. `stated` is the table's own σ divided by the fit's noise.

    If the prior suits the table, the squares of the sources' means add up to 1 for each row. Where
    they are far larger, so are the errors. So they are where `stated` is above 1.
    """
    fit = model.fit
    nodes = model.nodes
    scores = sources.errors
    # A miss that float32's rounding could explain matters to no one.
    matters = abs(scores) > nodes.scatter(FLOAT32 * fit.scale / model.profile.noise)
    squares = jnp.stack(
        [
            jnp.where(matters, scores**2, 0),
            scores**2 + sources.impulses**2,
            stated**2,
            nodes.scatter(jnp.ones_like(t_ant)),
        ]
    )
    sums = _over_three_blocks(lax.stop_gradient(squares), nodes.restarts)[:, views.block]
    rows = jnp.maximum(sums[3], 1)
    residual_rms, source_rms, stated_rms = jnp.sqrt(sums[:3] / rows)

    expected = jnp.maximum(stated_rms, 1)
    limit = expected * jnp.sqrt(1 + _MISS_SIGMAS * jnp.sqrt(2 / rows))
    miss_if_flat = jnp.where(_flats_are_flat(model, t_ant), 0, jnp.inf)
    miss = jnp.where(views.flat, miss_if_flat, residual_rms / limit)

    node = nodes.of_rows[fit.pieces.nearest_fitted()]
    on_spline = fit.pieces.fitted & ~fit.pieces.flat
    misfit = Misfit(
        residual=jnp.where(on_spline, fit.profile.noise * scores[node], 0),
        ratio=jnp.where(on_spline, stated[node], 1),
        missed=(miss > 1).any(),
    )
    widening = jnp.where(source_rms > limit, source_rms, expected)
    return Verdict(misfit, ~(miss > _GROSS_MISS), widening)


def _over_three_blocks(
    values: Float[Array, "kinds nodes"], restarts: Bool[Array, "blocks"]
) -> Float[Array, "kinds blocks"]:
    """The sums over each block and its two neighbours, if those are in the same spline."""
    sums = values.reshape(len(values), -1, spline.BLOCK).sum(2)
    before = jnp.where(restarts, 0, jnp.roll(sums, 1, axis=1))
    after = jnp.roll(jnp.where(restarts, 0, sums), -1, axis=1)
    return before + sums + after


def _flats_are_flat(model: Model, t_ant: Rows) -> Bool[Array, ""]:
    pieces = model.fit.pieces
    same_piece = jnp.diff(pieces.piece_of(model.fit.nu)) == 0
    within = pieces.flat[1:] & pieces.flat[:-1] & same_piece
    largest_step = jnp.where(within, abs(jnp.diff(t_ant)), 0).max()
    return largest_step <= FLOAT32 * abs(t_ant).max()
