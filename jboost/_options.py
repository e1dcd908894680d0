"""Check the arguments that `boost` and `prepare` share, and what comes of them."""

from typing import Any, NoReturn, TypeVar

import jax
import numpy as np
from jax import Array

from jboost import _checks
from jboost._errors import JboostError, warn
from jboost._limits import MAX_LMAX, MAX_OUTPUT_VALUES
from jboost._physics.constants import KELVIN_PER_HZ, QUANTITY_UNITS
from jboost._physics.doppler import Spectrum
from jboost._physics.observer import Observer
from jboost._physics.projection import Panels
from jboost._physics.quantities import LARGEST_EXPONENT
from jboost._spectrum import pointwise
from jboost.methods._base import FunctionMethod, Method, TableMethod

Kind = TypeVar("Kind", FunctionMethod, TableMethod)


def checked_observer(
    nu: Array, beta: Any, lmax: Any, quantity: Any, t0: Any, reference: Any
) -> Observer:
    beta = _checks.scalar(beta, lambda v: abs(v) < 1, "beta", "give v/c, between -1 and 1")
    t0 = _checks.in_unit(t0, "K", "t0")
    t0 = _checks.scalar(t0, lambda v: v > 0, "t0", "give a positive temperature in K")
    lmax = _checks.whole_number(lmax, "lmax", 0, MAX_LMAX)
    quantity = _checks.one_of(quantity, "quantity", QUANTITY_UNITS)
    temperature = _checks.known(t0)
    if quantity == "linearised" and temperature is not None:
        highest = LARGEST_EXPONENT * temperature / KELVIN_PER_HZ
        cure = f'K_CMB overflows above {highest:.3g} Hz, so use quantity="intensity"'
        _checks.require_all(nu, lambda v: v < highest, "nu", cure)
    if reference is not None:
        reference = pointwise(reference, "reference")
    return Observer(beta, t0, reference, Panels.enough_for(beta), lmax, quantity)


def checked_method(method: Any, kind: type[Kind], lmax: int) -> Kind:
    if not isinstance(method, Method):
        raise JboostError(f"method is {method!r}: give an instance, such as jboost.methods.Auto()")
    name = type(method).__name__
    if not isinstance(method, kind):
        raise JboostError(
            f"{name} is for functions: use a table's method, such as Auto"
            if kind is TableMethod
            else f"{name} is for tables: use Exact, or pass jboost.Table(nu, spectrum(nu))"
        )
    method._check()
    if lmax > method._highest_ell:
        other = "LogPolynomial" if kind is TableMethod else "Exact"
        raise JboostError(f"{name} stops at l = {method._highest_ell}: lower lmax, or use {other}")
    return method


def observed_frequencies(grid: Array, nu: Any) -> Array:
    if nu is None:
        return grid
    nu, rows = _checks.frequencies(nu), _checks.known(grid)
    if rows is not None:
        low, high = rows.min(), rows.max()
        _checks.require_all(
            nu,
            lambda v: (v >= low * (1 - 1e-12)) & (v <= high * (1 + 1e-12)),
            "nu",
            f"that is outside the table, so ask for frequencies from {low:.6g} to {high:.6g} Hz",
        )
    return nu


def require_rows(grid: Array, method: TableMethod) -> None:
    if len(grid) < method._fewest_rows():
        raise JboostError(
            f"too few rows: the table has {len(grid)}, and {type(method).__name__} needs "
            f"{method._fewest_rows()}; give a longer table"
        )


def require_room(tables: int, lmax: int, frequencies: int) -> None:
    if tables * (lmax + 1) * frequencies > MAX_OUTPUT_VALUES:
        raise JboostError(
            f"{tables} tables x {lmax + 1} multipoles x {frequencies} frequencies is past the "
            f"limit of {MAX_OUTPUT_VALUES} values: split the batch, or lower lmax"
        )


def require_batch(method: TableMethod, batch: tuple[int, ...]) -> None:
    if method._batch_shape() not in ((), batch):
        raise JboostError(
            f"this {type(method).__name__} holds one fit for each of {method._batch_shape()} "
            "tables: pick one, as with jax.tree.map(lambda leaf: leaf[0], method)"
        )


def warn_if_none_valid(valid: Array, method: TableMethod) -> None:
    host = _checks.known(valid)
    if host is not None and host.size and not host.any():
        warn(
            f"no frequency is valid: for {type(method).__name__} each is too near an end, a gap or "
            "a corner of the table; give a wider table, or use "
            + ("a smaller beta" if type(method).__name__ == "Auto" else "Auto or less smoothing")
        )


def refuse_not_finite(t_ant: Array, nu: Array, observer: Observer) -> NoReturn:
    """Name the reason why the values `t_ant` at `nu` gave a result that is not finite."""
    _checks.require_finite(t_ant, "t_ant")
    base = np.asarray(observer.base_antenna(nu))
    if not np.isfinite(base).all():
        raise JboostError(
            f"the reference is not finite at {nu[np.argmin(np.isfinite(base))]:.6g} Hz: "
            "give one that covers the spectrum's range"
        )
    empty = ((t_ant < 0) & (base + t_ant <= 0) | (base < 0)).reshape(-1, len(nu)).any(0)
    if observer.thermodynamic and empty.any():
        raise JboostError(
            f"the total occupation number is not positive at {nu[np.argmax(empty)]:.6g} Hz "
            f"({empty.sum()} of {len(nu)} frequencies), so there is no thermodynamic temperature: "
            'use quantity="antenna"'
        )
    raise JboostError(
        "the result is not finite, because the spectrum or a derivative of it overflows or, once "
        'smoothed, outweighs the blackbody: check its units, or use quantity="antenna"'
    )


def refuse_function(spectrum: Spectrum, nu: Array, observer: Observer) -> NoReturn:
    """The same for a function, which is also seen at the Doppler-shifted frequencies."""
    shift = np.exp(np.arctanh(observer.beta) * np.array([[0], [-1], [1]]))
    seen = (nu * shift).ravel()
    t_ant = jax.vmap(spectrum)(seen)
    finite = np.isfinite(t_ant)
    if not finite.all():
        raise JboostError(
            f"the spectrum is {t_ant[np.argmin(finite)]} at {seen[np.argmin(finite)]:.6g} Hz: "
            "make it finite over the Doppler range of every frequency"
        )
    refuse_not_finite(t_ant, seen, observer)
