"""Physical constants and defaults, in SI units.

This module imports nothing, so that the command line's help can use it without loading JAX.
"""

H = 6.62607015e-34  # Planck's constant
K = 1.380649e-23  # Boltzmann's constant
C = 299792458.0  # the speed of light
JANSKY = 1e-26
KELVIN_PER_HZ = H / K

T0 = 2.72548  # the CMB's temperature (Fixsen 2009)
BETA = 1.2336e-3  # the Sun's speed through the CMB, divided by c (Planck 2018 I)
NU21 = 1420.405751768e6  # the frequency of the 21-cm line at rest

QUANTITY_UNITS = {
    "thermodynamic": "K",
    "antenna": "K",
    "linearised": "K_CMB",
    "intensity": "Jy/sr",
}


class _Default(str):
    """A string that equals the plain one, but is a different object."""


# `quantity is DEFAULT_QUANTITY` is true only if the caller named no quantity.
DEFAULT_QUANTITY: str = _Default("thermodynamic")
