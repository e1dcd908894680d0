"""Averages over an instrument's channels."""

import dataclasses
import math
from typing import Any, overload

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jboost._core.result import Result
from jboost._inputs import checks
from jboost._physics.quantities import per_antenna
from jboost._support.errors import JboostError
from jboost.sky._sky import Sky, require_same, transformed
from jboost.spectra._base import bandwidth

MAX_NODES = 4096


class Channels(eqx.Module):
    """Bandpasses as a quadrature: boost at `nu`, then `average`. See `top_hat` and `bandpass`."""

    _nodes: Array  # (channels, k), or (1, k) where the channels share them
    _weights: Array  # (channels, k), each row summing to 1

    @property
    def nu(self) -> Array:
        """The frequencies in Hz at which the signal is needed."""
        return self._nodes.ravel()

    @property
    def centre(self) -> Array:
        """Each channel's mean frequency, ∫ τ ν dν / ∫ τ dν, in Hz."""
        return self._sum(self.nu, self._weights)

    @overload
    def average(self, signal: Result) -> Result: ...
    @overload
    def average(self, signal: Sky) -> Sky: ...
    @overload
    def average(self, signal: ArrayLike) -> Array: ...
    def average(self, signal: Any) -> Any:
        """The mean intensity in each channel, ∫ τ I dν / ∫ τ dν, for a transmission τ.

        Antenna and linearised temperatures are averaged as the intensities that they stand for,
        and divided by the mean intensity of 1 K. Thermodynamic temperatures are refused.

        Args:
            signal: a `Result` or a `Sky` at `self.nu`, or intensities with `self.nu` on the last
                axis, such as a prepared operator gives.

        Returns:
            The same kind of thing at `self.centre`. A channel is valid if all that it transmits
            is. `sigma` takes the errors in a channel as fully correlated, so it is an upper limit.
        """
        if not isinstance(signal, Result | Sky):
            intensity = checks.as_float64(signal, "signal")
            if intensity.shape[-1:] != self.nu.shape:
                raise JboostError(
                    f"signal has shape {intensity.shape}: put the {self.nu.size} frequencies "
                    "of channels.nu on the last axis"
                )
            return self._sum(intensity, self._weights)

        require_same(signal.nu, self.nu, "the signal is at other frequencies: use nu=channels.nu")
        weights = self._weights_for(signal.quantity, signal.t0)

        def mean(values: Array) -> Array:
            return self._sum(values, weights)

        valid = self._sum(jnp.where(signal.valid, 0.0, 1.0), self._weights) == 0
        if isinstance(signal, Sky):
            return transformed(signal, mean, nu=self.centre, valid=valid)
        return dataclasses.replace(
            signal,
            nu=self.centre,
            delta_a=mean(signal.delta_a),
            a=mean(signal.a),
            delta_r=mean(signal.delta_r),
            sigma=None if signal.sigma is None else mean(signal.sigma),
            valid=valid,
        )

    def _weights_for(self, quantity: str, t0: Array) -> Array:
        if quantity == "thermodynamic":
            raise JboostError(
                "thermodynamic temperature is not linear in intensity, so it has no channel "
                'average: use quantity="intensity", "antenna" or "linearised"'
            )
        nodes = self._nodes
        in_intensity = per_antenna("intensity", nodes, t0) / per_antenna(quantity, nodes, t0)
        return _normalised(self._weights * in_intensity)

    def _sum(self, values: Array, weights: Array) -> Array:
        by_channel = values.reshape(*values.shape[:-1], *self._nodes.shape)
        return jnp.einsum("...ck,ck->...c", by_channel, weights)


def top_hat(centre: Any, width: Any, *, nodes: int = 16) -> Channels:
    """Channels that transmit evenly from centre − width/2 to centre + width/2.

    Args:
        centre: one frequency in Hz, or one for each channel.
        width: the full width in Hz: one for all, or one for each. Zero gives the centre's value.
        nodes: Gauss–Legendre nodes in a channel. Raise it if a channel spans many features.
    """
    centre = checks.frequencies(centre, "centre")
    width = checks.as_float64(bandwidth(width), "width")
    if width.shape not in ((), (1,), centre.shape):
        raise JboostError(f"width has shape {width.shape}: give one width, or one a channel")
    checks.require_all(width, lambda v: v >= 0, "width", "give a width in Hz, not negative")
    rule = "narrow the channel, or raise its centre"
    checks.require_all(centre - width / 2, lambda v: v > 0, "centre − width/2", rule)
    positions, weights = _gauss_legendre(checks.whole_number(nodes, "nodes", 1, MAX_NODES))
    frequencies = centre[:, None] + width[..., None] * (positions - 0.5)
    return Channels(frequencies, jnp.broadcast_to(weights, frequencies.shape))


def bandpass(nu: Any, transmission: Any, *, nodes: int = 16) -> Channels:
    """Channels with a tabulated transmission, linear between rows and zero outside them.

    Args:
        nu: frequencies in Hz, `(rows,)`, ascending or descending.
        transmission: τ, the response to specific intensity, in any normalisation: `(rows,)`, or
            `(channels, rows)`. Divide a response to antenna temperature by ν² first.
        nodes: the fewest Gauss–Legendre nodes in all. Each interval gets at least two.
    """
    nu = checks.grid(nu)
    tau = checks.as_float64(transmission, "transmission")
    if nu.size < 2 or tau.ndim > 2 or tau.shape[-1:] != nu.shape:
        raise JboostError(
            f"transmission has shape {tau.shape} and nu has {nu.size} rows: "
            "give two or more rows, with one value for each on the last axis"
        )
    checks.require_all(tau, lambda v: v >= 0, "transmission", "set such values to zero")
    rule = "a channel must transmit somewhere"
    checks.require_all(tau.max(axis=-1), lambda v: v > 0, "the peak transmission", rule)
    fewest = checks.whole_number(nodes, "nodes", 1, MAX_NODES)
    positions, weights = _gauss_legendre(max(2, math.ceil(fewest / (nu.size - 1))))

    def between_rows(values: Array) -> Array:
        inside = values[..., :-1, None] + jnp.diff(values)[..., None] * positions
        return inside.reshape(-1, (nu.size - 1) * positions.size)

    measure = jnp.outer(jnp.diff(nu), weights).ravel()
    return Channels(between_rows(nu), _normalised(between_rows(tau) * measure))


def _gauss_legendre(count: int) -> tuple[Array, Array]:
    """Nodes and weights on [0, 1]."""
    positions, weights = np.polynomial.legendre.leggauss(count)
    return jnp.asarray((positions + 1) / 2), jnp.asarray(weights / 2)


def _normalised(weights: Array) -> Array:
    return weights / weights.sum(axis=-1, keepdims=True)
