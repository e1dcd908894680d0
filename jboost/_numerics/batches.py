"""Map over a large batch: in chunks of bounded memory, or table by table in threads."""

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


def map_chunks(
    function: Callable[[Inputs], Outputs], batch: Inputs, chunk: int, out_axis: int = 0
) -> Outputs:
    """`function(batch)`, on about `chunk` items at a time, for one that treats each item alone.

    The items lie along the first axis of the inputs, and along `out_axis` of the outputs. Unlike
    `lax.map`, a step takes items from each device's part of the batch, so a sharded batch keeps
    every device busy and moves no data, and a remainder is not compiled apart.
    """
    count = len(jax.tree.leaves(batch)[0])
    if count <= 2 * chunk:
        return function(batch)
    parts = math.gcd(count, jax.device_count())
    length = count // parts
    steps = min(length, -(-count // chunk))
    size = -(-length // steps)

    def resized(y: Array, axes: int, *sizes: int) -> tuple[int, ...]:
        """The shape of `y`, with `sizes` for the one or two axes of the items."""
        first = out_axis % (y.ndim + 1 - axes)
        return (*y.shape[:first], *sizes, *y.shape[first + axes :])

    @jax.jit  # traced once, for its shapes and for the loop
    def step(start: Array) -> Outputs:
        def taken(x: Array) -> Array:
            items = lax.dynamic_slice_in_dim(x.reshape(parts, length, *x.shape[1:]), start, size, 1)
            return items.reshape(parts * size, *x.shape[1:])

        return function(jax.tree.map(taken, batch))

    def store(index: Array, outputs: Outputs) -> Outputs:
        start = jnp.minimum(index * size, length - size)  # the last chunk overlaps the one before
        return jax.tree.map(
            lambda whole, y: lax.dynamic_update_slice_in_dim(
                whole, y.reshape(resized(y, 1, parts, size)), start, out_axis % y.ndim + 1
            ),
            outputs,
            step(start),
        )

    # Only the types of this step are used. Under `shard_map` they say which devices differ.
    first = step(jnp.zeros((), int))
    empty = jax.tree.map(lambda y: jnp.zeros_like(y, shape=resized(y, 1, parts, length)), first)
    outputs = lax.fori_loop(np.int64(0), np.int64(steps), store, empty)
    return jax.tree.map(lambda y: y.reshape(resized(y, 2, count)), outputs)


def map_leading_axes(
    function: Callable[[Inputs], Outputs], batch: Inputs, axes: int, chunk: int | None
) -> Outputs:
    """Map over the first `axes` axes of every leaf: `chunk` items at a time, or else one by one."""
    if axes == 0:
        return function(batch)
    shape = jax.tree.leaves(batch)[0].shape[:axes]
    flat = jax.tree.map(lambda x: x.reshape(math.prod(shape), *x.shape[axes:]), batch)
    found = map_chunks(jax.vmap(function), flat, chunk) if chunk else lax.map(function, flat)
    return jax.tree.map(lambda y: y.reshape(shape + y.shape[1:]), found)


def each_table(function: Callable[[Any, Any], Any], batch: Any, shared: Any, axes: int) -> Any:
    """`function(item, shared)` for each item along the first `axes` axes of `batch`'s leaves.

    For a costly function: it is compiled for one table, and the items go to a thread for each core.
    If the first leaf is sharded, each process takes the items that it holds, and the results are
    sharded in the same way.
    """
    if axes == 0:
        return function(batch, shared)
    first = jax.tree.leaves(batch)[0]
    if tracing((batch, shared)) or not first.size:
        return in_plain_modes(
            lambda batch, shared: map_leading_axes(lambda x: function(x, shared), batch, axes, None)
        )(batch, shared)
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
