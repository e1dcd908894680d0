"""A compiled program as bytes, and back. This is the only use of JAX's experimental API for it."""

import functools
import pickle
import threading
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled, Lowered

_this_thread = threading.local()


def compile_afresh(lowered: Lowered) -> tuple[Compiled, bool]:
    """Compile, and say whether XLA did the work or JAX's own cache on disk supplied the result.

    A program from that cache must not be stored. It serialises without its machine code, and the
    copy fails when it is run.
    """
    _listen_for_cache_hits()
    _this_thread.cache_was_hit = False
    executable = lowered.compile()
    return executable, not _this_thread.cache_was_hit


@functools.cache
def _listen_for_cache_hits() -> None:
    def listen(event: str, **_: object) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _this_thread.cache_was_hit = True

    jax.monitoring.register_event_listener(listen)


def to_bytes(executable: Compiled, lowered: Lowered) -> bytes:
    from jax.experimental.serialize_executable import serialize

    code, _, output_tree = serialize(executable)
    # The tree of an Equinox module does not survive pickling, but the module does. So store an
    # output with a zero in place of each array.
    outline = pickle.dumps(output_tree.unflatten([0] * output_tree.num_leaves))
    if jax.tree.structure(pickle.loads(outline)) != output_tree:
        raise pickle.PicklingError("the structure of the output would not be restored")
    calls_libraries = "custom_call" in lowered.as_text()
    return pickle.dumps((code, outline, calls_libraries))


def from_bytes(content: bytes, arguments: tuple[Any, ...], device: jax.Device) -> Compiled:
    """The program that `to_bytes` was given. It takes positional arguments like `arguments`."""
    from jax.experimental.serialize_executable import deserialize_and_load

    code, outline, calls_libraries = pickle.loads(content)
    if calls_libraries:
        _bind_lapack()
    input_tree = jax.tree.structure((arguments, {}))
    output_tree = jax.tree.structure(pickle.loads(outline))
    return deserialize_and_load(
        code, input_tree, output_tree, backend=device.client, execution_devices=[device]
    )


@functools.cache
def _bind_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers one. Calling one before that segfaults."""
    matrix = jax.ShapeDtypeStruct((2, 2), np.float32)
    jax.jit(jax.lax.linalg.qr).trace(matrix).lower(lowering_platforms=("cpu",))
