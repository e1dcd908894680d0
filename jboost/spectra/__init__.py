"""Analytic backgrounds: frequency in Hz to antenna temperature above the CMB, in K.

Each is a pytree whose leaves are its parameters. They add, also to plain functions, and scale.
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
