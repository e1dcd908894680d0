"""`jax.jit` with compiler options that suit the size of the job, and a bound on what it keeps."""

import functools
import itertools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.core import ShapedArray, Tracer
from numpy.typing import NDArray

Output = TypeVar("Output")

# A job of up to this many values is small, and a larger batch is worked through in such pieces.
VALUES_AT_ONCE = 2**14

# For a CPU. A small job compiles about five times faster and runs about half as fast.
_SMALL_JOB = (("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))
_SMALL_LOOP = (("xla_backend_optimization_level", 1), ("xla_cpu_use_fusion_emitters", False))
_LARGE_JOB = (("xla_cpu_prefer_vector_width", 512),)

# A compiled program holds a few hundred memory mappings, and a process dies at Linux's limit of
# 65,530. JAX would keep thousands of programs, so a function forgets its own at this many.
MOST_PROGRAMS = 32


def tracing(tree: object) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def known(value: object) -> NDArray[Any] | None:
    """The value on the host, or None while JAX traces it or other processes hold part of it."""
    if tracing(value) or spans_processes(value):
        return None
    return np.asarray(value)


def spans_processes(value: object) -> bool:
    """For a value that is not traced."""
    return isinstance(value, jax.Array) and not (
        value.is_fully_addressable or value.is_fully_replicated
    )


def in_plain_modes(function: Callable[..., Output]) -> Callable[..., Output]:
    """A function to `jit`, kept from two strict modes that callers choose for their own code.

    One forbids broadcasting between ranks. The other comes with `jax.make_mesh`, and would have
    every gather and reshape state its sharding; here the compiler works that out.
    """

    @functools.wraps(function)
    def call(*arguments: object) -> Output:
        leaves, tree = jax.tree.flatten(arguments)
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}

        def run(arrays: dict[int, jax.Array]) -> Output:
            with jax.numpy_rank_promotion("allow"):
                merged = [arrays.get(i, leaf) for i, leaf in enumerate(leaves)]
                return function(*jax.tree.unflatten(tree, merged))

        types = [t for t in map(jax.typeof, arrays.values()) if t.sharding.mesh.explicit_axes]
        if not types:
            return run(arrays)
        batch = max(types, key=lambda t: (any(t.sharding.spec), t.size))
        automatic = functools.partial(jax.sharding.auto_axes(jax.jit(run)), arrays)
        shapes = jax.eval_shape(lambda: automatic(out_sharding=_like(batch, ())))
        return automatic(out_sharding=jax.tree.map(lambda y: _like(batch, y.shape), shapes))

    return call


def _like(batch: ShapedArray, shape: tuple[int, ...]) -> jax.NamedSharding:
    """The sharding of a batch's type, on those leading axes that an output shares with it."""
    axes = zip(batch.sharding.spec, batch.shape, shape, strict=False)
    shared = itertools.takewhile(lambda axis: axis[1] == axis[2], axes)
    return jax.NamedSharding(batch.sharding.mesh, jax.P(*(axis[0] for axis in shared)))


def jit_by_size(
    function: Callable[..., Any], loops: bool = False, **options: Any
) -> Callable[..., Any]:
    """The jitted function, with a keyword `small` for jobs that run faster than they compile.

    Even a small job is worth a little optimising if it `loops` many times.
    """
    function, traces = in_plain_modes(function), itertools.count(1)

    @functools.cache
    def current() -> Callable[..., Any]:
        """JAX keeps a function's programs for as long as that object lives."""

        @functools.wraps(function)
        def counted(*arguments: object) -> Any:
            if next(traces) % MOST_PROGRAMS == 0:
                current.cache_clear()
                jitted.cache_clear()
            return function(*arguments)

        return counted

    @functools.cache
    def jitted(wanted: tuple[tuple[str, object], ...]) -> Callable[..., Any]:
        return jax.jit(current(), compiler_options=dict(filter(_accepted, wanted)), **options)

    def call(*arguments: object, small: bool) -> Any:
        wanted = (_SMALL_LOOP if loops else _SMALL_JOB) if small else _LARGE_JOB
        # JAX takes compiler options only for the outermost computation.
        return jitted(() if tracing((arguments, _probe())) else wanted)(*arguments)

    return call


@jax.jit
def _probe() -> int:
    """A tracer inside a caller's `jit`, even one whose arguments never reach jboost."""
    return 0


@functools.cache
def _accepted(option: tuple[str, Any]) -> bool:
    """Options come and go with XLA's versions, and an unknown one is an error. The user's win."""
    if jax.default_backend() != "cpu" or option[0] in os.environ.get("XLA_FLAGS", ""):
        return False
    try:
        jax.jit(lambda: 0).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
