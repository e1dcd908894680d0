"""What `boost` returns."""

import equinox as eqx
from jax import Array

from jboost._physics.constants import QUANTITY_UNITS
from jboost.methods._base import Method


class Result(eqx.Module):
    """Multipole spectra, with +z along the velocity and orthonormal Y_ℓ0.

    Attributes:
        nu: observed frequencies in Hz, `(n,)`, in the order given.
        delta_a: Δa_ℓ0, what the spectrum adds to the blackbody and the reference,
            `(..., lmax + 1, n)`, in `unit`.
        a: a_ℓ0 with the blackbody and the reference, same shape and unit.
        delta_r: ΔR, what the spectrum adds to the ratio of observed to intrinsic monopole,
            `(..., n)`.
        sigma: the 1σ error of `delta_a`, or None where the method gives none.
        valid: `(..., n)`, false where an end of the table, a gap or a corner spoils the value.
        method: the method, with every fitted or default value filled in.
        beta: the observer's speed over c.
        t0: the blackbody's temperature in K.
        quantity: "thermodynamic", "antenna", "linearised" or "intensity".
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

    @property
    def lmax(self) -> int:
        return self.delta_a.shape[-2] - 1

    @property
    def unit(self) -> str:
        return QUANTITY_UNITS[self.quantity]
