"""Directions and velocities as vectors, their frames, and the Earth's motion."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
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

# The solar dipole's Galactic longitude and latitude in degrees, from Planck 2018 I.
SOLAR_DIPOLE_L = 264.021
SOLAR_DIPOLE_B = 48.253
# The Galactic frame in the ICRS, in degrees, as Hipparcos defines it.
GALACTIC_POLE_RA = 192.85948
GALACTIC_POLE_DEC = 27.12825
CELESTIAL_POLE_L = 122.93192
# The tilt of the ecliptic in degrees (IAU 2006).
OBLIQUITY_J2000 = 84381.406 / 3600

X_AXIS = 0
Z_AXIS = 2

_FINITE = "give finite components"
# The start of 1900. A smaller number is probably a time since some start.
_EARLIEST_MJD = 15020
# The year 4596. A larger number is probably a Julian date, or seconds.
_LATEST_MJD = 1e6
# The end of an ISO time with a zone, such as T12:00Z or T12:00:00+02:00.
_HAS_ZONE = re.compile(r"[T ]\d\d[\d:.]* ?(Z|[+-]\d\d(:?\d\d)?)$")


def _rotation(axis: int, degrees: float) -> Floats:
    """The matrix that gives a vector in a frame that is turned about one axis."""
    first = (axis + 1) % 3
    second = (axis + 2) % 3
    cosine = np.cos(np.radians(degrees))
    sine = np.sin(np.radians(degrees))
    matrix = np.eye(3)
    matrix[np.ix_([first, second], [first, second])] = [[cosine, sine], [-sine, cosine]]
    return matrix


FROM_EQUATORIAL = {
    "galactic": _rotation(Z_AXIS, 90 - CELESTIAL_POLE_L)
    @ _rotation(X_AXIS, 90 - GALACTIC_POLE_DEC)
    @ _rotation(Z_AXIS, 90 + GALACTIC_POLE_RA),
    "equatorial": np.eye(3),
    "ecliptic": _rotation(X_AXIS, OBLIQUITY_J2000),
}


def frame_name(frame: str) -> str:
    return checks.one_of(frame, "frame", FROM_EQUATORIAL)


def direction(lon: Numbers, lat: Numbers) -> Array:
    r"""The directions at longitudes and latitudes in degrees, which broadcast together.

    At longitude $l$ and latitude $b$ the vector is $(\cos b \cos l, \cos b \sin l, \sin b)$.

    Returns:
        Unit vectors, `(..., 3)`.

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
    x = jnp.cos(lat) * jnp.cos(lon)
    y = jnp.cos(lat) * jnp.sin(lon)
    return jnp.stack([x, y, jnp.sin(lat)], axis=-1)


def change_frame(vector: Directions, source: str, target: str) -> Array:
    """Vectors `(..., 3)` given in the frame `source`, in the frame `target`.

    A frame is "galactic", "equatorial" (ICRS) or "ecliptic" (mean ecliptic of J2000). A SkyCoord
    knows its own frame, and gives unit vectors. One that is seen from the Earth, as the Sun from
    `get_body` is, keeps its direction from there.

    Returns:
        Vectors `(..., 3)` of the same lengths as those given.

    Examples:
        >>> print(change_frame([0, 0, 1], "ecliptic", "equatorial")[1:].round(3))
        [-0.398  0.917]
    """
    rotation = FROM_EQUATORIAL[frame_name(source)] @ FROM_EQUATORIAL[frame_name(target)].T
    array = checks.as_float64(directions(vector, "vector", source), "vector")
    checks.require_finite(array, "vector", _FINITE)
    return array @ rotation


def vectors(value: Numbers, name: str) -> Vectors:
    """Vectors with their shape checked. A timeline has many, so they are not read or copied."""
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
    return change_frame(vectors(_in_icrs(value), name), "equatorial", frame)


def _in_icrs(value: "SkyCoord") -> Floats:
    """The unit vectors towards astropy's coordinates.

    Given a distance, astropy would move the origin to the barycentre, from where the Sun lies
    another way. So the distance is dropped, unless the frame is centred far from the observer.
    """
    from astropy import coordinates

    centred_elsewhere = (
        coordinates.Galactocentric,
        coordinates.HCRS,
        coordinates.HeliocentricEclipticIAU76,
        coordinates.HeliocentricMeanEcliptic,
        coordinates.HeliocentricTrueEcliptic,
    )
    given = coordinates.SkyCoord(value)
    if not isinstance(given.frame, centred_elsewhere):
        position = given.data.without_differentials()
        on_sphere = position.represent_as(coordinates.UnitSphericalRepresentation)
        given = coordinates.SkyCoord(given.frame.realize_frame(on_sphere))
    return given.icrs.represent_as("unitspherical").to_cartesian().get_xyz(xyz_axis=-1)


def require_directions(array: Vectors, name: str) -> None:
    checks.require_finite(array, name, _FINITE)
    length = jnp.linalg.norm(array, axis=-1)
    checks.require_all(length, lambda v: v > 0, f"the length of {name}", "give it a direction")


def unit_vectors(value: Directions, name: str, frame: str) -> Array:
    array = checks.as_float64(directions(value, name, frame), name)
    require_directions(array, name)
    return array / jnp.linalg.norm(array, axis=-1, keepdims=True)


def solar_velocity(frame: str = "galactic") -> Array:
    """The velocity of the Solar System's barycentre through the CMB.

    This is Planck's solar dipole, β = 1.2336e-3 towards (l, b) = (264.021°, 48.253°). It does not
    hold the Earth's orbit: add `earth_velocity`.

    Args:
        frame: "galactic", "equatorial" or "ecliptic".

    Returns:
        The velocity over c, `(3,)`.

    Examples:
        >>> (solar_velocity() * 299792.458).round().tolist()  # km/s
        [-26.0, -245.0, 276.0]
    """
    return BETA * change_frame(direction(SOLAR_DIPOLE_L, SOLAR_DIPOLE_B), "galactic", frame)


def earth_velocity(time: Times, frame: str = "galactic") -> Array:
    """The velocity of the Earth's centre about the barycentre.

    It comes from astropy's built-in ephemeris, so `time` cannot be traced. It holds neither the
    Earth's spin nor a spacecraft's orbit.

    Args:
        time: an astropy Time, or ISO dates, datetimes or modified Julian dates, from pandas too,
            read as TDB. A time zone's offset is taken off first.
        frame: "galactic", "equatorial" or "ecliptic".

    Returns:
        The velocity over c, `(..., 3)`, after the axes of `time`.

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
    """The direction of the zenith at a site on the Earth: the pointings of a drift scan.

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

    Returns:
        Unit vectors `(..., 3)`, after the axes of `time`.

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
    is_dimensionless = hasattr(unit, "is_equivalent") and unit.is_equivalent("")
    if unit is not None and not is_dimensionless:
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
    """Any form of time as astropy's. `scale` applies unless it has its own."""
    from astropy.time import Time

    time = checks.in_unit(time, "d", "time")
    is_masked = np.any(time.mask) if isinstance(time, Time) else checks.has_masked(time)
    if is_masked:
        raise JboostError("time has masked entries: drop those samples")
    if isinstance(time, Time):
        return time

    with _reading_a_time():
        given = _as_array(time)
        if given.dtype.kind == "O" and all(isinstance(each, Time) for each in given.flat):
            return Time(time)
        missing = np.flatnonzero(given != given)
    if missing.size:
        raise JboostError(f"time[{missing[0]}] is missing (NaT or NaN): drop those samples")

    is_mjd = given.dtype.kind in "fiu"
    with _reading_a_time():
        found = Time(_without_zones(given), format="mjd" if is_mjd else None, scale=scale)
    if is_mjd:
        rule = "give modified Julian dates, which are Julian dates minus 2400000.5"
        checks.require_all(given, lambda v: abs(v) < _LATEST_MJD, "time", rule)
    return found


@contextmanager
def _reading_a_time() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError):
        raise JboostError(
            'cannot read the time: give dates such as "2030-03-20", modified Julian dates '
            "or an astropy Time, with none missing and outside jit"
        ) from None


def _as_array(time: Times) -> np.ndarray:
    holds_dates = getattr(getattr(time, "dtype", None), "kind", None) == "M"
    # Asked for datetime64, pandas turns dates with a time zone into UTC.
    given = np.asarray(time, "datetime64[us]" if holds_dates else None)
    if given.dtype.kind == "O":
        return np.array(given.tolist())  # pandas holds text as objects
    return given


def _without_zones(times: np.ndarray) -> np.ndarray:
    """The times, with the zone's offset taken off any ISO text, which astropy cannot do."""
    if times.dtype.kind not in "US":
        return times
    texts = [text.strip() for text in times.astype(str).flat]
    if not any(_HAS_ZONE.search(text) for text in texts):
        return times

    def in_utc(text: str) -> str:
        # astropy wants one form throughout, so every date is joined to its time by a T.
        text = re.sub(r"(?<=-\d\d) (?=\d)", "T", text).replace(" ", "")
        if text.endswith("Z") or not _HAS_ZONE.search(text):
            return text.removesuffix("Z")
        return datetime.fromisoformat(text).astimezone(UTC).replace(tzinfo=None).isoformat()

    return np.reshape([in_utc(text) for text in texts], times.shape)
