"""Arithmetic on truncated Taylor series: lists of the coefficients f⁽ᵏ⁾/k!.

None stands for a coefficient that is known to be zero, which spares most of the work while a
series is still a straight line. The recurrences are those of Griewank & Walther, Evaluating
Derivatives, chapter 13.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

Series = list[Any]

# Spelled out term by term a series runs ten times faster, but compiles in quadratic time.
_MOST_UNROLLED = 12


def padded(leading: Sequence[Any], terms: int) -> Series:
    return [*leading, *[None] * terms][:terms]


def filled(x: Series) -> list[Array]:
    """Every coefficient as an array of one shape."""
    terms = (jnp.zeros_like(x[0]) if term is None else term for term in x)
    return list(jnp.broadcast_arrays(*terms))


def derivative(x: Series) -> Series:
    return [None if term is None else k * term for k, term in enumerate(x) if k]


def integral(value: Array, slope: Series) -> Series:
    return [value, *(None if term is None else term / k for k, term in enumerate(slope, 1))]


def dot(x: Iterable[Any], y: Iterable[Any]) -> Any:
    """The sum of products, as far as the shorter goes."""
    products = [a * b for a, b in zip(x, y, strict=False) if a is not None and b is not None]
    return sum(products[1:], products[0]) if products else None


def multiply(x: Series, y: Series) -> Series:
    if len(x) <= _MOST_UNROLLED:
        return [dot(x, y[k::-1]) for k in range(len(x))]

    def advance(seen: list[Array], term: Array) -> tuple[list[Array], Array]:
        seen = [term, *seen[:-1]]
        return seen, dot(x, seen)

    stacked = jnp.stack(filled(y))
    return list(lax.scan(advance, [jnp.zeros_like(stacked[0])] * len(y), stacked)[1])


def divide(x: Series, y: Series) -> Series:
    scale = lax.stop_gradient(1 / y[0])  # keeps 1/y², which may overflow, out of gradients
    one = y[0] * scale

    # XLA stores a quotient, but would work a product with 1/y out again for each later term.
    def term(_: Any, top: Any, earlier: Series) -> Any:
        rest = dot(y[1:], earlier)
        left = top if rest is None else -rest if top is None else top - rest
        return None if left is None else left * scale / one

    return _recur(x[0] * scale / one, x, term)


def exp(x: Series) -> Series:
    slope = derivative(x)
    return _recur(jnp.exp(x[0]), x, lambda k, _, earlier: _over(dot(slope, earlier), k))


def power(x: Series, exponent: ArrayLike, value: Array) -> Series:
    """x to a constant power, given its leading term `value`."""
    inverse = 1 / jnp.where(x[0] == 0, 1, x[0])
    ratios = [None if term is None else term * inverse for term in x[1:]]

    def term(k: Any, _: Any, earlier: Series) -> Any:
        weights = (
            r if r is None else (j * (exponent + 1) - k) * r for j, r in enumerate(ratios, 1)
        )
        return _over(dot(weights, earlier), k)

    return _recur(value, x, term)


def _over(term: Any, k: Any) -> Any:
    return None if term is None else term / k


def _recur(first: Array, x: Series, step: Callable[[Any, Any, Series], Any]) -> Series:
    """Each term from its order, that term of `x`, and the terms before it, latest first."""
    constant = all(term is None for term in [*x[1:], step(1, None, [first])])
    if constant or len(x) <= _MOST_UNROLLED:
        found = [first]
        for k in range(1, len(x)):
            found.append(step(k, x[k], found[::-1]))
        return found

    def advance(earlier: list[Array], given: tuple[Array, Array]) -> tuple[list[Array], Array]:
        term = step(*given, earlier).astype(first.dtype)
        return [term, *earlier[:-1]], term

    inputs = (jnp.arange(1, len(x)), jnp.stack(filled(x)[1:]))
    return [first, *lax.scan(advance, filled(padded([first], len(x) - 1)), inputs)[1]]
