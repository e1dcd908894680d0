"""What `boost` returns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jboost._inputs.axis import RemembersAxis
from jboost._inputs.table import picker
from jboost._physics.constants import QUANTITY_UNITS
from jboost._physics.harmonics import Multipoles, norms
from jboost._physics.observer import Observer, delta_r
from jboost.methods._auto import Auto
from jboost.methods._base import Method

Values = dict[str, Any]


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

        This is what papers quote: the sky's mean at ℓ = 0, and the dipole's peak at ℓ = 1.

        Examples:
            >>> import jboost
            >>> out = jboost.boost(lambda nu: 1.0, [1e9], beta=1e-3, lmax=1, quantity="antenna")
            >>> print(out.amplitude[:, 0].round(6))
            [1.    0.001]
        """
        return self._legendre(self.delta_a)

    @property
    def amplitude_sigma(self) -> Array | None:
        """The 1σ error of `amplitude`, or None where the method gives none."""
        return None if self.sigma is None else self._legendre(self.sigma)

    @property
    def lmax(self) -> int:
        """The highest multipole."""
        return self.delta_a.shape[-2] - 1

    @property
    def unit(self) -> str:
        """The quantity's unit: "K", "K_CMB" or "Jy/sr"."""
        return QUANTITY_UNITS[self.quantity]

    def __getitem__(self, index: Any) -> "Result":
        is_stack = self.nu.ndim > 1  # from jax.vmap, which gives every leaf the batch's axes
        pick = picker(index, (self.nu if is_stack else self.valid).shape[:-1], "result")
        picked: Result = jax.tree.map(pick, self) if is_stack else map_batch(pick, self)
        return picked._with_axis(self._axis())

    def _legendre(self, values: Array) -> Array:
        return values * norms(self.lmax).reshape(*(1,) * (values.ndim - 2), -1, 1)


def map_batch(function: Callable[..., Any], *results: Result) -> Result:
    """The first result, with `function` of their arrays that run along the batch."""
    own = {
        name: jax.tree.map(function, *(getattr(result, name) for result in results))
        for name in ("delta_a", "a", "delta_r", "sigma", "valid", "_missed")
    }
    method = map_fits(function, *(result.method for result in results))
    return dataclasses.replace(results[0], method=method, **own)


def map_fits(function: Callable[..., Any], *methods: Method) -> Method:
    """The same for their methods. One that the whole batch shares is kept as it is."""
    if own_fits(methods[0]) is None:
        return methods[0]
    return jax.tree.map(lambda *ys: function(*ys) if jnp.ndim(ys[0]) else ys[0], *methods)


def own_fits(method: Method) -> Auto | None:
    """The method, if it holds a fit for each table of a batch."""
    return method if isinstance(method, Auto) and method._batch_shape() else None


def assemble(values: Values, nu: Array, method: Method, observer: Observer) -> Result:
    beta, t0, quantity = observer.beta, observer.t0, observer.quantity
    return Result(nu=nu, **values, method=method, beta=beta, t0=t0, quantity=quantity)


def observed(found: Multipoles, base: Multipoles, scale: Array) -> tuple[Values, Array]:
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
