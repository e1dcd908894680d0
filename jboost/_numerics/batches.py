"""Map over a large batch in bounded memory."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboost._support.compiling import in_plain_modes, tracing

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


def each_table(function: Callable[[Any, Any], Any], batch: Any, shared: Any, axes: int) -> Any:
    """`function(item, shared)` for each item along the first `axes` axes of `batch`'s leaves.

    The items go to a thread for each core. If the first leaf is sharded, each process takes the
    items that it holds, and the results are sharded in the same way.
    """
    if axes == 0:
        return function(batch, shared)
    first = jax.tree.leaves(batch)[0]
    if tracing((batch, shared)) or not first.size:
        return in_plain_modes(_in_a_loop)(function, batch, shared, axes)
    sharding = getattr(first, "sharding", None)
    if not isinstance(sharding, jax.NamedSharding) or not any(sharding.spec[:axes]):
        found = _in_threads(function, jax.device_get(batch), shared, axes)
        with jax.ensure_compile_time_eval():
            return jax.device_put(found)

    sharding = jax.NamedSharding(sharding.mesh, jax.P(*sharding.spec[:axes]))
    batch, places = jax.device_put(batch, sharding), first.shape[:axes]
    parts: dict[str, Any] = {}
    for number, shard in enumerate(jax.tree.leaves(batch)[0].addressable_shards):
        if str(shard.index[:axes]) not in parts:
            own = jax.tree.map(lambda x, n=number: np.asarray(x.addressable_data(n)), batch)
            parts[str(shard.index[:axes])] = _in_threads(function, own, shared, axes)

    def joined(*pieces: np.ndarray) -> Array:
        held = dict(zip(parts, pieces, strict=True))
        shape = places + pieces[0].shape[axes:]
        return jax.make_array_from_callback(
            shape, sharding, lambda at: held[str((at or ())[:axes])]
        )

    return jax.tree.map(joined, *parts.values())


def _in_a_loop(function: Callable[[Any, Any], Any], batch: Any, shared: Any, axes: int) -> Any:
    shape = jax.tree.leaves(batch)[0].shape[:axes]
    flat = jax.tree.map(lambda x: x.reshape(math.prod(shape), *x.shape[axes:]), batch)
    found = lax.map(lambda item: function(item, shared), flat)
    return jax.tree.map(lambda y: y.reshape(shape + y.shape[1:]), found)


def _in_threads(function: Callable[[Any, Any], Any], batch: Any, shared: Any, axes: int) -> Any:
    def run(place: tuple[int, ...]) -> Any:
        return jax.device_get(function(jax.tree.map(lambda x: x[place], batch), shared))

    shape = jax.tree.leaves(batch)[0].shape[:axes]
    first, *others = np.ndindex(shape)
    pool = ThreadPoolExecutor(_cores())
    try:
        # Where float64 is on only inside a `with` block, new threads do not have it.
        usable = pool.submit(jax.dtypes.canonicalize_dtype, np.float64).result() == np.float64
        apply: Callable[..., Any] = pool.map if usable else map
        # One first, so that the threads do not all compile the same thing.
        with jax.core.eval_context():
            found = [*apply(run, [first]), *apply(run, others)]
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *ys: np.reshape(ys, shape + ys[0].shape), *found)


def _cores() -> int:
    """Those that this process may use, which under a batch system are not all the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
