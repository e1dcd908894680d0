"""Distortions of the CMB's spectrum, each to first order in its amplitude. x is hν/kT0."""

import math

from jax import Array

from jboost._inputs.checks import Number
from jboost._physics.constants import KELVIN_PER_HZ, T0, C
from jboost._physics.quantities import planck_occupation
from jboost.spectra._base import Spectrum, finite, positive
from jboost.spectra._continua import power

ZETA_3 = 1.2020569031595942
# 1/2.19: the temperature shift for each unit of μ that keeps the number of photons.
SHIFT_PER_MU = math.pi**2 / (18 * ZETA_3)
ONE_CENTIMETRE = 100 * C


class TemperatureShift(Spectrum):
    """A slightly warmer blackbody, T = δ T0 G(x), with G = x² eˣ/(eˣ − 1)² and x = hν/kT0.

    Args:
        delta: δ = ΔT/T0.
        t0: T0 in K. Give `boost` the same.

    Examples:
        At low frequency G is 1.

        >>> round(1e6 * float(TemperatureShift(1e-5)(1e9)), 1)  # µK
        27.3
    """

    delta: Array
    t0: Array

    def __init__(self, delta: Number, t0: Number = T0) -> None:
        self.delta = finite(delta, "delta")
        self.t0 = positive(t0, "t0", "K")

    def t_ant(self, nu: Array) -> Array:
        return self.delta * self.t0 * _shift(KELVIN_PER_HZ * nu / self.t0)


class YDistortion(Spectrum):
    """Comptonisation, T = y T0 G(x) [x coth(x/2) − 4], with x and G as in `TemperatureShift`.

    Args:
        y: the Compton parameter.
        t0: T0 in K. Give `boost` the same.

    Examples:
        It changes sign near 217.5 GHz.

        >>> (YDistortion(1e-6)([217e9, 218e9]) > 0).tolist()
        [False, True]
    """

    y: Array
    t0: Array

    def __init__(self, y: Number, t0: Number = T0) -> None:
        self.y = finite(y, "y")
        self.t0 = positive(t0, "t0", "K")

    def t_ant(self, nu: Array) -> Array:
        x = KELVIN_PER_HZ * nu / self.t0
        return self.y * self.t0 * _shift(x) * (x * (1 + 2 * planck_occupation(x)) - 4)


class MuDistortion(Spectrum):
    """A chemical potential at a fixed number of photons.

    T = μ T0 G(x) [π²/(18 ζ(3)) − 1/x], which holds for x ≫ |μ|. x and G are as in
    `TemperatureShift`.

    Args:
        mu: the dimensionless chemical potential μ.
        t0: T0 in K. Give `boost` the same.

    Examples:
        It changes sign near 124.5 GHz.

        >>> (MuDistortion(2e-8)([124e9, 125e9]) > 0).tolist()
        [False, True]
    """

    mu: Array
    t0: Array

    def __init__(self, mu: Number, t0: Number = T0) -> None:
        self.mu = finite(mu, "mu")
        self.t0 = positive(t0, "t0", "K")

    def t_ant(self, nu: Array) -> Array:
        x = KELVIN_PER_HZ * nu / self.t0
        return self.mu * self.t0 * _shift(x) * (SHIFT_PER_MU - 1 / x)


class FreeFree(Spectrum):
    """Emission of hot, optically thin gas, T = Y_ff T0 (λ/1 cm)^ζ/x², with x = hν/kT0.

    Args:
        y_ff: Y_ff, the free-free parameter at a wavelength of 1 cm.
        slope: ζ, which stands for the Gaunt factor's slow rise with wavelength.
        t0: T0 in K. Give `boost` the same.

    Examples:
        >>> round(1e3 * float(FreeFree(1e-6)(1e9)), 2)  # mK
        8.79
    """

    y_ff: Array
    slope: Array
    t0: Array

    def __init__(self, y_ff: Number, slope: Number = 0.0, t0: Number = T0) -> None:
        self.y_ff = finite(y_ff, "y_ff")
        self.slope = finite(slope, "slope")
        self.t0 = positive(t0, "t0", "K")

    def t_ant(self, nu: Array) -> Array:
        x = KELVIN_PER_HZ * nu / self.t0
        return self.y_ff * self.t0 * power(ONE_CENTIMETRE / nu, self.slope) / x**2


def _shift(x: Array) -> Array:
    """G(x), which underflows to zero in the Wien tail instead of overflowing."""
    occupation = planck_occupation(x)
    return (x * occupation) * (x * (1 + occupation))
