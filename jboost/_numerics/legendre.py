"""Legendre polynomials, and the Gauss–Legendre and Gauss–Lobatto rules."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.polynomial.legendre import Legendre, leggauss, legvander

from jboost._support.arrays import Floats

# Up to this degree the recurrence is written out, so that XLA can fuse it with what follows.
_MOST_UNROLLED = 2


def polynomials(x: Float[Array, "*shape"], degree: int) -> Float[Array, "degrees *shape"]:
    """P_0(x) to P_degree(x), by Bonnet's recurrence."""
    if degree <= _MOST_UNROLLED:
        return jnp.stack([jnp.ones_like(x), x, 1.5 * x**2 - 0.5][: degree + 1])

    def advance(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        previous, current = pair
        following = ((2 * k + 1) * x * current - k * previous) / (k + 1)
        return (current, following), current

    _, values = lax.scan(advance, (0 * x, jnp.ones_like(x)), jnp.arange(degree + 1))
    return values


@functools.cache
def gauss(nodes: int) -> tuple[Floats, Floats]:
    """The nodes and the weights on [−1, 1]."""
    return leggauss(nodes)


@functools.cache
def lobatto(nodes: int) -> tuple[Floats, Floats]:
    """The same for the rule whose nodes include both ends. It is exact to two degrees fewer."""
    highest = Legendre.basis(nodes - 1)
    slope = highest.deriv()
    inner = np.sort(slope.roots().real)
    inner -= slope(inner) / slope.deriv()(inner)  # a step of Newton's method, for the last digits
    points = np.concatenate([[-1], (inner - inner[::-1]) / 2, [1]])
    weights = 2 / (nodes * (nodes - 1) * highest(points) ** 2)
    return points, (weights + weights[::-1]) / 2


def gauss_on_unit_interval(nodes: int) -> tuple[Floats, Floats]:
    """The nodes and the weights on [0, 1]."""
    points, weights = gauss(nodes)
    return (points + 1) / 2, weights / 2


def to_coefficients(nodes: int) -> Floats:
    """The matrix that takes values at the Gauss nodes to the Legendre series through them."""
    points, weights = gauss(nodes)
    normalisation = np.arange(nodes) + 0.5
    return normalisation[:, None] * legvander(points, nodes - 1).T * weights
