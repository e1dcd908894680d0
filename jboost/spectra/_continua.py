"""Smooth backgrounds of unresolved sources."""

import math

import jax.numpy as jnp
from jax import Array

from jboost._inputs import checks
from jboost._inputs.checks import Number, Numbers
from jboost._physics.constants import T0, C
from jboost._physics.quantities import blackbody_antenna, per_antenna
from jboost._support.errors import Argument, JboostError
from jboost.spectra._base import Spectrum, finite, frequency, positive


class PowerLaw(Spectrum):
    """A radio background, T = A (ν/ν0)^α. The defaults are the fit of Dowell & Taylor 2018.

    Args:
        amplitude: A, the antenna temperature at the pivot, in K.
        index: α, of the antenna temperature. That of the intensity is α + 2.
        pivot: ν0 in Hz.

    Examples:
        >>> round(float(PowerLaw(amplitude=1.0, index=-2, pivot=1e9)(2e9)), 6)
        0.25
    """

    amplitude: Array
    index: Array
    pivot: Array

    def __init__(
        self, amplitude: Number = 30.4, index: Number = -2.58, pivot: Number = 310e6
    ) -> None:
        self.amplitude = finite(amplitude, "amplitude", "K")
        self.index = finite(index, "index")
        self.pivot = frequency(pivot, "pivot")

    def t_ant(self, nu: Array) -> Array:
        return self.amplitude * power(nu / self.pivot, self.index)


class LogPolynomial(Spectrum):
    """log10(I / Jy sr⁻¹) = Σ c_k [log10(ν/ν0)]^k, the form that Trombetti et al. 2024 fit.

    Like any polynomial, it means nothing outside the band that it was fitted to.

    Args:
        coefficients: c_0, c_1, ..., lowest order first.
        pivot: ν0 in Hz.

    Examples:
        A flat 1 MJy/sr is 32.5 K at 1 GHz.

        >>> round(float(LogPolynomial([6.0])(1e9)), 1)
        32.5
    """

    coefficients: Array
    pivot: Array

    def __init__(self, coefficients: Numbers, pivot: Number = 1e9) -> None:
        self.coefficients = checks.as_float64(coefficients, "coefficients")
        if self.coefficients.ndim != 1 or self.coefficients.size == 0:
            raise JboostError(
                Argument("coefficients"),
                f" has shape {self.coefficients.shape}: give a flat list, lowest order first",
            )
        checks.require_all(self.coefficients, lambda _: True, "coefficients", "make it finite")
        self.pivot = frequency(pivot, "pivot")

    def t_ant(self, nu: Array) -> Array:
        decades = jnp.log(nu / self.pivot) / math.log(10)
        # `polyval` is a loop, which a user's `jax.experimental.jet` would refuse.
        log_intensity = jnp.zeros_like(nu)
        for coefficient in self.coefficients[::-1]:
            log_intensity = log_intensity * decades + coefficient
        return jnp.exp(math.log(10) * log_intensity) / per_antenna("intensity", nu, T0)


class ModifiedBlackbody(Spectrum):
    """An infrared background, I = A (ν/ν0)^k B_ν(T), with the defaults of Fixsen et al. 1998.

    Args:
        amplitude: A, the emissivity at the pivot.
        index: k, the emissivity's index.
        temperature: T in K.
        pivot: ν0 in Hz. The default is 100 cm⁻¹.

    Examples:
        >>> round(1e6 * float(ModifiedBlackbody()(857e9)))  # µK
        29
    """

    amplitude: Array
    index: Array
    temperature: Array
    pivot: Array

    def __init__(
        self,
        amplitude: Number = 1.3e-5,
        index: Number = 0.64,
        temperature: Number = 18.5,
        pivot: Number = 1e4 * C,
    ) -> None:
        self.amplitude = finite(amplitude, "amplitude")
        self.index = finite(index, "index")
        self.temperature = positive(temperature, "temperature", "K")
        self.pivot = frequency(pivot, "pivot")

    def t_ant(self, nu: Array) -> Array:
        emissivity = self.amplitude * power(nu / self.pivot, self.index)
        return emissivity * blackbody_antenna(nu, self.temperature)


def power(base: Array, index: Array) -> Array:
    """base^index for a positive base, without the special cases in the derivatives of `**`."""
    return jnp.exp(index * jnp.log(base))
