"""A tabulated spectrum, and how tables are picked from a batch."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jboost._inputs import checks
from jboost._inputs.axis import Axis, RemembersAxis
from jboost._inputs.checks import Numbers
from jboost._physics.quantities import per_antenna
from jboost._support.compiling import standard_promotion, tracing
from jboost._support.errors import JboostError
from jboost._support.limits import MAX_OUTPUT_VALUES, MAX_TABLES, require_within
from jboost._support.showing import brief_repr


class _NoBatch(JboostError, TypeError):
    """A TypeError too, as for anything that cannot be indexed."""


class _BadIndex(JboostError, IndexError):
    """An IndexError too, which ends a loop over the batch."""


class Table(eqx.Module, RemembersAxis):
    r"""What a background adds to the CMB, row by row.

    The values are antenna temperatures, $T_\mathrm{ant} = c^2 I_\nu / 2k\nu^2$, without the CMB.

    Args:
        nu: frequencies in Hz, `(rows,)`, ascending or descending.
        t_ant: antenna temperatures in K, `(..., rows)`. Leading axes are a batch, from which
            `table[3]` or `table[10:20]` picks as it does from a `Result`.
        sigma: independent 1σ errors of `t_ant` in K, of any shape that broadcasts to it.

    Each may be a list, an array of any real type, or an astropy Quantity: a frequency, wavelength,
    wavenumber or energy for `nu`, and a temperature or specific intensity for the others. Figures
    and summaries are then in the unit of `nu`.

    Attributes:
        nu: the frequencies in Hz, `(rows,)`.
        t_ant: the antenna temperatures in K, `(..., rows)`.
        sigma: their errors in K, of the same shape, or None.

    Examples:
        >>> import astropy.units as u
        >>> table = Table([60, 70, 80] * u.MHz, [-20, -150, -90] * u.mK)
        >>> float(table.nu[1]), float(table.t_ant[1])
        (70000000.0, -0.15)
    """

    nu: Array
    t_ant: Array
    sigma: Array | None

    def __init__(self, nu: Numbers, t_ant: Numbers, sigma: Numbers | None = None) -> None:
        self.nu = checks.grid(nu)
        self.t_ant = table_values(t_ant, self.nu)
        checks.require_finite(self.t_ant, "t_ant")
        self.sigma = None if sigma is None else _errors(sigma, self.nu, self.t_ant.shape)
        self._with_axis(Axis.of_unit(checks.unit_of(nu)))

    def __repr__(self) -> str:
        return brief_repr(self, nu="Hz", t_ant="K", sigma="K")

    def __getitem__(self, index: Any) -> "Table":
        """Pick from a batch of tables, with any index that NumPy takes.

        Returns:
            A `Table` on the same frequencies. The index applies to the batch's axes alone.
        """
        # A table that comes out of jax.vmap has the batch's axes on every array, even on `nu`.
        is_from_vmap = self.nu.ndim > 1
        batch = (self.nu if is_from_vmap else self.t_ant).shape[:-1]
        pick = picker(index, batch, "table")
        picked: Table = jax.tree.map(lambda array: pick(array) if array.ndim > 1 else array, self)
        return picked._with_axis(self._axis())


def picker(index: Any, batch: tuple[int, ...], owner: str) -> Callable[[Array], Array]:
    """A function that applies `index` to the batch's axes of an array, and to no others."""
    if not batch:
        raise _NoBatch(
            f"this {owner} has no batch to pick from: for some of its frequencies or multipoles, "
            "index its arrays"
        )
    parts = index if isinstance(index, tuple) else (index,)
    is_traced = tracing(parts)
    if not is_traced:
        # JAX would move an index that is out of range to the nearest end, so NumPy tries it first.
        try:
            np.broadcast_to(False, batch)[parts]
        except (IndexError, TypeError, ValueError) as error:
            raise _BadIndex(f"cannot pick that from a batch of shape {batch}: {error}") from None
    parts = tuple(_as_index_array(part, is_traced) for part in parts)

    def pick(leaf: Array) -> Array:
        other_axes = [slice(None)] * (leaf.ndim - len(batch))
        array = jnp.asarray(leaf) if is_traced else leaf
        return array[*parts, *other_axes]

    return pick


def _as_index_array(part: Any, is_traced: bool) -> Any:
    """JAX takes no list or range for an index. Anything else is left as it is."""
    if not isinstance(part, list | range):
        return part
    if len(part) == 0:
        return np.arange(0)  # an empty list would become an array of floats
    return jnp.asarray(part) if is_traced else np.asarray(part)


def table_values(t_ant: Numbers, nu: Array) -> Array:
    """Antenna temperatures in K with one row for each of `nu`."""
    shape = getattr(t_ant, "shape", ())
    require_within(MAX_TABLES, "t_ant", math.prod(shape[:-1]), "tables", "split the batch")
    require_within(MAX_OUTPUT_VALUES, "t_ant", math.prod(shape), "values", "split the batch")
    values = checks.as_float64(_in_kelvin(t_ant, nu, "t_ant"), "t_ant")
    _require_rows(values, nu, "t_ant")
    return values


def _require_rows(values: Array, nu: Array, name: str) -> None:
    if values.shape[-1:] != nu.shape:
        raise JboostError(
            f"{name} has shape {values.shape} but the grid has {nu.size} rows: "
            "put one value for each frequency on the last axis"
        )


def _errors(sigma: Numbers, nu: Array, shape: tuple[int, ...]) -> Array:
    sigma = checks.as_float64(_in_kelvin(sigma, nu, "sigma"), "sigma")
    checks.require_all(sigma, lambda v: v >= 0, "sigma", "errors must be finite and not negative")
    if sigma.shape == shape:
        return sigma
    try:
        with jax.ensure_compile_time_eval():
            return jnp.broadcast_to(sigma, shape)
    except ValueError:
        raise JboostError(
            f"sigma has shape {sigma.shape} but t_ant has {shape}: give one error, or one a row"
        ) from None


def _in_kelvin(values: Numbers, nu: Array, name: str) -> Numbers:
    """Plain numbers as they are, and a temperature or an intensity as antenna temperature in K."""
    unit = checks.unit_of(values)
    is_intensity = hasattr(unit, "is_equivalent") and unit.is_equivalent("Jy/sr")
    if not is_intensity:
        return checks.in_unit(values, "K", name)
    intensity = checks.as_float64(values, name, "Jy/sr")
    if intensity.ndim:
        _require_rows(intensity, nu, name)
    with jax.ensure_compile_time_eval(), standard_promotion():
        return intensity / per_antenna("intensity", nu, 1.0)


def ascending(values: Array, nu: Array) -> Array:
    """`values`, whose last axis runs along `nu`, in order of rising frequency."""
    return jnp.where(nu[0] > nu[-1], values[..., ::-1], values)
