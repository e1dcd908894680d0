"""A tabulated spectrum."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jboost._inputs import checks
from jboost._inputs.checks import Numbers
from jboost._physics.quantities import per_antenna
from jboost._support.errors import Argument, JboostError
from jboost._support.limits import MAX_OUTPUT_VALUES, MAX_TABLES


class Table(eqx.Module):
    """What a background adds to the CMB, row by row.

    The values are antenna temperatures, T_ant = c² I_ν / 2kν², and leave out the CMB's blackbody.

    Args:
        nu: frequencies in Hz, `(rows,)`, ascending or descending.
        t_ant: antenna temperatures in K, `(..., rows)`. Leading axes are a batch.
        sigma: independent 1σ errors of `t_ant` in K, of any shape that broadcasts to it.

    Each may be a list, an array of any real type, or an astropy Quantity: a frequency, wavelength,
    wavenumber or energy for `nu`, and a temperature or specific intensity for the others.

    Examples:
        >>> import astropy.units as u
        >>> table = Table([60, 70, 80] * u.MHz, [-20, -150, -90] * u.mK)
        >>> float(table.nu[1]), float(table.t_ant[1])
        (70000000.0, -0.15)
    """

    nu: Array
    t_ant: Array
    sigma: Array | None

    def __init__(self, nu: Numbers, t_ant: Numbers, sigma: Numbers | None = None) -> None:
        self.nu = checks.grid(nu)
        self.t_ant = table_values(t_ant, self.nu)
        checks.require_finite(self.t_ant, "t_ant")
        self.sigma = None if sigma is None else _errors(sigma, self.nu, self.t_ant.shape)


def table_values(t_ant: Numbers, nu: Array) -> Array:
    """Antenna temperatures in K with one row for each of `nu`."""
    shape = getattr(t_ant, "shape", ())
    if math.prod(shape[:-1]) > MAX_TABLES or math.prod(shape) > MAX_OUTPUT_VALUES:
        raise JboostError(
            f"t_ant has shape {shape}, past the limit of {MAX_TABLES} tables and "
            f"{MAX_OUTPUT_VALUES} values: split the batch"
        )
    values = checks.as_float64(_in_kelvin(t_ant, nu, "t_ant"), "t_ant")
    if values.shape[-1:] != nu.shape:
        raise JboostError(
            f"t_ant has shape {values.shape} but the grid has {nu.size} rows: "
            "put one value for each frequency on the last axis"
        )
    return values


def _errors(sigma: Numbers, nu: Array, shape: tuple[int, ...]) -> Array:
    sigma = checks.as_float64(_in_kelvin(sigma, nu, "sigma"), "sigma")
    checks.require_all(sigma, lambda v: v >= 0, "sigma", "errors must be finite and not negative")
    if sigma.shape == shape:
        return sigma
    try:
        with jax.ensure_compile_time_eval():
            return jnp.broadcast_to(sigma, shape)
    except ValueError:
        raise JboostError(
            f"sigma has shape {sigma.shape} but t_ant has {shape}: give one error, or one a row"
        ) from None


def _in_kelvin(values: Numbers, nu: Array, name: str) -> Numbers:
    unit = checks.unit_of(values)
    if not (hasattr(unit, "is_equivalent") and unit.is_equivalent("Jy/sr")):
        return checks.in_unit(values, "K", name)
    intensity = checks.as_float64(checks.in_unit(values, "Jy/sr", name), name)
    if intensity.shape[-1:] not in ((), nu.shape):
        raise JboostError(
            Argument(name),
            f" has shape {intensity.shape} but the grid has {nu.size} rows: "
            "put one value for each frequency on the last axis",
        )
    with jax.ensure_compile_time_eval(), jax.numpy_rank_promotion("allow"):
        return intensity / per_antenna("intensity", nu, 1.0)


def ascending(values: Array, nu: Array) -> Array:
    """`values`, whose last axis runs along `nu`, in order of rising frequency."""
    return jnp.where(nu[0] > nu[-1], values[..., ::-1], values)
