"""The main entry point."""

from typing import Any

from jboost import methods
from jboost._core import arguments
from jboost._core.functions import boost_function
from jboost._core.result import Result
from jboost._core.tables import boost_table
from jboost._inputs import checks
from jboost._inputs.function import pointwise
from jboost._inputs.table import Table
from jboost._physics.constants import BETA, T0
from jboost._support.errors import JboostError
from jboost.methods._base import Method


def boost(
    spectrum: Any,
    nu: Any = None,
    *,
    method: Method | None = None,
    beta: Any = BETA,
    lmax: int = 6,
    quantity: str = "thermodynamic",
    t0: Any = T0,
    reference: Any = None,
) -> Result:
    """The multipole spectra that an observer moving at `beta` sees in an isotropic background.

    Args:
        spectrum: what the background adds to the CMB: a `Table`, or a JAX function from frequency
            in Hz to antenna temperature in K.
        nu: the observed frequencies in Hz. A table's default is its own rows.
        method: one of `jboost.methods`; by default `Auto()` for a table, `Exact()` for a function.
        beta: the observer's speed over c; by default the Sun's.
        lmax: the highest multipole.
        quantity: "thermodynamic" (K), "antenna" (K), "linearised" (K_CMB) or "intensity" (Jy/sr).
        t0: the blackbody's temperature in K.
        reference: a spectrum that is added to the blackbody on both sides of the difference.

    Raises:
        JboostError: on bad input. Values that JAX is tracing are not checked: there a bad one
            gives NaN and a false `valid`.

    Example:
        >>> import math
        >>> out = boost(lambda nu: 1e-3 * (nu / 1e9) ** -2, [1e9], quantity="antenna", lmax=1)
        >>> round(float(out.delta_a[1, 0]) / (1e-3 * 1.2336e-3 * (4 * math.pi / 3) ** 0.5), 4)
        3.0
    """
    checks.require_float64()
    if isinstance(spectrum, Table):
        nu = arguments.observed_frequencies(spectrum.nu, nu)
        observer = arguments.checked_observer(nu, beta, lmax, quantity, t0, reference, spectrum.nu)
        return boost_table(spectrum, nu, methods.Auto() if method is None else method, observer)
    function = pointwise(spectrum, "spectrum")
    if nu is None:
        raise JboostError("a function has no frequencies of its own: pass nu, in Hz")
    nu = checks.frequencies(nu)
    observer = arguments.checked_observer(nu, beta, lmax, quantity, t0, reference)
    return boost_function(function, nu, methods.Exact() if method is None else method, observer)
