"""The main entry point."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jboost import _checks, _options, methods
from jboost._errors import JboostError, warn
from jboost._numerics.batches import map_leading_axes
from jboost._physics.constants import BETA, T0
from jboost._physics.doppler import Spectrum
from jboost._physics.harmonics import Multipoles
from jboost._physics.observer import Observer, delta_r
from jboost._result import Result
from jboost._spectrum import pointwise
from jboost._table import Table, ascending
from jboost.methods._base import FunctionMethod, Method, TableMethod

_VALUES_AT_ONCE = 2**14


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
        >>> out = boost(lambda nu: 1e-3 * (nu / 1e9) ** -2, [1e9], quantity="antenna", lmax=1)
        >>> round(float(out.delta_a[1, 0]) / (1e-3 * 1.2336e-3 * (4 * math.pi / 3) ** 0.5), 4)
        3.0
    """
    _checks.require_float64()
    if isinstance(spectrum, Table):
        nu = _options.observed_frequencies(spectrum.nu, nu)
        observer = _options.checked_observer(nu, beta, lmax, quantity, t0, reference)
        return _boost_table(
            spectrum, nu, methods.RealSpace() if method is None else method, observer
        )
    function = pointwise(spectrum, "spectrum")
    if nu is None:
        raise JboostError("a function has no frequencies of its own: pass nu, in Hz")
    nu = _checks.frequencies(nu)
    observer = _options.checked_observer(nu, beta, lmax, quantity, t0, reference)
    return _boost_function(function, nu, methods.Exact() if method is None else method, observer)


def _boost_function(spectrum: Spectrum, nu: Array, given: Method, observer: Observer) -> Result:
    method = _options.checked_method(given, FunctionMethod, observer.lmax)
    _options.require_room(1, observer.lmax, len(nu))
    result, finite = _of_function(spectrum, nu, method, observer)
    if _checks.known(finite) is not None:
        if not finite:
            _options.refuse_function(spectrum, nu, observer)
        valid = jax.device_get(result.valid)
        if not valid.all():
            warn(
                f"the quadrature has not converged at {(~valid).sum()} of {len(nu)} frequencies, "
                f"first at {nu[valid.argmin()]:.6g} Hz, so valid is false there: for a narrow "
                "feature use Exact(refine=8) or more; a corner has no such cure"
            )
    return result


def _boost_table(table: Table, nu: Array, given: Method, observer: Observer) -> Result:
    method = _options.checked_method(given, TableMethod, observer.lmax)
    _options.require_rows(table.nu, method)
    _options.require_room(math.prod(table.t_ant.shape[:-1]), observer.lmax, len(nu))
    method._check_values(table.t_ant)
    result, finite = _of_table(table, nu, method, observer)
    if _checks.known(finite) is not None:
        if not finite:
            _options.refuse_not_finite(table.t_ant, table.nu, observer)
        _options.warn_if_none_valid(result.valid, method)
    return result


@jax.jit
def _of_function(
    spectrum: Spectrum, nu: Array, method: FunctionMethod, observer: Observer
) -> tuple[Result, Array]:
    found = method._multipoles(lambda x: observer.excess(spectrum(x), x), nu, observer)
    return _assemble(found, nu, method, observer)


@jax.jit
def _of_table(
    table: Table, nu: Array, method: TableMethod, observer: Observer
) -> tuple[Result, Array]:
    plan = method._plan(ascending(table.nu, table.nu), nu, observer)
    chunk = max(1, _VALUES_AT_ONCE // len(table.nu))
    found = map_leading_axes(
        lambda t_ant: plan(ascending(t_ant, table.nu)), table.t_ant, table.t_ant.ndim - 1, chunk
    )
    return _assemble(found, nu, method, observer)


def _assemble(
    found: Multipoles, nu: Array, method: Method, observer: Observer
) -> tuple[Result, Array]:
    base, scale = observer.base(nu), observer.scale(nu)
    delta_a = scale * found.total()
    a = delta_a + scale * base.total()
    finite = jnp.isfinite(a).all(-2)
    result = Result(
        nu=nu,
        delta_a=delta_a,
        a=a,
        delta_r=delta_r(base, found),
        sigma=None if found.sigma is None else scale * found.sigma,
        valid=found.valid & base.valid & finite,
        method=method,
        beta=observer.beta,
        t0=observer.t0,
        quantity=observer.quantity,
    )
    return result, finite.all()
