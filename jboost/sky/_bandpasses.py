"""Quadrature rules for the mean of a signal through a bandpass.

The band is divided into panels. On each, the signal is replaced by the polynomial through its
values at Gauss–Legendre nodes, and the product of that polynomial with the transmission τ is
integrated exactly. So the nodes have to follow the signal, but not τ.

There are two rules. `coarse_rule` gives the few nodes that a smooth signal needs. `fine_rule` gives
enough to find any feature wider than 0.1% of the frequency, with panels that end at the breaks.
"""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.polynomial.legendre import legint

from jboost._inputs.breaks import Breaks
from jboost._numerics import legendre
from jboost._support.arrays import Floats, Integers, Scalar
from jboost._support.compiling import compiled, concrete, tracing

FINE_NODES = 16  # in a panel of the fine rule
# The width of a cell, the fine rule's usual panel, in ln ν. Its nodes are at most 0.095% apart.
_CELL = 0.01
# The number of cells across a band whose width JAX is tracing.
_CELLS_IF_TRACED = 32
# A cell is dim if it holds less than this fraction of the weight of a channel's brightest cell.
_DIM = 1e-3
# The fine rule joins this many dim cells into one panel.
_DIM_CELLS_JOINED = 16

_COARSE_NODES = 8  # in a panel of the coarse rule that holds several rows
# The coarse rule gives each row a panel of its own, for as long as that takes at most these nodes.
_FEW_NODES = 256
# The least number of coarse panels across a channel's width.
_FEWEST_PANELS = 12
# The fraction of a channel's weight that may be cut from each end.
_FAINT_WING = 5e-10


class Rule(NamedTuple):
    """Frequencies in Hz, and their weights in any normalisation, in panels of `panel_nodes`."""

    nodes: Float[Array, "#channels k"]
    weights: Float[Array, "channels k"]
    panel_nodes: int

    def by_channel(self, values: Float[Array, "... n"]) -> Float[Array, "... #channels k"]:
        """Values at all the nodes, with their last axis split as the nodes are."""
        return values.reshape(*values.shape[:-1], *self.nodes.shape)


def weighted_sum(
    values: Float[Array, "... #channels k"], weights: Float[Array, "channels k"]
) -> Float[Array, "... channels"]:
    return jnp.einsum("...ck,ck->...c", values, weights)


class Bands(eqx.Module):
    """Transmissions that are linear between rows, with the panels of their fine rule.

    The channels of one *band* share its rows and nodes. Each top hat is a band of its own, while a
    table of bandpasses is one band with many channels.

    Attributes:
        rows: ascending frequencies in Hz.
        transmission: τ at each row.
        fractions: where the panels end, from 0 at the first row to 1 at the last, in ln ν.
        limits: the lowest and the highest frequency to use, in Hz.
    """

    rows: Float[Array, "bands rows"]
    transmission: Float[Array, "bands channels rows"]
    fractions: Float[Array | np.ndarray, "panels+1"]
    limits: Float[Array, "bands 2"]


@compiled
def finds_narrow_features(bands: Bands, splits: int) -> Array:
    """For each channel, whether the fine rule's nodes are close enough to miss no feature.

    They always are, unless the width of the band was traced.
    """
    span = jnp.log(bands.rows[:, -1] / bands.rows[:, 0])
    cell = span * jnp.diff(bands.fractions).min()
    return jnp.repeat(cell / splits <= 1.1 * _CELL, bands.transmission.shape[1])


def top_hat_bands(centre: Array, width: Array, nodes: int) -> Bands:
    host_centre = concrete(centre)
    host_width = concrete(width)
    span = None
    if host_centre is not None and host_width is not None:
        span = 2 * np.arctanh(host_width / (2 * host_centre)).max()
    fractions = np.linspace(0, 1, _cell_count(span, nodes) + 1)

    with jax.ensure_compile_time_eval():
        # A channel of no width would have no weight.
        half_width = jnp.maximum(width, 1e-9 * centre) / 2
        rows = jnp.stack([centre - half_width, centre + half_width], axis=1)
    return Bands(rows, jnp.ones((len(centre), 1, 2)), fractions, limits=rows)


def tabulated_bands(nu: Array, tau: Float[Array, "channels rows"], nodes: int) -> Bands:
    rows = concrete(nu)
    values = concrete(tau)
    if rows is not None and values is not None:
        if rows[0] > rows[-1]:
            rows = rows[::-1]
            values = values[:, ::-1]
        areas = _fractions_of_weight(rows, values)
        first, last = _without_wings(areas)
        rows = rows[first : last + 1]
        fractions = _bright_fractions(rows, areas[:, first:last], nodes)
        with jax.ensure_compile_time_eval():
            nu, tau = jax.device_put((rows, values[:, first : last + 1]))
    else:
        span = None if rows is None else abs(math.log(rows[-1] / rows[0]))
        fractions = np.linspace(0, 1, _cell_count(span, nodes) + 1)
        ascends = nu[0] < nu[-1]
        nu = jnp.where(ascends, nu, nu[::-1])
        tau = jnp.where(ascends, tau, tau[:, ::-1])
    return Bands(nu[None], tau[None], fractions, limits=jnp.array([[0, np.inf]]))


def _cell_count(span: float | None, nodes: int) -> int:
    """For a band that spans `span` in ln ν, and for which the user asked for `nodes` nodes."""
    cells = _CELLS_IF_TRACED if span is None else math.ceil(span / _CELL)
    return max(cells, math.ceil(nodes / FINE_NODES))


def _bright_fractions(rows: Floats, areas: Floats, nodes: int) -> Floats:
    """`Bands.fractions` with a panel for each cell, except that dim cells are joined."""
    position = np.log(rows / rows[0])
    cells = _cell_count(position[-1], nodes)
    fractions = np.linspace(0, 1, cells + 1)

    bright = np.zeros(cells, bool)
    for channel in areas:
        cumulative = np.concatenate([[0], channel.cumsum()])
        in_cells = np.diff(np.interp(fractions * position[-1], position, cumulative))
        bright |= in_cells > _DIM * in_cells.max()

    kept = np.arange(cells + 1) % _DIM_CELLS_JOINED == 0
    kept[-1] = True
    kept[:-1] |= bright
    kept[1:] |= bright
    return fractions[kept]


def _fractions_of_weight(nu: Floats, tau: Floats) -> Floats:
    """How much of each channel's absolute weight lies between each row and the next."""
    areas = (abs(tau[:, 1:]) + abs(tau[:, :-1])) * abs(np.diff(nu))
    return areas / areas.sum(axis=-1, keepdims=True)


def _without_wings(areas: Floats) -> tuple[int, int]:
    """The first and the last row that any channel needs."""
    faint_at_start = areas.cumsum(axis=-1).max(axis=0) <= _FAINT_WING
    faint_at_end = areas[:, ::-1].cumsum(axis=-1).max(axis=0) <= _FAINT_WING
    return int(faint_at_start.sum()), areas.shape[-1] - int(faint_at_end.sum())


def fine_rule(bands: Bands, breaks: Breaks | None, beta: Scalar, splits: int) -> Rule:
    """The rule on the bands' panels, each divided into `splits`.

    The multipoles of a spectrum with a break have corners where it enters and leaves the Doppler
    range, and ΔR jumps at the break itself. So each break ends three panels.
    """
    cuts = 0 if breaks is None else 3 * _most_in_a_band(breaks, beta, bands)
    placing = (breaks, beta) if cuts else (None, None)
    with ahead_of_time(bands, placing):
        nodes, weights = _fine_rule(bands, *placing, cuts, splits)
        return Rule(nodes, normalised(weights), FINE_NODES)


def ahead_of_time(*inputs: object) -> AbstractContextManager[object]:
    """Inside a caller's `jit`, work on these inputs is done once and at once if none is traced."""
    return nullcontext() if tracing(inputs) else jax.core.eval_context()


@jax.jit
def normalised(weights: Array) -> Array:
    return weights / weights.sum(axis=-1, keepdims=True)


def _most_in_a_band(breaks: Breaks, beta: Scalar, bands: Bands) -> int:
    """The most breaks that any one band can see. While JAX traces anything, that is all of them."""
    hertz = concrete(breaks)
    speed = concrete(beta)
    rows = concrete(bands.rows)
    if hertz is None or speed is None or rows is None:
        return len(breaks)
    shift = np.exp(np.arctanh(abs(speed)))
    is_seen = (hertz * shift > rows[:, :1]) & (hertz / shift < rows[:, -1:])
    return int(is_seen.sum(axis=1).max())


@compiled
def _fine_rule(
    bands: Bands, breaks: Breaks | None, beta: Scalar | None, cuts: int, splits: int
) -> tuple[Array, Array]:
    def of_band(rows: Array, transmission: Array, limits: Array) -> tuple[Array, Array]:
        low = rows[0]
        high = rows[-1]
        inner = low * (high / low) ** bands.fractions[1:-1]
        if breaks is not None and beta is not None:
            shifts = jnp.exp(jnp.arctanh(beta) * np.array([-1, 0, 1]))
            places = jnp.outer(jnp.nan_to_num(breaks), shifts).ravel()
            # The number of panels is fixed, so a place outside the band makes an empty one.
            places = jnp.where((places > low) & (places < high), places, high)
            inner = jnp.sort(jnp.append(inner, jnp.sort(places)[:cuts]))
        edges = jnp.concatenate([low[None], inner, high[None]])
        edges = jnp.where(edges < limits[0], limits[0], edges)
        edges = jnp.where(edges > limits[1], limits[1], edges)

        split = _between(edges, np.arange(splits) / splits)
        return _on_panels(rows, transmission, jnp.append(split, edges[-1]), FINE_NODES)

    nodes, weights = jax.vmap(of_band)(bands.rows, bands.transmission, bands.limits)
    return nodes, weights.reshape(-1, nodes.shape[-1])


def coarse_rule(nu: Array, tau: Float[Array, "channels rows"], fewest: int) -> tuple[Rule, Array]:
    """A rule with at least about `fewest` nodes, and whether each node lies in a faint wing.

    A traced `nu` or `tau` cannot steer the choice of panels, so each interval is then a panel.
    """
    intervals = nu.size - 1
    edges = np.arange(nu.size)
    panel_nodes = max(2, math.ceil(fewest / intervals))
    first = 0
    last = intervals
    rows = concrete(nu)
    values = concrete(tau)
    if rows is not None and values is not None:
        areas = _fractions_of_weight(rows, values)
        first, last = _without_wings(areas)
        if panel_nodes * intervals > max(_FEW_NODES, fewest):
            grouped = _grouped_rows(rows, areas, first, last, fewest)
            if _COARSE_NODES * (grouped.size - 1) < panel_nodes * intervals:
                edges = grouped
                panel_nodes = _COARSE_NODES

    if edges.size < nu.size:
        nodes, weights = _compiled_on_panels(nu, tau, nu[edges], panel_nodes)
    else:
        nodes, weights = _on_intervals(nu, tau, panel_nodes)
    is_faint = (edges[:-1] < first) | (edges[1:] > last)
    return Rule(nodes[None], weights, panel_nodes), jnp.asarray(np.repeat(is_faint, panel_nodes))


def _grouped_rows(nu: Floats, areas: Floats, first: int, last: int, fewest: int) -> Integers:
    """The rows at which the coarse panels end. Each wing, outside `first` to `last`, is one panel.

    A panel's error goes as its fraction of the weight, times its width to the power of its number
    of nodes. It is halved while that exceeds the error of a panel in an evenly divided top hat.
    """
    log_nu = np.log(nu)
    even_panels = max(_FEWEST_PANELS, fewest / _COARSE_NODES)
    # The width of the top hat that is equivalent to each channel.
    channel_width = 1 / (areas**2 / abs(np.diff(log_nu))).sum(axis=-1, keepdims=True)
    edges = np.unique([0, first, last, nu.size - 1])
    while True:
        low = edges[:-1]
        high = edges[1:]
        relative_width = even_panels * abs(log_nu[high] - log_nu[low]) / channel_width
        relative_weight = even_panels * np.add.reduceat(areas, low, axis=-1)
        relative_error = (relative_weight * relative_width**_COARSE_NODES).max(axis=0)
        is_divisible = (high - low > 1) & (low >= first) & (high <= last)
        too_wide = (relative_error > 1) & is_divisible
        if not too_wide.any():
            return edges
        edges = np.union1d(edges, (low + high)[too_wide] // 2)


def _between(values: Array, fractions: Floats) -> Array:
    """Linear interpolation at `fractions` of each interval along the last axis, which it keeps."""
    inside = values[..., :-1, None] + jnp.diff(values)[..., None] * fractions
    return inside.reshape(*values.shape[:-1], -1)


@compiled
def _on_intervals(nu: Array, tau: Array, count: int) -> tuple[Array, Array]:
    """Nodes and weights where each interval between two rows is a panel."""
    positions, gauss = legendre.gauss_on_unit_interval(count)
    widths = (jnp.diff(nu)[:, None] * gauss).ravel()
    return _between(nu, positions), _between(tau, positions) * widths


def _on_panels(
    nu: Float[Array, "rows"],
    tau: Float[Array, "channels rows"],
    edges: Float[Array, "panels+1"],
    count: int,
) -> tuple[Float[Array, "k"], Float[Array, "channels k"]]:
    """Nodes and weights on panels that may end anywhere. `nu` and `edges` run the same way.

    The weights follow from the moments ∫ τ P_k dx over each panel, where x runs from −1 to 1. There
    τ is its value at x = −1, plus a ramp that starts at x = −1, plus a ramp that starts at each row
    where the slope changes. A ramp's moment is a second antiderivative of P_k at its start.
    """
    direction = jnp.sign(nu[-1] - nu[0])
    low = edges[:-1]
    half_width = jnp.diff(edges) / 2
    slopes = jnp.diff(tau) / jnp.diff(nu)

    # The value and the slope with which τ enters each panel.
    interval = jnp.searchsorted(direction * nu, direction * low, side="right") - 1
    interval = jnp.clip(interval, 0, len(nu) - 2)
    first_slope = slopes[:, interval]
    first_value = tau[:, interval] + first_slope * (low - nu[interval])

    # Each inner row belongs to the panel that it lies in or ends, if any.
    panel = jnp.searchsorted(direction * edges, direction * nu[1:-1], side="left") - 1
    has_panel = (panel >= 0) & (panel < len(low))
    panel = jnp.clip(panel, 0, len(low) - 1)
    offset = jnp.where(has_panel, nu[1:-1] - low[panel], 0)
    x = offset / jnp.where(has_panel, half_width[panel], 1) - 1
    slope_changes = jnp.where(has_panel, jnp.diff(slopes), 0)

    # Sum the ramps of each panel against P_j at their starts, and then integrate twice in j.
    terms = slope_changes.T[:, :, None] * legendre.polynomials(x, count + 1).T[:, None, :]
    ramps = jax.ops.segment_sum(terms, panel, len(low), indices_are_sorted=True).swapaxes(0, 1)
    ramps += first_slope[..., None] * (-1.0) ** np.arange(count + 2)
    moments = half_width[:, None] * ramps @ legint(np.eye(count), m=2, lbnd=1)
    moments = moments.at[..., 0].add(2 * first_value)

    weights = half_width[:, None] * moments @ legendre.to_coefficients(count)
    positions, _ = legendre.gauss_on_unit_interval(count)
    return _between(edges, positions), weights.reshape(len(tau), -1)


_compiled_on_panels = compiled(_on_panels)
