"""Analytic backgrounds. Each maps a frequency in Hz to an antenna temperature above the CMB in K.

A spectrum is a pytree whose leaves are its parameters, so JAX can differentiate by them. It can be
multiplied by a number, and added to another spectrum or to a plain function.
"""

from jboost.spectra._base import Spectrum, add_noise
from jboost.spectra._counts import from_counts
from jboost.spectra._formulas import (
    Edges,
    FreeFree,
    Gaussian,
    LogPolynomial,
    ModifiedBlackbody,
    MuDistortion,
    PowerLaw,
    TemperatureShift,
    YDistortion,
)

__all__ = [
    "Edges",
    "FreeFree",
    "Gaussian",
    "LogPolynomial",
    "ModifiedBlackbody",
    "MuDistortion",
    "PowerLaw",
    "Spectrum",
    "TemperatureShift",
    "YDistortion",
    "add_noise",
    "from_counts",
]
