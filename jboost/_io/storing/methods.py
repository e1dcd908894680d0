"""Storing a method: its name and parameters as JSON, with any long fitted arrays set apart."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jboost import methods
from jboost._core.columns import Arrays
from jboost._io.files import FilePath, Source, atomic_write, damaged, read_bytes, text_lines
from jboost._io.storing.versions import require_stamp, stamp
from jboost._support.compiling import concrete
from jboost._support.errors import JboostError
from jboost.methods._base import Method

# An array of more values than this is stored apart, so that a file's header stays readable.
_LONGEST_PARAMETER = 8
# JSON has no such numbers, so they are stored as these strings, which `float` reads.
_NOT_FINITE = ("NaN", "Infinity", "-Infinity")


def save_method(method: Method, path: FilePath) -> None:
    """Write a method, tuned or fitted, as JSON that `load_method` and `--method` read.

    Args:
        method: an instance of one of `jboost.methods`, such as a result's `method`.
        path: the file to write.

    Returns:
        None. The file is written whole, or not at all.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "method.json")
        ...     save_method(methods.LogPolynomial(degree=4), path)
        ...     json.loads(path.read_text())["parameters"]
        {'degree': 4}
    """
    description, arrays = describe(method)
    record = stamp("method") | description
    if arrays:
        record["arrays"] = {name: to_json(array) for name, array in arrays.items()}
    # One entry goes on each line. The `indent` of json.dumps would give a line to each number.
    entries = ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in record.items())
    with atomic_write(path) as stream:
        stream.write(f"{{\n{entries}\n}}\n".encode())


def load_method(path: Source) -> Method:
    """Read a method that `save_method` or `jboost tune` wrote, with this release or an older one.

    Args:
        path: a path, an open file, or "-" for standard input.

    Returns:
        A method equal to the one that was saved. A fitted `Auto` comes back frozen.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_method(methods.LogPolynomial(degree=4), f"{folder}/method.json")
        ...     load_method(f"{folder}/method.json")
        LogPolynomial(degree=4)
    """
    lines = text_lines(read_bytes(path))
    with damaged("method's JSON file"):
        record = json.loads("\n".join(lines))
        require_stamp(record, "method")
        return rebuild(record, record.get("arrays", {}))


def describe(method: Method) -> tuple[dict[str, Any], Arrays]:
    """The method's name and parameters in JSON's types, and the arrays too long to show."""
    name = type(method).__name__
    if not isinstance(method, Method) or getattr(methods, name, None) is not type(method):
        raise JboostError(f"cannot save a {name}: give an instance of one of jboost.methods")

    parameters, long_arrays, empty_shapes = {}, {}, {}
    for field in dataclasses.fields(method):
        value = getattr(method, field.name)
        if not isinstance(value, jax.Array | np.ndarray | np.generic):
            parameters[field.name] = value
        elif value.size == 0:
            empty_shapes[field.name] = list(value.shape)  # which an empty list would lose
        elif value.size <= _LONGEST_PARAMETER:
            parameters[field.name] = to_json(on_host(value))
        else:
            long_arrays[field.name] = on_host(value)

    description: dict[str, Any] = {"method": name, "parameters": parameters}
    if empty_shapes:
        description["empty_shapes"] = empty_shapes
    return description, long_arrays


def rebuild(description: Mapping[str, Any], arrays: Mapping[str, Any]) -> Method:
    """The inverse of `describe`. The long arrays may also be given as JSON's lists."""
    name = description["method"]
    if name not in methods.__all__:
        raise JboostError(f"unknown method {name!r} in the file: fix it, or upgrade jboost")
    method_class = getattr(methods, name)
    fields = {field.name: field for field in dataclasses.fields(method_class)}

    stored = {**description["parameters"], **arrays}
    for key, shape in description.get("empty_shapes", {}).items():
        stored[key] = np.empty(0).reshape(shape)

    values = {}
    for key, value in stored.items():
        if key not in fields:
            raise JboostError(f"{name} has no parameter {key!r}: fix the file, or upgrade jboost")
        if fields[key].metadata.get("static"):
            values[key] = tuple(value) if isinstance(value, list) else value
        else:
            values[key] = _from_json(value)
    return method_class(**values)


def to_json(array: np.ndarray) -> Any:
    """Nested lists, or one number, that are valid JSON even if a value is not finite."""
    if np.isfinite(array).all():
        return array.tolist()
    entries = array.astype(object)
    entries[np.isnan(array)] = "NaN"
    entries[np.isposinf(array)] = "Infinity"
    entries[np.isneginf(array)] = "-Infinity"
    return entries.tolist()


def _from_json(value: Any) -> Any:
    """The array that `to_json` stored. Anything else stays as it is."""
    names_a_number = isinstance(value, str) and value in _NOT_FINITE
    if isinstance(value, list) or names_a_number:
        return np.array(value, np.float64)
    return value


def on_host(value: Any) -> np.ndarray:
    host = concrete(value)
    if host is None:
        raise JboostError("cannot save a value that JAX is tracing: save outside jit and grad")
    return host
