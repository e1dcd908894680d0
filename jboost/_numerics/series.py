"""Arithmetic on truncated Taylor series, held as lists of the coefficients f⁽ᵏ⁾/k!.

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

# A longer series is worked out in a loop. Written out term by term it runs ten times faster, but
# the time to compile it grows as the square of its length.
_MOST_UNROLLED = 12


def padded(leading: Sequence[Any], terms: int) -> Series:
    """The series of `terms` coefficients that begins with `leading`, and is zero after them."""
    zeros = [None] * (terms - len(leading))
    return [*leading[:terms], *zeros]


def filled(x: Series) -> list[Array]:
    """Every coefficient as an array, all of one shape."""
    terms = (jnp.zeros_like(x[0]) if term is None else term for term in x)
    return list(jnp.broadcast_arrays(*terms))


def derivative(x: Series) -> Series:
    return [None if term is None else k * term for k, term in enumerate(x[1:], start=1)]


def integral(value: Array, slope: Series) -> Series:
    """The series that starts at `value` and whose derivative is `slope`."""
    return [value, *(_divided(term, k) for k, term in enumerate(slope, start=1))]


def dot(x: Iterable[Any], y: Iterable[Any]) -> Any:
    """The sum of the products of their terms, as far as the shorter goes."""
    products = [a * b for a, b in zip(x, y, strict=False) if a is not None and b is not None]
    return sum(products[1:], products[0]) if products else None


def multiply(x: Series, y: Series) -> Series:
    """z_k = Σ_j x_j y_(k−j)."""
    if len(x) <= _MOST_UNROLLED:
        return [dot(x, y[k::-1]) for k in range(len(x))]

    def advance(latest_first: list[Array], term: Array) -> tuple[list[Array], Array]:
        latest_first = [term, *latest_first[:-1]]
        return latest_first, dot(x, latest_first)

    stacked = jnp.stack(filled(y))
    zeros = [jnp.zeros_like(stacked[0])] * len(y)
    _, product = lax.scan(advance, zeros, stacked)
    return list(product)


def divide(x: Series, y: Series) -> Series:
    """z_k = (x_k − Σ_(j≥1) y_j z_(k−j)) / y_0."""

    # Both sides of each division are scaled by 1/y_0. That keeps 1/y_0², which may overflow, out of
    # gradients. A true division must remain: XLA stores a quotient, but it would work a product out
    # again for each later term.
    scale = lax.stop_gradient(1 / y[0])
    scaled_divisor = y[0] * scale

    def next_term(_: Any, x_k: Any, latest_first: Series) -> Any:
        numerator = _difference(x_k, dot(y[1:], latest_first))
        return None if numerator is None else numerator * scale / scaled_divisor

    return _recur(x[0] * scale / scaled_divisor, x, next_term)


def exp(x: Series) -> Series:
    """k z_k = Σ_(j≥1) j x_j z_(k−j)."""
    slope = derivative(x)

    def next_term(k: Any, _: Any, latest_first: Series) -> Any:
        return _divided(dot(slope, latest_first), k)

    return _recur(jnp.exp(x[0]), x, next_term)


def power(x: Series, exponent: ArrayLike, value: Array) -> Series:
    """x to a constant power p, given its leading term `value`.

    k z_k = Σ_(j≥1) (j (p + 1) − k) (x_j / x_0) z_(k−j).
    """
    inverse = 1 / jnp.where(x[0] == 0, 1, x[0])
    ratios = [None if term is None else term * inverse for term in x[1:]]

    def next_term(k: Any, _: Any, latest_first: Series) -> Any:
        weights = (
            None if ratio is None else (j * (exponent + 1) - k) * ratio
            for j, ratio in enumerate(ratios, start=1)
        )
        return _divided(dot(weights, latest_first), k)

    return _recur(value, x, next_term)


def _divided(term: Any, k: Any) -> Any:
    return None if term is None else term / k


def _difference(first: Any, second: Any) -> Any:
    if second is None:
        return first
    return -second if first is None else first - second


def _recur(first: Array, x: Series, next_term: Callable[[Any, Any, Series], Any]) -> Series:
    """The series z that starts at `first`, with z_k = next_term(k, x_k, [z_(k−1), …, z_0])."""
    is_constant = all(term is None for term in x[1:]) and next_term(1, None, [first]) is None
    if is_constant or len(x) <= _MOST_UNROLLED:
        found = [first]
        for k in range(1, len(x)):
            found.append(next_term(k, x[k], found[::-1]))
        return found

    def advance(latest_first: list[Array], step: tuple[Array, Array]) -> tuple[list[Array], Array]:
        k, x_k = step
        term = next_term(k, x_k, latest_first).astype(first.dtype)
        return [term, *latest_first[:-1]], term

    start = filled(padded([first], len(x) - 1))
    steps = (jnp.arange(1, len(x)), jnp.stack(filled(x)[1:]))
    _, later = lax.scan(advance, start, steps)
    return [first, *later]
