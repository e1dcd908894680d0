"""`convert`: between antenna temperature, intensity and the two CMB temperatures."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jboost._inputs import checks
from jboost._inputs.checks import Number, Numbers
from jboost._physics.constants import QUANTITY_UNITS, T0
from jboost._physics.quantities import from_antenna, to_antenna
from jboost._support.compiling import compiled
from jboost._support.errors import JboostError


def convert(values: Numbers, nu: Numbers, source: str, target: str, *, t0: Number = T0) -> Array:
    r"""What a background adds to the CMB, from the quantity `source` to the quantity `target`.

    For an added occupation number $\Delta\eta$, and with $x = h\nu/kT_0$, the quantities are:

    - "antenna": $(h\nu/k)\,\Delta\eta$, in K;
    - "intensity": $(2h\nu^3/c^2)\,\Delta\eta$, in Jy/sr;
    - "linearised": $T_0\,\Delta\eta\,(e^x - 1)^2/(x e^x)$, in K_CMB;
    - "thermodynamic": $(h\nu/k)/\ln(1 + 1/\eta) - T_0$, in K, with the blackbody in $\eta$.

    The first three are proportional, so multipoles, maps and errors convert among them too. The
    last is not: for its multipoles, call `boost` with that quantity.

    Args:
        values: in the unit of `source`, with the frequency on the last axis.
        nu: frequencies in Hz: one, or one for each value on that axis.
        source: the quantity of `values`.
        target: the quantity wanted.
        t0: the blackbody's temperature in K.

    Returns:
        The values in the unit of `target`. Their shape is that of `values` and `nu` broadcast
        together.

    Examples:
        >>> print(convert(1e-6, 100e9, "linearised", "intensity").round(1))  # 1 µK_CMB in Jy/sr
        238.8
    """
    source = checks.one_of(source, "quantity", QUANTITY_UNITS)
    target = checks.one_of(target, "quantity", QUANTITY_UNITS)
    given = in_quantity(values, source, "values")
    t0 = checks.positive(t0, "t0", "K")
    hertz = _checked_frequencies(nu, given.shape)
    checks.require_finite(given, "values")
    if source == "thermodynamic":
        remedy = "a thermodynamic temperature cannot fall to zero, so give more than −t0"
        checks.require_all(given + t0, lambda v: v > 0, "t0 + values", remedy)

    converted = _convert(given, hertz, t0, source, target)
    remedy = (
        "the total intensity is not positive there, or the frequency is too far into the "
        "blackbody's Wien tail: use antenna temperature or intensity"
    )
    checks.require_finite(converted, f"the {target} value", remedy)
    return converted


def in_quantity(values: Numbers, quantity: str, name: str) -> Array:
    """The argument `name` as plain numbers in the unit of `quantity`."""
    unit = "Jy/sr" if quantity == "intensity" else "K"
    return checks.as_float64(values, name, unit)


def _checked_frequencies(nu: Numbers, values_shape: tuple[int, ...]) -> Array:
    """Frequencies in Hz that broadcast against the values. One number stays a scalar."""
    given_shape = np.shape(checks.in_unit(nu, "Hz", "nu"))
    hertz = checks.frequencies(nu).reshape(given_shape)
    last_axis = values_shape[-1:]
    if hertz.size > 1 and last_axis not in ((), (1,), hertz.shape):
        raise JboostError(
            f"values has shape {values_shape} but nu has {hertz.size} frequencies: "
            "put one value for each frequency on the last axis"
        )
    return hertz


@compiled
def _convert(values: Array, nu: Array, t0: Array, source: str, target: str) -> Array:
    values, nu = jnp.broadcast_arrays(values, nu)
    if source == target:
        return values
    t_ant = to_antenna(values, source, nu, t0)
    return from_antenna(t_ant, target, nu, t0)
