"""Vectors on the sky, and the frames that they are given in."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jboost._inputs import checks
from jboost._support.errors import JboostError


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


def frame_name(frame: Any) -> str:
    return checks.one_of(frame, "frame", FROM_EQUATORIAL)


def direction(lon: Any, lat: Any) -> Array:
    """Unit vectors `(..., 3)` at longitudes and latitudes in degrees, which broadcast."""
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


def change_frame(vector: Any, source: str, target: str) -> Array:
    """Vectors `(..., 3)` given in the frame `source`, in the frame `target`.

    A frame is "galactic", "equatorial" (ICRS) or "ecliptic" (mean ecliptic of J2000).
    """
    rotation = FROM_EQUATORIAL[frame_name(source)] @ FROM_EQUATORIAL[frame_name(target)].T
    return vectors(vector, "vector") @ rotation


def vectors(value: Any, name: str) -> Array:
    array = checks.as_float64(value, name)
    if array.shape[-1:] != (3,) or array.size == 0:
        raise JboostError(
            f"{name} has shape {array.shape}: put x, y and z on the last axis, "
            "as sky.direction(lon, lat) does"
        )
    checks.require_all(array, lambda _: True, name, "give finite components")
    return array


def unit_vectors(value: Any, name: str) -> Array:
    array = vectors(value, name)
    length = jnp.linalg.norm(array, axis=-1)
    checks.require_all(length, lambda v: v > 0, f"the length of {name}", "give it a direction")
    return array / length[..., None]
