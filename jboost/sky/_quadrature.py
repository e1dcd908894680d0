"""Nodes and weights for ∫ τ f dν, where τ is linear between its rows and f is smooth.

The rows are grouped into panels. On each, f is replaced by the polynomial through Gauss–Legendre
nodes, whose product with τ is integrated exactly. So the nodes have to follow f but not τ.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre
from numpy.typing import NDArray

from jboost._support.compiling import known

Floats = NDArray[np.float64]

_FEW_NODES = 256  # up to this many, rows are not worth grouping
_PANEL_NODES = 8
_FEWEST_PANELS = 12  # across a channel's width
_FAINT_WING = 5e-10  # the share of a channel's weight that may be cut from each end


def gauss_legendre(count: int) -> tuple[Floats, Floats]:
    """Nodes and weights on [0, 1]."""
    positions, weights = legendre.leggauss(count)
    return (positions + 1) / 2, weights / 2


def for_transmission(nu: Array, tau: Array, fewest: int) -> tuple[Array, Array, Array]:
    """Nodes `(k,)`, their weights `(channels, k)`, and whether each lies in a faint wing.

    A traced `nu` or `tau` cannot steer the choice, so each interval is then a panel.
    """
    edges, count = np.arange(nu.size), max(2, math.ceil(fewest / (nu.size - 1)))
    first, last = 0, nu.size - 1
    rows, values = known(nu), known(tau)
    if rows is not None and values is not None:
        shares = _interval_shares(rows, values)
        first, last = _without_wings(shares)
        if count * (nu.size - 1) > max(_FEW_NODES, fewest):
            grouped = _panels(rows, shares, first, last, fewest)
            if _PANEL_NODES * (grouped.size - 1) < count * (nu.size - 1):
                edges, count = grouped, _PANEL_NODES

    positions, gauss = gauss_legendre(count)

    def between(values: Array, at: Floats) -> Array:
        return values[..., :-1, None] + jnp.diff(values)[..., None] * at

    nodes = between(nu[edges], positions)
    weights = between(tau, positions) * jnp.diff(nu)[:, None] * gauss
    if edges.size < nu.size:
        weights = _gathered(weights, between(nu, positions), nu[edges], edges)
    faint = np.repeat((edges[:-1] < first) | (edges[1:] > last), count)
    return nodes.ravel(), weights.reshape(len(tau), -1), jnp.asarray(faint)


def _interval_shares(nu: Floats, tau: Floats) -> Floats:
    weights = (abs(tau[:, 1:]) + abs(tau[:, :-1])) * abs(np.diff(nu))
    shares: Floats = weights / weights.sum(axis=-1, keepdims=True)
    return shares


def _without_wings(shares: Floats) -> tuple[int, int]:
    """The first and the last row that any channel needs."""

    def faint_intervals(inwards: Floats) -> int:
        return int((inwards.cumsum(axis=-1).max(axis=0) <= _FAINT_WING).sum())

    return faint_intervals(shares), shares.shape[-1] - faint_intervals(shares[:, ::-1])


def _panels(nu: Floats, shares: Floats, first: int, last: int, fewest: int) -> NDArray[np.intp]:
    """The rows at the panels' edges. Each wing is one panel.

    A panel's error goes as its share of the weight times its width to the power of its nodes. It
    is halved while that exceeds what one of `wanted` equal panels across a top hat would have.
    """
    x, wanted = np.log(nu), max(_FEWEST_PANELS, fewest / _PANEL_NODES)
    channel_width = 1 / (shares**2 / abs(np.diff(x))).sum(axis=-1, keepdims=True)
    edges = np.unique([0, first, last, nu.size - 1])
    while True:
        low, high = edges[:-1], edges[1:]
        width = wanted * abs(x[high] - x[low]) / channel_width
        error = wanted * np.add.reduceat(shares, low, axis=-1) * width**_PANEL_NODES
        coarse = (error.max(axis=0) > 1) & (high - low > 1) & (low >= first) & (high <= last)
        if not coarse.any():
            return edges
        edges = np.union1d(edges, (low + high)[coarse] // 2)


def _gathered(weights: Array, nodes: Array, ends: Array, edges: NDArray[np.intp]) -> Array:
    """Weights at the nodes of each interval, moved to those of its panel by Lagrange's basis."""
    panel = np.repeat(np.arange(edges.size - 1), np.diff(edges))
    inside = (nodes - ends[panel, None]) / jnp.diff(ends)[panel, None]
    to_basis = np.linalg.inv(np.vander(legendre.leggauss(_PANEL_NODES)[0], increasing=True))
    basis = (2 * inside[..., None] - 1) ** np.arange(_PANEL_NODES) @ to_basis
    moved = jnp.einsum("cij,ijk->cik", weights, basis)
    return jnp.zeros((len(weights), edges.size - 1, _PANEL_NODES)).at[:, panel].add(moved)
