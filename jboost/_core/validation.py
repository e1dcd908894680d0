"""Validate the arguments of the entry points, and say why a result is not finite or not valid."""

from typing import NoReturn, TypeVar

import numpy as np
from jax import Array
from jaxtyping import Float

from jboost._inputs import checks
from jboost._inputs.checks import Number, Numbers
from jboost._inputs.function import UserFunction, pointwise
from jboost._inputs.table import Table
from jboost._physics.constants import BETA, DEFAULT_QUANTITY, KELVIN_PER_HZ, QUANTITY_UNITS, T0
from jboost._physics.harmonics import ROOT_4PI
from jboost._physics.observer import Observer
from jboost._physics.projection import Panels
from jboost._physics.quantities import LARGEST_EXPONENT
from jboost._support.compiling import compiled, concrete, spans_processes
from jboost._support.errors import Argument, JboostError, MethodName, Option, Part, warn
from jboost._support.limits import MAX_LMAX, MAX_OUTPUT_VALUES, require_within
from jboost.methods._auto import Auto
from jboost.methods._auto._plan import curve_of
from jboost.methods._base import FunctionMethod, Method, TableMethod
from jboost.methods._linear import LinearMethod

Kind = TypeVar("Kind", FunctionMethod, TableMethod)

# No blackbody is left above this frequency, and no cosmic dust is as warm as this.
_OPTICAL_HERTZ, _STARLIGHT_KELVIN = 4e13, 60.0

_base_antenna = compiled(Observer.base_antenna)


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
    kelvin = checks.positive(t0, "t0", "K")
    lmax = checks.whole_number(lmax, "lmax", 0, MAX_LMAX)
    quantity = checks.one_of(quantity, "quantity", QUANTITY_UNITS)
    temperature = concrete(kelvin)
    if quantity == "linearised" and temperature is not None:
        highest = LARGEST_EXPONENT * temperature / KELVIN_PER_HZ
        remedy = f"K_CMB overflows above {highest:.3g} Hz, so use "
        checks.require_all(nu, lambda v: v < highest, "nu", remedy, Option("quantity", "intensity"))
    panels = Panels.enough_for(speed)
    if isinstance(reference, Table):
        if reference.t_ant.ndim > 1:
            raise JboostError("the reference is a batch: give one table, or use jax.vmap")
        require_rows(reference.nu, Auto())
        require_inside(nu if grid is None else grid, reference.nu, "the reference table")
        reference = curve_of(reference, Observer(speed, kelvin, None, panels, lmax, "antenna"))
    elif reference is not None:
        reference = pointwise(reference, "reference")
    return Observer(speed, kelvin, reference, panels, lmax, quantity)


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


def require_batch(method: Auto, batch: tuple[int, ...]) -> None:
    if method._batch_shape() not in ((), batch):
        raise JboostError(
            f"this {type(method).__name__} holds one fit for each of {method._batch_shape()} "
            "tables: pick one, as with result[0].method"
        )


def require_valid_rows(valid: Array, grid: Array, method: TableMethod) -> None:
    """Refuse a grid that is too ragged for the method, and warn if nothing is valid."""
    flags, rows, name = concrete(valid), concrete(grid), type(method).__name__
    if flags is None or rows is None or not flags.size:
        return
    jumps = abs(np.diff(np.log(abs(np.diff(rows))))) > np.log(3)
    if isinstance(method, LinearMethod) and flags.mean() < 0.25 and jumps.mean() > 0.1:
        raise JboostError(
            f"the grid is too ragged for {name}, since {jumps.mean():.0%} of its steps differ "
            "threefold from the next: use ",
            MethodName("Auto"),
        )
    if not flags.any():
        causes = "too near an end, a gap or a corner of the table"
        remedy: tuple[Part, ...] = ("a smaller ", Argument("beta"))
        if isinstance(method, LinearMethod):
            causes = "too near an end or a gap of the table, or Doppler-shifted by too many rows"
            remedy = (MethodName("Auto"), " or less smoothing")
        warn(
            f"no frequency is valid: for {name} each is {causes}; give a wider table, or use ",
            *remedy,
        )


def may_be_starlight(quantity: str, nu: Array) -> bool:
    """Whether it reaches the near infrared in a quantity that the caller did not choose."""
    hertz = concrete(nu) if quantity is DEFAULT_QUANTITY else None
    return hertz is not None and hertz.max() > _OPTICAL_HERTZ


def warn_of_starlight(quantity: str, nu: Array, a: Float[Array, "... ells n"]) -> None:
    """For thermodynamic multipoles. Far into a Wien tail, the monopole stays near its source's."""
    if not may_be_starlight(quantity, nu) or (host := concrete(a)) is None:
        return
    if (host[..., 0, np.asarray(nu) > _OPTICAL_HERTZ] > _STARLIGHT_KELVIN * ROOT_4PI).any():
        warn(
            "this looks like starlight, whose thermodynamic temperature nobody measures: use ",
            Option("quantity", "intensity"),
            ", or name the thermodynamic quantity if you mean it",
        )


def refuse_not_finite(t_ant: Array | np.ndarray, nu: Array, observer: Observer) -> NoReturn:
    """Name the reason why the values `t_ant` at `nu` gave a result that is not finite."""
    if spans_processes(t_ant):
        raise JboostError(
            "the result is not finite, and the batch spans several processes: to learn why, boost "
            "each process's own tables"
        )
    checks.require_finite(t_ant, "t_ant")
    t_ant, base = np.asarray(t_ant), np.asarray(_base_antenna(observer, nu))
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
            "use ",
            Option("quantity", "antenna"),
        )
    raise JboostError(
        "the result is not finite, because the spectrum or a derivative of it overflows or, once "
        "smoothed, outweighs the blackbody: check its units, or use ",
        Option("quantity", "antenna"),
    )
