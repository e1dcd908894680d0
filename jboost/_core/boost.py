"""The main entry point."""

from typing import TypedDict

from jboost import methods
from jboost._core import validation
from jboost._core.functions import boost_function
from jboost._core.result import Result
from jboost._core.tables import boost_table
from jboost._inputs import checks
from jboost._inputs.checks import Number, Numbers
from jboost._inputs.function import UserFunction
from jboost._inputs.table import Table
from jboost._physics.constants import BETA, DEFAULT_QUANTITY, T0
from jboost._support.errors import Part, warn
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


class BoostOptions(SkyOptions, total=False):
    """All the keywords of `boost`, which `Channels.boost` passes on."""

    beta: Number


def boost(
    spectrum: Table | UserFunction,
    nu: Numbers | None = None,
    *,
    method: Method | None = None,
    beta: Number = BETA,
    lmax: int = 6,
    quantity: str = DEFAULT_QUANTITY,
    t0: Number = T0,
    reference: Table | UserFunction | None = None,
) -> Result:
    r"""The multipole spectra that an observer moving at `beta` sees in an isotropic background.

    Motion leaves the occupation number $\eta$ unchanged and shifts the frequency. At the cosine $w$
    from the velocity, the observer sees at $\nu$ the background's $\eta$ at
    $\nu' = \gamma\nu(1 - \beta w)$. With $T(\nu, w)$ the `quantity` that this $\eta$ stands for,

    $$
    a_{\ell 0}(\nu) = 2\pi \int_{-1}^{1} T(\nu, w)\,Y_{\ell 0}(w)\,dw.
    $$

    Args:
        spectrum: what the background adds to the CMB: a `Table`, or a function from frequency in Hz
            to antenna temperature in K. One that is not written in JAX is sampled.
        nu: the observed frequencies in Hz. A table's default is its own rows.
        method: one of `jboost.methods`; by default `Auto()` for a table, `Exact()` for a function.
        beta: the observer's speed over c; by default the Sun's.
        lmax: the highest multipole.
        quantity: "thermodynamic" (K), "antenna" (K), "linearised" (K_CMB) or "intensity" (Jy/sr).
            Starlight gets a warning unless one is named.
        t0: the blackbody's temperature in K.
        reference: a table or a JAX function that is added to the blackbody on both sides of the
            difference.

    Returns:
        A `Result`. Its `a` is $a_{\ell 0}$, and its `delta_a` is the part that `spectrum` adds.
        Both are `(..., lmax + 1, n)` in the quantity's unit, after any axes of a batch of tables.

    Raises:
        JboostError: on bad input. Values that JAX is tracing cannot be checked. A result that is
            not finite then has a false `valid`, but a value that is only unphysical, such as a
            negative width, goes into the formula as it is.

    Examples:
        The dipole of $T \propto \nu^\alpha$ is $\sqrt{4\pi/3}\,\beta (1 - \alpha) T$.

        >>> import math
        >>> out = boost(lambda nu: 1e-3 * (nu / 1e9) ** -2, [1e9], quantity="antenna", lmax=1)
        >>> round(float(out.delta_a[1, 0]) / (1e-3 * 1.2336e-3 * (4 * math.pi / 3) ** 0.5), 4)
        3.0
    """
    result, warnings = boost_with_warnings(
        spectrum,
        nu,
        method=method,
        beta=beta,
        lmax=lmax,
        quantity=quantity,
        t0=t0,
        reference=reference,
    )
    for warning in warnings:
        warn(*warning)
    return result


def boost_with_warnings(
    spectrum: Table | UserFunction,
    nu: Numbers | None,
    *,
    method: Method | None = None,
    beta: Number = BETA,
    lmax: int = 6,
    quantity: str = DEFAULT_QUANTITY,
    t0: Number = T0,
    reference: Table | UserFunction | None = None,
) -> tuple[Result, list[tuple[Part, ...]]]:
    """`boost`, with a function's warnings handed back, for a caller that may try again."""
    checks.require_float64()
    grid = spectrum.nu if isinstance(spectrum, Table) else None
    if grid is None:
        checks.require_function(spectrum, "spectrum")
    nu = validation.observed_frequencies(grid, nu)
    observer = validation.checked_observer(nu, beta, lmax, quantity, t0, reference, grid)

    warnings: list[tuple[Part, ...]] = []
    if isinstance(spectrum, Table):
        method = methods.Auto() if method is None else method
        result = boost_table(spectrum, nu, method, observer)._with_axis(spectrum._axis())
    else:
        method = _EXACT if method is None else method
        result, warnings = boost_function(spectrum, nu, method, observer)
    validation.warn_of_starlight(quantity, nu, result.delta_a)
    return result, warnings
