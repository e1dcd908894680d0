"""Check the arguments that `boost` and `prepare` share."""

from typing import TypeVar

from jax import Array

from jboost._inputs import checks
from jboost._inputs.checks import Number, Numbers
from jboost._inputs.function import UserFunction, pointwise
from jboost._inputs.table import Table
from jboost._physics.constants import BETA, KELVIN_PER_HZ, QUANTITY_UNITS, T0
from jboost._physics.observer import Observer
from jboost._physics.panels import Panels
from jboost._physics.quantities import LARGEST_EXPONENT
from jboost._support.compiling import concrete
from jboost._support.errors import Argument, JboostError, MethodName, Option
from jboost._support.limits import MAX_LMAX, MAX_OUTPUT_VALUES, require_within
from jboost.methods._auto import Auto
from jboost.methods._auto._plan import curve_of
from jboost.methods._base import FunctionMethod, Method, TableMethod

Kind = TypeVar("Kind", FunctionMethod, TableMethod)


def checked_observer(
    nu: Array,
    beta: Number = BETA,
    lmax: int = 6,
    quantity: str = "thermodynamic",
    t0: Number = T0,
    reference: Table | UserFunction | None = None,
    grid: Array | None = None,
) -> Observer:
    speed = checks.scalar(beta, lambda v: abs(v) < 1, "beta", "give v/c, between -1 and 1")
    kelvin = checks.blackbody_temperature(t0)
    lmax = checks.whole_number(lmax, "lmax", 0, MAX_LMAX)
    quantity = checks.one_of(quantity, "quantity", QUANTITY_UNITS)
    temperature = concrete(kelvin)
    if quantity == "linearised" and temperature is not None:
        highest = LARGEST_EXPONENT * temperature / KELVIN_PER_HZ
        remedy = f"K_CMB overflows above {highest:.3g} Hz, so use "
        checks.require_all(nu, lambda v: v < highest, "nu", remedy, Option("quantity", "intensity"))
    panels = Panels.enough_for(speed)
    if isinstance(reference, Table):
        _require_reference(reference, nu if grid is None else grid)
        reference = curve_of(reference, Observer(speed, kelvin, None, panels, lmax, "antenna"))
    elif reference is not None:
        reference = pointwise(reference, "reference")
    return Observer(speed, kelvin, reference, panels, lmax, quantity)


def _require_reference(reference: Table, needed: Array) -> None:
    if reference.t_ant.ndim > 1:
        raise JboostError("the reference is a batch: give one table, or use jax.vmap")
    require_rows(reference.nu, Auto())
    require_inside(needed, reference.nu, "the reference table")


def require_inside(nu: Array, grid: Array | None, table: str, name: str = "nu") -> None:
    rows = None if grid is None else concrete(grid)
    if rows is not None:
        low, high = rows.min(), rows.max()
        checks.require_all(
            nu,
            lambda v: (v >= low * (1 - 1e-12)) & (v <= high * (1 + 1e-12)),
            name,
            f"that is outside {table}, so keep to frequencies from {low:.9g} to {high:.9g} Hz",
        )


def checked_method(method: object, kind: type[Kind], lmax: int) -> Kind:
    if not isinstance(method, Method):
        raise JboostError(f"method is {method!r}: give an instance, such as jboost.methods.Auto()")
    name = type(method).__name__
    if not isinstance(method, FunctionMethod | TableMethod):
        raise JboostError(
            f"{name} subclasses Method, which computes nothing: subclass one of the methods in "
            "jboost.methods, or add one as docs/architecture.md describes"
        )
    if not isinstance(method, kind):
        if kind is TableMethod:
            cause = f"{name} is for functions: use a table's method, such as "
            raise JboostError(cause, MethodName("Auto"))
        remedy = ", or pass jboost.Table(nu, spectrum(nu))"
        raise JboostError(f"{name} is for tables: use ", MethodName("Exact"), remedy)
    method._check()
    if lmax > method._highest_ell:
        other = MethodName("LogPolynomial" if kind is TableMethod else "Exact")
        cause = f"{name} stops at l = {method._highest_ell}: lower "
        raise JboostError(cause, Argument("lmax"), ", or use ", other)
    return method


def observed_frequencies(grid: Array | None, nu: Numbers | None) -> Array:
    """For a table on `grid`, or else for a function."""
    if nu is not None:
        nu = checks.frequencies(nu)
        require_inside(nu, grid, "the table")
        return nu
    if grid is None:
        cause = "a function has no frequencies of its own: pass "
        raise JboostError(cause, Argument("nu"), ", in Hz")
    return grid


def require_rows(grid: Array, method: TableMethod) -> None:
    if len(grid) < method._fewest_rows():
        raise JboostError(
            f"too few rows: the table has {len(grid)}, and {type(method).__name__} needs "
            f"{method._fewest_rows()}; give a longer table"
        )
    subject, remedy = "too many rows: the table", "average neighbouring rows, or use "
    require_within(method._most_rows, subject, len(grid), "rows", remedy, MethodName("RealSpace"))


def require_room(tables: int, lmax: int, frequencies: int) -> None:
    subject = f"a result of {tables} tables x {lmax + 1} multipoles x {frequencies} frequencies"
    size, remedy = tables * (lmax + 1) * frequencies, "split the batch, or lower "
    require_within(MAX_OUTPUT_VALUES, subject, size, "values", remedy, Argument("lmax"))


def require_batch(method: TableMethod, batch: tuple[int, ...]) -> None:
    if method._batch_shape() not in ((), batch):
        raise JboostError(
            f"this {type(method).__name__} holds one fit for each of {method._batch_shape()} "
            "tables: pick one, as with result[0].method"
        )
