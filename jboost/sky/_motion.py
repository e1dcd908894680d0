"""How the observer moves: velocities over c as vectors, and the turning of the Earth."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import TYPE_CHECKING, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jboost._inputs import checks
from jboost._inputs.checks import Numbers
from jboost._physics.constants import BETA, C
from jboost._support.errors import JboostError
from jboost.sky._frames import Vectors, change_frame, direction, require_finite_vectors, vectors
from jboost.sky._modes import broadcasting

if TYPE_CHECKING:
    from astropy.time import Time

Times: TypeAlias = "Time | str | datetime | Sequence[str | datetime] | Numbers"

SOLAR_DIPOLE_L, SOLAR_DIPOLE_B = 264.021, 48.253  # Planck 2018 I
_EARLIEST_MJD = 15020
_LATEST_MJD = 1e6  # the year 4596: a larger number is a Julian date, or seconds


def solar_velocity(frame: str = "galactic") -> Array:
    """The velocity of the Solar System's barycentre through the CMB, over c, `(3,)`.

    This is Planck's solar dipole, β = 1.2336e-3 towards (l, b) = (264.021°, 48.253°). It does not
    hold the Earth's orbit: add `earth_velocity`.

    Args:
        frame: "galactic", "equatorial" or "ecliptic".

    Examples:
        >>> (solar_velocity() * 299792.458).round().tolist()  # km/s
        [-26.0, -245.0, 276.0]
    """
    return BETA * change_frame(direction(SOLAR_DIPOLE_L, SOLAR_DIPOLE_B), "galactic", frame)


def earth_velocity(time: Times, frame: str = "galactic") -> Array:
    """The velocity of the Earth's centre about the barycentre, over c, `(..., 3)`.

    It comes from astropy's built-in ephemeris, so `time` cannot be traced. It holds neither the
    Earth's spin nor a spacecraft's orbit.

    Args:
        time: an astropy Time, or ISO dates, datetimes or modified Julian dates, read as TDB.
        frame: "galactic", "equatorial" or "ecliptic".

    Examples:
        >>> (earth_velocity("2030-03-20", "ecliptic") * 299792.458).round().tolist()[1]  # km/s
        -30.0
    """
    from astropy.coordinates import get_body_barycentric_posvel

    with _offline():
        _, velocity = get_body_barycentric_posvel("earth", _time(time, "tdb"), ephemeris="builtin")
    return change_frame(velocity.get_xyz(xyz_axis=-1).to_value("m/s") / C, "equatorial", frame)


@broadcasting
def zenith(time: Times, lon: Numbers, lat: Numbers, frame: str = "galactic") -> Array:
    """Unit vectors `(samples, 3)` towards the zenith of a site on the Earth: a drift scan.

    The site's vertical is turned by the Earth's rotation, precession and nutation (IAU 2000B).
    Nothing is downloaded, so future dates work. UTC stands in for the Earth's own time, UT1, which
    costs 15″ for each second between them: under 14″ while leap seconds are kept. The direction is
    the one that the moving observer sees, as `scan` needs, so it is up to 21″ more from a
    catalogue position, which has the annual aberration taken off.

    Args:
        time: an astropy Time, or ISO dates, datetimes or modified Julian dates, read as UTC. It
            cannot be traced.
        lon: the site's longitude in degrees, positive to the east.
        lat: its geodetic latitude in degrees.
        frame: "galactic", "equatorial" or "ecliptic".

    Examples:
        >>> zenith(["2035-01-01T00:00"], 0, 90, "equatorial").round(2)[:, 2].tolist()
        [1.0]
    """
    import erfa  # type: ignore[import-untyped]

    vertical = direction(lon, lat)
    with _offline():
        when = _time(time, "utc")
        when = when if when.scale == "ut1" else when.utc
    rule = "give dates after 1900, not hours or days since a start"
    checks.require_all(when.mjd, lambda v: v >= _EARLIEST_MJD, "the modified Julian date", rule)
    # Precession and nutation move by 1e-4″ in the minute that parts TT from UTC.
    to_earth = erfa.c2t00b(when.jd1, when.jd2, when.jd1, when.jd2, 0.0, 0.0)
    try:
        np.broadcast_shapes(when.shape, vertical.shape[:-1])
    except ValueError:
        raise JboostError(
            f"time has shape {when.shape} but the site has {vertical.shape[:-1]}: give one site, "
            "or one for each time"
        ) from None
    return change_frame((vertical[..., None] * to_earth).sum(axis=-2), "equatorial", frame)


def over_c(velocity: Numbers | None, frame: str) -> Vectors:
    """A user's velocities, `(..., 3)`, whose values `require_velocities` checks."""
    if velocity is None:
        return solar_velocity(frame)
    if hasattr(velocity, "transform_to"):
        raise JboostError("a SkyCoord has no speed: give velocity=beta * sky.direction(lon, lat)")
    unit = checks.unit_of(velocity)
    if unit is not None and not (hasattr(unit, "is_equivalent") and unit.is_equivalent("")):
        return vectors(checks.in_unit(velocity, "m/s", "velocity"), "velocity") / C
    return vectors(velocity, "velocity")


def require_velocities(velocity: Vectors) -> None:
    require_finite_vectors(velocity, "velocity")
    rule = "give the velocity over c, or an astropy Quantity such as km/s"
    checks.require_all(jnp.linalg.norm(velocity, axis=-1), lambda v: v < 1, "the speed", rule)


@contextmanager
def _offline() -> Iterator[None]:
    """astropy would fetch leap seconds, and doubt every year past the last one announced."""
    from astropy.utils import iers

    with iers.conf.set_temp("auto_download", False), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*dubious year")
        warnings.filterwarnings("ignore", category=iers.IERSStaleWarning)
        yield


def _time(time: Times, scale: str) -> "Time":
    from astropy.time import Time

    time = checks.in_unit(time, "d", "time")
    if checks.has_masked(time) or np.any(getattr(time, "mask", False)):
        raise JboostError("time has masked entries: drop those samples")
    if isinstance(time, Time):
        return time
    try:
        given = np.asarray(time)
        numeric = given.dtype.kind in "fiu"
        if given.dtype.kind == "O" and all(isinstance(each, Time) for each in given.flat):
            return Time(time)
        found = Time(given, format="mjd" if numeric else None, scale=scale)
    except (TypeError, ValueError):
        raise JboostError(
            'cannot read the time: give dates such as "2030-03-20", modified Julian dates '
            "or an astropy Time, outside jit"
        ) from None
    rule = "give modified Julian dates, which are Julian dates less 2400000.5"
    checks.require_all(time if numeric else 0, lambda v: abs(v) < _LATEST_MJD, "time", rule)
    return found
