"""Averages over an instrument's channels, by Gauss–Legendre quadrature of their bandpasses."""

import dataclasses
import math
from typing import overload

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.polynomial import legendre

from jboost._core.result import Result
from jboost._inputs import checks
from jboost._inputs.checks import Numbers
from jboost._physics.quantities import per_antenna
from jboost._support.arrays import Floats, Integers
from jboost._support.compiling import concrete, standard_promotion
from jboost._support.errors import JboostError, Option, warn
from jboost.sky._harmonics import gauss_legendre
from jboost.sky._sky import Sky, require_same, transformed
from jboost.spectra._base import bandwidth

MAX_NODES = 4096
NEGLIGIBLE_SHARE = 1e-4  # of a channel's weight, which may lack a valid signal
MOST_NEGATIVE_SHARE = 0.1  # more than this is no noise, but decibels or the wrong column
_FEW_NODES = 256  # up to this many, rows are not worth grouping
_PANEL_NODES = 8
_FEWEST_PANELS = 12  # across a channel's width
_FAINT_WING = 5e-10  # the share of a channel's weight that may be cut from each end


class Channels(eqx.Module):
    """Bandpasses as a quadrature: boost at `nu`, then `average`. See `top_hat` and `bandpass`."""

    _nodes: Float[Array, "#channels k"]  # one row where the channels share them
    _weights: Float[Array, "channels k"]  # each row sums to 1
    _left_out: Array | float = 0.0

    @property
    def nu(self) -> Array:
        """The frequencies in Hz at which the signal is needed."""
        return self._nodes.ravel()

    @property
    def centre(self) -> Array:
        r"""Each channel's mean frequency, $\int \tau \nu\,d\nu / \int \tau\,d\nu$, in Hz."""
        return self._sum(self.nu, self._weights)

    @property
    def left_out(self) -> Array:
        """The share of each channel's weight that `bandpass` and `within` have cut off."""
        return jnp.broadcast_to(self._left_out, len(self._weights))

    @standard_promotion()
    def within(self, nu: Numbers) -> "Channels":
        """The same channels without the wings that reach past a table.

        At most 1e-4 of a channel's weight may be cut off, and `left_out` then states the share.

        Args:
            nu: the table's frequencies in Hz, or only its two ends.

        Examples:
            >>> band = bandpass([60e6, 70e6, 80e6, 90e6, 99e6], [0, 1, 1e-5, 1e-5, 0])
            >>> print(f"{band.within([50e6, 90e6]).left_out[0]:.1e}")
            4.5e-06
        """
        rows = checks.frequencies(nu)
        low, high = rows.min(), rows.max()
        outside = (self._nodes < low) | (self._nodes > high)
        share = concrete(self._share(outside.ravel()))
        if share is not None and share.max() > NEGLIGIBLE_SHARE:
            raise JboostError(
                f"{share.max():.2g} of the weight of the channel at "
                f"{self.centre[share.argmax()]:.6g} Hz lies outside {low:.6g} to {high:.6g} Hz, "
                f"and at most {NEGLIGIBLE_SHARE:g} may: give a wider table"
            )
        return self._without(outside, low, high)

    @overload
    def average(self, signal: Result) -> Result: ...
    @overload
    def average(self, signal: Sky) -> Sky: ...
    @overload
    def average(self, signal: Numbers) -> Array: ...
    @standard_promotion()
    def average(self, signal: Result | Sky | Numbers) -> Result | Sky | Array:
        r"""Each channel's mean, $\int \tau I\,d\nu / \int \tau\,d\nu$, for a transmission $\tau$.

        Antenna and linearised temperatures are averaged as the intensities that they stand for,
        and divided by the mean intensity of 1 K. Thermodynamic temperatures are refused.

        Args:
            signal: a `Result` or a `Sky` at `self.nu`, or intensities in Jy/sr with `self.nu` on
                the last axis, such as a prepared operator gives.

        Returns:
            The same kind of thing at `self.centre`. A channel is valid if at most 1e-4 of its
            weight lies where the signal is not; that part is left out, and a warning states its
            share. `sigma` takes the errors in a channel as fully correlated, an upper limit.

        Examples:
            >>> channel = top_hat(2e9, 2e9)
            >>> round(float(channel.average((channel.nu / 1e9) ** 2)[0]), 6)  # 26/6
            4.333333
        """
        if not isinstance(signal, Result | Sky):
            intensity = checks.as_float64(signal, "signal", "Jy/sr")
            if intensity.shape[-1:] != self.nu.shape:
                raise JboostError(
                    f"signal has shape {intensity.shape}: put the {self.nu.size} frequencies "
                    "of channels.nu on the last axis"
                )
            return self._sum(intensity, self._weights)

        require_same(signal.nu, self.nu, "the signal is at other frequencies: use nu=channels.nu")
        if signal.quantity == "thermodynamic":
            cause = "thermodynamic temperature is not linear in intensity, so it has no channel "
            remedy = Option("quantity", "intensity"), ", antenna or linearised"
            raise JboostError(cause, "average: use ", *remedy)
        nodes, quantity, t0 = self._nodes, signal.quantity, signal.t0
        in_intensity = per_antenna("intensity", nodes, t0) / per_antenna(quantity, nodes, t0)
        weights = _normalised(self._weights * in_intensity)
        invalid_share = self._share(~signal.valid)
        valid = invalid_share <= NEGLIGIBLE_SHARE
        share = concrete(jnp.where(valid, invalid_share, 0))
        if share is not None and share.any():
            warn(
                f"the average leaves out up to {share.max():.2g} of a channel's weight, which lies "
                "where the signal is not valid"
            )
        used = signal.valid[..., None, :]
        used_weight = jnp.where(valid[..., None, :], self._sum(used * 1.0, weights), 1)

        def mean(values: Array, weights: Array = weights) -> Array:
            """Of `(..., ells, n)`. A channel that is not valid keeps all its nodes."""
            kept = self._sum(jnp.where(used, values, 0), weights) / used_weight
            return jnp.where(valid[..., None, :], kept, self._sum(values, weights))

        if isinstance(signal, Sky):
            return transformed(signal, mean, nu=self.centre, valid=valid)
        return dataclasses.replace(
            signal,
            nu=self.centre,
            delta_a=mean(signal.delta_a),
            a=mean(signal.a),
            delta_r=mean(signal.delta_r[..., None, :])[..., 0, :],
            sigma=None if signal.sigma is None else mean(signal.sigma, abs(weights)),
            valid=valid,
        )

    def _sum(self, values: Array, weights: Array) -> Array:
        by_channel = values.reshape(*values.shape[:-1], *self._nodes.shape)
        return jnp.einsum("...ck,ck->...c", by_channel, weights)

    def _share(self, chosen: Array) -> Array:
        """How much of each channel's weight is on the chosen ones of `nu`."""
        return self._sum(chosen * 1.0, _normalised(abs(self._weights)))

    def _without(self, cut: Array, low: Array, high: Array) -> "Channels":
        """Cut nodes stay, with no weight and inside the range, so that no shape changes."""
        weights = _normalised(jnp.where(cut, 0, self._weights))
        left_out = self._left_out + abs(jnp.where(cut, _normalised(self._weights), 0).sum(-1))
        return Channels(jnp.clip(self._nodes, low, high), weights, left_out)


@standard_promotion()
def top_hat(centre: Numbers, width: Numbers, *, nodes: int = 16) -> Channels:
    """Channels that transmit evenly from centre − width/2 to centre + width/2.

    Args:
        centre: one frequency in Hz, or one for each channel.
        width: the full width in Hz: one for all, or one for each. Zero gives the centre's value.
        nodes: Gauss–Legendre nodes in a channel. Raise it if a channel spans many features.

    Examples:
        >>> top_hat(70e6, 2e6, nodes=2).nu.round(-3).tolist()
        [69423000.0, 70577000.0]
    """
    centre = checks.frequencies(centre, "centre")
    width = checks.as_float64(bandwidth(width), "width")
    if width.shape not in ((), (1,), centre.shape):
        raise JboostError(f"width has shape {width.shape}: give one width, or one a channel")
    checks.require_all(width, lambda v: v >= 0, "width", "give a width in Hz, not negative")
    rule = "narrow the channel, or raise its centre"
    checks.require_all(centre - width / 2, lambda v: v > 0, "centre − width/2", rule)
    count = checks.whole_number(nodes, "nodes", 1, MAX_NODES)
    positions, weights = gauss_legendre(count)
    frequencies = centre[:, None] + width[..., None] * (positions - 0.5)
    return Channels(frequencies, jnp.broadcast_to(weights, frequencies.shape))


@standard_promotion()
def bandpass(nu: Numbers, transmission: Numbers, *, nodes: int = 16) -> Channels:
    """Channels with a tabulated transmission, linear between rows and zero outside them.

    Every row counts, but a long table needs the signal at only a few hundred frequencies. Wings
    that together hold under 1e-9 of the weight are cut off, as `Channels.left_out` states.

    Args:
        nu: frequencies in Hz, `(rows,)`, ascending or descending.
        transmission: τ, the response to specific intensity, in any normalisation: `(rows,)`, or
            `(channels, rows)`. Divide a response to antenna temperature by ν² first. Noise below
            zero is kept as measured.
        nodes: about the fewest frequencies to use. Raise it if a channel spans many features.

    Examples:
        >>> bandpass([60e6, 70e6, 110e6], [0, 1, 0]).centre.round().tolist()
        [80000000.0]
    """
    nu = checks.grid(nu)
    tau = checks.as_float64(transmission, "transmission")
    if nu.size < 2 or tau.ndim > 2 or tau.shape[-1:] != nu.shape or not tau.size:
        raise JboostError(
            f"transmission has shape {tau.shape} and nu has {nu.size} rows: "
            "give two or more rows, with one value for each on the last axis"
        )
    _require_transmission(nu, tau)
    fewest = checks.whole_number(nodes, "nodes", 1, MAX_NODES)
    needed, weights, faint = _quadrature(nu, jnp.atleast_2d(tau), fewest)
    low, high = needed.min(where=~faint, initial=np.inf), needed.max(where=~faint, initial=0)
    return Channels(needed[None], weights)._without(faint, low, high)


def _require_transmission(nu: Array, tau: Array) -> None:
    checks.require_finite(tau, "transmission")
    rows, values = concrete(nu), concrete(tau)
    if rows is None or values is None:
        return
    rule = "a channel must transmit somewhere, so give linear values and not decibels"
    checks.require_all(values.max(axis=-1), lambda v: v > 0, "the peak transmission", rule)
    negative = np.trapezoid(np.maximum(-values, 0), rows) / np.trapezoid(abs(values), rows)
    if negative.max() > MOST_NEGATIVE_SHARE:
        raise JboostError(
            f"{negative.max():.0%} of the transmission is negative, which is more than noise: "
            "give linear values and not decibels, or set those rows to zero"
        )


def _normalised(weights: Array) -> Array:
    return weights / weights.sum(axis=-1, keepdims=True)


def _quadrature(nu: Array, tau: Array, fewest: int) -> tuple[Array, Array, Array]:
    """Nodes `(k,)`, their weights `(channels, k)`, and whether each lies in a faint wing.

    The rows are grouped into panels. On each, the signal is replaced by the polynomial through
    Gauss–Legendre nodes, whose product with τ is integrated exactly. So the nodes have to follow
    the signal but not τ.

    A traced `nu` or `tau` cannot steer the choice, so each interval is then a panel.
    """
    edges, count = np.arange(nu.size), max(2, math.ceil(fewest / (nu.size - 1)))
    first, last = 0, nu.size - 1
    rows, values = concrete(nu), concrete(tau)
    if rows is not None and values is not None:
        areas = (abs(values[:, 1:]) + abs(values[:, :-1])) * abs(np.diff(rows))
        shares = areas / areas.sum(axis=-1, keepdims=True)
        # The rows that any channel needs lie between the faint intervals at either end.
        wings = [side.cumsum(-1).max(0) <= _FAINT_WING for side in (shares, shares[:, ::-1])]
        first, last = int(wings[0].sum()), last - int(wings[1].sum())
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


def _panels(nu: Floats, shares: Floats, first: int, last: int, fewest: int) -> Integers:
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


def _gathered(weights: Array, nodes: Array, ends: Array, edges: Integers) -> Array:
    """Weights at the nodes of each interval, moved to those of its panel by Lagrange's basis."""
    panel = np.repeat(np.arange(edges.size - 1), np.diff(edges))
    inside = (nodes - ends[panel, None]) / jnp.diff(ends)[panel, None]
    to_basis = np.linalg.inv(np.vander(legendre.leggauss(_PANEL_NODES)[0], increasing=True))
    basis = (2 * inside[..., None] - 1) ** np.arange(_PANEL_NODES) @ to_basis
    moved = jnp.einsum("cij,ijk->cik", weights, basis)
    return jnp.zeros((len(weights), edges.size - 1, _PANEL_NODES)).at[:, panel].add(moved)
