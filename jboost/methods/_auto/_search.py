"""Given the errors, find the version of a table and the prior that have the greatest evidence."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jboost._numerics import loops, spline
from jboost.methods._auto._evidence import Fit, improve
from jboost.methods._auto._nodes import Nodes
from jboost.methods._auto._noise import Noise

# A cold start resolves this many radians a row, which is about half of what the rows can hold.
# Its first state decays by this much a row.
_COLD_CUTOFF, _COLD_DECAY = 1.5, 0.5
# A cold start takes at most so many steps on so many rows, and some more for each doubling of them,
# since it has further to fall. A start from a finished fit takes fewer.
_COLD_STEPS, _COLD_ROWS, _STEPS_PER_DOUBLING, _WARM_STEPS = 36, 256, 4, 14
# λ over the typical cut-off frequency. Some decay keeps the ends from swinging. The evidence would
# take more, which costs accuracy in the high derivatives, so it only has a veto, at this loss.
_DECAY, _VETO = 0.3, 15.0
# Where artefacts swell the noise in some parts only, one λ suits the whole table less well.
_DECAY_WITH_ARTEFACTS = 0.2
# A block is extrapolated backwards from its end, which loses e^(λ × its length) in precision.
_MOST_DECAY_IN_A_BLOCK = 12.0

Tree = TypeVar("Tree")


class Found(NamedTuple):
    """The index of a version of the table, and its fit."""

    version: Array
    fit: Fit


class Stage(NamedTuple):
    """Which parts of the search to run, and how.

    Attributes:
        afresh: whether to fit each version from a cold start, and keep the best.
        last: whether then to try that one with more decay.
        free_noise: whether the noise's level may change.
    """

    afresh: Array
    last: Array
    free_noise: Array


def search(
    nodes: Nodes, ys: Array, noises: Noise, bonuses: Array, before: Found, stage: Stage
) -> Found:
    """Each row of `ys` is a version of one table. `before` is kept unless the stage is afresh.

    `bonuses` are the logarithms of the versions' Jacobians, which make their evidences comparable.
    A version whose bonus is −∞ is left out.
    """
    doublings = jnp.log2(jnp.maximum(nodes.real.sum() / _COLD_ROWS, 1)).astype(int)
    cold_steps = _COLD_STEPS + _STEPS_PER_DOUBLING * doublings

    # One loop for all the attempts, so that `improve` is compiled once.
    def attempt(best: Found, job: Array) -> tuple[Found, None]:
        decays = job == len(ys)
        version = jnp.where(decays, best.version, job)
        wanted = jnp.where(decays, stage.last, stage.afresh) & jnp.isfinite(bonuses[version])
        warm = _decaying(best.fit, stage.afresh)
        start = either(decays, warm, _cold(nodes, ys, noises, version))
        steps = wanted.astype(int) * jnp.where(decays, _WARM_STEPS, cold_steps)
        fit = improve(start, nodes, steps, stage.free_noise)
        fit = fit._replace(evidence=fit.evidence + bonuses[version])
        better = (job == 0) | (fit.evidence + _VETO * decays > best.fit.evidence)
        return either(wanted & better, Found(version, fit), best), None

    return loops.scan(attempt, before, jnp.arange(len(ys) + 1), (ys, noises))[0]


def unsearched(nodes: Nodes, ys: Array, noises: Noise) -> Found:
    first = jnp.zeros((), int)
    return Found(first, _cold(nodes, ys, noises, first))


def either(first: Array | bool, one: Tree, other: Tree) -> Tree:
    chosen: Tree = jax.tree.map(lambda a, b: jnp.where(first, a, b), one, other)
    return chosen


def _cold(nodes: Nodes, ys: Array, noises: Noise, version: Array) -> Fit:
    """A spline that nearly interpolates. From there the evidence smooths away only noise."""
    noise, step = jax.tree.map(lambda x: x[version], noises), nodes.step()
    log_power = jnp.log(noise.variance() * step) + 2 * spline.ORDER * jnp.log(_COLD_CUTOFF / step)
    start = jnp.stack([0, _COLD_DECAY / step[0]])
    prior = spline.Prior(nodes.x, nodes.interpolate(log_power), jnp.ones(()), start)
    return Fit.untried(ys[version], noise, prior)


def _decaying(fit: Fit, artefacts: Array) -> Fit:
    """A prior with more decay and the same cut-off frequencies."""
    old, squares = fit.prior, fit.cutoff**2
    typical = jnp.exp(jnp.trapezoid(jnp.log(fit.cutoff), old.x))
    longest_block = jnp.diff(old.x[spline.BLOCK - 1 :: spline.BLOCK], prepend=0.0).max()
    share = jnp.where(artefacts, _DECAY_WITH_ARTEFACTS, _DECAY)
    decay = jnp.minimum(share * typical, _MOST_DECAY_IN_A_BLOCK / longest_block)
    change = spline.ORDER * jnp.log((decay**2 + squares) / (old.decay**2 + squares))
    return fit._replace(prior=old._replace(log_power=old.log_power + change, decay=decay))
