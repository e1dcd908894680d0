"""Stage 3: the hyperparameters from which the likelihood is maximised."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jboost._numerics import spline
from jboost._support.arrays import Rows
from jboost.methods._auto._fit import log_power_for
from jboost.methods._auto._likelihood import Noise, Trial
from jboost.methods._auto._noise import outlier_errors
from jboost.methods._auto._problem import LINEAR, LOGARITHMIC, Problem, Space
from jboost.methods._auto._rows import RowFlags, either, largest_within

# The values of λ times the step that a short table tries: where the rows resolve the spectrum, and
# where they do not. A large λ lets the spline turn within a few rows without swinging. A long table
# has rows enough without it, and tries only the first pair.
_DECAYS = ((0.0, 0.0), (1.0, 1.0), (2.0, 2.0), (0.0, 2.0))
# The rows resolve the spectrum where its eighth differences are under this fraction of its size.
_RESOLVED = 1e-4
# They do not where those reach this fraction.
_UNRESOLVED = 1e-2
# A cold start follows this many radians a row, which is about half of what the rows can hold.
_COLD_CUTOFF = 1.5
# λ follows this fraction of a step that is wider than the rest, or the spline would sag across it.
_WIDE_STEP = 0.7
# The final λ, as a fraction of the typical cut-off frequency. Some decay keeps the ends from
# swinging. The likelihood would take more, which would cost accuracy in the high derivatives.
_FINAL_DECAY = 0.3
# Where the spline follows every row, as at a corner or an end, λ is raised by up to this factor to
# keep it from swinging.
_AT_A_CORNER = 4.0
# A short table's spline follows nearly every row anyway, so there the factor is only this.
_AT_A_CORNER_IF_SHORT = 2.0


class Start(NamedTuple):
    """One way to begin.

    Attributes:
        space: `LINEAR` or `LOGARITHMIC`.
        exact: whether the only noise is what the user stated and what rounding leaves. Otherwise
            the noise is fitted too.
        decay: a pair from `_DECAYS`.
    """

    space: Int[Array, "*starts"]
    exact: Bool[Array, "*starts"]
    decay: Float[Array, "*starts 2"]


def all_starts() -> Start:
    combinations = itertools.product((LINEAR, LOGARITHMIC), (False, True), _DECAYS)
    return Start(*(jnp.asarray(np.array(column)) for column in zip(*combinations, strict=True)))


def worth_trying(problem: Problem, noisy: Array, exact: Array) -> Bool[Array, "starts"]:
    """Which of `all_starts` to try, given whether to try a noisy and an exact model at all."""
    starts = all_starts()
    possible = problem.spaces.log_jacobian[starts.space] > -np.inf
    return (
        possible
        & jnp.where(starts.exact, exact, noisy)
        & (problem.is_short() | (starts.decay == 0).all(1))
    )


def cold_trial(problem: Problem, start: Start) -> tuple[Trial, RowFlags]:
    """A spline that nearly interpolates. From there the likelihood smooths away only noise.

    Returns:
        The trial, and the outliers, to which it gives almost no weight.
    """
    nodes = problem.nodes
    space = problem.space(start.space)

    def assumed_variance(noise: Noise) -> Rows:
        return jnp.where(problem.sigma_suffices(), noise.floor, noise.variance())

    outliers = outlier_errors(problem.differences, space.y, assumed_variance(space.noise))
    outliers = jnp.where(can_have_outliers(problem, start.exact), outliers, 0)
    noise = space.noise.plus(outliers)

    steps = jnp.diff(nodes.x[nodes.of_rows], prepend=0.0, append=1.0)
    local_step = jnp.maximum(nodes.step, _WIDE_STEP * jnp.maximum(steps[1:], steps[:-1]))
    if_resolved, if_unresolved = start.decay
    decay_in_a_step = if_resolved + (if_unresolved - if_resolved) * _unresolved(problem, space)
    decay = jnp.maximum(decay_in_a_step / local_step, 1)
    cutoff = _COLD_CUTOFF / nodes.step
    log_power = log_power_for(cutoff, decay, assumed_variance(noise), nodes.step)
    start_decay = cutoff[nodes.first_rows()] / 3
    trial = Trial.untried(
        y=space.y,
        noise=either(start.exact, Noise.fixed(noise.floor), noise),
        log_power=nodes.interpolate(log_power),
        decay=decay,
        start=jnp.stack([jnp.zeros_like(start_decay), start_decay], axis=1),
    )
    return trial, outliers > 0


def can_have_outliers(problem: Problem, exact: Bool[Array, ""]) -> Bool[Array, ""]:
    """In a short table that is taken to be exact, a lone row or a sharp turn is a feature."""
    return ~(exact & problem.is_short())


def with_more_decay(problem: Problem, trial: Trial) -> Trial:
    """A prior with the final λ, and with the power that keeps the same cut-off frequencies."""
    nodes = problem.nodes
    typical = jnp.exp(jnp.trapezoid(jnp.log(trial.cutoff), nodes.x))
    cutoff = trial.cutoff[nodes.of_rows]
    of_nyquist = jnp.minimum(cutoff * nodes.step / jnp.pi, 1)
    at_a_corner = jnp.where(problem.is_short(), _AT_A_CORNER_IF_SHORT, _AT_A_CORNER)
    decay = _FINAL_DECAY * jnp.maximum(typical, at_a_corner * of_nyquist**2 * cutoff)

    old = nodes.block_decay(trial.decay).repeat(spline.BLOCK)
    new = nodes.block_decay(decay).repeat(spline.BLOCK)
    ratio = (new**2 + trial.cutoff**2) / (old**2 + trial.cutoff**2)
    return trial._replace(log_power=trial.log_power + spline.ORDER * jnp.log(ratio), decay=decay)


def _unresolved(problem: Problem, space: Space) -> Rows:
    """From 0 where the rows resolve the spectrum to 1 where they do not."""
    differences = problem.differences
    sizes = differences.at_rows(jnp.where(differences.mask, abs(differences.of(space.y)), 0))
    roughness = largest_within(sizes, 2) / space.size
    return jnp.clip(jnp.log(roughness / _RESOLVED) / jnp.log(_UNRESOLVED / _RESOLVED), 0, 1)
