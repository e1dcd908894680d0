"""The key of a stored program: a hash of everything that its machine code depends on.

A key is found without tracing, which is what makes the store quicker than JAX's own cache. So it
holds the inputs of tracing: jboost's source, the function and its static arguments, the types of
the arrays, the libraries, the machine and JAX's settings. Code from outside jboost is in none of
those, so a call that involves any has no key.
"""

import functools
import hashlib
import importlib.metadata
import os
import platform
import sys
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jax.extend

from jboost._support import environment

_PACKAGE = Path(__file__).resolve().parents[2]
# An editor's lock file is not source, though its name may end in .py.
_SOURCES = sorted(path for path in _PACKAGE.rglob("*.py") if path.stem.isidentifier())

# The libraries whose code is traced into programs, or computes their constants.
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "optax", "scipy")

_PLAIN_TYPES = (type(None), bool, int, float, str, bytes)


class NoKey(Exception):
    """No key would hold all that this program depends on, so it must not be stored."""


def key(call: object, device: jax.Device) -> str:
    """The key of a program for this device. `call` holds its function and its static arguments."""
    description = _describe(call)
    if not _SOURCES or _stamps() != _STAMPS_AT_IMPORT:
        # After an edit, the modules in memory may be a mixture of old and new.
        raise NoKey("jboost's source is missing, or has changed since it was imported")
    flags = os.environ.get("XLA_FLAGS", "")
    parts = (description, _software(), _hardware(device), environment.jax_settings(), flags)
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _describe(value: Any) -> object:
    """Nested lists of plain values, which are the same in every process and identify `value`."""
    kind = type(value)
    if kind in _PLAIN_TYPES:
        return value
    if kind in (tuple, list):
        return [kind.__name__, *map(_describe, value)]
    if kind is dict:
        return ["dict", *map(_describe, value.items())]
    if isinstance(value, jax.tree_util.PyTreeDef):
        return ["tree", _describe(value.node_data()), _describe(value.children())]
    if isinstance(value, type | FunctionType):
        return ["code", _name_of(value)]
    return ["instance", _describe(_contents(value))]


def _contents(instance: Any) -> tuple[Any, ...]:
    """The class of an instance and all that it holds, as `copy` and `pickle` would take them."""
    kind = type(instance)
    # Equinox keeps a module's static fields in objects of its own. Its older versions mark an
    # absent field with a bare `object`.
    if kind is object or kind.__module__.partition(".")[0] in ("jboost", "equinox"):
        constructor, *contents = instance.__reduce_ex__(2)
        if constructor.__name__ == "__newobj__":  # The default, which leaves nothing out.
            return tuple(contents)
    raise NoKey(f"the state of a {kind.__name__} is unknown")


def _name_of(code: type | FunctionType) -> str:
    """The full name of a class or a function, if its source or its version is in the key."""
    name = f"{code.__module__}.{code.__qualname__}"
    if isinstance(code, FunctionType):
        # Go by its file, since `functools.wraps` lends a name to any function.
        is_ours = Path(code.__code__.co_filename).resolve().is_relative_to(_PACKAGE)
        is_known = is_ours and code.__closure__ is None
    else:
        is_known = name.partition(".")[0] in ("builtins", "jboost", *_LIBRARIES)
    # A name with <locals> or <lambda> in it stands for many objects, each with its own state.
    if not is_known or "<" in name:
        raise NoKey(f"{name} is not a fixed part of jboost")
    return name


def _stamps() -> list[tuple[int, int] | None]:
    """The size of each source file and the time of its last change, or None if it has gone."""
    stamps: list[tuple[int, int] | None] = []
    for path in _SOURCES:
        try:
            status = path.stat()
            stamps.append((status.st_size, status.st_mtime_ns))
        except OSError:
            stamps.append(None)
    return stamps


_STAMPS_AT_IMPORT = _stamps()


@functools.cache
def _software() -> tuple[object, ...]:
    """jboost is known by its source, since an editable install changes with no new version."""
    source = hashlib.sha256()
    for path in _SOURCES:
        source.update(path.relative_to(_PACKAGE).as_posix().encode())
        source.update(hashlib.sha256(path.read_bytes()).digest())
    return source.hexdigest(), sys.version, [*map(_version, _LIBRARIES)]


def _version(library: str) -> str:
    """That of the code in memory, which an upgrade during a long session leaves as it was."""
    if library == "optax":  # Its import is slow, and only tuning needs it.
        return importlib.metadata.version(library)
    return importlib.import_module(library).__version__


@functools.cache
def _hardware(device: jax.Device) -> tuple[object, ...]:
    """The nodes of a cluster share a home folder, but may differ in all of these."""
    from jaxlib import xla_client

    # On a CPU, the topology names the processor and each of its instruction sets.
    topology = xla_client.get_topology_for_devices([device]).serialize()
    # These hold the flags that XLA read as it started, whatever XLA_FLAGS has become since.
    options = jax.extend.backend.get_compile_options(num_replicas=1, num_partitions=1)
    return (
        platform.machine(),
        device.platform,
        device.device_kind,
        device.id,
        device.client.platform_version,
        topology,
        options.SerializeAsString(),
        jax.device_count(),
        environment.usable_cores(),  # XLA splits a large loop into this number of tasks.
    )
