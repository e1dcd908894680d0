"""The two ways to work through a large batch.

- In chunks, inside one compiled program, for work that vectorises. The chunks bound its memory.
  `map_chunks` takes a function of many items, and `map_leading_axes` applies it to a function of
  one item.
- Table by table, for a fit, whose steps differ between tables: `each_table`.
"""

import contextvars
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboost._support import environment, waiting
from jboost._support.compiling import in_plain_modes, tracing

# Pytrees of arrays, with or without the leading axes of the batch.
Inputs = TypeVar("Inputs")
Outputs = TypeVar("Outputs")


def map_chunks(
    function: Callable[[Inputs], Outputs], batch: Inputs, chunk: int, out_axis: int = 0
) -> Outputs:
    """`function(batch)`, on about `chunk` items at a time, for one that treats each item alone.

    The items lie along the first axis of the inputs, and along `out_axis` of the outputs.

    This differs from `lax.map` with a `batch_size` in two ways. The items are viewed as one part
    for each device, and a step takes some from every part, so a sharded batch keeps all devices
    busy and moves no data. And the last chunk overlaps the one before, so no second program is
    compiled for a remainder.
    """
    count = len(jax.tree.leaves(batch)[0])
    if count <= 2 * chunk:
        return function(batch)
    parts = math.gcd(count, jax.device_count())
    part_length = count // parts
    steps = min(part_length, math.ceil(count / chunk))
    step_length = math.ceil(part_length / steps)

    @jax.jit  # So that it is traced once, though it is used twice.
    def apply_from(start: Array) -> Outputs:
        def take(x: Array) -> Array:
            by_part = x.reshape(parts, part_length, *x.shape[1:])
            items = lax.dynamic_slice_in_dim(by_part, start, step_length, axis=1)
            return items.reshape(parts * step_length, *x.shape[1:])

        return function(jax.tree.map(take, batch))

    def shape_by_part(y: Array, length: int) -> tuple[int, ...]:
        """The shape of a step's output, with the axes `(parts, length)` in place of its items."""
        axis = out_axis % y.ndim
        return (*y.shape[:axis], parts, length, *y.shape[axis + 1 :])

    def step(index: Array, outputs: Outputs) -> Outputs:
        start = jnp.minimum(index * step_length, part_length - step_length)

        def put(whole: Array, y: Array) -> Array:
            by_part = y.reshape(shape_by_part(y, step_length))
            return lax.dynamic_update_slice_in_dim(whole, by_part, start, out_axis % y.ndim + 1)

        return jax.tree.map(put, outputs, apply_from(start))

    def join_parts(y: Array) -> Array:
        axis = out_axis % (y.ndim - 1)
        return y.reshape(*y.shape[:axis], count, *y.shape[axis + 2 :])

    # Only the types of this sample are used. Under `shard_map` they say which devices differ.
    sample = apply_from(jnp.zeros((), int))
    empty = jax.tree.map(lambda y: jnp.zeros_like(y, shape=shape_by_part(y, part_length)), sample)
    outputs = lax.fori_loop(np.int64(0), np.int64(steps), step, empty)
    return jax.tree.map(join_parts, outputs)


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


def each_table(
    function: Callable[[Any, Any], Any],
    batch: Any,
    shared: Any,
    axes: int,
    activity: str = "working",
) -> Any:
    """`function(item, shared)` for each item along the first `axes` axes of `batch`'s leaves.

    This is for a costly function. It is compiled for one table, and the items go to a thread for
    each core. If that takes long, a terminal or a notebook sees the progress of this `activity`.
    """
    if tracing((batch, shared)):
        return _in_one_program(function, batch, shared, axes)
    if axes == 0:
        with waiting.progress(activity, tables=1):
            found = function(batch, shared)
            # JAX returns before the work is done, which would end the display early.
            return jax.block_until_ready(found) if waiting.is_watched() else found

    first = jax.tree.leaves(batch)[0]
    if first.size == 0:
        return _in_one_program(function, batch, shared, axes)

    def on_host(items: Any) -> Any:
        return _in_threads(lambda item: function(item, shared), items, axes, activity)

    sharding = getattr(first, "sharding", None)
    if isinstance(sharding, jax.NamedSharding) and any(sharding.spec[:axes]):
        return _shard_by_shard(on_host, batch, axes)
    found = on_host(jax.device_get(batch))
    with jax.ensure_compile_time_eval():
        return jax.device_put(found)


def _in_one_program(function: Callable[[Any, Any], Any], batch: Any, shared: Any, axes: int) -> Any:
    """A loop that JAX can trace."""
    if axes == 0:
        return function(batch, shared)

    @in_plain_modes
    def loop(batch: Any, shared: Any) -> Any:
        return map_leading_axes(lambda item: function(item, shared), batch, axes, chunk=None)

    return loop(batch, shared)


def _shard_by_shard(on_host: Callable[[Any], Any], batch: Any, axes: int) -> Any:
    """Each process works on the items that it holds, and the results are sharded like the items."""
    first = jax.tree.leaves(batch)[0]
    sharding = jax.NamedSharding(first.sharding.mesh, jax.P(*first.sharding.spec[:axes]))
    batch = jax.device_put(batch, sharding)

    def name_of(index: tuple[slice, ...] | None) -> str:
        """Which items a shard holds. A slice cannot be a key before Python 3.12."""
        return str((index or ())[:axes])

    results: dict[str, Any] = {}
    for number, shard in enumerate(jax.tree.leaves(batch)[0].addressable_shards):
        # Several devices may hold copies of the same items.
        if name_of(shard.index) not in results:
            items = jax.tree.map(lambda x, n=number: np.asarray(x.addressable_data(n)), batch)
            results[name_of(shard.index)] = on_host(items)

    def join(*pieces: np.ndarray) -> Array:
        by_name = dict(zip(results, pieces, strict=True))
        shape = first.shape[:axes] + pieces[0].shape[axes:]
        return jax.make_array_from_callback(shape, sharding, lambda index: by_name[name_of(index)])

    return jax.tree.map(join, *results.values())


def _in_threads(function: Callable[[Any], Any], batch: Any, axes: int, activity: str) -> Any:
    """Map over the first `axes` axes of NumPy arrays, with a thread for each core."""
    shape = jax.tree.leaves(batch)[0].shape[:axes]
    # A new thread sees nothing that the caller has set in a `with` block, so hand these over.
    device = jax.config.values["jax_default_device"]
    context = contextvars.copy_context()

    def run(place: tuple[int, ...]) -> Any:
        item = jax.tree.map(lambda x: x[place], batch)
        with jax.default_device(device):
            return jax.device_get(context.copy().run(function, item))

    places = list(np.ndindex(shape))
    found = []
    pool = ThreadPoolExecutor(environment.usable_cores())
    try:
        # If the caller has changed any other setting in that way, such as float64, use no threads.
        threads_agree = pool.submit(environment.jax_settings).result() == environment.jax_settings()
        apply: Callable[..., Any] = pool.map if threads_agree else map
        with jax.core.eval_context(), waiting.progress(activity, len(places)) as advance:
            # The first item goes alone, so that the threads do not all compile the same program.
            for group in (places[:1], places[1:]):
                for result in apply(run, group):
                    found.append(result)
                    advance()
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *ys: np.reshape(ys, shape + ys[0].shape), *found)
