"""The methods by which `boost` finds a spectrum's variation over the sky.

"The paper" is Trombetti et al. 2024, A&A 684, A82.
"""

from jboost.methods._auto import Auto
from jboost.methods._base import Method
from jboost.methods._direct import Amplified, Direct
from jboost.methods._filtered import Fourier, RealSpace
from jboost.methods._functions import Exact, SevenDirections, Taylor
from jboost.methods._log_polynomial import LogPolynomial

__all__ = [
    "Amplified",
    "Auto",
    "Direct",
    "Exact",
    "Fourier",
    "LogPolynomial",
    "Method",
    "RealSpace",
    "SevenDirections",
    "Taylor",
]
