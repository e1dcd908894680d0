"""Physical constants and defaults, in SI. Imports nothing, so the command line's help can."""

H = 6.62607015e-34
K = 1.380649e-23
C = 299792458.0
JANSKY = 1e-26
KELVIN_PER_HZ = H / K

T0 = 2.72548  # Fixsen 2009
BETA = 1.2336e-3  # Planck 2018 I: the Sun's speed through the CMB
NU21 = 1420.405751768e6

QUANTITY_UNITS = {
    "thermodynamic": "K",
    "antenna": "K",
    "linearised": "K_CMB",
    "intensity": "Jy/sr",
}


class _Default(str):
    """Equal to the plain string, but `is` tells that the caller did not choose it."""


DEFAULT_QUANTITY: str = _Default("thermodynamic")
