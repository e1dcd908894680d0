"""Map over a large batch in bounded memory."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

# Pytrees of arrays, with or without the leading axes of the batch.
Inputs = TypeVar("Inputs")
Outputs = TypeVar("Outputs")


def map_in_chunks(function: Callable[[Inputs], Outputs], batch: Inputs, chunk: int) -> Outputs:
    """`jax.vmap(function)(batch)`, about `chunk` items at a time.

    Unlike `lax.map`, a step takes items from all along the batch, so a batch that is sharded over
    devices keeps every device busy and moves no data, and a remainder is not compiled apart.
    """
    count = len(jax.tree.leaves(batch)[0])
    if count <= 2 * chunk:
        return jax.vmap(function)(batch)
    size = _chunk_size(count, chunk)
    steps = -(-count // size)

    def folded(x: Array) -> Array:
        widths = [(0, size * steps - count)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, widths, mode="edge").reshape(size, steps, *x.shape[1:])

    inputs = jax.tree.map(folded, batch)

    @jax.jit  # traced once, for its shapes and for the loop
    def step(index: Array) -> Outputs:
        items = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, 1, False), inputs)
        return jax.vmap(function)(items)

    def store(index: Array, outputs: Outputs) -> Outputs:
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, index, 1),
            outputs,
            step(index),
        )

    # Only the types of this step are used. Under `shard_map` they say which devices differ.
    empty = jax.tree.map(lambda y: jnp.zeros_like(y, shape=(size, steps, *y.shape[1:])), step(0))
    outputs = lax.fori_loop(0, steps, store, empty)
    return jax.tree.map(lambda y: y.reshape(-1, *y.shape[2:])[:count], outputs)


def map_leading_axes(
    function: Callable[[Inputs], Outputs], batch: Inputs, axes: int, chunk: int
) -> Outputs:
    """Map over the first `axes` axes of every leaf of `batch`."""
    if axes == 0:
        return function(batch)
    shape = jax.tree.leaves(batch)[0].shape[:axes]
    flat = jax.tree.map(lambda x: x.reshape(math.prod(shape), *x.shape[axes:]), batch)
    return jax.tree.map(
        lambda y: y.reshape(shape + y.shape[1:]), map_in_chunks(function, flat, chunk)
    )


def _chunk_size(count: int, chunk: int) -> int:
    """A size that divides the batch and that the devices can share, if there is one near."""
    unit = math.gcd(count, jax.device_count())
    least = -(-chunk // unit) * unit
    return next((size for size in range(least, 4 * least, unit) if count % size == 0), least)
