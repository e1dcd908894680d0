"""Run a costly function on each table of a batch, with the compilation that one table needs."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jboost._support.compiling import in_plain_modes, tracing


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
