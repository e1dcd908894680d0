"""The main entry point."""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jboost import _checks, _diagnosis, _options, methods
from jboost._compile import VALUES_AT_ONCE, jit_by_size
from jboost._errors import JboostError
from jboost._numerics.batches import map_leading_axes
from jboost._physics.constants import BETA, T0
from jboost._physics.doppler import Spectrum
from jboost._physics.harmonics import Multipoles
from jboost._physics.observer import Observer, delta_r
from jboost._result import Result
from jboost._spectrum import pointwise
from jboost._table import Table, ascending
from jboost.methods._base import FunctionMethod, Method, Planner, TableMethod

_FEW_FREQUENCIES = 128
_Values = dict[str, Any]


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
        observer = _options.checked_observer(nu, beta, lmax, quantity, t0, reference, spectrum.nu)
        return boost_table(spectrum, nu, methods.Auto() if method is None else method, observer)
    function = pointwise(spectrum, "spectrum")
    if nu is None:
        raise JboostError("a function has no frequencies of its own: pass nu, in Hz")
    nu = _checks.frequencies(nu)
    observer = _options.checked_observer(nu, beta, lmax, quantity, t0, reference)
    return _boost_function(function, nu, methods.Exact() if method is None else method, observer)


def _boost_function(spectrum: Spectrum, nu: Array, given: Method, observer: Observer) -> Result:
    method = _options.checked_method(given, FunctionMethod, observer.lmax)
    _options.require_room(1, observer.lmax, len(nu))
    values, finite = _of_function(spectrum, nu, method, observer, small=len(nu) <= _FEW_FREQUENCIES)
    result = _result(values, nu, method, observer)
    if _checks.known(finite) is not None:
        if not finite:
            _diagnosis.refuse_function(spectrum, nu, observer)
        _diagnosis.warn_if_unconverged(result.valid, nu)
    return result


def boost_table(table: Table, nu: Array, given: Method, observer: Observer) -> Result:
    method = _options.checked_method(given, TableMethod, observer.lmax)
    batch = table.t_ant.shape[:-1]
    _options.require_rows(table.nu, method)
    _options.require_room(math.prod(batch), observer.lmax, len(nu))
    _options.require_batch(method, batch)
    method._check_values(table.t_ant)
    method = method._fitted(table, observer)
    small = math.prod(batch) * max(len(nu), len(table.nu)) <= VALUES_AT_ONCE
    own_plans = bool(method._batch_shape())
    values, finite = _of_table(
        table, nu, method._for_grid(table.nu), observer, own_plans, small=small
    )
    if _checks.known(finite) is not None:
        if not finite:
            _diagnosis.refuse_not_finite(table.t_ant, table.nu, observer)
        _diagnosis.review_validity(values["valid"], table.nu, method)
    return _result(values, nu, method, observer)


def _result(values: _Values, nu: Array, method: Method, observer: Observer) -> Result:
    beta, t0, quantity = observer.beta, observer.t0, observer.quantity
    return Result(nu=nu, **values, method=method, beta=beta, t0=t0, quantity=quantity)


@jit_by_size
def _of_function(
    spectrum: Spectrum, nu: Array, method: FunctionMethod, observer: Observer
) -> tuple[_Values, Array]:
    found = method._multipoles(lambda x: observer.excess(spectrum(x), x), nu, observer)
    return _observed(found, observer.base(nu), observer.scale(nu))


@functools.partial(jit_by_size, static_argnums=4)
def _of_table(
    table: Table, nu: Array, planner: Planner, observer: Observer, own_plans: bool
) -> tuple[_Values, Array]:
    grid, base, scale = ascending(table.nu, table.nu), observer.base(nu), observer.scale(nu)
    shared = None if own_plans else planner._plan(grid, nu, observer)

    def of_one(item: tuple[Array, Any]) -> tuple[_Values, Array]:
        t_ant, own = item
        plan = own._plan(grid, nu, observer) if shared is None else shared
        return _observed(plan(ascending(t_ant, table.nu)), base, scale)

    chunk = 1 if own_plans else max(1, VALUES_AT_ONCE // len(grid))
    items = (table.t_ant, planner if own_plans else None)
    values, finite = map_leading_axes(of_one, items, table.t_ant.ndim - 1, chunk)
    return values, finite.all()


def _observed(found: Multipoles, base: Multipoles, scale: Array) -> tuple[_Values, Array]:
    """The arrays of a `Result`, and whether they are finite."""
    delta_a = scale * found.total()
    a = delta_a + scale * base.total()
    ratio = delta_r(base, found)
    finite = jnp.isfinite(a).all(0) & jnp.isfinite(ratio)
    values = {
        "delta_a": delta_a,
        "a": a,
        "delta_r": ratio,
        "sigma": None if found.sigma is None else scale * found.sigma,
        "valid": found.valid & base.valid & finite,
    }
    return values, finite.all()
