"""Directions and velocities as vectors, their frames, and the Earth's motion."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import TYPE_CHECKING, TypeAlias, Union

import jax.numpy as jnp
import numpy as np
from jax import Array

from jboost._inputs import checks
from jboost._inputs.checks import Numbers
from jboost._physics.constants import BETA, C
from jboost._support.arrays import Floats
from jboost._support.compiling import standard_promotion
from jboost._support.errors import JboostError

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.time import Time

Directions: TypeAlias = Union[Numbers, "SkyCoord"]
Vectors: TypeAlias = Array | np.ndarray
Times: TypeAlias = "Time | str | datetime | Sequence[str | datetime] | Numbers"

SOLAR_DIPOLE_L, SOLAR_DIPOLE_B = 264.021, 48.253  # Planck 2018 I
_FINITE = "give finite components"
_EARLIEST_MJD = 15020
_LATEST_MJD = 1e6  # the year 4596: a larger number is a Julian date, or seconds


def _turn(axis: int, degrees: float) -> Floats:
    """The matrix that gives a vector in a frame turned about one axis."""
    first, second = (axis + 1) % 3, (axis + 2) % 3
    matrix = np.eye(3)
    matrix[first, first] = matrix[second, second] = np.cos(np.radians(degrees))
    matrix[first, second] = np.sin(np.radians(degrees))
    matrix[second, first] = -matrix[first, second]
    return matrix


X_AXIS, Z_AXIS = 0, 2
GALACTIC_POLE_RA, GALACTIC_POLE_DEC, CELESTIAL_POLE_L = 192.85948, 27.12825, 122.93192
OBLIQUITY_J2000 = 84381.406 / 3600

FROM_EQUATORIAL = {
    "galactic": _turn(Z_AXIS, 90 - CELESTIAL_POLE_L)
    @ _turn(X_AXIS, 90 - GALACTIC_POLE_DEC)
    @ _turn(Z_AXIS, 90 + GALACTIC_POLE_RA),
    "equatorial": np.eye(3),
    "ecliptic": _turn(X_AXIS, OBLIQUITY_J2000),
}


def frame_name(frame: str) -> str:
    return checks.one_of(frame, "frame", FROM_EQUATORIAL)


def direction(lon: Numbers, lat: Numbers) -> Array:
    r"""Unit vectors `(..., 3)` at longitudes and latitudes in degrees, which broadcast.

    At longitude $l$ and latitude $b$ the vector is $(\cos b \cos l, \cos b \sin l, \sin b)$.

    Examples:
        >>> print(direction(90, 30).round(3))
        [0.    0.866 0.5  ]
    """
    lon = checks.as_float64(lon, "lon", "deg")
    lat = checks.as_float64(lat, "lat", "deg")
    checks.require_finite(lon, "lon", "give a finite longitude in degrees")
    rule = "give a latitude from −90 to 90 degrees, after the longitude"
    checks.require_all(lat, lambda v: abs(v) <= 90, "lat", rule)
    try:
        lon, lat = jnp.broadcast_arrays(jnp.radians(lon), jnp.radians(lat))
    except ValueError:
        raise JboostError(
            f"lon has shape {lon.shape} but lat has {lat.shape}: give one of each for a direction"
        ) from None
    return jnp.stack([jnp.cos(lat) * jnp.cos(lon), jnp.cos(lat) * jnp.sin(lon), jnp.sin(lat)], -1)


def change_frame(vector: Directions, source: str, target: str) -> Array:
    """Vectors `(..., 3)` given in the frame `source`, in the frame `target`.

    A frame is "galactic", "equatorial" (ICRS) or "ecliptic" (mean ecliptic of J2000). A SkyCoord
    knows its own frame, and gives unit vectors.

    Examples:
        >>> print(change_frame([0, 0, 1], "ecliptic", "equatorial")[1:].round(3))
        [-0.398  0.917]
    """
    rotation = FROM_EQUATORIAL[frame_name(source)] @ FROM_EQUATORIAL[frame_name(target)].T
    array = checks.as_float64(directions(vector, "vector", source), "vector")
    checks.require_finite(array, "vector", _FINITE)
    return array @ rotation


def vectors(value: Numbers, name: str) -> Vectors:
    """With their shape checked, but not their values, and not copied: a timeline's are many."""
    checks.require_float64()
    array = checks.real_numbers(value, name)
    if array.shape[-1:] != (3,) or array.size == 0:
        raise JboostError(
            f"{name} has shape {array.shape}: put x, y and z on the last axis, "
            "as sky.direction(lon, lat) does"
        )
    return array


def directions(value: Directions, name: str, frame: str) -> Vectors:
    """Vectors in `frame`, from vectors or from astropy's coordinates in any of its frames."""
    if isinstance(value, list | tuple) and value and hasattr(value[0], "transform_to"):
        return jnp.stack([directions(each, name, frame) for each in value])
    if not hasattr(value, "transform_to"):
        return vectors(value, name)
    from astropy.coordinates import SkyCoord

    icrs = SkyCoord(value).icrs.represent_as("unitspherical").to_cartesian()
    return change_frame(vectors(icrs.get_xyz(xyz_axis=-1), name), "equatorial", frame)


def require_directions(array: Vectors, name: str) -> None:
    checks.require_finite(array, name, _FINITE)
    length = jnp.linalg.norm(array, axis=-1)
    checks.require_all(length, lambda v: v > 0, f"the length of {name}", "give it a direction")


def unit_vectors(value: Directions, name: str, frame: str) -> Array:
    array = checks.as_float64(directions(value, name, frame), name)
    require_directions(array, name)
    return array / jnp.linalg.norm(array, axis=-1, keepdims=True)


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
        time: an astropy Time, or ISO dates, datetimes or modified Julian dates, from pandas too,
            read as TDB. A time zone's offset is taken off first.
        frame: "galactic", "equatorial" or "ecliptic".

    Examples:
        >>> (earth_velocity("2030-03-20", "ecliptic") * 299792.458).round().tolist()[1]  # km/s
        -30.0
    """
    from astropy.coordinates import get_body_barycentric_posvel

    with _offline():
        _, velocity = get_body_barycentric_posvel("earth", _time(time, "tdb"), ephemeris="builtin")
    return change_frame(velocity.get_xyz(xyz_axis=-1).to_value("m/s") / C, "equatorial", frame)


@standard_promotion()
def zenith(time: Times, lon: Numbers, lat: Numbers, frame: str = "galactic") -> Array:
    """Unit vectors `(samples, 3)` towards the zenith of a site on the Earth: a drift scan.

    The site's vertical is turned by the Earth's rotation, precession and nutation (IAU 2000B).
    Nothing is downloaded, so future dates work. UTC stands in for the Earth's own time, UT1, which
    costs 15″ for each second between them: under 14″ while leap seconds are kept. The direction is
    the one that the moving observer sees, as `scan` needs, so it is up to 21″ more from a
    catalogue position, which has the annual aberration taken off.

    Args:
        time: an astropy Time, or ISO dates, datetimes or modified Julian dates, from pandas too,
            read as UTC unless they have a time zone. It cannot be traced.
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
    checks.require_finite(velocity, "velocity", _FINITE)
    rule = "give the velocity over c, or an astropy Quantity such as km/s"
    checks.require_all(jnp.linalg.norm(velocity, axis=-1), lambda v: v < 1, "the speed", rule)


@contextmanager
def _offline() -> Iterator[None]:
    """astropy would fetch leap seconds, and warn of every year past the last one announced."""
    from astropy.utils import iers

    with iers.conf.set_temp("auto_download", False), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*dubious year")
        warnings.filterwarnings("ignore", category=iers.IERSStaleWarning)
        yield


def _time(time: Times, scale: str) -> "Time":
    from astropy.time import Time

    time = checks.in_unit(time, "d", "time")
    if np.any(time.mask) if isinstance(time, Time) else checks.has_masked(time):
        raise JboostError("time has masked entries: drop those samples")
    if isinstance(time, Time):
        return time
    try:
        # Asked for datetime64, pandas turns dates with a time zone into UTC.
        dates = getattr(getattr(time, "dtype", None), "kind", None) == "M"
        given = np.asarray(time, "datetime64[us]" if dates else None)
        if given.dtype.kind == "O":
            given = np.array(given.tolist())  # pandas holds text as objects
        if given.dtype.kind == "O" and all(isinstance(each, Time) for each in given.flat):
            return Time(time)
        numeric, missing = given.dtype.kind in "fiu", np.flatnonzero(given != given)
        if not missing.size:
            found = Time(given, format="mjd" if numeric else None, scale=scale)
    except (TypeError, ValueError):
        raise JboostError(
            'cannot read the time: give dates such as "2030-03-20", modified Julian dates '
            "or an astropy Time, with none missing and outside jit"
        ) from None
    if missing.size:
        raise JboostError(f"time[{missing[0]}] is missing (NaT or NaN): drop those samples")
    rule = "give modified Julian dates, which are Julian dates minus 2400000.5"
    checks.require_all(given if numeric else 0, lambda v: abs(v) < _LATEST_MJD, "time", rule)
    return found
