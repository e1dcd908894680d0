"""Multipoles of a function, by quadratures that do not cancel.

A functional that vanishes on polynomials of degree below ℓ is an integral of a kernel times the
ℓ-th derivative: Rodrigues' formula for the projection on P_ℓ, Peano's for the seven directions.
The sky's tiny differences then never have to be formed by subtraction.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboost._numerics.batches import map_in_chunks
from jboost._physics.doppler import SpectralFunction, rest_frequency, sky_series, unshifted_cosine
from jboost._physics.harmonics import ROOT_4PI, SEVEN_COSINES, Multipoles, seven_weights
from jboost._support.compiling import known

_PANEL_RAPIDITY = 0.02
_MOST_PANELS = math.ceil(math.atanh(0.9) / _PANEL_RAPIDITY)
_FREQUENCIES_AT_ONCE = 512


class Panels(eqx.Module):
    """How finely to cut the range of w: one panel for each 0.02 of rapidity, times `refine`."""

    most: int = eqx.field(static=True)
    refine: int = eqx.field(static=True, default=1)

    @staticmethod
    def enough_for(beta: Array) -> "Panels":
        speed = known(beta)
        slow = speed is not None and math.atanh(abs(speed)) <= _PANEL_RAPIDITY
        return Panels(1 if slow else _MOST_PANELS)

    def total(self, panel: Callable[[Array | int, Array | int], Array], beta: Array) -> Array:
        """The sum of `panel(index, count)` over the panels."""
        if self.most * self.refine == 1:
            return panel(0, 1)
        needed = jnp.ceil(jnp.arctanh(abs(lax.stop_gradient(beta))) / _PANEL_RAPIDITY).astype(int)
        # One count for a whole vmap, or the skipped panels would all be computed.
        count = self.refine * eqxi.unvmap_max(jnp.clip(needed, 1, self.most))
        panel = jax.jit(panel)
        shape = jax.eval_shape(panel, count, count)

        @jax.checkpoint
        def add(so_far: Array, index: Array) -> tuple[Array, None]:
            return lax.cond(
                index < count, lambda: so_far + panel(index, count), lambda: so_far
            ), None

        return lax.scan(add, jnp.zeros(shape.shape), jnp.arange(self.most * self.refine))[0]


class _Integrals(NamedTuple):
    """Each is `(2, lmax + 1, n)`: the integral, and that of its integrand's absolute value."""

    wanted: Array
    direct: Array
    rodrigues: Array
    by_parts: Array


def exact(
    excess: SpectralFunction, nu: Array, beta: Array, lmax: int, panels: Panels
) -> Multipoles:
    """The projection on Y_ℓ0."""
    unshifted = unshifted_cosine(beta)

    def kernel(w: Array, top: int) -> Array:
        monopole = ROOT_4PI / 2 * (jnp.where(w > unshifted, 1, -1) - w)
        return jnp.concatenate([monopole[None], _rodrigues(w, top)[1:]])

    edges = jnp.stack([-1, unshifted, 1])
    sums = _integrate(excess, nu, beta, max(lmax, 1), edges, kernel, panels)
    return _best_of(sums, sums.direct, jax.vmap(excess)(nu), beta, lmax)


def seven(
    excess: SpectralFunction, nu: Array, beta: Array, lmax: int, panels: Panels
) -> Multipoles:
    """The seven-direction solution, as if its sums were taken in unlimited precision."""
    unshifted = unshifted_cosine(beta)

    def kernel(w: Array, top: int) -> Array:
        weights, gap = seven_weights(top), SEVEN_COSINES[:, None] - w
        monopole = weights[0] @ (gap > 0) - ROOT_4PI * (w < unshifted)
        higher = [k * weights[k] @ jnp.where(gap > 0, gap ** (k - 1), 0) for k in range(1, top + 1)]
        return jnp.stack([monopole, *higher])

    edges = jnp.sort(jnp.append(SEVEN_COSINES, unshifted))
    sums = _integrate(excess, nu, beta, max(lmax, 1), edges, kernel, panels)
    sky, weights = seven_samples(excess, nu, beta), seven_weights(max(lmax, 1))
    plain = jnp.stack([weights @ sky, abs(weights) @ abs(sky)])
    return _best_of(sums, plain, jax.vmap(excess)(nu), beta, lmax)


def seven_samples(excess: SpectralFunction, nu: Array, beta: Array) -> Array:
    rest = rest_frequency(nu, beta, jnp.asarray(SEVEN_COSINES)[:, None])
    return nu / rest * jax.vmap(jax.vmap(excess))(rest)


def _best_of(sums: _Integrals, plain: Array, rest: Array, beta: Array, lmax: int) -> Multipoles:
    """The kernel's integral, or the plain sum where that is the better of the two."""
    ell = np.arange(plain.shape[1])[:, None]
    (value, size), (plain_value, plain_size) = sums.wanted, plain
    plain_value = plain_value - ROOT_4PI * rest * (ell == 0)

    # Integration by parts links each derivative to the one below. It fails at a jump in that one,
    # and when the nodes miss a feature.
    (upper, upper_size), (lower, lower_size) = lax.stop_gradient((sums.rodrigues, sums.by_parts))
    rounding = 1e-11 * plain_size[0] * abs(beta) ** np.maximum(ell - 1, 0)
    negligible = 1e-13 * abs(upper).max(axis=1, keepdims=True)
    tolerance = 1e-9 * upper_size + 1e-7 * lower_size + rounding + negligible
    valid = jnp.all((abs(upper - lower) <= tolerance) | (ell == 0), axis=0)

    plain_knows_better = ~valid & ~(abs(value - plain_value) <= 1e-11 * plain_size)
    motion = jnp.where(plain_knows_better | (plain_size < size), plain_value, value)
    return Multipoles(rest, motion[: lmax + 1], valid)


def _integrate(
    excess: SpectralFunction,
    nu: Array,
    beta: Array,
    lmax: int,
    edges: Array,
    kernel: Callable[[Array, int], Array],
    panels: Panels,
) -> _Integrals:
    """Gauss–Legendre between `edges`, where the kernel has its corners."""
    points, weights = np.polynomial.legendre.leggauss(max(lmax + 4, 8))
    ell = np.arange(lmax + 1)
    orders = np.stack([np.maximum(ell, 1), 0 * ell, ell, np.maximum(ell - 1, 0)])

    def panel(index: Array | int, count: Array | int) -> Array:
        low, high = (_cut(edges, beta, (index + k) / count)[:, None] for k in (0, 1))
        w = (low + (high - low) * (points + 1) / 2).ravel()
        kernels = [kernel(w, lmax), _harmonics(w, lmax), _rodrigues(w, lmax), _by_parts(w, lmax)]
        weighted = jnp.stack(kernels) * ((high - low) * weights / 2).ravel()

        # One matrix product for all: each kernel has zeros beside the order that it takes.
        matrix = weighted[:, :, None] * (orders[..., None] == ell)[..., None]
        matrix = matrix.reshape(orders.size, -1)

        def at(frequency: Array) -> Array:
            terms = sky_series(excess, frequency, beta, w, lmax).reshape(-1, len(frequency))
            sizes = lax.stop_gradient(abs(matrix) @ abs(terms))
            return jnp.stack([matrix @ terms, sizes]).reshape(2, *orders.shape, -1).swapaxes(0, 1)

        if len(nu) <= 2 * _FREQUENCIES_AT_ONCE:
            return at(nu)
        each = map_in_chunks(lambda x: at(x[None])[..., 0], nu, _FREQUENCIES_AT_ONCE)
        return jnp.moveaxis(each, 0, -1)

    return _Integrals(*panels.total(panel, beta))


def _cut(edges: Array, beta: Array, share: Array | float) -> Array:
    """The w that lies `share` of the way along each interval, evenly in ln ν′."""
    span = lax.stop_gradient(jnp.diff(jnp.log1p(-beta * edges)))
    span = jnp.where(abs(span) < 1e-9, 1e-9, span)
    return edges[:-1] + jnp.diff(edges) * (jnp.expm1(share * span) / jnp.expm1(span))


def _norms(lmax: int) -> Array:
    return jnp.asarray(np.sqrt(np.pi * (2 * np.arange(lmax + 1)[:, None] + 1)))


def _harmonics(w: Array, lmax: int) -> Array:
    """2π Y_ℓ0."""

    def advance(pair: tuple[Array, Array], ell: Array) -> tuple[tuple[Array, Array], Array]:
        before, now = pair
        return (now, ((2 * ell + 1) * w * now - ell * before) / (ell + 1)), now

    return _norms(lmax) * lax.scan(advance, (0 * w, jnp.ones_like(w)), jnp.arange(lmax + 1))[1]


def _rodrigues(w: Array, lmax: int) -> Array:
    return _norms(lmax) * ((1 - w) * (1 + w) / 2) ** np.arange(lmax + 1)[:, None]


def _by_parts(w: Array, lmax: int) -> Array:
    return _norms(lmax) * w * ((1 - w) * (1 + w) / 2) ** np.maximum(np.arange(-1, lmax), 0)[:, None]
