"""Decide, from the ladder, which wiggles of a table are a code's artefacts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jboost.methods._auto._cells import Cells
from jboost.methods._auto._evidence import Fit
from jboost.methods._auto._ladder import Climb, Rung, added_error, climb_from
from jboost.methods._auto._nodes import Nodes
from jboost.methods._auto._residuals import INTERPOLATING

# The error that is assumed, over the chosen rung's. Too little costs far more than too much.
_MARGIN = 1.2
# Unless the user says so, it stays under this share of the spectrum, past which it wipes that out.
_LARGEST_ASSUMED = 0.02
# How far, in rungs, the residuals may move it. Never as low as the rung that failed.
_MOST_LOWERED, _MOST_RAISED = 0.7, 1.0
# Where the errors are known not to be white, a run too short for a train may rise this many rungs.
_SHORT_RUN = 1.5
# Rungs without a gain, from the first, after which wiggles stand clear of the noise like real ones:
# over white noise, and over errors that are not white and so may be their own overtones.
_CLEAR_OF_WHITE, _CLEAR_OF_OTHER = 1, 3
# Over white noise, a train frees the fit of this many degrees of freedom for each rung that it
# takes. One feature, such as a trough under a foreground, has fewer to give.
_DEGREES_A_RUNG = 6.0


class Artefacts(NamedTuple):
    """What the ladder found.

    Attributes:
        error: the white error at each row that stands for them, in units of the fit's values.
        doubt: where the table has a second reading, ln of that one's power over noise, less the
            same for this one; else zero.
        white: whether what the first fit left looks like white noise.
    """

    error: Array
    doubt: Array
    white: Array


def find(first: Fit, nodes: Nodes, size: Array, stated: Array, white: Array) -> Artefacts:
    """`size` is the table's, in the fit's units. `stated` says that the noise holds `r_err`."""
    cells = Cells.of(nodes)
    # Relative noise vanishes where the spectrum changes sign, but artefacts do not.
    share = cells.filled(cells.mean(jnp.log(first.noise.variance() / size**2))) / 2
    unit = size * jnp.exp(cells.at_rows(share))
    bottom, climb = climb_from(first, nodes, cells, unit, size, stated)

    heights = _heights(bottom, climb.best, cells, white)
    gained = cells.used & (heights > 0) & (climb.best.height > 0)
    feature = white & ~stated & _too_few_degrees(bottom, climb.best, gained * cells.rows())
    ambiguous = ~stated & ~feature & _stand_clear(climb, gained, white)
    # Over white noise such wiggles are more likely real, and over a code's errors they are not.
    kept = feature | (ambiguous & white)
    error = _MARGIN * added_error(unit, cells.at_rows(cells.sloped(heights)))
    error /= jnp.hypot(1, ~stated * error / (_LARGEST_ASSUMED * size))
    lost = gained * jnp.maximum(bottom.detail - climb.best.detail, 0)
    doubt = ambiguous * cells.at_rows(cells.widened(lost))
    return Artefacts(jnp.where(kept, 0, error), jnp.where(kept, -doubt, doubt), white)


def _heights(bottom: Rung, best: Rung, cells: Cells, white: Array) -> Array:
    """How many rungs above the first fit each cell's errors lie."""
    # The ladder is coarse, so the best rung's residuals say where between rungs to stand.
    refined = jnp.clip(best.needed, best.height - _MOST_LOWERED, best.height + _MOST_RAISED)
    own = jnp.where(cells.used & (best.height > 0), refined, 0)
    short = ~white * (bottom.leverage < INTERPOLATING) * jnp.minimum(own, _SHORT_RUN)
    return jnp.maximum(cells.trains(own), short)


def _too_few_degrees(bottom: Rung, best: Rung, rows: Array) -> Array:
    shed = (bottom.leverage - best.leverage) @ rows
    return shed * rows.sum() < _DEGREES_A_RUNG * best.height @ rows


def _stand_clear(climb: Climb, gained: Array, white: Array) -> Array:
    """Whether most of the wiggles held out over the first rungs, as real ones would."""
    clear = climb.waited >= jnp.where(white, _CLEAR_OF_WHITE, _CLEAR_OF_OTHER)
    return 2 * (gained & clear).sum() > gained.sum()
