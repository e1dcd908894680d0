"""21-cm troughs, continua of unresolved sources, and the CMB's distortions.

Each distortion is of first order in its amplitude.
"""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jboost._inputs import checks
from jboost._inputs.checks import Number, Numbers, finite, positive
from jboost._physics.constants import KELVIN_PER_HZ, T0, C
from jboost._physics.quantities import blackbody_antenna, per_antenna, planck_occupation
from jboost._support.compiling import concrete
from jboost._support.errors import Argument, JboostError
from jboost.spectra._base import Spectrum, bandwidth, frequency

# Riemann's ζ(3).
_ZETA_3 = 1.2020569031595942

# The shift ΔT/T for each unit of μ that keeps the number of photons fixed. It is 1/2.19.
_SHIFT_PER_MU = math.pi**2 / (18 * _ZETA_3)

# The frequency in Hz of a wavelength of 1 cm.
_ONE_CENTIMETRE = 100 * C

# A line may really be a few kHz wide. So a width is taken for a slip of units only if it is below
# this many Hz, ...
_SUSPECT_WIDTH = 1e3

# ... and below this fraction of the line's centre. No gas is cold enough for so narrow a line.
_SUSPECT_RELATIVE_WIDTH = 1e-6


class Edges(Spectrum):
    r"""The flattened Gaussian of EDGES (Bowman et al. 2018).

    $T = -A\,(1 - e^{-\tau e^B})/(1 - e^{-\tau})$, with

    $$
    B = \frac{4 (\nu - \nu_0)^2}{w^2} \ln\left[-\frac{1}{\tau} \ln\frac{1 + e^{-\tau}}{2}\right].
    $$

    The defaults reproduce the statements of Trombetti et al. 2024, who give no parameters.

    Args:
        amplitude: $A$, the depth in K. A positive one absorbs.
        centre: $\nu_0$ in Hz.
        width: $w$, the full width at half depth, in Hz.
        tau: $\tau$, the flattening. The profile tends to `Gaussian` as it tends to zero.

    Examples:
        >>> Edges()([78.3e6, 78.3e6 + 20.7e6 / 2]).round(3).tolist()
        [-0.53, -0.265]
    """

    amplitude: Array
    centre: Array
    width: Array
    tau: Array

    _parameter_units: ClassVar = {"amplitude": "K", "centre": "Hz", "width": "Hz"}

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
        # `expm1` and `log1p` keep the formula accurate as τ tends to zero.
        absorbed_at_centre = -jnp.expm1(-self.tau)
        b_at_half_depth = jnp.log(-jnp.log1p(-absorbed_at_centre / 2) / self.tau)
        half_widths = 2 * (nu - self.centre) / self.width
        b = b_at_half_depth * half_widths**2
        absorbed = -jnp.expm1(-self.tau * jnp.exp(b))
        return -self.amplitude / absorbed_at_centre * absorbed


class Gaussian(Spectrum):
    r"""A Gaussian trough, $T = -A \exp[-4 \ln 2\,(\nu - \nu_0)^2/w^2]$.

    The defaults are round numbers for a standard cosmic-dawn signal.

    Args:
        amplitude: $A$, the depth in K. A negative one gives an emission line.
        centre: $\nu_0$ in Hz.
        width: $w$, the full width at half depth, in Hz.

    Examples:
        >>> Gaussian(amplitude=0.2)([80e6, 95e6]).round(3).tolist()
        [-0.2, -0.1]
    """

    amplitude: Array
    centre: Array
    width: Array

    _parameter_units: ClassVar = {"amplitude": "K", "centre": "Hz", "width": "Hz"}

    def __init__(
        self, amplitude: Number = 0.15, centre: Number = 80e6, width: Number = 30e6
    ) -> None:
        self.amplitude = finite(amplitude, "amplitude", "K")
        self.centre, self.width = _centre_and_width(centre, width)

    def t_ant(self, nu: Array) -> Array:
        widths = (nu - self.centre) / self.width
        return -self.amplitude * jnp.exp(-4 * math.log(2) * widths**2)


def _centre_and_width(centre: Number, width: Number) -> tuple[Array, Array]:
    """A line's centre and width in Hz. It warns of either if it seems to be in MHz."""
    centre_hertz = frequency(centre, "centre")
    width_hertz = positive(bandwidth(width), "width", "Hz")
    known_centre = concrete(centre_hertz)
    known_width = concrete(width_hertz)
    if known_centre is not None and known_width is not None:
        narrowest = min(_SUSPECT_WIDTH, _SUSPECT_RELATIVE_WIDTH * float(known_centre))
        if known_width < narrowest:
            checks.warn_if_not_hertz(width, "width")
    return centre_hertz, width_hertz


class PowerLaw(Spectrum):
    r"""A radio background, $T = A\,(\nu/\nu_0)^\alpha$, by default that of Dowell & Taylor 2018.

    Args:
        amplitude: $A$, the antenna temperature at the pivot, in K.
        index: $\alpha$, the index of the antenna temperature. The intensity's is $\alpha + 2$.
        pivot: $\nu_0$ in Hz.

    Examples:
        >>> round(float(PowerLaw(amplitude=1.0, index=-2, pivot=1e9)(2e9)), 6)
        0.25
    """

    amplitude: Array
    index: Array
    pivot: Array

    _parameter_units: ClassVar = {"amplitude": "K", "pivot": "Hz"}

    def __init__(
        self, amplitude: Number = 30.4, index: Number = -2.58, pivot: Number = 310e6
    ) -> None:
        self.amplitude = finite(amplitude, "amplitude", "K")
        self.index = finite(index, "index")
        self.pivot = frequency(pivot, "pivot")

    def t_ant(self, nu: Array) -> Array:
        return self.amplitude * _power(nu / self.pivot, self.index)


class LogPolynomial(Spectrum):
    r"""A polynomial in log-log, which Trombetti et al. 2024 fit to the background of sources.

    $\log_{10} I = \sum_k c_k\,[\log_{10}(\nu/\nu_0)]^k$, with the intensity $I$ in Jy/sr. It means
    nothing outside the band in which it was fitted.

    Args:
        coefficients: $c_0, c_1, \dots$, lowest order first.
        pivot: $\nu_0$ in Hz.

    Examples:
        A flat 1 MJy/sr is 32.5 K at 1 GHz.

        >>> round(float(LogPolynomial([6.0])(1e9)), 1)
        32.5
    """

    coefficients: Array
    pivot: Array

    _parameter_units: ClassVar = {"pivot": "Hz"}

    def __init__(self, coefficients: Numbers, pivot: Number = 1e9) -> None:
        self.coefficients = checks.as_float64(coefficients, "coefficients")
        if self.coefficients.ndim != 1 or self.coefficients.size == 0:
            raise JboostError(
                Argument("coefficients"),
                f" has shape {self.coefficients.shape}: give a flat list, lowest order first",
            )
        checks.require_finite(self.coefficients, "coefficients", "make it finite")
        self.pivot = frequency(pivot, "pivot")

    def t_ant(self, nu: Array) -> Array:
        decades = jnp.log(nu / self.pivot) / math.log(10)
        # This is Horner's rule. `jnp.polyval` traces a loop, which `jax.experimental.jet` refuses.
        log_intensity = jnp.zeros_like(nu)
        for coefficient in self.coefficients[::-1]:
            log_intensity = log_intensity * decades + coefficient
        intensity = jnp.exp(math.log(10) * log_intensity)
        return intensity / per_antenna("intensity", nu, T0)


class ModifiedBlackbody(Spectrum):
    r"""An infrared background, $I = A\,(\nu/\nu_0)^k B_\nu(T)$, by default Fixsen et al. 1998's.

    Args:
        amplitude: $A$, the emissivity at the pivot.
        index: $k$, the emissivity's index.
        temperature: $T$ in K.
        pivot: $\nu_0$ in Hz. The default is 100 cm⁻¹.

    Examples:
        >>> round(1e6 * float(ModifiedBlackbody()(857e9)))  # µK
        29
    """

    amplitude: Array
    index: Array
    temperature: Array
    pivot: Array

    _parameter_units: ClassVar = {"temperature": "K", "pivot": "Hz"}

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
        emissivity = self.amplitude * _power(nu / self.pivot, self.index)
        return emissivity * blackbody_antenna(nu, self.temperature)


def _power(base: Array, index: Array) -> Array:
    """base^index for a positive base, without the special cases in the derivatives of `**`."""
    return jnp.exp(index * jnp.log(base))


class TemperatureShift(Spectrum):
    r"""A slightly warmer blackbody, to first order.

    $T = \delta\,T_0\,G(x)$, with $G = x^2 e^x/(e^x - 1)^2$ and $x = h\nu/kT_0$.

    Args:
        delta: $\delta = \Delta T/T_0$.
        t0: $T_0$ in K. Give `boost` the same.

    Examples:
        At low frequency G is 1.

        >>> round(1e6 * float(TemperatureShift(1e-5)(1e9)), 1)  # µK
        27.3
    """

    delta: Array
    t0: Array

    _parameter_units: ClassVar = {"t0": "K"}

    def __init__(self, delta: Number, t0: Number = T0) -> None:
        self.delta = finite(delta, "delta")
        self.t0 = positive(t0, "t0", "K")

    def t_ant(self, nu: Array) -> Array:
        x = KELVIN_PER_HZ * nu / self.t0
        return self.delta * self.t0 * _shift_shape(x)


class YDistortion(Spectrum):
    r"""Comptonisation, $T = y\,T_0\,G(x)\,[x \coth(x/2) - 4]$, with `TemperatureShift`'s $G$.

    Args:
        y: the Compton parameter.
        t0: $T_0$ in K. Give `boost` the same.

    Examples:
        It changes sign near 217.5 GHz.

        >>> (YDistortion(1e-6)([217e9, 218e9]) > 0).tolist()
        [False, True]
    """

    y: Array
    t0: Array

    _parameter_units: ClassVar = {"t0": "K"}

    def __init__(self, y: Number, t0: Number = T0) -> None:
        self.y = finite(y, "y")
        self.t0 = positive(t0, "t0", "K")

    def t_ant(self, nu: Array) -> Array:
        x = KELVIN_PER_HZ * nu / self.t0
        coth_half_x = 1 + 2 * planck_occupation(x)
        return self.y * self.t0 * _shift_shape(x) * (x * coth_half_x - 4)


class MuDistortion(Spectrum):
    r"""A chemical potential at a fixed number of photons.

    $T = \mu\,T_0\,G(x)\,[\pi^2/18\zeta(3) - 1/x]$ for $x \gg |\mu|$, with `TemperatureShift`'s $G$.

    Args:
        mu: the dimensionless chemical potential $\mu$.
        t0: $T_0$ in K. Give `boost` the same.

    Examples:
        It changes sign near 124.5 GHz.

        >>> (MuDistortion(2e-8)([124e9, 125e9]) > 0).tolist()
        [False, True]
    """

    mu: Array
    t0: Array

    _parameter_units: ClassVar = {"t0": "K"}

    def __init__(self, mu: Number, t0: Number = T0) -> None:
        self.mu = finite(mu, "mu")
        self.t0 = positive(t0, "t0", "K")

    def t_ant(self, nu: Array) -> Array:
        x = KELVIN_PER_HZ * nu / self.t0
        return self.mu * self.t0 * _shift_shape(x) * (_SHIFT_PER_MU - 1 / x)


class FreeFree(Spectrum):
    r"""Hot, optically thin gas, $T = Y_{ff} T_0 (\lambda/1\,\mathrm{cm})^\zeta (kT_0/h\nu)^2$.

    Args:
        y_ff: $Y_{ff}$, the free-free parameter at a wavelength of 1 cm.
        slope: $\zeta$, which stands for the Gaunt factor's slow rise with wavelength.
        t0: $T_0$ in K. Give `boost` the same.

    Examples:
        >>> round(1e3 * float(FreeFree(1e-6)(1e9)), 2)  # mK
        8.79
    """

    y_ff: Array
    slope: Array
    t0: Array

    _parameter_units: ClassVar = {"t0": "K"}

    def __init__(self, y_ff: Number, slope: Number = 0.0, t0: Number = T0) -> None:
        self.y_ff = finite(y_ff, "y_ff")
        self.slope = finite(slope, "slope")
        self.t0 = positive(t0, "t0", "K")

    def t_ant(self, nu: Array) -> Array:
        x = KELVIN_PER_HZ * nu / self.t0
        centimetres = _ONE_CENTIMETRE / nu
        return self.y_ff * self.t0 * _power(centimetres, self.slope) / x**2


def _shift_shape(x: Array) -> Array:
    """G(x) = x²eˣ/(eˣ − 1)², in a form that underflows to zero instead of overflowing."""
    occupation = planck_occupation(x)
    return (x * occupation) * (x * (1 + occupation))
