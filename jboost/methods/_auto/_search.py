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
    """The best version's index, its fit with hardly any decay, and the fit to use."""

    version: Array
    plain: Fit
    best: Fit


def search(
    nodes: Nodes, ys: Array, noises: Noise, bonuses: Array, free_noise: Array, artefacts: Array
) -> Found:
    """Fit each row of `ys`, a version of one table, and then the best of them with more decay.

    `bonuses` are the logarithms of their Jacobians, which make the evidences comparable. A version
    whose bonus is −∞ is left out.
    """
    doublings = jnp.log2(jnp.maximum(nodes.real.sum() / _COLD_ROWS, 1)).astype(int)
    cold_steps = _COLD_STEPS + _STEPS_PER_DOUBLING * doublings

    # One loop for all the attempts, so that `improve` is compiled once.
    def attempt(found: Found, job: Array) -> tuple[Found, None]:
        last = job == len(ys)
        version = jnp.where(last, found.version, job)
        start = either(last, _decaying(found.plain, artefacts), _cold(nodes, ys, noises, version))
        steps = jnp.where(last, _WARM_STEPS, cold_steps) * jnp.isfinite(bonuses[version])
        fit = improve(start, nodes, steps, free_noise)
        fit = fit._replace(evidence=fit.evidence + bonuses[version])
        better = (job == 0) | (fit.evidence + _VETO * last > found.best.evidence)
        return either(better, Found(version, either(last, found.plain, fit), fit), found), None

    return loops.scan(attempt, unsearched(nodes, ys, noises), jnp.arange(len(ys) + 1))[0]


def unsearched(nodes: Nodes, ys: Array, noises: Noise) -> Found:
    first = jnp.zeros((), int)
    cold = _cold(nodes, ys, noises, first)
    return Found(first, cold, cold)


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
