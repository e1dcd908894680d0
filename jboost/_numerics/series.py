"""Arithmetic on truncated Taylor series. Axis 0 of an array holds the coefficients f⁽ᵏ⁾/k!.

The recurrences are those of Griewank & Walther, Evaluating Derivatives, chapter 13.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike


def constant(value: ArrayLike, terms: int) -> Array:
    return _delayed(jnp.asarray(value)[None], 0, terms)


def line(value: Array, slope: Array, terms: int) -> Array:
    return _delayed(jnp.stack(jnp.broadcast_arrays(value, slope))[:terms], 0, terms)


def derivative(x: Array) -> Array:
    return x[1:] * _orders(x)


def integral(value: Array, slope: Array) -> Array:
    x = jnp.concatenate([value[None], slope])
    return jnp.concatenate([value[None], slope / _orders(x)])


def multiply(x: Array, y: Array) -> Array:
    terms = len(x)
    return sum((_delayed(x[k] * y[: terms - k], k, terms) for k in range(1, terms)), x[0] * y)


def divide(x: Array, y: Array) -> Array:
    scale = lax.stop_gradient(y[0])  # keeps 1/y², which may overflow, out of gradients
    x, y = jnp.broadcast_arrays(x / scale, y / scale)
    return _recur(x[0] / y[0], len(x), lambda k, earlier: (x[k] - _dot(y[1:], earlier)) / y[0])


def exp(x: Array) -> Array:
    slope = derivative(x)
    return _recur(jnp.exp(x[0]), len(x), lambda k, earlier: _dot(slope, earlier) / k)


def power(x: Array, exponent: ArrayLike, value: Array) -> Array:
    """x to a constant power, given its leading term `value`."""
    base = jnp.where(x[0] == 0, 1, x[0])
    ratio = x[1:] / base
    orders = _orders(x) * (jnp.asarray(exponent, x.dtype) + 1)
    return _recur(value, len(x), lambda k, earlier: _dot((orders - k) * ratio, earlier) / k)


def _recur(first: Array, terms: int, step: Callable[[Array, Array], Array]) -> Array:
    """Each term from its order and the terms before it, latest first."""

    def advance(earlier: Array, order: Array) -> tuple[Array, Array]:
        term = step(order, earlier).astype(first.dtype)[None]
        return jnp.concatenate([term, earlier[:-1]]), term[0]

    _, later = lax.scan(advance, constant(first, terms - 1), jnp.arange(1, terms))
    return jnp.concatenate([first[None], later])


def _dot(x: Array, y: Array) -> Array:
    # Spelled out, since XLA fuses this sum with its operands and a reduction it does not.
    return sum((x[k] * y[k] for k in range(1, len(x))), x[0] * y[0])


def _orders(x: Array) -> Array:
    return jnp.asarray(np.arange(1, len(x)).reshape((-1,) + (1,) * (x.ndim - 1)), x.dtype)


def _delayed(x: Array, delay: int, terms: int) -> Array:
    widths = [(delay, terms - delay - len(x), 0)] + [(0, 0, 0)] * (x.ndim - 1)
    return lax.pad(x, np.zeros((), x.dtype), widths)
