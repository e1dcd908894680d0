"""What `boost` returns."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jboost._core.columns import FIELDS, Arrays, as_columns, column_units
from jboost._core.summary import summary
from jboost._inputs.axis import RemembersAxis
from jboost._inputs.table import picker
from jboost._physics.constants import QUANTITY_UNITS
from jboost._physics.harmonics import Multipoles, norms
from jboost._physics.observer import Observer, delta_r
from jboost._support.compiling import concrete
from jboost._support.errors import JboostError
from jboost._support.showing import brief, fields_repr
from jboost.methods._auto import Auto
from jboost.methods._base import Method

if TYPE_CHECKING:
    from astropy.table import QTable

# The arrays of a `Result`, by the names of its fields.
Values = dict[str, Any]

# The fields that have the batch's leading axes, apart from the method.
_BY_TABLE = ("delta_a", "a", "delta_r", "sigma", "valid", "_missed")


class Result(eqx.Module, RemembersAxis):
    r"""Multipole spectra, with +z along the velocity and orthonormal $Y_{\ell 0}$.

    `result[3]`, `result[10:20]`, a list of indices or a mask picks tables along a batch's first
    axis, each with its own fit. An index that JAX is tracing is clamped to the batch.

    Attributes:
        nu: observed frequencies in Hz, `(n,)`, in the order given.
        delta_a: $\Delta a_{\ell 0}$, what the spectrum adds to the blackbody and the reference,
            `(..., lmax + 1, n)`, in `unit`.
        a: $a_{\ell 0}$ with the blackbody and the reference, same shape and unit.
        delta_r: $\Delta R$, what the spectrum adds to the ratio of observed to intrinsic monopole,
            `(..., n)`.
        sigma: the 1σ error of `delta_a`, or None where the method gives none.
        valid: `(..., n)`, false where an end of the table, a gap or a corner corrupts the value.
        method: the method, with every fitted or default value filled in.
        beta: the observer's speed over c.
        t0: the blackbody's temperature in K.
        quantity: "thermodynamic", "antenna", "linearised" or "intensity".

    Examples:
        >>> import jboost
        >>> out = jboost.boost(jboost.spectra.Edges(), [70e6, 80e6], lmax=1)
        >>> out.delta_a.shape, out.unit, out.valid.tolist()
        ((2, 2), 'K', [True, True])
    """

    nu: Array
    delta_a: Array
    a: Array
    delta_r: Array
    sigma: Array | None
    valid: Array
    method: Method
    beta: Array
    t0: Array
    quantity: str = eqx.field(static=True)
    # Whether a frozen `Auto` misses each table by more than its noise. Other methods have None.
    _missed: Array | None = eqx.field(default=None, kw_only=True)

    @property
    def amplitude(self) -> Array:
        r"""$\sqrt{(2\ell+1)/4\pi}\,\Delta a_{\ell 0}$, the coefficient of $P_\ell$, in `unit`.

        This is what papers quote: the sky's mean at ℓ = 0, and the dipole's peak at ℓ = 1. It has
        the shape of `delta_a`.

        Examples:
            >>> import jboost
            >>> out = jboost.boost(lambda nu: 1.0, [1e9], beta=1e-3, lmax=1, quantity="antenna")
            >>> print(out.amplitude[:, 0].round(6))
            [1.    0.001]
        """
        return self._legendre(self.delta_a)

    @property
    def amplitude_sigma(self) -> Array | None:
        """The 1σ error of `amplitude`, in its shape and unit, or None if the method gives none."""
        return None if self.sigma is None else self._legendre(self.sigma)

    @property
    def lmax(self) -> int:
        """The highest multipole."""
        return self.delta_a.shape[-2] - 1

    @property
    def unit(self) -> str:
        """The quantity's unit: "K", "K_CMB" or "Jy/sr"."""
        return QUANTITY_UNITS[self.quantity]

    def summary(self) -> str:
        """What `jboost run` says of this result.

        For one table it names the ranges that are not valid and the breaks, in the unit that the
        table was given in. With `Auto` it adds the errors that the fit found, and how well each
        multipole is known. For a batch it counts these, and gives the indices of the tables that a
        frozen fit misses.

        Returns:
            A string of several lines, which a notebook shows as they are.

        Examples:
            >>> import jboost
            >>> jboost.boost(jboost.spectra.Edges(), [70e6, 80e6], lmax=1).summary()
            2 rows from 70 to 80 MHz, 2 valid; Exact; thermodynamic [K]
        """
        self._host_arrays("summarise")
        return summary(self)

    def to_table(self) -> "QTable":
        """The result as an astropy table, with the columns of the result files.

        Returns:
            A `QTable` with a row for each frequency, ascending. Its columns are `nu_Hz` in Hz;
            `delta_a_0`, `a_0`, any `sigma_0` and so on for each ℓ, in `unit`; `delta_r`; and
            `valid`, which is boolean. A batch's tables follow one another, and the column `table`
            counts them from 1. astropy has no K_CMB, so those columns are in K. `meta` holds the
            quantity, its unit, β, T₀ and the method's name.

        Examples:
            >>> import jboost
            >>> table = jboost.boost(jboost.spectra.Edges(), [70e6, 80e6], lmax=1).to_table()
            >>> table.colnames
            ['nu_Hz', 'delta_a_0', 'delta_a_1', 'delta_r', 'valid', 'a_0', 'a_1']
            >>> print(table["nu_Hz"].to("MHz"))
            [70. 80.] MHz
        """
        from astropy.table import QTable

        columns = as_columns(self._host_arrays("tabulate"))
        meta = {
            "quantity": str(self.quantity),
            "unit": self.unit,
            "beta": float(self.beta),
            "t0": float(self.t0),
            "method": type(self.method).__name__,
        }
        units = column_units(columns, self.unit.removesuffix("_CMB"))
        return QTable(columns, units=units, meta=meta)

    def __repr__(self) -> str:
        return fields_repr(
            self,
            nu=brief(self.nu, "Hz"),
            delta_a=brief(self.delta_a, self.unit),
            sigma=None if self.sigma is None else brief(self.sigma, self.unit),
            valid=brief(self.valid),
            method=type(self.method).__name__,
            beta=brief(self.beta),
            t0=brief(self.t0, "K"),
            quantity=brief(self.quantity),
        )

    def __getitem__(self, index: Any) -> "Result":
        if self.nu.ndim > 1:
            # A stack from jax.vmap has the batch's axes on every leaf.
            picked: Result = jax.tree.map(picker(index, self.nu.shape[:-1], "result"), self)
        else:
            picked = map_batch(picker(index, self.valid.shape[:-1], "result"), self)
        return picked._with_axis(self._axis())

    def _legendre(self, values: Array) -> Array:
        # The ranks are matched by hand, since the user may have forbidden JAX to promote them.
        batch_axes = (1,) * (values.ndim - 2)
        return values * norms(self.lmax).reshape(*batch_axes, -1, 1)

    def _host_arrays(self, verb: str) -> Arrays:
        """The arrays in NumPy. `verb` says what the user asked for, should they be out of reach."""
        if np.ndim(self.nu) > 1:
            raise JboostError(
                f"the result is a stack from jax.vmap, each part with its own settings: {verb} one "
                "at a time, as result[0]"
            )
        arrays = {}
        for name in FIELDS:
            value = getattr(self, name)
            if value is None:
                continue
            array = concrete(value)
            if array is None:
                raise JboostError(
                    f"cannot {verb} a result that JAX is tracing: {verb} it outside jit and grad"
                )
            arrays[name] = array
        return arrays


def map_batch(function: Callable[..., Any], *results: Result) -> Result:
    """Apply `function` to the results' arrays that run along the batch, as `jax.tree.map` would.

    Everything that the whole batch shares is taken from the first result.
    """
    first = results[0]
    mapped = {}
    for name in _BY_TABLE:
        mapped[name] = jax.tree.map(function, *(getattr(result, name) for result in results))
    method = map_fits(function, *(result.method for result in results))
    return dataclasses.replace(first, method=method, **mapped)._with_axis(first._axis())


def map_fits(function: Callable[..., Any], *methods: Method) -> Method:
    """The same for their methods. A method that the whole batch shares is kept as it is."""
    if own_fits(methods[0]) is None:
        return methods[0]

    def map_leaf(first: Array, *others: Array) -> Array:
        return function(first, *others) if jnp.ndim(first) else first

    return jax.tree.map(map_leaf, *methods)


def own_fits(method: Method) -> Auto | None:
    """The method, if it holds a fit for each table of a batch."""
    return method if isinstance(method, Auto) and method._batch_shape() else None


def assemble(values: Values, nu: Array, method: Method, observer: Observer) -> Result:
    """The result of these arrays, with the settings that made them."""
    return Result(
        nu=nu,
        **values,
        method=method,
        beta=observer.beta,
        t0=observer.t0,
        quantity=observer.quantity,
    )


def observed(found: Multipoles, base: Multipoles, scale: Array) -> tuple[Values, Array]:
    """The arrays of a `Result`, and whether they are all finite.

    Args:
        found: the multipoles of what the spectrum adds.
        base: those of the blackbody and the reference.
        scale: the factor from both to the result's quantity, at each frequency.
    """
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
