"""How jboost compiles: `compiled`, which every entry point uses in place of `jax.jit`.

A call with concrete arrays looks for its program in memory, then in the store on disk, and compiles
only if both lack it. A call that JAX is tracing or debugging goes to a plain jitted function.
"""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.core import ShapedArray, Tracer

from jboost._support import environment, waiting
from jboost._support.store import executables, files, keys

Output = TypeVar("Output")
_Options = tuple[tuple[str, object], ...]
# An array's shape, its dtype, whether that dtype is weak, and its placement. The placement is its
# sharding if it was put on a device, or None if JAX is free to move it.
_ArrayType = tuple[tuple[int, ...], Any, bool, jax.sharding.Sharding | None]

# A job of up to this number of values is small. A larger batch is worked through in such pieces.
VALUES_AT_ONCE = 2**14

# XLA's options for a CPU. With those for a small job, a program compiles two to five times faster
# and runs as much slower. The time to compile grows with the number of kernels, so these keep XLA
# from splitting a sum into several.
_FEWER_KERNELS = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_disable_hlo_passes", "tree_reduction_rewriter"),
    ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),
)
_SMALL_JOB = (("xla_backend_optimization_level", 0), *_FEWER_KERNELS)
_SMALL_LOOP = (("xla_backend_optimization_level", 1), *_FEWER_KERNELS)
_LARGE_JOB = (("xla_cpu_prefer_vector_width", 512),)

# A compiled program holds a few hundred memory mappings, and a process dies at Linux's limit of
# 65,530. JAX would keep thousands of programs, so jboost keeps only those that it used last.
MOST_PROGRAMS = 64

_STORED_NOTICE = (
    "jboost: compiling for this kind of input. The program is kept on disk, so this wait will not "
    "recur."
)
_UNSTORED_NOTICE = (
    "jboost: compiling for this kind of input. This wait will not recur until Python is restarted."
)


def compiled(
    function: Callable[..., Output], loops: bool = False, donate: bool = False
) -> Callable[..., Output]:
    """`jax.jit`, with programs kept on disk, a bound on those in memory, and no strict modes.

    Arrays and floats are traced, anywhere in the arguments. Every other leaf, such as an int, a
    bool, a string or a function, is static.

    The result takes one more keyword, `small`: true for a job that runs faster than it compiles,
    and false for one worth every optimisation. Without it XLA's defaults apply.

    Args:
        function: it must return a pytree of arrays, and depend on nothing but its arguments and
            jboost's source. Its programs are stored only if it is defined at the top of a module
            or a class, and the arguments hold no code from outside jboost.
        loops: whether even a small job loops so often that it is worth a little optimising.
        donate: whether the result may overwrite the first argument.
    """
    options = {None: (), True: _SMALL_LOOP if loops else _SMALL_JOB, False: _LARGE_JOB}

    @functools.wraps(function)
    def call(*arguments: object, small: bool | None = None, **keywords: object) -> Output:
        arrays, tree = jax.tree_util.tree_flatten((arguments, keywords))
        static_places, has_tracers = _classify(tuple(map(type, arrays)))
        static = []
        for place in static_places:
            static.append((place, arrays[place]))
            arrays[place] = None
        donated = len(jax.tree.leaves(arguments[0])) if donate else 0

        settings = None if has_tracers else _settings_for_a_program()
        if settings is None:
            shapes = tuple([getattr(array, "shape", ()) for array in arrays])
            # JAX takes compiler options only for the outermost computation.
            job = _Job(function, tree, tuple(static), shapes, donated, options=())
        else:
            types = tuple(map(_type_of, arrays))
            job = _Job(function, tree, tuple(static), types, donated, options[small])
        return _program(job, settings).run(arrays[:donated], arrays[donated:])

    return call


@functools.lru_cache(4 * MOST_PROGRAMS)  # Microseconds count in a call of an operator.
def _classify(kinds: tuple[type, ...]) -> tuple[list[int], bool]:
    """The places of the leaves that are neither arrays nor floats, and whether any is a tracer."""
    places = []
    for place, kind in enumerate(kinds):
        is_numeric = issubclass(kind, float) or hasattr(kind, "dtype")
        # NumPy's strings have a dtype too, and so do the classes of JAX's scalars.
        if not is_numeric or issubclass(kind, str | type):
            places.append(place)
    return places, any(issubclass(kind, Tracer) for kind in kinds)


def _type_of(leaf: Any) -> _ArrayType | type:
    """All that a program needs to know of a leaf. NumPy's and JAX's arrays share programs."""
    if not hasattr(leaf, "dtype"):  # A Python float, or None in the place of a static leaf.
        return type(leaf)
    placement = leaf.sharding if getattr(leaf, "committed", False) else None
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False), placement


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Settings:
    """JAX's settings at the time of a call."""

    text: str
    default_device: object
    mesh: object


@jax.jit
def _probe() -> tuple[int, _Settings]:
    """A marker, and JAX's settings.

    The marker is a tracer inside a caller's `jit`, even one whose arguments never reach jboost.
    Otherwise it is an array on the default device. JAX runs this body again only when a setting
    that affects tracing has changed, which is much quicker than reading them at every call.
    """
    default_device = jax.config.values["jax_default_device"] or jax.local_devices()[0]
    mesh = jax.sharding.get_abstract_mesh()
    return 0, _Settings(environment.jax_settings(), default_device, mesh)


def _settings_for_a_program() -> _Settings | None:
    """JAX's settings, or None if JAX needs the function itself, to trace it or to debug it."""
    config: Any = jax.config  # Its settings are attributes that no type declares.
    if config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs:
        return None
    marker, settings = _probe()
    return None if isinstance(marker, Tracer) else settings


class _Job(NamedTuple):
    """A call of a function, without the values of its arrays.

    Attributes:
        function: what was given to `compiled`.
        tree: the structure of its positional and keyword arguments.
        static: the place and the value of each leaf that is not traced.
        types: `_type_of` each leaf, or its shape while JAX is tracing.
        donated: the number of leaves, from the first on, that the result may overwrite.
        options: XLA's options.
    """

    function: Callable[..., Any]
    tree: Any
    static: tuple[tuple[int, object], ...]
    types: tuple[Any, ...]
    donated: int
    options: _Options

    def jitted(self) -> Any:
        """A new function each time, since JAX keeps a program for as long as its function lives."""

        @in_plain_modes
        def run(donated: list[Any], others: list[Any]) -> Any:
            leaves = donated + others
            for place, value in self.static:
                leaves[place] = value
            arguments, keywords = jax.tree.unflatten(self.tree, leaves)
            return self.function(*arguments, **keywords)

        run.__name__ = getattr(self.function, "__name__", "jboost")  # JAX's logs show this name.
        options = dict(filter(_accepted, self.options))
        return jax.jit(run, donate_argnums=0, compiler_options=options)


class _Program:
    """A job's program. `run` takes the donated arrays and the others, and compiles on first use."""

    def __init__(self, job: _Job, is_plain: bool) -> None:
        self._job = job
        self.run: Callable[..., Any] = job.jitted() if is_plain else self._first_run

    def _first_run(self, *arrays: list[Any]) -> Any:
        """Load or compile the program, make it `run` for later calls, and return its output."""
        entry = _entry_for(self._job)
        if entry is None:
            jitted = self._job.jitted()
            with waiting.notice(_UNSTORED_NOTICE):
                output = jitted(*arrays)
            self.run = jitted
            return output

        with _only_costs_time(f"load {entry}"):
            if content := files.read(entry):
                loaded = executables.from_bytes(content, arrays, _device_of(self._job))
                # Wait for the first result, so that a program that cannot run is found out here.
                output = jax.block_until_ready(loaded(*arrays))
                self.run = loaded
                return output

        can_write = os.access(entry.parent, os.W_OK)
        with waiting.notice(_STORED_NOTICE if can_write else _UNSTORED_NOTICE):
            lowered = self._job.jitted().lower(*arrays)
            executable, is_fresh = executables.compile_afresh(lowered)
        if is_fresh:
            with _only_costs_time(f"write {entry}"):
                files.write(entry, executables.to_bytes(executable, lowered))
        self.run = executable
        return executable(*arrays)


@functools.lru_cache(MOST_PROGRAMS)
def _program(job: _Job, settings: _Settings | None) -> _Program:
    """The programs in memory. Without `settings`, the program is a plain jitted function."""
    return _Program(job, is_plain=settings is None)


def _entry_for(job: _Job) -> Path | None:
    """The file for this job's program in the store, or None if the program is not to be stored."""
    folder = files.folder()
    if folder is None:
        return None
    with _only_costs_time(f"store {job.function}"):
        # The key holds the device itself, so an array need only say whether it was put there.
        types = []
        for leaf in job.types:
            if isinstance(leaf, tuple):
                shape, dtype, is_weak, placement = leaf
                leaf = (shape, str(dtype), is_weak, placement is None)
            types.append(leaf)
        key = keys.key(job._replace(types=tuple(types)), _device_of(job))
        return folder / f"{job.function.__name__.strip('_')}-{key}.program"
    return None


def _device_of(job: _Job) -> jax.Device:
    """Where a job runs: on the device that its arrays were put on, or else on the default one."""
    marker, _ = _probe()
    arrays = [leaf for leaf in job.types if isinstance(leaf, tuple)]
    placements = [placement for *_, placement in arrays if placement is not None]
    if any(isinstance(each, jax.NamedSharding) for each in (*placements, marker.sharding)):
        raise keys.NoKey("it runs on a mesh")
    devices = {device for each in placements or [marker.sharding] for device in each.device_set}
    if len(devices) > 1:
        raise keys.NoKey("it runs on several devices")
    return devices.pop()


@contextlib.contextmanager
def _only_costs_time(action: str) -> Iterator[None]:
    """Go on after any failure of the store. Its API is experimental, and may raise anything."""
    try:
        yield
    except Exception as error:
        files.logger.debug("could not %s: %r", action, error)


def tracing(tree: object) -> bool:
    """Whether JAX is tracing any leaf of this pytree."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def concrete(value: object) -> np.ndarray | None:
    """The value on the host, or None while JAX traces it or other processes hold part of it."""
    if tracing(value) or spans_processes(value):
        return None
    return np.asarray(value)


def spans_processes(value: object) -> bool:
    """Whether other processes hold part of this value, which must not be a tracer."""
    if not isinstance(value, jax.Array):
        return False
    return not (value.is_fully_addressable or value.is_fully_replicated)


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Allow ranks and dtypes to mix, even if the caller has forbidden that for their own code.

    `compiled` does this itself. As a decorator it serves arithmetic that is not compiled.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def in_plain_modes(function: Callable[..., Output]) -> Callable[..., Output]:
    """Shield a traced function from two strict modes that callers choose for their own code.

    One mode forbids broadcasting between ranks. The other is explicit sharding, which comes with
    `jax.make_mesh`, and would make every gather and reshape state the sharding of its result. Here
    the compiler chooses the shardings inside the function, and the outputs follow the batch.
    """

    @functools.wraps(function)
    def call(*arguments: object) -> Output:
        leaves, tree = jax.tree.flatten(arguments)
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}

        def run(arrays: dict[int, jax.Array]) -> Output:
            merged = [arrays.get(i, leaf) for i, leaf in enumerate(leaves)]
            with standard_promotion():
                return function(*jax.tree.unflatten(tree, merged))

        types = [jax.typeof(array) for array in arrays.values()]
        explicit = [each for each in types if each.sharding.mesh.explicit_axes]
        if not explicit:
            return run(arrays)

        # The batch is taken to be the largest array that is split between devices.
        batch = max(explicit, key=lambda each: (any(each.sharding.spec), each.size))
        automatic = jax.sharding.auto_axes(jax.jit(run))
        # The outputs' shardings depend on their shapes, so find those first.
        replicated = _sharding_like(batch, shape=())
        outputs = jax.eval_shape(lambda: automatic(arrays, out_sharding=replicated))
        shardings = jax.tree.map(lambda output: _sharding_like(batch, output.shape), outputs)
        return automatic(arrays, out_sharding=shardings)

    return call


def _sharding_like(batch: ShapedArray, shape: tuple[int, ...]) -> jax.NamedSharding:
    """The batch's sharding, on those leading axes that an output of this shape shares with it."""
    spec = []
    for mesh_axis, length, own_length in zip(batch.sharding.spec, batch.shape, shape, strict=False):
        if length != own_length:
            break
        spec.append(mesh_axis)
    return jax.NamedSharding(batch.sharding.mesh, jax.P(*spec))


@functools.cache
def _accepted(option: tuple[str, Any]) -> bool:
    """Whether to pass this option to XLA.

    Options come and go with XLA's versions, and an unknown one is an error, so each is tried on an
    empty program. An option that the user has set in XLA_FLAGS is left as they set it.
    """
    name, value = option
    if jax.default_backend() != "cpu" or name in os.environ.get("XLA_FLAGS", ""):
        return False
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
