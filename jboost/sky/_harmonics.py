"""Spherical harmonics as polynomials in a unit vector, so that they are smooth at the poles."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jboost._physics.harmonics import norms


def healpy_order(lmax: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """ℓ and m of each coefficient: all ℓ at m = 0, then all at m = 1, and so on."""
    m, ell = np.triu_indices(lmax + 1)
    return ell, m


def in_s2fft_layout(alm: Array, lmax: int) -> Array:
    """From healpy's order to `(..., ℓ, lmax + m)`. A real sky has a_ℓ,−m = (−1)^m a*_ℓm."""
    ell, m = healpy_order(lmax)
    square = jnp.zeros((*alm.shape[:-1], lmax + 1, 2 * lmax + 1), alm.dtype)
    return square.at[..., ell, lmax - m].set((-1) ** m * alm.conj()).at[..., ell, lmax + m].set(alm)


def zonal(cosine: Array, lmax: int) -> Array:
    """Y_ℓ0, with ℓ on a new last axis."""
    return _without_sine(cosine, lmax, mmax=0)[..., 0]


def rotation(axis: Array, lmax: int) -> Array:
    """a_ℓm/a_ℓ0 = √(4π/(2ℓ + 1)) Y*_ℓm(axis), for a pattern symmetric about `axis`."""
    ell, m = healpy_order(lmax)
    x, y, z = jnp.moveaxis(axis, -1, 0)
    phases = [jnp.ones_like(x, dtype=complex)]
    for _ in range(lmax):
        phases.append(phases[-1] * (x - 1j * y))
    polar = _without_sine(z, lmax, mmax=lmax)[..., ell, m]
    return polar / norms(lmax)[ell] * jnp.stack(phases, -1)[..., m]


def _without_sine(cosine: Array, lmax: int, mmax: int) -> Array:
    """Y_ℓm/(sin θ e^iφ)^m with the Condon–Shortley phase, `(..., lmax + 1, mmax + 1)`."""
    m = np.arange(mmax + 1)
    diagonal = np.cumprod(np.r_[(4 * np.pi) ** -0.5, -np.sqrt(1 + 0.5 / m[1:])])

    def coupling(ell: int) -> NDArray[np.float64]:
        return np.sqrt(np.maximum(ell**2 - m**2, 0) / abs(4 * ell**2 - 1))

    rows = [jnp.zeros((*cosine.shape, mmax + 1))] * 2
    for ell in range(lmax + 1):
        raised = cosine[..., None] * rows[-1] - coupling(ell - 1) * rows[-2]
        rows.append(raised / np.where(m < ell, coupling(ell), 1) + diagonal * (m == ell))
    return jnp.stack(rows[2:], axis=-2)
