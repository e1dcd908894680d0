"""Vectors on the sky, and the frames that they are given in."""

from typing import TYPE_CHECKING, TypeAlias, Union

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jboost._inputs import checks
from jboost._inputs.checks import Numbers
from jboost._support.errors import JboostError

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

Directions: TypeAlias = Union[Numbers, "SkyCoord"]
Vectors: TypeAlias = Array | NDArray[np.number]


def _turn(axis: int, degrees: float) -> NDArray[np.float64]:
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
    """Unit vectors `(..., 3)` at longitudes and latitudes in degrees, which broadcast.

    The vector is (cos lat cos lon, cos lat sin lon, sin lat).

    Examples:
        >>> print(direction(90, 30).round(3))
        [0.    0.866 0.5  ]
    """
    lon = checks.as_float64(checks.in_unit(lon, "deg", "lon"), "lon")
    lat = checks.as_float64(checks.in_unit(lat, "deg", "lat"), "lat")
    checks.require_all(lon, lambda _: True, "lon", "give a finite longitude in degrees")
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
    require_finite_vectors(array, "vector")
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


def require_finite_vectors(array: Vectors, name: str) -> None:
    checks.require_all(array, lambda _: True, name, "give finite components")


def require_directions(array: Vectors, name: str) -> None:
    require_finite_vectors(array, name)
    length = jnp.linalg.norm(array, axis=-1)
    checks.require_all(length, lambda v: v > 0, f"the length of {name}", "give it a direction")


def unit_vectors(value: Directions, name: str, frame: str) -> Array:
    array = checks.as_float64(directions(value, name, frame), name)
    require_directions(array, name)
    return array / jnp.linalg.norm(array, axis=-1, keepdims=True)
