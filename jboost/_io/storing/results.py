"""Saving and loading a result, and saving what `invert` found, in the format of the file's name."""

import io
import json
import os
import sys
from typing import Any

import jax
import numpy as np

from jboost._core.inverse import Monopole
from jboost._core.result import Result
from jboost._inputs import checks
from jboost._io import files
from jboost._io.files import FilePath, Source, atomic_write, ending
from jboost._io.storing import formats
from jboost._io.storing.formats import FIELDS, Record
from jboost._io.storing.methods import describe, on_host, rebuild
from jboost._io.storing.versions import stamp
from jboost._physics.constants import QUANTITY_UNITS
from jboost._support.errors import JboostError

_WRITERS = {
    ".csv": lambda record, stream: stream.writelines(map(str.encode, formats.csv_text(record))),
    ".ecsv": formats.write_ecsv,
    ".fits": formats.write_fits,
    ".fit": formats.write_fits,
    ".npz": formats.write_npz,
}
ENDINGS = (*_WRITERS, *formats.HDF5_ENDINGS)
_READERS = {
    "text": formats.read_csv,
    "ecsv": formats.read_ecsv,
    "fits": formats.read_fits,
    "npz": formats.read_npz,
    "hdf5": lambda content: formats.read_hdf5(io.BytesIO(content), len(content)),
}
_CONVENTION = "orthonormal Y_l0, with the z axis along the velocity"

MONOPOLE_ENDINGS = (".csv", ".npz")
_HEADINGS = {"nu": "nu [Hz]", "t_ant": "t_ant [K]", "sigma": "sigma [K]", "null_mode": "null_mode"}


def save_result(result: Result, path: FilePath) -> None:
    """Write a result, whole or not at all, as .csv, .ecsv, .fits, .npz or .h5.

    The file holds every field at full precision and in the result's units, with the frequencies
    in Hz, and `load_result` gives back an equal result. HDF5 needs h5py.

    Args:
        result: what `boost` returned.
        path: the file, whose ending chooses the format.

    Examples:
        >>> import tempfile
        >>> import jboost
        >>> out = jboost.boost(lambda nu: 1e9 / nu, [1e9], quantity="antenna", lmax=1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_result(out, f"{folder}/out.csv")
        ...     bool((load_result(f"{folder}/out.csv").delta_a == out.delta_a).all())
        True
    """
    save_record(to_record(result), path)


def load_result(path: Source) -> Result:
    """Read a result that `save_result` or `jboost run` wrote, in any format and of any version.

    Args:
        path: a path, an open file, or "-" for standard input.
    """
    checks.require_float64()
    with files.damaged("result"):
        about, fields, arrays = _record_in(path)
        *batch, _, n = shape = tuple(about["shape"])
        shapes = {"nu": (n,), "delta_r": (*batch, n), "valid": (*batch, n)}
        values: dict[str, Any] = {"sigma": None}
        for name in list(fields):
            array = np.asarray(fields.pop(name), bool if name == "valid" else np.float64)
            values[name] = jax.device_put(array.reshape(shapes.get(name, shape)))
        return Result(
            method=rebuild(about, {name: arrays[name] for name in about["fitted"]}),
            beta=checks.as_float64(about["beta"], "beta"),
            t0=checks.as_float64(about["t0"], "t0"),
            quantity=checks.one_of(about["quantity"], "quantity", QUANTITY_UNITS),
            **values,
        )


def _record_in(source: Source) -> Record:
    if isinstance(source, str | os.PathLike) and files.is_hdf5_file(source):
        return formats.read_hdf5(os.fspath(source), os.path.getsize(source))
    content = files.read_bytes(source)
    read = _READERS.get(files.format_of(content))
    if read is None:
        raise JboostError("the file is no jboost result: for a spectrum, use read_table")
    return read(content)


def to_record(result: Result, amplitude: bool = False, **origin: object) -> Record:
    """`origin` tells a reader where the table came from, and is not loaded back."""
    if not isinstance(result, Result):
        raise JboostError(f"cannot save a {type(result).__name__}: give what boost returned")
    fields = {
        name: on_host(value) for name in FIELDS if (value := getattr(result, name)) is not None
    }
    if fields["nu"].ndim > 1:
        raise JboostError(
            "the result is a stack from jax.vmap, each part with its own settings: save one at a "
            "time, as result[0]"
        )
    if amplitude:
        fields["amplitude"] = on_host(result.amplitude)
    if amplitude and result.sigma is not None:
        fields["amplitude_sigma"] = on_host(result.amplitude_sigma)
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
    if (kind := ending(path, ENDINGS)) in formats.HDF5_ENDINGS:
        formats.write_hdf5(record, path)
        return
    with atomic_write(path) as stream:
        _WRITERS[kind](record, stream)


def save_monopole(found: Monopole, settings: dict[str, object], path: str) -> None:
    """As CSV that `read_table` reads, also to "-", standard output; or as .npz with covariance."""
    about = stamp("monopole") | {"anchored": found.anchored} | settings
    values = {name: getattr(found, name) for name in _HEADINGS}
    columns = {name: np.asarray(value) for name, value in values.items() if value is not None}
    text = formats.csv_table(about, {_HEADINGS[name]: column for name, column in columns.items()})
    if path == "-":
        sys.stdout.writelines(text)
        sys.stdout.flush()
        return
    with atomic_write(path) as stream:
        if ending(path, MONOPOLE_ENDINGS) == ".csv":
            stream.writelines(map(str.encode, text))
        else:
            more: Any = {} if found.covariance is None else {"covariance": found.covariance}
            np.savez(stream, **columns | {"about": np.array(json.dumps(about))} | more)
