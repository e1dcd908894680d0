"""Saving and loading a result, in the format that the file's ending names."""

from typing import Any

import jax
import numpy as np

from jboost._core.result import Result
from jboost._inputs import checks
from jboost._io.atomic import FilePath, atomic_write, ending
from jboost._io.source import Source, damaged, format_of, read_bytes
from jboost._io.storing import formats
from jboost._io.storing.methods import describe, on_host, rebuild
from jboost._io.storing.record import FIELDS, Record
from jboost._io.storing.versions import stamp
from jboost._physics.constants import QUANTITY_UNITS
from jboost._support.errors import JboostError

WRITERS = {
    ".csv": formats.write_csv,
    ".ecsv": formats.write_ecsv,
    ".fits": formats.write_fits,
    ".fit": formats.write_fits,
    ".npz": formats.write_npz,
}
_READERS = {
    "text": formats.read_csv,
    "ecsv": formats.read_ecsv,
    "fits": formats.read_fits,
    "npz": formats.read_npz,
}
_CONVENTION = "orthonormal Y_l0, with the z axis along the velocity"


def save_result(result: Result, path: FilePath) -> None:
    """Write a result, whole or not at all, as .csv, .ecsv, .fits or .npz.

    The file holds every field at full precision, and `load_result` gives back an equal result.
    """
    save_record(to_record(result), path)


def load_result(path: Source) -> Result:
    """Read a result that `save_result` or `jboost run` wrote."""
    checks.require_float64()
    content = read_bytes(path)
    read = _READERS.get(format_of(content))
    if read is None:
        raise JboostError("a .npy file is no jboost result: for a spectrum, use read_table")
    with damaged("result"):
        about, fields, arrays = read(content)
        *batch, _, n = shape = tuple(about["shape"])
        shapes = {"nu": (n,), "delta_r": (*batch, n), "valid": (*batch, n)}
        values: dict[str, Any] = {"sigma": None}
        for name, array in fields.items():
            array = np.asarray(array, bool if name == "valid" else np.float64)
            values[name] = jax.device_put(array.reshape(shapes.get(name, shape)))
        return Result(
            method=rebuild(about, {name: arrays[name] for name in about["fitted"]}),
            beta=checks.as_float64(about["beta"], "beta"),
            t0=checks.as_float64(about["t0"], "t0"),
            quantity=checks.one_of(about["quantity"], "quantity", QUANTITY_UNITS),
            **values,
        )


def to_record(result: Result, **origin: Any) -> Record:
    """`origin` tells a reader where the table came from, and is not loaded back."""
    if not isinstance(result, Result):
        raise JboostError(f"cannot save a {type(result).__name__}: give what boost returned")
    fields = {
        name: on_host(value) for name in FIELDS if (value := getattr(result, name)) is not None
    }
    if fields["nu"].ndim > 1:
        raise JboostError(
            "the result is a stack from jax.vmap, each part with its own settings: save one at a "
            "time, as jax.tree.map(lambda leaf: leaf[0], result)"
        )
    method, arrays = describe(result.method)
    about = stamp("result") | {
        "quantity": result.quantity,
        "unit": result.unit,
        "convention": _CONVENTION,
        "beta": float(on_host(result.beta)),
        "t0": float(on_host(result.t0)),
        **method,
        "fitted": list(arrays),
        "shape": list(result.delta_a.shape),
        **origin,
    }
    return Record(about, fields, arrays)


def save_record(record: Record, path: FilePath) -> None:
    write = WRITERS[ending(path, WRITERS)]
    with atomic_write(path) as stream:
        write(record, stream)
