"""The signal at samples that each have their own pointing n and velocity β.

An isotropic background depends on both only through the shift ν′/ν = γ(1 − β·n). So a pencil beam
needs one value of the spectrum. And the multipoles at the highest speed, which give the signal as
a polynomial in the shift, serve every slower sample too.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jboost._numerics.batches import map_in_chunks
from jboost._physics.doppler import SpectralFunction, lorentz_factor
from jboost._physics.observer import Observer
from jboost._support.compiling import VALUES_AT_ONCE
from jboost.sky._harmonics import norms

_PENCIL_VALUES_AT_ONCE = 2**18  # bounds what a costly spectrum, such as a network, holds at once


def shifts(pointings: Array, velocity: Array) -> Array:
    """ν′/ν, `(samples,)`. NaN for a pointing of no length or a speed of c or more."""
    along, squared = _projections(pointings, velocity)
    return (1 - along) * jax.lax.rsqrt(jnp.where(squared < 1, 1 - squared, jnp.nan))


def pencil(
    spectrum: SpectralFunction,
    nu: Array,
    pointings: Array,
    velocity: Array,
    observer: Observer,
    blackbody: bool,
    motion_only: bool,
) -> Array:
    """The sky along each pointing, `(n, samples)`."""

    def at_rest(frequency: Array) -> Array:
        excess = observer.excess(spectrum(frequency), frequency)
        base = observer.base_temperature if observer.thermodynamic else observer.base_antenna
        return excess + base(frequency) if blackbody else excess

    def seen(shift: Array) -> Array:
        return jax.vmap(at_rest)(nu * shift) / shift

    chunk = max(1, _PENCIL_VALUES_AT_ONCE // nu.size)
    signal = map_in_chunks(seen, shifts(pointings, velocity), chunk)
    if motion_only:
        signal = signal - jax.vmap(at_rest)(nu)
    return (observer.scale(nu) * signal).T


def through_beam(
    a: Array, fastest: Array, beam: Array, pointings: Array, velocity: Array, motion_only: bool
) -> Array:
    """Σ b_ℓ a_ℓ0 Y_ℓ0 at each sample's own speed, `(..., n, samples)`.

    Args:
        a: a_ℓ0 at the speed `fastest`, `(..., lmax + 1, n)`.
        beam: b_ℓ, `(n, ells)` or `(1, ells)`, with at most lmax + 1 multipoles.
    """
    lmax, ells = a.shape[-2] - 1, beam.shape[-1]
    weights = (a.mT * norms(lmax))[..., None] * beam[:, None, :]
    weights = weights.reshape(*weights.shape[:-2], -1)

    def terms(along: Array, squared: Array) -> Array:
        return _legendre_terms(along, squared, fastest, lmax)[:, :ells].ravel()

    still = terms(jnp.zeros(()), jnp.zeros(())) if motion_only else 0
    chunk = max(64, 8 * VALUES_AT_ONCE // max(weights.shape[-1], math.prod(weights.shape[:-1])))
    samples = tuple(jnp.broadcast_arrays(*_projections(pointings, velocity)))
    signal = map_in_chunks(lambda sample: weights @ (terms(*sample) - still), samples, chunk)
    return jnp.moveaxis(signal, 0, -1)


def _projections(pointings: Array, velocity: Array) -> tuple[Array, Array]:
    """β·n and β², for pointings of any length."""

    def dot(one: Array, other: Array) -> Array:
        # Written out, since XLA does not fuse a sum over so short an axis with what follows.
        return sum((one[..., i] * other[..., i] for i in (1, 2)), one[..., 0] * other[..., 0])

    along = dot(pointings, velocity) * jax.lax.rsqrt(dot(pointings, pointings))
    return along, dot(velocity, velocity)


def _legendre_terms(along: Array, squared: Array, fastest: Array, lmax: int) -> Array:
    """Entry (k, ℓ) is the part of P_k(w′) that is a multipole ℓ about this sample's velocity.

    The fastest observer sees this sample's shift at the cosine w′ = offset + V·n, where V is along
    β. The solid harmonics Q_ℓ = |V|^ℓ P_ℓ(V̂·n) are polynomials in V, and so are smooth at rest.
    They obey (2ℓ + 1) V·n Q_ℓ = (ℓ + 1) Q_ℓ₊₁ + ℓ V² Q_ℓ₋₁, which turns Bonnet's recurrence for
    P_k(w′) into one for its coefficients of Q_ℓ.
    """
    ratio = jax.lax.rsqrt(1 - squared) / lorentz_factor(fastest)
    # (1 − ratio)/fastest, without the subtraction.
    offset = (fastest - squared / fastest) / ((1 - squared) * (1 + ratio))
    x, length2 = ratio * along / fastest, (ratio / fastest) ** 2 * squared
    ell = np.arange(lmax + 1)

    def times_w(c: Array) -> Array:
        raised = jnp.pad((c * (ell + 1) / (2 * ell + 1))[:-1], (1, 0))
        lowered = jnp.pad((c * ell / (2 * ell + 1))[1:], (0, 1))
        return offset * c + raised + length2 * lowered

    def step(last: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        c_before, c, q_before, q = last
        c_next = ((2 * k + 1) * times_w(c) - k * c_before) / (k + 1)
        q_next = ((2 * k + 1) * x * q - k * length2 * q_before) / (k + 1)
        return (c, c_next, q, q_next), (c, q)

    zero = jnp.zeros_like(x + offset)
    start: tuple[Array, ...] = (zero * ell, zero + (ell == 0), zero, zero + 1)
    coefficients, solid = jax.lax.scan(step, start, jnp.arange(lmax + 1.0))[1]
    terms: Array = coefficients * solid
    return terms
