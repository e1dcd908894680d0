"""The observer's velocity over c, as a vector."""

from typing import Any

import numpy as np
from jax import Array

from jboost._physics.constants import BETA, C
from jboost._support.errors import JboostError
from jboost.sky._frames import change_frame, direction

SOLAR_DIPOLE_L, SOLAR_DIPOLE_B = 264.021, 48.253  # Planck 2018 I


def solar_velocity(frame: str = "galactic") -> Array:
    """The velocity of the Solar System's barycentre through the CMB, over c, `(3,)`.

    This is Planck's solar dipole. It does not hold the Earth's orbit: add `earth_velocity`.
    """
    return BETA * change_frame(direction(SOLAR_DIPOLE_L, SOLAR_DIPOLE_B), "galactic", frame)


def earth_velocity(time: Any, frame: str = "galactic") -> Array:
    """The velocity of the Earth's centre about the barycentre, over c, `(..., 3)`.

    It comes from astropy's built-in ephemeris, so `time` cannot be traced.

    Args:
        time: an astropy Time, or ISO dates, datetimes or modified Julian dates, read as TDB.
        frame: "galactic", "equatorial" or "ecliptic".
    """
    from astropy.coordinates import get_body_barycentric_posvel
    from astropy.time import Time

    if not isinstance(time, Time):
        try:
            given = np.asarray(time)
            time = Time(given, format="mjd" if given.dtype.kind in "fiu" else None, scale="tdb")
        except (TypeError, ValueError):
            raise JboostError(
                'cannot read the time: give dates such as "2030-03-20", modified Julian dates '
                "or an astropy Time, outside jit"
            ) from None
    _, velocity = get_body_barycentric_posvel("earth", time, ephemeris="builtin")
    return change_frame(velocity.get_xyz(xyz_axis=-1).to_value("m/s") / C, "equatorial", frame)
