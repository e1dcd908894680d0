"""Stage 6: what σ and `valid` must allow for, beyond the variance of the posterior.

These are worked out once, with the fit. `_plan.py` carries them through to the multipoles.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from jboost._support.arrays import Rows, Scalar
from jboost.methods._auto._bins import Bins
from jboost.methods._auto._flats import rounding_step
from jboost.methods._auto._likelihood import Trial
from jboost.methods._auto._nodes import Nodes
from jboost.methods._auto._noise import corners
from jboost.methods._auto._problem import LOGARITHMIC, Columns, Problem
from jboost.methods._auto._rows import RowFlags, largest_within
from jboost.methods._auto._search import Findings
from jboost.methods._auto._starts import can_have_outliers

# To estimate the smoothing bias, σ uses a second fit whose ln q is raised by a margin. A faint
# signal leaves more room for what is unseen, so the margin rises from this value...
_CLEAR_MARGIN = 3.0
# ...at this signal-to-noise ratio for each degree of freedom...
_CLEAR_SIGNAL = 300.0
# ...to this value...
_FAINT_MARGIN = 8.5
# ...at this ratio.
_FAINT_SIGNAL = 50.0
# No fit can see the smooth part of a code's error. For linear interpolation it is √5 times the rms
# of the rest, and that stands for all codes here.
_BIAS_RATIO = math.sqrt(5)
# A table of at most this many bins has no room for two runs of artefacts. If it shows traces of
# them anywhere, it may be wrong everywhere.
_FEW_BINS = 20
# That error is taken to be at most this fraction of its peak.
_LARGEST_HIDDEN = 0.005
# σ takes a bias for a wave at 0.4 of the cut-off frequency, and white noise has an rms frequency of
# 0.58 of it. So noise that stands in for a bias is multiplied by this.
_NOISE_AS_BIAS = 1.5
# The spline has to pass through a corner that is no break, and rings for this many rows beside it.
_RINGING_ROWS = 5
# A corner near an end can pass for an outlier, so this many rows beside one are not valid either.
_BESIDE_OUTLIER = 2


class Allowances(NamedTuple):
    """As in `Fit` and `Profile`, except that `bias` is in the units of the fitted values."""

    margin: Scalar
    bias: Rows
    rough: RowFlags
    ambiguous: RowFlags
    rival_power: Rows
    kept: Bool[Array, ""]


def allowances_for(problem: Problem, findings: Findings) -> Allowances:
    nodes = problem.nodes
    best = findings.best
    artefacts = findings.artefacts
    space = problem.space(best.space)
    bins = Bins.of(nodes)

    smooth = jnp.where(findings.white, 0, smooth_error(best.trial, bins))
    largest = jnp.minimum(_LARGEST_HIDDEN * space.size.max(), space.size)
    hidden = jnp.minimum(_BIAS_RATIO * artefacts.traces * space.jacobian, largest)
    hidden = jnp.where(bins.used.sum() <= _FEW_BINS, hidden, 0)
    # If a short table may as well be exact as noisy, that noise may be in the fit or be real.
    unresolved = _NOISE_AS_BIAS * findings.possible_noise * space.jacobian
    unresolved = jnp.where(findings.torn, unresolved, 0)
    # A stated accuracy is a bound, so it stands for 2σ.
    bias = jnp.sqrt(smooth**2 + hidden**2 + unresolved**2 + (space.accuracy / 2) ** 2)

    at_corner = corners(nodes, problem.differences, space.y, best.trial.noise.variance())
    at_corner &= can_have_outliers(problem, best.exact)
    rings = largest_within(at_corner.astype(float), _RINGING_ROWS) > 0
    rough = rings | (largest_within(best.outliers.astype(float), _BESIDE_OUTLIER) > 0)

    # In a logarithm the signal is the whole value, which is 1 in units of itself.
    signal = jnp.where(best.space == LOGARITHMIC, space.size, space.y)
    return Allowances(
        margin=margin_for(signal, best.trial, nodes),
        bias=bias,
        rough=rough,
        ambiguous=findings.torn | (artefacts.rival_power < 0),
        rival_power=jnp.where(findings.torn, 0, artefacts.rival_power),
        kept=~findings.torn | best.exact,
    )


def smooth_error(trial: Trial, bins: Bins) -> Rows:
    """The size of the smooth error that goes with residuals which are not white."""
    variance = trial.noise.variance()
    squares = trial.residual**2 / variance
    mean_squares, log_variance = bins.means(squares, jnp.log(variance))
    mean_squares = bins.at_rows(largest_within(mean_squares, 1))
    return _BIAS_RATIO * jnp.sqrt(mean_squares * jnp.exp(bins.at_rows(log_variance)))


def margin_for(signal: Rows, trial: Trial, nodes: Nodes) -> Scalar:
    degrees_of_freedom = jnp.trapezoid(trial.cutoff, nodes.x) / jnp.pi
    chi_squared = (signal**2 / trial.noise.variance()).sum(where=nodes.mask)
    signal_to_noise = jnp.sqrt(chi_squared / degrees_of_freedom)
    faintness = jnp.log(_CLEAR_SIGNAL / signal_to_noise) / jnp.log(_CLEAR_SIGNAL / _FAINT_SIGNAL)
    return _CLEAR_MARGIN + (_FAINT_MARGIN - _CLEAR_MARGIN) * jnp.clip(faintness, 0, 1)


def flat_error(columns: Columns) -> Rows:
    """The error of T_ant on a flat row: what rounding may hide, and what the user stated."""
    rounding = jnp.nan_to_num(rounding_step(columns.t_ant), posinf=0)
    return jnp.sqrt(rounding**2 / 12 + columns.sigma**2 + (columns.accuracy / 2) ** 2)
