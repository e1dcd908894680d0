"""The main entry point."""

from typing import TypedDict

from jboost import methods
from jboost._core import arguments
from jboost._core.functions import boost_function
from jboost._core.result import Result
from jboost._core.tables import boost_table
from jboost._inputs import checks
from jboost._inputs.checks import Number, Numbers
from jboost._inputs.function import UserFunction, require_function
from jboost._inputs.table import Table
from jboost._physics.constants import BETA, T0
from jboost._support.errors import Argument, JboostError
from jboost.methods._base import Method

_EXACT = methods.Exact()


class _SignalOptions(TypedDict, total=False):
    quantity: str
    t0: Number
    reference: Table | UserFunction | None


class SkyOptions(_SignalOptions, total=False):
    """The keywords that `sky.observe` and `sky.scan` pass on to `boost`."""

    method: Method | None
    lmax: int


class TuneOptions(_SignalOptions, total=False):
    """The keywords that `tune` passes on to `boost`."""

    beta: Number


def boost(
    spectrum: Table | UserFunction,
    nu: Numbers | None = None,
    *,
    method: Method | None = None,
    beta: Number = BETA,
    lmax: int = 6,
    quantity: str = "thermodynamic",
    t0: Number = T0,
    reference: Table | UserFunction | None = None,
) -> Result:
    """The multipole spectra that an observer moving at `beta` sees in an isotropic background.

    Motion leaves the occupation number η unchanged and shifts the frequency. At the cosine w from
    the velocity, the observer sees at ν the η that the background has at ν′ = γν(1 − βw). With
    T(ν, w) the `quantity` that this η stands for,

        a_ℓ0(ν) = 2π ∫ T(ν, w) Y_ℓ0(w) dw, from w = −1 to 1.

    Args:
        spectrum: what the background adds to the CMB: a `Table`, or a function from frequency in Hz
            to antenna temperature in K. One that is not written in JAX is sampled.
        nu: the observed frequencies in Hz. A table's default is its own rows.
        method: one of `jboost.methods`; by default `Auto()` for a table, `Exact()` for a function.
        beta: the observer's speed over c; by default the Sun's.
        lmax: the highest multipole.
        quantity: "thermodynamic" (K), "antenna" (K), "linearised" (K_CMB) or "intensity" (Jy/sr).
        t0: the blackbody's temperature in K.
        reference: a table or a JAX function that is added to the blackbody on both sides of the
            difference.

    Returns:
        A `Result`. Its `a` is a_ℓ0, and its `delta_a` is the part of that which `spectrum` adds.

    Raises:
        JboostError: on bad input. Values that JAX is tracing cannot be checked. A result that is
            not finite then has a false `valid`, but a value that is only unphysical, such as a
            negative width, goes into the formula as it is.

    Examples:
        The dipole of T ∝ ν^α is √(4π/3) β (1 − α) T.

        >>> import math
        >>> out = boost(lambda nu: 1e-3 * (nu / 1e9) ** -2, [1e9], quantity="antenna", lmax=1)
        >>> round(float(out.delta_a[1, 0]) / (1e-3 * 1.2336e-3 * (4 * math.pi / 3) ** 0.5), 4)
        3.0
    """
    checks.require_float64()
    if isinstance(spectrum, Table):
        rows = arguments.observed_frequencies(spectrum.nu, nu)
        observer = arguments.checked_observer(
            rows, beta, lmax, quantity, t0, reference, spectrum.nu
        )
        return boost_table(spectrum, rows, methods.Auto() if method is None else method, observer)
    require_function(spectrum, "spectrum")
    if nu is None:
        raise JboostError(
            "a function has no frequencies of its own: pass ", Argument("nu"), ", in Hz"
        )
    hertz = checks.frequencies(nu)
    observer = arguments.checked_observer(hertz, beta, lmax, quantity, t0, reference)
    return boost_function(spectrum, hertz, _EXACT if method is None else method, observer)
