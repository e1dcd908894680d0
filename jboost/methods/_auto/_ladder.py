"""Refit a table on a ladder of larger and larger errors, and find each cell's best rung.

A spline that is told too small an error follows a code's artefacts, and its sixth derivative is
then theirs. For a true spectrum a larger error can only make that derivative less certain. Where it
makes it *more* certain, which is a gain, the spline has let go of something that has none.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jboost._numerics import loops, spline
from jboost.methods._auto._cells import Cells
from jboost.methods._auto._evidence import Fit, improve
from jboost.methods._auto._nodes import Nodes
from jboost.methods._auto._residuals import INTERPOLATING, white_equivalent
from jboost.methods._auto._search import either

# The derivative that is watched. It is the highest that the paper uses.
_WATCHED = 6
# ln of the ratio of one rung's error to the last one's: half a decade.
_RUNG = math.log(10) / 2
# A rung starts from the fit below it, and has settled by then. The ladder can span float64.
_STEPS_A_RUNG, _MOST_RUNGS = 8, 26
# Rungs without a gain after which a cell stops. A cubic's harmonics are up to 2.4 rungs apart.
_PATIENCE = 4
# A gain is a fall of the derivative's σ by at least this factor.
_GAIN = 1.2
# Of two rungs the higher is chosen if that σ falls faster than the error to this power rises.
_PRICE = 0.5
# Nothing is gained by leaving the whole table fewer degrees of freedom than a plain spectrum has.
# After this many idle rungs what goes next may be a real feature, so the second figure holds.
_PLAIN_DEGREES, _FEATURE_DEGREES, _WAIT = 6.0, 16.0, 2
# No code is wrong by more than this share of its spectrum, unless the user says so.
_LARGEST_ERROR = 0.03
# The rms of a few rows may stand this far above the errors that they were drawn with.
_SCATTER = 1.5


class Rung(NamedTuple):
    """What a fit is like in each cell.

    Attributes:
        height: rungs above the first fit.
        log_sigma: ln σ of the watched derivative.
        price: what the rungs so far add to that, when they are compared.
        leverage: degrees of freedom a row.
        detail: see `_detail`.
        needed: the height of the white noise that has as much power as the residuals.
    """

    height: Array
    log_sigma: Array
    price: Array
    leverage: Array
    detail: Array
    needed: Array


class Climb(NamedTuple):
    """The latest fit, and the state of each cell.

    Attributes:
        lowest: `log_sigma` at the last gain.
        idle: rungs since then. The cell has stopped if these are `_PATIENCE`.
        waited: `idle` before the first gain, or −1 until then.
    """

    fit: Fit
    latest: Rung
    best: Rung
    lowest: Array
    idle: Array
    waited: Array


def added_error(unit: Array, height: Array) -> Array:
    """What raises an error of `unit`, in quadrature, by so many rungs."""
    return unit * jnp.sqrt(jnp.expm1(2 * _RUNG * height))


def climb_from(
    first: Fit, nodes: Nodes, cells: Cells, unit: Array, size: Array, stated: Array
) -> tuple[Rung, Climb]:
    """The first fit's rung, and the end of the climb from it.

    `unit` is the error at height 0 and `size` the table's own, both in the fit's units.
    """
    largest = _SCATTER**2 * first.noise.variance() + (~stated * _LARGEST_ERROR * size) ** 2

    steps, free_noise = jnp.asarray(_STEPS_A_RUNG, int), jnp.asarray(False)

    def rung(fit: Fit, height: Array, price: Array, idle: Array) -> Rung:
        wary = ~stated & (cells.at_rows(idle) >= _WAIT)
        fewest = jnp.where(wary, _FEATURE_DEGREES, _PLAIN_DEGREES)
        log_sigma = jnp.log(cells.mean(_derivative_variance(fit, nodes, fewest) / size**2)) / 2
        detail = cells.mean(_detail(fit, nodes))
        needed = jnp.log(white_equivalent(fit.residual / unit, cells)) / _RUNG
        return Rung(height, log_sigma, price, cells.mean(fit.leverage), detail, needed)

    def step_up(climb: Climb) -> Climb:
        below = climb.latest
        height = below.height + (climb.idle < _PATIENCE)
        noise = first.noise.plus(added_error(unit, cells.at_rows(height)))
        fit = improve(climb.fit._replace(noise=noise), nodes, steps, free_noise)
        price = below.price + _PRICE * _RUNG * (below.leverage < INTERPOLATING)
        idle = jnp.where(cells.mean(fit.residual**2 / largest) < 1, climb.idle, _PATIENCE)
        return _judged(
            climb._replace(fit=fit, latest=rung(fit, height, price, climb.idle), idle=idle), cells
        )

    def unfinished(climb: Climb) -> Array:
        return (cells.used & (climb.idle < _PATIENCE)).any()

    zeros = jnp.zeros_like(cells.used, float)
    bottom = rung(first, zeros, zeros, zeros)
    start = Climb(first, bottom, bottom, bottom.log_sigma, zeros, zeros - 1)
    return bottom, loops.while_loop(unfinished, step_up, start)


def _judged(climb: Climb, cells: Cells) -> Climb:
    """Count the latest rung as a gain or as idle in each cell, and keep it where it is the best."""
    latest, best, active = climb.latest, climb.best, climb.idle < _PATIENCE
    gain = active & (latest.log_sigma < climb.lowest - math.log(_GAIN))
    better = gain & (latest.log_sigma + latest.price < best.log_sigma + best.price)
    # Between two kinks there is nothing to gain at first, so a cell waits for its neighbours.
    idle = jnp.where(active & cells.near(gain), 0, climb.idle + (latest.leverage < INTERPOLATING))
    return climb._replace(
        best=either(better, latest, best),
        lowest=jnp.where(gain, latest.log_sigma, climb.lowest),
        idle=jnp.where(latest.height < _MOST_RUNGS, idle, _PATIENCE),
        waited=jnp.where(gain & (climb.waited < 0), climb.idle, climb.waited),
    )


def _detail(fit: Fit, nodes: Nodes) -> Array:
    """ln of the power over the noise's: 24 times ln of the cut-off frequency in radians a row."""
    per_row = (2 * spline.ORDER - 1) * jnp.log(nodes.step())
    return fit.prior.log_power[nodes.rows] - jnp.log(fit.noise.variance()) + per_row


def _derivative_variance(fit: Fit, nodes: Nodes, fewest_degrees: Array) -> Array:
    """The posterior variance of the watched derivative, up to a factor that no fit changes.

    It is the noise's variance times the cut-off frequency to the power 13. A cut-off past what the
    rows can hold means that the prior's own power is all that is left between them.
    """
    cutoff = jnp.exp(_detail(fit, nodes) / (2 * spline.ORDER)) / jnp.pi
    cutoff = jnp.maximum(cutoff, fewest_degrees / nodes.real.sum())
    power = 2 * _WATCHED + 1
    return (
        fit.noise.variance() * cutoff**power * jnp.maximum(cutoff, 1) ** (2 * spline.ORDER - power)
    )
