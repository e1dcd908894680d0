"""Whether a channel's nodes resolve a signal, judged from the signal's values at those nodes.

A feature that falls wholly between the nodes leaves no mark on them, and cannot be found here.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.legendre import legval, legvander

from jboost._numerics import legendre
from jboost._support.arrays import Scalar
from jboost.sky._bandpasses import Rule, weighted_sum

# A panel with fewer nodes has too short a Legendre series to show how it falls.
_FEWEST_FOR_A_SERIES = 8
# The nodes of a fourth difference. With fewer in a whole channel, nothing is checked.
_WINDOW = 5
# The estimates below are multiplied by this, so that they seldom fall short at a line or a step.
_SAFETY = 3


class _Estimate(NamedTuple):
    """One part of the error: the sum of `size` times `weight` over some segments of a channel.

    Attributes:
        nodes: which nodes make up each segment.
        size: how much of the signal the segment's nodes miss.
        weight: the weight with which that enters the mean.
    """

    nodes: np.ndarray
    size: Float[Array, "... ells #channels segments"]
    weight: Float[Array, "channels segments"]


def is_resolved(
    a: Float[Array, "... ells #channels k"],
    usable: Bool[Array, "... #channels k"],
    rule: Rule,
    beta: Scalar,
    tolerance: float,
    sigma: Float[Array, "... ells channels"] | None = None,
    of_table: bool = False,
) -> Bool[Array, "... channels"]:
    """Whether the mean of each multipole is within `tolerance` of itself.

    Args:
        a: the multipoles at the nodes.
        usable: the nodes that count. Those near any other are not judged.
        rule: with weights that sum to 1.
        beta: the observer's speed.
        tolerance: the relative error that a mean may have.
        sigma: the means' own errors, beside which a tenth is negligible.
        of_table: whether the multipoles come from a table.
    """
    a = jnp.where(usable[..., None, :, :], a, 0)
    error = estimated_error(a, usable, rule, beta)

    allowed = tolerance * abs(weighted_sum(a, rule.weights))
    # Over a line or an edge, a high multipole's mean cancels to less than its values are known to.
    magnitude = weighted_sum(abs(a), abs(rule.weights))
    allowed += 1e-9 * magnitude.max(axis=-1, keepdims=True)
    # Any multipole may carry the rounding of the monopole.
    allowed += 1e-13 * magnitude[..., :1, :]
    if of_table:
        # Past the quadrupole, a table's multipoles jump from row to row by more than this.
        is_high = np.arange(magnitude.shape[-2])[:, None] > 2
        allowed += jnp.where(is_high, 1e-2 * magnitude, 0)
    if sigma is not None:
        allowed += 0.1 * sigma
    return ~jnp.any(error > allowed, axis=-2)


def estimated_error(
    a: Array, usable: Array, rule: Rule, beta: Scalar
) -> Float[Array, "... ells channels"]:
    """The error of each mean, for the arguments of `is_resolved`."""
    if rule.panel_nodes >= _FEWEST_FOR_A_SERIES:
        estimates = _from_series(a, rule)
    elif rule.nodes.shape[-1] >= _WINDOW:
        estimates = _from_differences(a, rule)
    else:
        estimates = []

    error = jnp.zeros(())
    for estimate in estimates:
        is_judged = usable[..., estimate.nodes].all(axis=-1)
        size = jnp.where(is_judged[..., None, :, :], estimate.size, 0)
        size = _with_hidden_spikes(size, rule.nodes[:, estimate.nodes], beta)
        error += _SAFETY * weighted_sum(size, estimate.weight)
    return error


def _with_hidden_spikes(size: Array, nodes: Array, beta: Scalar) -> Array:
    """Add to each multipole's error what the error of the one below implies.

    A step in one multipole is a spike in the next, whose area is about βν times the step. The nodes
    may well miss the spike, but they see the step, and a tenth of it shows in `size`.
    """
    width = abs(nodes[..., -1] - nodes[..., 0])
    spike_width = 20 * abs(beta) * nodes[..., 0]
    fraction = spike_width / jnp.maximum(width, spike_width + 1e-300)
    return size.at[..., 1:, :, :].add(fraction * size[..., :-1, :, :])


def _from_series(a: Array, rule: Rule) -> list[_Estimate]:
    """From the Legendre series of the signal on each panel of n nodes.

    The coefficients at the end of the series, and at three quarters of it, say how fast it falls.
    Against an even transmission the rule is exact below degree 2n, which is four more such steps;
    three are counted. A transmission that is rough within the panel also picks up the next degrees.
    """
    count = rule.panel_nodes
    panels = np.arange(rule.nodes.shape[-1]).reshape(-1, count)
    group = min(count // 4, 4)
    last_degrees = np.arange(count - group, count)
    degrees = np.concatenate([last_degrees - count // 4, last_degrees])
    points, gauss = legendre.gauss(count)
    selector = np.arange(count)[:, None] == degrees
    orthonormal = legval(points, selector * np.sqrt(2 * degrees + 1)).T

    values = a.reshape(*a.shape[:-1], -1, count)
    coefficients = abs(values @ (orthonormal * gauss[:, None] / 2))
    earlier = coefficients[..., :group].mean(axis=-1)
    last = coefficients[..., group:].mean(axis=-1)
    decay = last / jnp.maximum(earlier, last + 1e-300)

    weights = rule.weights.reshape(len(rule.weights), -1, count)
    panel_weights = abs(weights).sum(axis=-1)
    roughness = abs(weights @ orthonormal[:, group:]).sum(axis=-1)

    # A step between two panels marks neither's series, but then the two do not meet. Those of a
    # smooth signal miss their ends by about their next term.
    ends = values @ (legvander([-1, 1], count - 1) @ legendre.to_coefficients(count)).T
    mismatch = abs(ends[..., 1:, 0] - ends[..., :-1, 1])
    next_term = np.sqrt(2 * count + 1) * last
    step = jnp.maximum(mismatch - 2 * (next_term[..., 1:] + next_term[..., :-1]), 0)
    pairs = np.concatenate([panels[:-1], panels[1:]], axis=1)
    return [
        _Estimate(panels, 2 * last * decay**3, panel_weights),
        _Estimate(panels, last * decay, roughness),
        _Estimate(pairs, step / 20, panel_weights[:, 1:] + panel_weights[:, :-1]),
    ]


def _from_differences(a: Array, rule: Rule) -> list[_Estimate]:
    """From the fourth differences across neighbouring panels, which each have too few nodes.

    In a resolved signal those are far smaller than the second differences, and the error is smaller
    again by the same ratio.
    """
    windows = sliding_window_view(np.arange(rule.nodes.shape[-1]), _WINDOW)
    second = _differences(a, rule.nodes, order=2)
    fourth = _differences(a, rule.nodes, order=4)
    largest_second = jnp.maximum(second[..., 1:-1], jnp.maximum(second[..., :-2], second[..., 2:]))
    decay = fourth / jnp.maximum(largest_second, fourth + 1e-300)
    return [_Estimate(windows, fourth * decay, abs(rule.weights)[:, windows].mean(axis=-1))]


def _differences(values: Array, nodes: Array, order: int) -> Array:
    """The size of the divided differences, scaled so that alternating values of ±1 give 1."""
    x = nodes / nodes[:, :1]
    alternating = jnp.broadcast_to((-1.0) ** np.arange(x.shape[-1]), x.shape)
    for step in range(1, order + 1):
        gaps = x[:, step:] - x[:, :-step]
        gaps = jnp.where(gaps == 0, 1, gaps)  # nodes that were cut off coincide
        values = jnp.diff(values) / gaps
        alternating = jnp.diff(alternating) / gaps
    return abs(values / alternating)
