"""Multipoles of a function, by integrals of its derivatives, in which nothing cancels.

A linear functional that vanishes on polynomials of degree below ℓ is the integral of a kernel times
the ℓ-th derivative. For the projection on P_ℓ that is Rodrigues' formula, and for the seven
directions it is Peano's theorem. The sky's tiny differences are then never formed by subtraction.

**The error budget.** Write t_k for the k-th Taylor coefficient of the sky in w, and S_k, its
*size*, for the integral of |t_k| with Rodrigues' kernel. A feature of width L has
S_k ≈ S_0 (βν/L)ᵏ. The promise is 1e-10 of each multipole's peak.

- *Truncation.* n Gauss nodes are exact to degree 2n − 1. The kernel and the multipole take 2ℓ of
  that, so ℓ + 7 nodes leave 13, which holds a Gaussian exp(−Δν²/L²) to 1e-10 up to βν/L = 0.8.
- *Rounding* is a few ε S_ℓ for the kernel's integral, and a few ε S_0 for the plain sum of values,
  which is (L/βν)ˡ times more. So the plain sum serves only where it is the smaller, or at a corner,
  whose delta function the derivatives miss.

**The check** ties every order of the series to the function's own values.

- By parts, the integral of t_ℓ is also an integral of t_(ℓ−1). The same nodes give both. They
  differ if the quadrature has not converged, if t_(ℓ−1) jumps, or if t_ℓ is not its derivative.
- Integrals of t_0 and t_1 give the sky at w = ±1, where the function itself is then called. They
  differ if the series is not the function's, or if a step lies outside the outermost nodes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jboost._numerics import legendre
from jboost._numerics.batches import map_chunks
from jboost._numerics.jaxprs import Elementwise, Precision
from jboost._physics import harmonics, value_sums
from jboost._physics.harmonics import ROOT_4PI, SEVEN_COSINES, Multipoles, SpectralFunction
from jboost._physics.panels import Ends, zeros_like
from jboost._physics.panels import Panels as Panels
from jboost._support.arrays import Integers, Observed, PerEll, Scalar

# A method's own kernels, from ℓ = 0 for as long as they differ from Rodrigues'. That of the
# monopole multiplies t_1, and that of any other ℓ multiplies t_ℓ.
Kernels = Callable[[Float[Array, "nodes"]], Float[Array, "ells nodes"]]

_FREQUENCIES_AT_ONCE = 2048
# The relative noise that any float64 function may have. It lets a formula lose five digits.
_FLOAT64_NOISE = 1e-11
# A solver with the usual tolerances, 1e-3 or less for a step, makes smaller jumps than this.
_MOST_SOLVER_NOISE = 1e-4
# A solver's series holds its steps fixed, so its slope may differ by this much from its values'.
_SOLVER_DRIFT = 3e-4
# No solver's tolerance explains a relative error of this size in the dipole.
_PLAINLY_WRONG = 1e-2


class _Integrals(NamedTuple):
    """The integrals over the sky that a result and its check need.

    Attributes:
        wanted: what the motion adds to each a_ℓ0, by the method's own kernels.
        direct: a_ℓ0 as the plain sum of t_0 times Y_ℓ0.
        rodrigues: a_ℓ0 from t_ℓ.
        by_parts: a_ℓ0 from t_(ℓ−1), for ℓ ≥ 1.
        size: S_ℓ.
        ends: the sky at w = −1 and w = 1, from t_0 and t_1.
    """

    wanted: PerEll
    direct: PerEll
    rodrigues: PerEll
    by_parts: Float[Array, "ells-1 n"]
    size: PerEll
    ends: Float[Array, "2 n"]


def exact(
    excess: SpectralFunction, nu: Observed, beta: Scalar, lmax: int, panels: Panels
) -> Multipoles:
    """The projection on Y_ℓ0."""
    function = Elementwise(excess)
    order = _series_order(lmax, function.precision)
    nodes = value_sums.node_count(order)

    def monopole_kernel(w: Array) -> Array:
        # This kernel jumps at the unshifted cosine. Its Legendre series is used in its place, and
        # gives the same integral against any polynomial that the nodes resolve.
        at_jump = legendre.polynomials(harmonics.unshifted_cosine(beta), nodes)
        step_series = jnp.concatenate([at_jump[1:2], at_jump[2:] - at_jump[:-2]])
        step = step_series @ legendre.polynomials(w, nodes - 1)
        return -ROOT_4PI / 2 * (w + step)[None]

    edges = jnp.array([-1.0, 1.0])
    integrals = _integrate(function, nu, beta, order, monopole_kernel, edges, nodes, panels)
    smooth = _checked(integrals, integrals.direct, function, nu, beta, lmax)
    return value_sums.with_breaks(smooth, function, nu, beta, panels)


def seven(
    excess: SpectralFunction, nu: Observed, beta: Scalar, lmax: int, panels: Panels
) -> Multipoles:
    """The seven-direction solution, as if its sums were taken in unlimited precision."""
    function = Elementwise(excess)
    order = _series_order(lmax, function.precision)
    nodes = max(order + 4, 8)
    unshifted = harmonics.unshifted_cosine(beta)
    weights = harmonics.seven_weights(order)

    def peano_kernels(w: Array) -> Array:
        gap = SEVEN_COSINES[:, None] - w
        kernels = [weights[0] @ (gap > 0) - ROOT_4PI * (w < unshifted)]
        for ell in range(1, order + 1):
            kernels.append(ell * weights[ell] @ jnp.where(gap > 0, gap ** (ell - 1), 0))
        return jnp.stack(kernels)

    # The kernels are polynomials between these cosines.
    edges = jnp.sort(jnp.append(SEVEN_COSINES, unshifted))
    integrals = _integrate(function, nu, beta, order, peano_kernels, edges, nodes, panels)
    plain = jnp.dot(weights, harmonics.sky_values(function, nu, beta, jnp.asarray(SEVEN_COSINES)))
    return _checked(integrals, plain, function, nu, beta, lmax)


def series_follows_values(
    terms: list[Observed], function: Elementwise, nu: Observed, beta: Scalar
) -> Bool[Array, "n"]:
    """Whether a Taylor series about w = 0 gives the function's own values at w = ±1.

    The series' last two terms stand for its truncation, which is not judged here.
    """
    series = lax.stop_gradient(jnp.stack(terms))
    ends = np.array([-1.0, 1.0])
    predicted = np.vander(ends, len(terms), increasing=True) @ series
    actual = harmonics.sky_values(function, nu, beta, jnp.asarray(ends))

    size = abs(series)
    noise = _noise(function, nu, beta, size[0], margin=30)
    coarse_frequency = 5 * function.precision.rounding / jnp.maximum(abs(beta), 1e-3)
    tolerance = (_SOLVER_DRIFT + coarse_frequency) * size[1:].sum(axis=0)
    tolerance += size[-2] + size[-1] + noise * size[0] + 1e-13 * size[1].max() + 1e-300
    return jnp.all(abs(predicted - actual) <= tolerance, axis=0)


def _series_order(lmax: int, precision: Precision) -> int:
    """The monopole needs t_1. Only t_2 tells a corner from the jumps that a solver may make."""
    return max(lmax, 2 if precision.iterates else 1)


def _checked(
    integrals: _Integrals,
    plain: PerEll,
    function: Elementwise,
    nu: Observed,
    beta: Scalar,
    lmax: int,
) -> Multipoles:
    """The kernels' integrals with their `valid`, or the plain sums where those are better."""
    # One call gives the sky at w = −1, at w = 1, and at rest.
    ends = harmonics.lorentz_factor(beta) * (1 - beta * np.array([-1, 1]))
    shifts = jnp.append(ends, 1)[:, None]
    values = function(shifts * nu) * (1 / shifts)
    at_ends = values[:2]
    rest = values[2]

    size = lax.stop_gradient(integrals.size)
    ell = _orders(len(size) - 1)
    # A solver's jumps are larger in its derivatives than in its values.
    noise = _noise(function, nu, beta, size[0], margin=np.where(ell == 0, 30, 3000))

    tolerance = _tolerance(size, lax.stop_gradient(beta), noise, function.precision)
    mismatch = abs(integrals.rodrigues[1:] - integrals.by_parts)
    orders_agree = jnp.all(mismatch <= tolerance, axis=0)
    # The integrals that give the ends have no kernel to damp them, so they converge more slowly.
    ends_agree = jnp.all(abs(integrals.ends - at_ends) <= tolerance[0] + 1e-5 * size[1], axis=0)
    valid = orders_agree & ends_agree

    # Where the check fails, the plain sum is used if it differs by more than its own noise.
    plain = plain - jnp.where(ell == 0, ROOT_4PI * rest, 0)
    gap = abs(integrals.wanted - plain)
    at_corner = ~valid & (gap > noise[0] * size[0])
    if function.precision.iterates:
        # A loose solver's series is better than its values, which follow its changing steps. Only
        # a series that is plainly wrong, as a bisection's is, gives way.
        at_corner &= gap[1] > _PLAINLY_WRONG * size[1]
    # Derivatives that fail at one order are not trusted at a lower one, nor is their gradient.
    at_corner = lax.cummax(at_corner.astype(int), reverse=True) > 0
    # The check cannot see the truncation of the monopole's kernel, so any gap past rounding counts.
    truncated = (ell == 0) & function.precision.full & (gap > 1e-14 * size[0])
    rounds_less = size[0] < size

    motion = jnp.where(at_corner | truncated | rounds_less, plain, integrals.wanted)
    return Multipoles(rest, motion[: lmax + 1], valid)


def _noise(
    function: Elementwise, nu: Observed, beta: Scalar, size: Observed, margin: int | Integers
) -> Array:
    """The relative error that a function may have, with no corner to blame.

    A loop may be a solver with a loose tolerance, or a special function that is exact. So its noise
    is measured, as `margin` times the roughness of the values.
    """
    precision = function.precision
    floor = max(_FLOAT64_NOISE, 10 * precision.rounding)
    if not precision.iterates:
        return jnp.full(np.shape(margin), floor)
    measured = margin * value_sums.roughness(function, nu, beta) / (size + 1e-300)
    return jnp.maximum(floor, jnp.minimum(measured, _MOST_SOLVER_NOISE))


def _tolerance(
    size: PerEll, beta: Scalar, noise: Float[Array, "ells #n"], precision: Precision
) -> Float[Array, "ells-1 n"]:
    """How far the integrals of t_ℓ and of t_(ℓ−1) may differ, for each ℓ ≥ 1."""
    own = size[1:]
    lower = size[:-1]
    lower_order = _orders(len(lower) - 1)

    # Truncation. The promise is of the peak, and S_ℓ at one frequency is seldom a tenth of that.
    # A coarse type also rounds the frequency, which moves w by ε/β.
    relative = 1e-9 + 5 * precision.rounding / jnp.maximum(abs(beta), 1e-3)
    if precision.iterates:
        # Past the quadrupole, each derivative of a solver is a few times less precise.
        relative += _SOLVER_DRIFT * 3.0 ** np.maximum(lower_order - 1, 0)

    # Rounding in t_(ℓ−1). Deep in a Wien tail, the high derivatives of T_th keep few digits. The
    # values do keep theirs, so this never excuses an error of 1e-4 of the dipole.
    rounding = 1e-7 * lower
    rounding = jnp.where(lower_order == 0, jnp.minimum(rounding, 1e-4 * own), rounding)

    # Where a derivative vanishes, as in a polynomial, its noise is that of the terms that cancel.
    cancelled = abs(beta) ** lower_order * size[0]
    own_noise = noise[:-1] * (lower + cancelled)

    # A far wing counts for nothing beside the peak or its rounding, and nor does what underflows.
    negligible = (1e-13 * own + 3 * precision.rounding * lower).max(axis=1, keepdims=True) + 1e-300
    return relative * own + rounding + own_noise + negligible


def _integrate(
    function: Elementwise,
    nu: Observed,
    beta: Scalar,
    order: int,
    own_kernels: Kernels,
    edges: Float[Array, "edges"],
    nodes: int,
    panels: Panels,
) -> _Integrals:
    """All the integrals up to ℓ = `order`, with `nodes` nodes to a panel between the `edges`."""
    points, unit_weights = legendre.gauss(nodes)

    def panel(nu: Array, low: Ends, high: Ends) -> _Integrals:
        half_width = (high - low)[:, None] / 2
        w = (low[:, None] + half_width * (points + 1)).ravel()
        weights = (half_width * unit_weights).ravel()
        kernels = _kernels(w, order, own_kernels(w))
        stacked = [jnp.stack(list(named.values())) * weights for named in kernels]
        sums = _weighted_sums(function, nu, beta, w, stacked)
        pairs = zip(kernels, sums, strict=True)
        return _gathered([dict(zip(names, rows, strict=True)) for names, rows in pairs])

    def total(nu: Array) -> _Integrals:
        return panels.total(functools.partial(panel, nu), edges, beta)

    return map_chunks(total, nu, _FREQUENCIES_AT_ONCE, out_axis=-1)


def _kernels(w: Array, order: int, own: Float[Array, "ells nodes"]) -> list[dict[str, Array]]:
    """For each order k, the kernels that multiply t_k, by name. That of the size comes first."""
    two_pi_y = 2 * np.pi * harmonics.norms(order)
    kernels = []
    for k in range(order + 1):
        bell = ((1 - w) * (1 + w) / 2) ** k
        rodrigues = two_pi_y[k] * bell
        kernels.append({"size": rodrigues, "rodrigues": rodrigues})
        if k < order:
            kernels[k]["by parts"] = two_pi_y[k + 1] * w * bell  # for ℓ = k + 1

    polynomials = legendre.polynomials(w, order)
    for ell in range(2, order + 1):
        kernels[0][f"direct {ell}"] = two_pi_y[ell] * polynomials[ell]
    # The sky at w = ±1 is its mean, plus half the integral of (w ± 1) t_1.
    kernels[1]["behind"] = (w - 1) / 2
    kernels[1]["ahead"] = (w + 1) / 2
    kernels[1]["monopole"] = own[0]
    for ell in range(1, len(own)):
        kernels[ell]["own"] = own[ell]
    return kernels


def _gathered(sums: list[dict[str, Observed]]) -> _Integrals:
    """The integrals against `_kernels`, sorted by what they are for."""
    of_values, of_slopes = sums[:2]
    wanted = [of_slopes["monopole"]]
    wanted += [named.get("own", named["rodrigues"]) for named in sums[1:]]
    direct = [of_values["rodrigues"], of_values["by parts"]]
    direct += [of_values[f"direct {ell}"] for ell in range(2, len(sums))]
    mean = of_values["rodrigues"] / ROOT_4PI
    return _Integrals(
        wanted=jnp.stack(wanted),
        direct=jnp.stack(direct),
        rodrigues=jnp.stack([named["rodrigues"] for named in sums]),
        by_parts=jnp.stack([named["by parts"] for named in sums[:-1]]),
        size=jnp.stack([named["size"] for named in sums]),
        ends=jnp.stack([mean + of_slopes["behind"], mean + of_slopes["ahead"]]),
    )


def _weighted_sums(
    function: Elementwise,
    nu: Observed,
    beta: Scalar,
    w: Float[Array, "nodes"],
    weights: list[Float[Array, "rows nodes"]],
) -> list[Float[Array, "rows n"]]:
    """For each order k, the sums over the nodes of `weights[k]` times t_k. Row 0 takes |t_k|.

    It takes one node at a time, and keeps one array for each order. XLA computes a series anew for
    each array that it goes into, and does not vectorise one that goes into a stack. Either would
    take three times as long.
    """
    order = len(weights) - 1

    @jax.jit  # traced once, for its types and for the loop
    def products(node: tuple[Array, list[Array]]) -> list[Array]:
        cosine, factors = node
        terms = harmonics.sky_series(function, nu, beta, cosine, order)
        found = []
        for factor, term in zip(factors, terms, strict=True):
            is_size = np.arange(len(factor))[:, None] == 0
            found.append(factor[:, None] * jnp.where(is_size, abs(term), term))
        return found

    def add(sums: list[Array], node: tuple[Array, list[Array]]) -> tuple[list[Array], None]:
        return jax.tree.map(jnp.add, sums, products(node)), None

    nodes = (w, [weight.T for weight in weights])
    first_node = jax.tree.map(lambda column: column[0], nodes)
    sums, _ = lax.scan(add, zeros_like(products, first_node), nodes)
    return sums


def _orders(highest: int) -> Integers:
    """0 to `highest`, as a column."""
    return np.arange(highest + 1)[:, None]
