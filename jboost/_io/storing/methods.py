"""Storing a method: its name and parameters as JSON, with any long fitted arrays set apart."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jboost import methods
from jboost._io.files import FilePath, Source, atomic_write, damaged, read_bytes, text_lines
from jboost._io.storing.versions import require_stamp, stamp
from jboost._support.compiling import concrete
from jboost._support.errors import JboostError
from jboost.methods._base import Method

_LONGEST_PARAMETER = 8

Arrays = dict[str, np.ndarray]


def save_method(method: Method, path: FilePath) -> None:
    """Write a method, tuned or fitted, as JSON that `load_method` and `--method` read."""
    description, arrays = describe(method)
    record = stamp("method") | description
    if arrays:
        record["arrays"] = {name: array.tolist() for name, array in arrays.items()}
    # An entry to a line, since `indent` would give each number of an array its own.
    entries = ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in record.items())
    with atomic_write(path) as stream:
        stream.write(f"{{\n{entries}\n}}\n".encode())


def load_method(path: Source) -> Method:
    """Read a method that `save_method` or `jboost tune` wrote."""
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
    parameters, arrays = {}, {}
    for field in dataclasses.fields(method):
        value = getattr(method, field.name)
        if isinstance(value, jax.Array | np.ndarray | np.generic):
            value = on_host(value)
            if value.size > _LONGEST_PARAMETER:
                arrays[field.name] = value
                continue
            value = value.tolist()
        parameters[field.name] = value
    return {"method": name, "parameters": parameters}, arrays


def rebuild(description: Mapping[str, Any], arrays: Mapping[str, Any]) -> Method:
    name = description["method"]
    if name not in methods.__all__:
        raise JboostError(f"unknown method {name!r} in the file: fix it, or upgrade jboost")
    kind = getattr(methods, name)
    fields = {field.name: field for field in dataclasses.fields(kind)}
    values = {**description["parameters"], **arrays}
    for key, value in values.items():
        if key not in fields:
            raise JboostError(f"{name} has no parameter {key!r}: fix the file, or upgrade jboost")
        if isinstance(value, list):
            values[key] = tuple(value) if fields[key].metadata.get("static") else np.array(value)
    return kind(**values)


def on_host(value: Any) -> np.ndarray:
    host = concrete(value)
    if host is None:
        raise JboostError("cannot save a value that JAX is tracing: save outside jit and grad")
    return host
