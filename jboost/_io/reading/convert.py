"""From a file's units to Hz and antenna temperature."""

import functools

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jboost._inputs import checks
from jboost._io.reading.sheet import Floats
from jboost._io.reading.units import Unit
from jboost._physics.constants import KELVIN_PER_HZ, C, H
from jboost._physics.quantities import antenna_excess, blackbody_antenna, per_antenna
from jboost._support.errors import Option, warn


def linear(numbers: Floats, unit: Unit) -> Floats:
    """The numbers with their logarithm and scale undone."""
    with np.errstate(all="ignore"):
        return unit.scale * (10.0**numbers if unit.log10 else numbers)


def to_hertz(numbers: Floats, unit: Unit, rest_frequency: float) -> Floats:
    axis = linear(numbers, unit)
    with np.errstate(all="ignore"):
        match unit.kind:
            case "redshift":
                return rest_frequency / (1 + axis)
            case "1 + redshift":
                return rest_frequency / axis
            case "wavelength":
                return C / axis
            case "wavenumber":
                return C * axis
            case "energy":
                return axis / H
        return axis


def to_antenna(values: Floats, kind: str, nu: Floats, t0: float, cmb: float | None) -> Floats:
    """The antenna temperature above the CMB, of values that include one at `cmb` K, or none."""
    if kind == "antenna temperature" and cmb is None:
        return values  # the usual case, which is spared a compilation
    checks.require_float64()
    t_ant, blackbody = map(np.asarray, _convert(values, nu, cmb or t0, kind, cmb is not None))
    # Temperatures on the CMB's own scale are compared as they stand.
    total, alone = (values, t0) if kind.startswith(("thermo", "linear")) else (t_ant, blackbody)
    if cmb is None and np.mean(abs(total - alone) < 0.02 * alone) > 0.5:
        warn(
            "the values are within 2% of the CMB's own, yet are read as an addition to it: "
            "if they include it, say so with ",
            Option("includes_cmb", t0),
        )
    return t_ant


def antenna_slope(values: Floats, kind: str, nu: Floats, t0: float, cmb: float | None) -> Floats:
    """How fast `to_antenna` changes with the values, which carries their errors over."""
    if kind == "antenna temperature":
        return np.ones_like(values)
    checks.require_float64()
    return np.abs(_slope(values, nu, cmb or t0, kind, cmb is not None))


@functools.partial(jax.jit, static_argnums=(3, 4))
def _convert(values: Array, nu: Array, t: Array, kind: str, total: bool) -> tuple[Array, Array]:
    blackbody = blackbody_antenna(nu, t)
    if kind == "thermodynamic temperature":
        excess = values - t * total
        return jax.numpy.where(excess > -t, antenna_excess(excess, nu, t), np.nan), blackbody
    if kind == "linearised temperature":
        return (values - t * total) / per_antenna("linearised", nu, t), blackbody
    intensity = per_antenna("intensity", nu, t)
    per_kelvin: dict[str, ArrayLike] = {
        "antenna temperature": 1.0,
        "occupation number": 1 / (KELVIN_PER_HZ * nu),
        "I_nu": intensity,
        "nu I_nu": intensity * nu,
        "I_lambda": intensity * nu**2 / C,
    }
    return values / per_kelvin[kind] - blackbody * total, blackbody


@functools.partial(jax.jit, static_argnums=(3, 4))
def _slope(values: Array, nu: Array, t: Array, kind: str, total: bool) -> Array:
    slope: Array = jax.grad(lambda v: _convert(v, nu, t, kind, total)[0].sum())(values)
    return slope
