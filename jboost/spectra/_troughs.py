"""Absorption profiles of the redshifted 21-cm line."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jboost._inputs import checks
from jboost._inputs.checks import Number
from jboost._support.compiling import concrete
from jboost.spectra._base import Spectrum, bandwidth, finite, frequency, positive


class Edges(Spectrum):
    """The flattened Gaussian of EDGES (Bowman et al. 2018).

    T = −A (1 − exp(−τ e^B)) / (1 − e^−τ), with B = 4 (ν − ν0)²/w² ln[−ln((1 + e^−τ)/2)/τ].

    The defaults reproduce the statements of Trombetti et al. 2024, who give no parameters.

    Args:
        amplitude: A, the depth in K. A positive one absorbs.
        centre: ν0 in Hz.
        width: w, the full width at half depth, in Hz.
        tau: τ, the flattening. The profile tends to `Gaussian` as it tends to zero.

    Examples:
        >>> Edges()([78.3e6, 78.3e6 + 20.7e6 / 2]).round(3).tolist()
        [-0.53, -0.265]
    """

    amplitude: Array
    centre: Array
    width: Array
    tau: Array

    def __init__(
        self,
        amplitude: Number = 0.53,
        centre: Number = 78.3e6,
        width: Number = 20.7e6,
        tau: Number = 6.5,
    ) -> None:
        self.amplitude = finite(amplitude, "amplitude", "K")
        self.centre, self.width = _centre_and_width(centre, width)
        self.tau = positive(tau, "tau")

    def t_ant(self, nu: Array) -> Array:
        saturation = jnp.expm1(-self.tau)
        at_half_depth = jnp.log(-jnp.log1p(saturation / 2) / self.tau)
        b = at_half_depth * (2 * (nu - self.centre) / self.width) ** 2
        return -self.amplitude / saturation * jnp.expm1(-self.tau * jnp.exp(b))


class Gaussian(Spectrum):
    """A Gaussian trough, T = −A exp(−4 ln 2 (ν − ν0)²/w²).

    The defaults are round figures for a standard cosmic-dawn signal.

    Args:
        amplitude: A, the depth in K. A negative one gives an emission line.
        centre: ν0 in Hz.
        width: w, the full width at half depth, in Hz.

    Examples:
        >>> Gaussian(amplitude=0.2)([80e6, 95e6]).round(3).tolist()
        [-0.2, -0.1]
    """

    amplitude: Array
    centre: Array
    width: Array

    def __init__(
        self, amplitude: Number = 0.15, centre: Number = 80e6, width: Number = 30e6
    ) -> None:
        self.amplitude = finite(amplitude, "amplitude", "K")
        self.centre, self.width = _centre_and_width(centre, width)

    def t_ant(self, nu: Array) -> Array:
        return -self.amplitude * jnp.exp(-4 * math.log(2) * ((nu - self.centre) / self.width) ** 2)


def _centre_and_width(centre: Number, width: Number) -> tuple[Array, Array]:
    hertz = frequency(centre, "centre"), positive(bandwidth(width), "width", "Hz")
    # A narrow line is rightly a few kHz wide, but no gas is as cold as a millionth of its centre.
    if concrete(hertz) is not None and np.asarray(hertz[1]) < min(1e-6 * np.asarray(hertz[0]), 1e3):
        checks.warn_if_not_hertz(width, "width")
    return hertz
