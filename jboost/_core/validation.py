"""Checks on the arguments of `boost`, `prepare` and `tune`, and reasons for a result that fails."""

import dataclasses
from typing import NoReturn, TypeVar

import numpy as np
from jax import Array
from jaxtyping import Float

from jboost._inputs import checks
from jboost._inputs.checks import Number, Numbers
from jboost._inputs.function import UserFunction, pointwise, require_elementwise
from jboost._inputs.table import Table
from jboost._physics.constants import BETA, DEFAULT_QUANTITY, KELVIN_PER_HZ, QUANTITY_UNITS, T0
from jboost._physics.harmonics import ROOT_4PI, SpectralFunction
from jboost._physics.observer import Observer
from jboost._physics.panels import Panels
from jboost._physics.quantities import LARGEST_EXPONENT
from jboost._support.arrays import Flags, Floats
from jboost._support.compiling import compiled, concrete, spans_processes
from jboost._support.errors import Argument, JboostError, MethodName, Option, Part, warn
from jboost._support.limits import MAX_LMAX, MAX_OUTPUT_VALUES, require_within
from jboost.methods._auto import Auto
from jboost.methods._auto._curve import curve_of
from jboost.methods._base import FunctionMethod, Method, TableMethod
from jboost.methods._linear import LinearMethod

Kind = TypeVar("Kind", FunctionMethod, TableMethod)

# Above this frequency nothing is left of the blackbody.
_OPTICAL_HERTZ = 4e13

# No cosmic dust is as warm as this, so a higher thermodynamic temperature there means starlight.
_STARLIGHT_KELVIN = 60.0

# A frequency may lie outside a table by this fraction, to allow for rounding.
_ROUNDING = 1e-12

# A grid is too ragged for the paper's methods if more than this fraction of its steps differ
# threefold from the next, ...
_MOST_RAGGED_STEPS = 0.1

# ... and less than this fraction of the result is valid.
_FEWEST_VALID_ROWS = 0.25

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
    """The options of `boost` at the observed frequencies `nu`, checked and converted.

    `grid` holds the frequencies of the spectrum's table, if it has one. A reference table must
    cover them all.
    """
    speed = checks.scalar(beta, lambda v: abs(v) < 1, "beta", "give v/c, between -1 and 1")
    t0 = checks.positive(t0, "t0", "K")
    lmax = checks.whole_number(lmax, "lmax", 0, MAX_LMAX)
    quantity = checks.one_of(quantity, "quantity", QUANTITY_UNITS)
    if quantity == "linearised":
        _require_finite_k_cmb(nu, t0)

    panels = Panels.enough_for(speed)
    observer = Observer(
        beta=speed, t0=t0, reference=None, panels=panels, lmax=lmax, quantity=quantity
    )
    if reference is None:
        return observer
    if isinstance(reference, Table):
        function = _fitted_reference(reference, nu if grid is None else grid, observer)
    else:
        function = pointwise(reference, "reference")
        require_elementwise(function, nu)
    return dataclasses.replace(observer, reference=function)


def _require_finite_k_cmb(nu: Array, t0: Array) -> None:
    """Refuse frequencies at which the factor from antenna temperature to K_CMB overflows."""
    temperature = concrete(t0)
    if temperature is None:
        return
    highest = LARGEST_EXPONENT * temperature / KELVIN_PER_HZ
    remedy = f"K_CMB overflows above {highest:.3g} Hz, so use "
    checks.require_all(nu, lambda v: v < highest, "nu", remedy, Option("quantity", "intensity"))


def _fitted_reference(reference: Table, needed: Array, observer: Observer) -> SpectralFunction:
    """A reference table as a function, from `Auto`'s fit. It must cover the `needed` range."""
    if reference.t_ant.ndim > 1:
        raise JboostError("the reference is a batch: give one table, or use jax.vmap")
    require_rows(reference.nu, Auto())
    require_inside(needed, reference.nu, "the reference table")
    return curve_of(reference, dataclasses.replace(observer, quantity="antenna"))


def require_inside(nu: Array, grid: Array | None, table: str, name: str = "nu") -> None:
    """Refuse frequencies outside the range of `grid`, which the message calls `table`."""
    rows = None if grid is None else concrete(grid)
    if rows is None:
        return
    low = rows.min()
    high = rows.max()

    def is_inside(hertz: Floats) -> Flags:
        return (hertz >= low * (1 - _ROUNDING)) & (hertz <= high * (1 + _ROUNDING))

    remedy = f"that is outside {table}, so keep to frequencies from {low:.9g} to {high:.9g} Hz"
    checks.require_all(nu, is_inside, name, remedy)


def checked_method(method: object, kind: type[Kind], lmax: int) -> Kind:
    """`method`, if it is of the `kind` that the spectrum needs and it reaches `lmax`."""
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
    """The checked `nu`, or by default a table's own `grid`. For a function, `grid` is None."""
    if nu is not None:
        nu = checks.frequencies(nu)
        require_inside(nu, grid, "the table")
        return nu
    if grid is None:
        cause = "a function has no frequencies of its own: pass "
        raise JboostError(cause, Argument("nu"), ", in Hz")
    return grid


def require_rows(grid: Array, method: TableMethod) -> None:
    """Refuse a table that has too few or too many rows for the method."""
    if len(grid) < method._fewest_rows():
        raise JboostError(
            f"too few rows: the table has {len(grid)}, and {type(method).__name__} needs "
            f"{method._fewest_rows()}; give a longer table"
        )
    subject = "too many rows: the table"
    remedy = ("average neighbouring rows, or use ", MethodName("RealSpace"))
    require_within(method._most_rows, subject, len(grid), "rows", *remedy)


def require_room(tables: int, lmax: int, frequencies: int) -> None:
    """Refuse a result that would be too large to hold."""
    size = tables * (lmax + 1) * frequencies
    subject = f"a result of {tables} tables x {lmax + 1} multipoles x {frequencies} frequencies"
    remedy = ("split the batch, or lower ", Argument("lmax"))
    require_within(MAX_OUTPUT_VALUES, subject, size, "values", *remedy)


def require_batch(method: Auto, batch: tuple[int, ...]) -> None:
    """Refuse a frozen method unless it holds one fit, or one for each table of the batch."""
    if method._batch_shape() not in ((), batch):
        raise JboostError(
            f"this {type(method).__name__} holds one fit for each of {method._batch_shape()} "
            "tables: pick one, as with result[0].method"
        )


def require_valid_rows(valid: Array, grid: Array, method: TableMethod) -> None:
    """Refuse a grid that is too ragged for the method, and warn if no frequency is valid."""
    flags = concrete(valid)
    rows = concrete(grid)
    if flags is None or rows is None or flags.size == 0:
        return
    if isinstance(method, LinearMethod) and flags.mean() < _FEWEST_VALID_ROWS:
        _require_regular_steps(rows, method)
    if not flags.any():
        _warn_that_nothing_is_valid(method)


def _require_regular_steps(grid: Floats, method: TableMethod) -> None:
    log_steps = np.log(abs(np.diff(grid)))
    differs_threefold = abs(np.diff(log_steps)) > np.log(3)
    ragged_fraction = differs_threefold.mean()
    if ragged_fraction > _MOST_RAGGED_STEPS:
        raise JboostError(
            f"the grid is too ragged for {type(method).__name__}, since {ragged_fraction:.0%} of "
            "its steps differ threefold from the next: use ",
            MethodName("Auto"),
        )


def _warn_that_nothing_is_valid(method: TableMethod) -> None:
    remedy: tuple[Part, ...]
    if isinstance(method, LinearMethod):
        causes = "too near an end or a gap of the table, or Doppler-shifted by too many rows"
        remedy = (MethodName("Auto"), " or less smoothing")
    else:
        causes = "too near an end, a gap or a corner of the table"
        remedy = ("a smaller ", Argument("beta"))
    name = type(method).__name__
    warn(
        f"no frequency is valid: for {name} each is {causes}; give a wider table, or use ",
        *remedy,
    )


def may_be_starlight(quantity: str, nu: Array) -> bool:
    """Whether `nu` reaches the near infrared, and the caller left the quantity at its default."""
    if quantity is not DEFAULT_QUANTITY:
        return False
    hertz = concrete(nu)
    return hertz is not None and hertz.max() > _OPTICAL_HERTZ


def warn_of_starlight(quantity: str, nu: Array, a: Float[Array, "... ells n"]) -> None:
    """Warn if the thermodynamic multipoles `a` are probably those of starlight.

    Far into a Wien tail, the thermodynamic temperature stays near that of the source, however faint
    the background is. So the monopole tells stars from dust.
    """
    if not may_be_starlight(quantity, nu):
        return
    multipoles = concrete(a)
    if multipoles is None:
        return
    is_optical = np.asarray(nu) > _OPTICAL_HERTZ
    mean_temperature = multipoles[..., 0, is_optical] / ROOT_4PI
    if (mean_temperature > _STARLIGHT_KELVIN).any():
        warn(
            "this looks like starlight, whose thermodynamic temperature nobody measures: use ",
            Option("quantity", "intensity"),
            ", or name the thermodynamic quantity if you mean it",
        )


def refuse_not_finite(t_ant: Array | np.ndarray, nu: Array, observer: Observer) -> NoReturn:
    """Raise the reason why the values `t_ant` at `nu` gave a result that is not finite."""
    if spans_processes(t_ant):
        raise JboostError(
            "the result is not finite, and the batch spans several processes: to learn why, boost "
            "each process's own tables"
        )
    checks.require_finite(t_ant, "t_ant")

    base = np.asarray(_base_antenna(observer, nu))
    if not np.isfinite(base).all():
        first = np.argmin(np.isfinite(base))
        raise JboostError(
            f"the reference is not finite at {nu[first]:.6g} Hz: "
            "give one that covers the spectrum's range"
        )

    # A total of zero is allowed if the spectrum is zero too, as where the blackbody underflows.
    t_ant = np.asarray(t_ant)
    cancels_base = (t_ant < 0) & (base + t_ant <= 0)
    not_positive = cancels_base | (base < 0)
    in_any_table = not_positive.reshape(-1, len(nu)).any(axis=0)
    if observer.thermodynamic and in_any_table.any():
        first = np.argmax(in_any_table)
        raise JboostError(
            f"the total occupation number is not positive at {nu[first]:.6g} Hz "
            f"({in_any_table.sum()} of {len(nu)} frequencies), so there is no thermodynamic "
            "temperature: use ",
            Option("quantity", "antenna"),
        )

    raise JboostError(
        "the result is not finite, because the spectrum or a derivative of it overflows or, once "
        "smoothed, outweighs the blackbody: check its units, or use ",
        Option("quantity", "antenna"),
    )
