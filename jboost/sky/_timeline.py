"""The signal at samples that each have their own pointing n and velocity β.

An isotropic background depends on both only through the shift ν′/ν = γ(1 − β·n). So a pencil beam
needs one value of the spectrum. And the multipoles at the highest speed, which give the signal as
a polynomial in the shift, serve every slower sample too.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jboost._numerics.programs import Elementwise
from jboost._physics.doppler import SpectralFunction, lorentz_factor
from jboost._physics.harmonics import norms
from jboost._physics.observer import Observer
from jboost._physics.quantities import thermodynamic_excess
from jboost._support.compiling import tracing
from jboost.sky._frames import Vectors

# Pieces of this size stay in the processor's cache, and bound what a costly spectrum holds at once.
_VALUES_IN_A_PIECE = 2**17
_ROWS_IN_A_PIECE = 2**18


class Samples(NamedTuple):
    """β·n and β² of each sample, `(samples,)`."""

    along: Array
    squared: Array

    def shifts(self) -> Array:
        """ν′/ν."""
        return (1 - self.along) * jax.lax.rsqrt(1 - self.squared)


def samples_of(pointings: Vectors, velocity: Vectors) -> Samples:
    """From `(samples, 3)` or `(1, 3)`. NumPy's arrays go to the device a piece at a time."""
    count, given = max(len(pointings), len(velocity)), (pointings, velocity)
    on_host = any(isinstance(x, np.ndarray) and len(x) > _ROWS_IN_A_PIECE for x in given)
    if not on_host or tracing(given):
        return _projected(*given)
    samples = Samples(jnp.empty(count), jnp.empty(count))
    for start in range(0, count, _ROWS_IN_A_PIECE):
        start = min(start, count - _ROWS_IN_A_PIECE)
        piece = (x if len(x) == 1 else x[start : start + _ROWS_IN_A_PIECE] for x in given)
        # Waiting keeps one copy alive at a time.
        samples = jax.block_until_ready(_filled(samples, start, *piece))
    return samples


@partial(jax.jit, donate_argnums=0)
def _filled(samples: Samples, start: int, pointings: Array, velocity: Array) -> Samples:
    pairs = zip(samples, _projected(pointings, velocity), strict=True)
    return Samples(*(jax.lax.dynamic_update_slice(whole, part, (start,)) for whole, part in pairs))


@jax.jit
def _projected(pointings: Array, velocity: Array) -> Samples:
    def dot(one: Array, other: Array) -> Array:
        # Written out, since XLA's sum over so short an axis is many times slower.
        x, y, z = (one[:, i].astype(float) * other[:, i].astype(float) for i in range(3))
        return x + y + z

    along = dot(pointings, velocity) * jax.lax.rsqrt(dot(pointings, pointings))
    return Samples(*jnp.broadcast_arrays(along, dot(velocity, velocity)))


def pencil(
    spectrum: SpectralFunction,
    nu: Array,
    samples: Samples,
    observer: Observer,
    blackbody: bool,
    motion_only: bool,
) -> Array:
    """The sky along each pointing, `(n, samples)`."""
    base = observer.base_temperature if observer.thermodynamic else observer.base_antenna

    def at_rest(frequencies: Array) -> Array:
        t_ant = Elementwise(spectrum)(frequencies)
        plain = observer.reference is None and observer.thermodynamic
        excess = (
            _thermodynamic_excess(t_ant, frequencies, observer.t0)
            if plain
            else observer.excess(t_ant, frequencies)
        )
        return excess + base(frequencies) if blackbody else excess

    nu = nu[:, None]
    still = at_rest(nu) if motion_only else 0

    def seen(piece: Samples) -> Array:
        shifts = piece.shifts()
        return observer.scale(nu) * (at_rest(nu * shifts) / shifts - still)

    return _in_pieces(seen, samples, nu.size)


@jax.custom_jvp
def _thermodynamic_excess(t_ant: Array, nu: Array, t0: Array) -> Array:
    """Spares the CMB alone the conversion, which would be most of its timeline's cost."""
    excess: Array = jax.lax.cond(
        t_ant.any(), thermodynamic_excess, lambda zero, *_: zero, t_ant, nu, t0
    )
    return excess


_thermodynamic_excess.defjvp(lambda values, steps: jax.jvp(thermodynamic_excess, values, steps))


def through_beam(
    a: Array, fastest: Array, beam: Array, samples: Samples, motion_only: bool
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

    def seen(piece: Samples) -> Array:
        return weights @ (jax.vmap(terms)(*piece) - still).T

    return _in_pieces(seen, samples, max(weights.shape[-1], math.prod(weights.shape[:-1])))


def _in_pieces(function: Callable[[Samples], Array], samples: Samples, values: int) -> Array:
    """For a function that holds so many `values` a sample, and puts the samples last."""
    count = len(samples.along)
    steps = min(count, -(-count * values // _VALUES_IN_A_PIECE))
    if steps == 1:
        return function(samples)
    size = -(-count // steps)

    @jax.jit  # traced once, for its shape and for the loop
    def piece(start: Array) -> Array:
        return function(Samples(*(jax.lax.dynamic_slice_in_dim(x, start, size) for x in samples)))

    def store(step: Array, whole: Array) -> Array:
        start = jnp.minimum(step * size, count - size)  # the last piece overlaps the one before
        return jax.lax.dynamic_update_slice_in_dim(whole, piece(start), start, -1)

    first = piece(0)
    empty = jnp.zeros_like(first, shape=(*first.shape[:-1], count))
    signal: Array = jax.lax.fori_loop(0, steps, store, empty)
    return signal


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
