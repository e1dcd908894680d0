"""healpy, which is an extra, and the maps that it can make."""

from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from jboost._inputs import checks
from jboost._support.arrays import Floats
from jboost._support.errors import JboostError

MAX_NSIDE = 8192


def healpy() -> ModuleType:
    try:
        import healpy
    except ImportError:
        raise JboostError("HEALPix maps need healpy: run `pip install healpy`") from None
    return healpy


def pixel_count(nside: int, nest: bool) -> int:
    nside = checks.whole_number(nside, "nside", 1, MAX_NSIDE)
    if nest and nside & (nside - 1):
        raise JboostError(f"nside is {nside}: nested maps need a power of two")
    return 12 * nside**2


def centres(nside: int, pixels: NDArray[np.intp], nest: bool) -> Floats:
    return np.stack(healpy().pix2vec(nside, pixels, nest=nest), axis=-1)
