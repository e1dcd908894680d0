"""The main entry point."""

from typing import TypedDict

from jboost import methods
from jboost._core import arguments, review
from jboost._core.functions import boost_function
from jboost._core.result import Result
from jboost._core.tables import boost_table
from jboost._inputs import checks
from jboost._inputs.checks import Number, Numbers
from jboost._inputs.function import UserFunction, require_function
from jboost._inputs.table import Table
from jboost._physics.constants import BETA, DEFAULT_QUANTITY, T0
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
    checks.require_float64()
    grid = spectrum.nu if isinstance(spectrum, Table) else None
    if grid is None:
        require_function(spectrum, "spectrum")
    nu = arguments.observed_frequencies(grid, nu)
    observer = arguments.checked_observer(nu, beta, lmax, quantity, t0, reference, grid)
    if isinstance(spectrum, Table):
        result = boost_table(spectrum, nu, methods.Auto() if method is None else method, observer)
        result = result._with_rest_frequency(spectrum._rest_frequency())
    else:
        result = boost_function(spectrum, nu, _EXACT if method is None else method, observer)
    if review.may_be_starlight(quantity, nu):
        review.warn_of_starlight(nu, result.delta_a)
    return result
