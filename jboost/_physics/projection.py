"""Multipoles of a function, by quadratures that do not cancel.

A functional that vanishes on polynomials of degree below ℓ is an integral of a kernel times the
ℓ-th derivative: Rodrigues' formula for the projection on P_ℓ, Peano's for the seven directions.
The sky's tiny differences then never have to be formed by subtraction.

**The error budget.** Write t_k for the k-th Taylor coefficient of the sky in w, and S_k for the
integral of |t_k| with Rodrigues' kernel. A feature of width L has S_k ≈ S_0 (βν/L)ᵏ. The promise is
1e-10 of each multipole's peak.

- *Truncation.* n Gauss nodes are exact to degree 2n − 1. The kernel and the multipole take 2ℓ of
  that, so ℓ + 7 nodes leave 13, which holds a Gaussian exp(−Δν²/L²) to 1e-10 up to βν/L = 0.8.
- *Rounding* is a few ε S_ℓ for the kernel's integral, and a few ε S_0 for the plain sum of values,
  which is (L/βν)ˡ times more. So the plain sum serves only where it is the smaller, or at a corner,
  whose delta function the derivatives miss.
- *The check.* By parts, the integral of t_ℓ is also one of t_(ℓ−1). The same nodes give both, and
  they differ by the truncation error, or by a jump in t_(ℓ−1). `_tolerance` says by how much they
  may differ.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int
from numpy.polynomial.legendre import leggauss, legvander

from jboost._numerics.batches import map_chunks
from jboost._numerics.jaxprs import Elementwise, Precision
from jboost._physics import harmonics
from jboost._physics.harmonics import ROOT_4PI, SEVEN_COSINES, Multipoles, SpectralFunction
from jboost._support.arrays import Integers, Observed, PerEll, Scalar
from jboost._support.compiling import concrete

_PANEL_RAPIDITY = 0.02
_MOST_PANELS = math.ceil(math.atanh(0.9) / _PANEL_RAPIDITY)
# Below this speed the rounding of a difference of two values, ε/β, is past 1e-12 of the dipole.
_CREEP = 2e-4

Sums = TypeVar("Sums")

_FREQUENCIES_AT_ONCE = 2048
# From values alone, rounding costs ε/β of the dipole, and scaling it down from this speed costs
# (βν/L)² for a feature of width L. Only a traced speed gets so low there.
_SLOWEST = 2e-6


class Panels(eqx.Module):
    """How finely to cut the range of w: one panel for each 0.02 of rapidity, times `refine`.

    Attributes:
        most: the most panels that the speed may need, before `refine`.
        creeping: whether the speed is known to be too low for a dipole from values alone.
    """

    most: int = eqx.field(static=True)
    refine: int = eqx.field(static=True, default=1)
    creeping: bool = eqx.field(static=True, default=False)

    @staticmethod
    def enough_for(beta: Scalar) -> "Panels":
        speed = concrete(beta)
        if speed is None:
            return _panels(_MOST_PANELS, False)
        slow = math.atanh(abs(speed)) <= _PANEL_RAPIDITY
        return _panels(1 if slow else _MOST_PANELS, bool(abs(speed) < _CREEP))

    def needed(self, beta: Scalar) -> Int[Array, ""]:
        """One count for a whole `vmap`, or the skipped panels would all be computed."""
        count = jnp.ceil(jnp.arctanh(abs(lax.stop_gradient(beta))) / _PANEL_RAPIDITY).astype(int)
        return self.refine * eqxi.unvmap_max(jnp.clip(count, 1, self.most))

    def total(
        self,
        panel: Callable[[Array, Array], Sums],
        edges: Float[Array, "cuts+1"],
        nodes: int,
        beta: Scalar,
    ) -> Sums:
        """The sum of `panel(w, weights)` over the panels, for Gauss–Legendre between `edges`."""
        points, weights = np.polynomial.legendre.leggauss(nodes)

        def between(low: Array, high: Array) -> Sums:
            half = (high - low)[:, None] / 2
            return panel((low[:, None] + half * (points + 1)).ravel(), (half * weights).ravel())

        if self.most * self.refine == 1:
            return between(edges[:-1], edges[1:])
        count = self.needed(beta)

        @jax.jit  # traced once, for its types and for the loop
        def one(index: Array) -> Sums:
            return between(*(_cut(edges, beta, (index + k) / count) for k in (0, 1)))

        @jax.checkpoint
        def add(so_far: Sums, index: Array) -> tuple[Sums, None]:
            return lax.cond(
                index < count, lambda: jax.tree.map(jnp.add, so_far, one(index)), lambda: so_far
            ), None

        indices = jnp.arange(self.most * self.refine)
        return lax.scan(add, zeros_like(one, indices[0]), indices)[0]


@functools.cache  # a module takes a tenth as long to make as a small job takes to run
def _panels(most: int, creeping: bool) -> Panels:
    return Panels(most, creeping=creeping)


def zeros_like(function: Callable[..., Sums], argument: object) -> Sums:
    """Only the types of this call are used. Under `shard_map` they say which devices differ."""
    return jax.tree.map(jnp.zeros_like, function(argument))


def _cut(edges: Float[Array, "cuts+1"], beta: Scalar, share: Array) -> Float[Array, "cuts"]:
    """The w that lies `share` of the way along each interval, evenly in ln ν′."""
    span = jnp.diff(jnp.log1p(-lax.stop_gradient(beta * edges)))
    span = jnp.where(abs(span) < 1e-9, 1e-9, span)
    return edges[:-1] + jnp.diff(edges) * (jnp.expm1(share * span) / jnp.expm1(span))


class _Integrals(NamedTuple):
    """Row 0 of `by_parts` is not used."""

    wanted: PerEll
    direct: PerEll
    rodrigues: PerEll
    by_parts: PerEll
    size: PerEll


def exact(
    excess: SpectralFunction, nu: Observed, beta: Scalar, lmax: int, panels: Panels
) -> Multipoles:
    """The projection on Y_ℓ0."""
    function, top = Elementwise(excess), max(lmax, 1)
    nodes = max(top + 7, 13)

    def kernel(w: Array) -> Array:
        # The monopole's kernel jumps at the unshifted cosine. Against any polynomial that the nodes
        # resolve, its Legendre series integrates to the same.
        at_jump = _legendre(harmonics.unshifted_cosine(beta), nodes)
        steps = jnp.concatenate([at_jump[1:2], at_jump[2:] - at_jump[:-2]])
        return -ROOT_4PI / 2 * (w + steps @ _legendre(w, nodes - 1))[None]

    sums = _integrate(function, nu, beta, top, kernel, jnp.array([-1.0, 1.0]), nodes, panels)
    return _best_of(sums, sums.direct, function, nu, beta, lmax)


def seven(
    excess: SpectralFunction, nu: Observed, beta: Scalar, lmax: int, panels: Panels
) -> Multipoles:
    """The seven-direction solution, as if its sums were taken in unlimited precision."""
    function, top = Elementwise(excess), max(lmax, 1)
    unshifted, weights = harmonics.unshifted_cosine(beta), harmonics.seven_weights(top)

    def kernel(w: Array) -> Array:
        gap = SEVEN_COSINES[:, None] - w
        monopole = weights[0] @ (gap > 0) - ROOT_4PI * (w < unshifted)
        higher = [k * weights[k] @ jnp.where(gap > 0, gap ** (k - 1), 0) for k in range(1, top + 1)]
        return jnp.stack([monopole, *higher])

    edges = jnp.sort(jnp.append(SEVEN_COSINES, unshifted))
    sums = _integrate(function, nu, beta, top, kernel, edges, max(top + 4, 8), panels)
    plain = jnp.dot(weights, harmonics.sky_values(function, nu, beta, jnp.asarray(SEVEN_COSINES)))
    return _best_of(sums, plain, function, nu, beta, lmax)


def from_values(
    function: Elementwise, nu: Observed, beta: Scalar, lmax: int, panels: Panels
) -> Multipoles:
    """The projection on Y_ℓ0 as a plain Gauss–Legendre sum, with a check of its convergence.

    Multipole ℓ is about βˡ times the values, so in float64 this holds the dipole to 1e-13, and
    loses three digits with each further ℓ. It takes no derivative, which is several times cheaper
    to run, to differentiate and to compile.
    """
    crawls, ell = abs(beta) < _SLOWEST, np.arange(lmax + 1)
    speed, share = jnp.where(crawls, _SLOWEST, beta), jnp.where(crawls, beta / _SLOWEST, 1)
    rest, nodes = function(nu), max(lmax + 7, 13)
    # Two Legendre coefficients from the middle of what the nodes resolve, and the last two.
    degrees = np.array([nodes // 2 - 1, nodes // 2, nodes - 2, nodes - 1])
    probes = (legvander(leggauss(nodes)[0], nodes - 1)[:, degrees] * (degrees + 0.5)).T

    def panel(w: Array, weights: Array) -> tuple[Array, Array]:
        change = harmonics.sky_values(function, nu, speed, w) - rest
        legendre = _legendre(w, lmax) if lmax > 1 else jnp.stack([1 + 0 * w, w])[: lmax + 1]
        scales = jnp.stack([share ** int(k or 2) * math.sqrt(math.pi * (2 * k + 1)) for k in ell])
        middle, last = (
            abs(_sum(probes * weights, lax.stop_gradient(change))).reshape(2, 2, -1).sum(1)
        )
        # The quadrature's error lies at twice the last degree. A smooth function's coefficients go
        # on falling as they have so far, but those of a corner fall slowly, and it is found out.
        error = last * (last / (middle + last + 1e-300)) ** 2
        return _sum(scales[:, None] * legendre * weights, change), error

    def over(chosen: Panels) -> tuple[Array, Array]:
        return chosen.total(panel, jnp.array([-1.0, 1.0]), nodes, speed)

    if panels.most == 1 or panels.refine > 1:
        motion, error = over(panels)
    else:
        # In a sampler that varies β, skipping the idle panels one by one would be most of the work.
        single = panels.needed(speed) == 1
        motion, error = lax.cond(single, lambda: over(Panels(1)), lambda: over(panels))
    # As in `_tolerance`: the promise, then the noise of the values, then what is negligible.
    size = abs(motion).sum(0)
    tolerance = 1e-9 * size + 1e-12 * abs(rest) + 1e-13 * size.max() + 1e-300
    valid = abs(share) * error <= tolerance
    if lmax > 1:  # the highest multipole must stand a hundred times above its rounding
        valid &= 1e-13 * abs(rest * share**lmax) <= abs(motion[-1]).max()
    return Multipoles(rest, motion, valid)


def _sum(
    weights: Float[Array, "sums nodes"], values: Float[Array, "nodes n"]
) -> Float[Array, "sums n"]:
    """A matrix product that XLA fuses with the function, so that the values are never stored."""
    return (weights[:, :, None] * values).sum(1)


def _best_of(
    sums: _Integrals, plain: PerEll, function: Elementwise, nu: Observed, beta: Scalar, lmax: int
) -> Multipoles:
    """The kernel's integral, or the plain sum where that is the better of the two."""
    ell, rest, size = _orders(len(plain) - 1), function(nu), lax.stop_gradient(sums.size)
    plain = plain - ROOT_4PI * rest * (ell == 0)
    mismatch = abs(sums.rodrigues - sums.by_parts)[1:]
    valid = jnp.all(mismatch <= _tolerance(size, lax.stop_gradient(beta), function.precision), 0)

    # The plain sum is heard only where it differs by more than its own noise. The check cannot see
    # the truncation of the monopole's kernel, so there a difference past rounding is enough.
    gap = abs(sums.wanted - plain)
    truncated = (ell == 0) & function.precision.full & (gap > 1e-14 * size[0])
    at_corner = ~valid & (gap > _noise(function.precision) * size[0])
    # Derivatives that fail at one order are not trusted at a lower one, nor is their gradient.
    at_corner = lax.cummax(at_corner.astype(int), reverse=True) > 0
    plain_is_better = at_corner | truncated | (size[0] < size)
    return Multipoles(rest, jnp.where(plain_is_better, plain, sums.wanted)[: lmax + 1], valid)


def _noise(precision: Precision) -> float:
    """The relative error that a function's values may have, with no corner to blame.

    In float64 that leaves room for a formula that loses five digits. A solver's tolerance is not
    known. Its usual defaults, 1e-3 and below for a step, make jumps of less than 1e-4.
    """
    return max(1e-11, 10 * precision.rounding, 1e-4 * precision.iterates)


def _tolerance(size: PerEll, beta: Scalar, precision: Precision) -> Float[Array, "ells-1 n"]:
    """How far the two integrals for each ℓ ≥ 1 may differ."""
    own, lower, noise = size[1:], size[:-1], _noise(precision)
    # Truncation: the promise is of the peak, and S_ℓ at one frequency is seldom a tenth of that.
    # A coarse type also rounds the frequency, which moves w by ε/β.
    of_own = 1e-9 + 5 * precision.rounding / jnp.maximum(abs(beta), 1e-3)
    # Rounding in t_(ℓ−1). Where T_th is deep in a Wien tail, its high derivatives keep few digits.
    of_lower = max(1e-7, noise)
    # Where a derivative vanishes, as in a polynomial, its noise is that of the terms that cancel.
    of_values = noise * abs(beta) ** _orders(len(own) - 1)
    # A far wing counts for nothing beside the peak or its rounding, and nor does what underflows.
    negligible = (1e-13 * own + 3 * precision.rounding * lower).max(axis=1, keepdims=True) + 1e-300
    return of_own * own + of_lower * lower + of_values * size[0] + negligible


def _integrate(
    function: Elementwise,
    nu: Observed,
    beta: Scalar,
    lmax: int,
    kernel: Callable[[Float[Array, "nodes"]], Float[Array, "ells nodes"]],
    edges: Float[Array, "edges"],
    nodes: int,
    panels: Panels,
) -> _Integrals:
    """`kernel` gives the wanted rows from ℓ = 0, as far as they differ from Rodrigues'."""

    def panel(nu: Array, w: Array, weights: Array) -> _Integrals:
        ell, norms = _orders(lmax), np.sqrt(np.pi * (2 * _orders(lmax + 1) + 1))
        bell = ((1 - w) * (1 + w) / 2) ** ell
        rodrigues, by_parts, wanted = norms[:-1] * bell, norms[1:] * w * bell, kernel(w)
        # What multiplies t_k: the kernels of its size, of its own integral and of the one above.
        rows = [[rodrigues[k], rodrigues[k], by_parts[k]] for k in range(lmax + 1)]
        rows[0].extend(norms[1:-1] * _legendre(w, lmax)[1:])
        rows[1].append(wanted[0])
        for k in range(1, len(wanted)):
            rows[k].append(wanted[k])
        found = _weighted_sums(function, nu, beta, w, [jnp.stack(row) * weights for row in rows])

        size, own, above = (jnp.stack([order[row] for order in found]) for row in range(3))
        special = [found[1][3], *(found[k][-1] for k in range(1, len(wanted)))]
        return _Integrals(
            wanted=jnp.concatenate([jnp.stack(special), own[len(wanted) :]]),
            direct=jnp.concatenate([own[:1], found[0][3:]]),
            rodrigues=own,
            by_parts=jnp.roll(above, 1, axis=0),
            size=size,
        )

    def total(nu: Array) -> _Integrals:
        return panels.total(functools.partial(panel, nu), edges, nodes, beta)

    return map_chunks(total, nu, _FREQUENCIES_AT_ONCE, out_axis=-1)


def _weighted_sums(
    function: Elementwise,
    nu: Observed,
    beta: Scalar,
    w: Float[Array, "nodes"],
    weights: list[Array],
) -> list[Array]:
    """Σ over the nodes of `weights[k]`, `(rows, nodes)`, times t_k; in row 0, times |t_k|.

    One node at a time, and one array for each order. XLA works a series out anew for each array
    that it goes into, and does not vectorise one that goes into a stack: each costs three times.
    """

    @jax.jit  # traced once, for its types and for the loop
    def products(node: tuple[Array, list[Array]]) -> list[Array]:
        cosine, factors = node
        terms = harmonics.sky_series(function, nu, beta, cosine, len(weights) - 1)
        return [
            factor[:, None] * jnp.where(_orders(len(factor) - 1) == 0, abs(term), term)
            for factor, term in zip(factors, terms, strict=True)
        ]

    nodes = (w, [weight.T for weight in weights])
    start = zeros_like(products, jax.tree.map(lambda x: x[0], nodes))
    found = lax.scan(lambda sums, x: (jax.tree.map(jnp.add, sums, products(x)), None), start, nodes)
    return found[0]


def _orders(lmax: int) -> Integers:
    return np.arange(lmax + 1)[:, None]


def _legendre(w: Float[Array, "*shape"], lmax: int) -> Float[Array, "ells *shape"]:
    """P_0(w) … P_lmax(w)."""

    def advance(pair: tuple[Array, Array], ell: Array) -> tuple[tuple[Array, Array], Array]:
        before, now = pair
        return (now, ((2 * ell + 1) * w * now - ell * before) / (ell + 1)), now

    return lax.scan(advance, (0 * w, jnp.ones_like(w)), jnp.arange(lmax + 1))[1]
