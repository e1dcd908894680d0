"""The frequencies at which a spectrum has a step or a corner, as a user declares them."""

from typing import TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Float

from jboost._inputs import checks
from jboost._inputs.checks import Numbers
from jboost._support.arrays import Flags, Floats
from jboost._support.compiling import concrete
from jboost._support.errors import Argument, JboostError

# Rest-frame frequencies in Hz, in any order. While JAX traces them, an unused place may be NaN.
Breaks: TypeAlias = Float[Array | np.ndarray, "breaks"]


def checked_breaks(value: Numbers | None) -> Breaks | None:
    """Breaks as a flat float64 array in Hz, or None if there are none.

    An array may come from a fitted `Auto`, which fills its unused places with NaN, so those are
    dropped. A NaN in a list is taken for a slip, and refused. Concrete breaks come back as a NumPy
    array, so that a method can be built before JAX's float64 is switched on.
    """
    if value is None:
        return None
    hertz = checks.real_numbers(value, "breaks", "Hz")
    if hertz.ndim > 1:
        raise JboostError(
            Argument("breaks"),
            f" has shape {hertz.shape}: give a flat list of frequencies in Hz, for one spectrum",
        )
    if hertz.size == 0:
        return None

    host = concrete(hertz)
    if host is None:
        return hertz.astype(np.float64).reshape(-1)

    host = host.astype(np.float64)
    is_array = getattr(value, "ndim", 0) == 1
    unused = np.isnan(host) & is_array
    require_breaks(np.where(unused, 1.0, host))
    used = host[~unused]
    if checks.unit_of(value) is None:
        checks.warn_if_not_hertz(used, "breaks")
    return used if used.size else None


def require_breaks(hertz: Breaks) -> None:
    checks.require_all(
        hertz, lambda nu: nu > 0, "breaks", "give positive, finite frequencies in Hz"
    )


def in_doppler_range(breaks: Floats, nu: Floats, beta: float) -> Flags:
    """Whether an observer at this speed sees any of the breaks at each frequency."""
    distance = abs(np.log(breaks[:, None] / nu))
    return np.any(distance < np.arctanh(abs(beta)), axis=0)
