"""How jboost compiles: `compiled`, which every entry point uses in place of `jax.jit`."""

import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.core import ShapedArray, Tracer

Output = TypeVar("Output")

# A job of up to this many values is small, and a larger batch is worked through in such pieces.
VALUES_AT_ONCE = 2**14

# For a CPU. A small job compiles two to five times faster, and runs as much slower. That time goes
# with the number of kernels, so a small job's sums are not split into several.
_FEWER_KERNELS = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_disable_hlo_passes", "tree_reduction_rewriter"),
    ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),
)
_SMALL_JOB = (("xla_backend_optimization_level", 0), *_FEWER_KERNELS)
_SMALL_LOOP = (("xla_backend_optimization_level", 1), *_FEWER_KERNELS)
_LARGE_JOB = (("xla_cpu_prefer_vector_width", 512),)

# A compiled program holds a few hundred memory mappings, and a process dies at Linux's limit of
# 65,530. JAX would keep thousands of programs, so jboost keeps the last so many that it used.
MOST_PROGRAMS = 64


def compiled(
    function: Callable[..., Output], loops: bool = False, donate: bool = False
) -> Callable[..., Output]:
    """`jax.jit`, with a bound on the programs kept, and free of the caller's strict modes.

    Arrays and floats are traced, anywhere in the arguments. Every other leaf, such as an int, a
    bool, a string or a function, is static.

    The result takes one more keyword, `small`: true for a job that runs faster than it compiles,
    and false for one worth every optimisation. Without it XLA's defaults apply.

    Args:
        function: it must return a pytree of arrays.
        loops: whether even a small job loops so often that it is worth a little optimising.
        donate: whether the result may overwrite the first argument.
    """
    options = {None: (), True: _SMALL_LOOP if loops else _SMALL_JOB, False: _LARGE_JOB}

    @functools.wraps(function)
    def call(*arguments: object, small: bool | None = None, **keywords: object) -> Output:
        arrays, tree = jax.tree_util.tree_flatten((arguments, keywords))
        static = []
        for place in _static_places(tuple(map(type, arrays))):
            static.append((place, arrays[place]))
            arrays[place] = None
        # JAX takes compiler options only for the outermost computation.
        if small is not None and tracing((arrays, _probe())):
            small = None
        shapes = tuple([getattr(array, "shape", ()) for array in arrays])
        donated = len(jax.tree.leaves(arguments[0])) if donate else 0
        program = _program(function, tree, tuple(static), shapes, options[small])
        return program(arrays[:donated], arrays[donated:])

    return call


@functools.lru_cache(4 * MOST_PROGRAMS)  # since microseconds count in a call of an operator
def _static_places(kinds: tuple[type, ...]) -> list[int]:
    numeric = (issubclass(kind, float) or hasattr(kind, "dtype") for kind in kinds)
    return [n for n, it_is in enumerate(numeric) if not it_is or issubclass(kinds[n], str | type)]


@functools.lru_cache(MOST_PROGRAMS)
def _program(
    function: Callable[..., Output],
    tree: Any,
    static: tuple[tuple[int, object], ...],
    _shapes: object,
    options: tuple[tuple[str, object], ...],
) -> Callable[..., Output]:
    """A new function for each size, since JAX keeps a program for as long as its function lives."""

    @in_plain_modes
    def run(donated: list[Any], others: list[Any]) -> Output:
        leaves = (dict(enumerate(donated + others)) | dict(static)).values()
        arguments, keywords = jax.tree.unflatten(tree, leaves)
        return function(*arguments, **keywords)

    run.__name__ = getattr(function, "__name__", "jboost")  # for JAX's logs and profiles
    return jax.jit(run, donate_argnums=0, compiler_options=dict(filter(_accepted, options)))


def tracing(tree: object) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def concrete(value: object) -> np.ndarray | None:
    """The value on the host, or None while JAX traces it or other processes hold part of it."""
    if tracing(value) or spans_processes(value):
        return None
    return np.asarray(value)


def spans_processes(value: object) -> bool:
    """For a value that is not traced."""
    return isinstance(value, jax.Array) and not (
        value.is_fully_addressable or value.is_fully_replicated
    )


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Free to mix ranks and types, even where the caller has forbidden that for their own code.

    `compiled` does this itself. As a decorator it serves arithmetic that is not compiled.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def in_plain_modes(function: Callable[..., Output]) -> Callable[..., Output]:
    """A function to trace, kept from two strict modes that callers choose for their own code.

    One forbids broadcasting between ranks. The other comes with `jax.make_mesh`, and would have
    every gather and reshape state its sharding; here the compiler works that out.
    """

    @functools.wraps(function)
    def call(*arguments: object) -> Output:
        leaves, tree = jax.tree.flatten(arguments)
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}

        def run(arrays: dict[int, jax.Array]) -> Output:
            with standard_promotion():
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
