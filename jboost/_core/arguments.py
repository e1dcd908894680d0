"""Check the arguments that `boost` and `prepare` share."""

from typing import Any, TypeVar

from jax import Array

from jboost._inputs import checks
from jboost._inputs.function import pointwise
from jboost._inputs.table import Table
from jboost._physics.constants import KELVIN_PER_HZ, QUANTITY_UNITS
from jboost._physics.observer import Observer
from jboost._physics.projection import Panels
from jboost._physics.quantities import LARGEST_EXPONENT
from jboost._support.compiling import known
from jboost._support.errors import JboostError
from jboost._support.limits import MAX_LMAX, MAX_OUTPUT_VALUES
from jboost.methods._auto import Auto
from jboost.methods._auto._curve import curve_of
from jboost.methods._base import FunctionMethod, Method, TableMethod

Kind = TypeVar("Kind", FunctionMethod, TableMethod)


def checked_observer(
    nu: Array,
    beta: Any,
    lmax: Any,
    quantity: Any,
    t0: Any,
    reference: Any,
    grid: Array | None = None,
) -> Observer:
    beta = checks.scalar(beta, lambda v: abs(v) < 1, "beta", "give v/c, between -1 and 1")
    t0 = checks.in_unit(t0, "K", "t0")
    t0 = checks.scalar(t0, lambda v: v > 0, "t0", "give a positive temperature in K")
    lmax = checks.whole_number(lmax, "lmax", 0, MAX_LMAX)
    quantity = checks.one_of(quantity, "quantity", QUANTITY_UNITS)
    temperature = known(t0)
    if quantity == "linearised" and temperature is not None:
        highest = LARGEST_EXPONENT * temperature / KELVIN_PER_HZ
        cure = f'K_CMB overflows above {highest:.3g} Hz, so use quantity="intensity"'
        checks.require_all(nu, lambda v: v < highest, "nu", cure)
    panels = Panels.enough_for(beta)
    if isinstance(reference, Table):
        _require_reference(reference, nu if grid is None else grid)
        reference = curve_of(reference, Observer(beta, t0, None, panels, lmax, "antenna"))
    elif reference is not None:
        reference = pointwise(reference, "reference")
    return Observer(beta, t0, reference, panels, lmax, quantity)


def _require_reference(reference: Table, needed: Array) -> None:
    if reference.t_ant.ndim > 1:
        raise JboostError("the reference is a batch: give one table, or use jax.vmap")
    require_rows(reference.nu, Auto())
    _require_inside(needed, reference.nu, "the reference table")


def _require_inside(nu: Array, grid: Array, table: str) -> None:
    rows = known(grid)
    if rows is not None:
        low, high = rows.min(), rows.max()
        checks.require_all(
            nu,
            lambda v: (v >= low * (1 - 1e-12)) & (v <= high * (1 + 1e-12)),
            "nu",
            f"that is outside {table}, so keep to frequencies from {low:.6g} to {high:.6g} Hz",
        )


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
    nu = checks.frequencies(nu)
    _require_inside(nu, grid, "the table")
    return nu


def require_rows(grid: Array, method: TableMethod) -> None:
    if len(grid) < method._fewest_rows():
        raise JboostError(
            f"too few rows: the table has {len(grid)}, and {type(method).__name__} needs "
            f"{method._fewest_rows()}; give a longer table"
        )
    if len(grid) > method._most_rows:
        raise JboostError(
            f"too many rows: the table has {len(grid)}, and {type(method).__name__} takes "
            f"{method._most_rows}; average neighbouring rows, or use RealSpace"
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
