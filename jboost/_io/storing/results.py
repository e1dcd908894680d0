"""Saving and loading a result, and saving what `invert` found, in the format of the file's name."""

import io
import json
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jboost._core.inverse import Monopole
from jboost._core.result import Result
from jboost._inputs import checks
from jboost._io.files import (
    FilePath,
    Source,
    atomic_write,
    damaged,
    ending,
    format_of,
    is_hdf5_file,
    read_bytes,
)
from jboost._io.storing import formats
from jboost._io.storing.formats import FIELDS, Record
from jboost._io.storing.methods import describe, on_host, rebuild
from jboost._io.storing.versions import stamp
from jboost._physics.constants import QUANTITY_UNITS
from jboost._support.errors import JboostError

_WRITERS = {
    ".csv": formats.write_csv,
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

    Examples:
        >>> import tempfile
        >>> import jboost
        >>> out = jboost.boost(lambda nu: 1e9 / nu, [1e9], quantity="antenna", lmax=1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_result(out, f"{folder}/out.npz")
        ...     load_result(f"{folder}/out.npz").unit
        'K'
    """
    checks.require_float64()
    with damaged("result"):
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
    if isinstance(source, str | os.PathLike) and is_hdf5_file(source):
        return formats.read_hdf5(os.fspath(source), os.path.getsize(source))
    content = read_bytes(source)
    read = _READERS.get(format_of(content))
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


def monopole_text(found: Monopole, about: dict[str, object]) -> Iterator[str]:
    yield from (f"# {key}: {json.dumps(value)}\n" for key, value in _about(found, about).items())
    columns = _columns(found)
    yield ",".join(_HEADINGS[name] for name in columns) + "\n"
    for row in zip(*(column.tolist() for column in columns.values()), strict=True):
        yield ",".join(map(repr, row)) + "\n"


def save_monopole(found: Monopole, about: dict[str, object], path: FilePath) -> None:
    """`about` says how it was made, in JSON's types."""
    is_text = ending(path, MONOPOLE_ENDINGS) == ".csv"
    with atomic_write(path) as stream:
        if is_text:
            stream.writelines(line.encode() for line in monopole_text(found, about))
            return
        arrays = _columns(found) | {"about": np.array(json.dumps(_about(found, about)))}
        if found.covariance is not None:
            arrays["covariance"] = np.asarray(found.covariance)
        np.savez(stream, **arrays)  # type: ignore[arg-type]


def _about(found: Monopole, about: dict[str, object]) -> dict[str, object]:
    return stamp("monopole") | {"anchored": found.anchored} | about


def _columns(found: Monopole) -> dict[str, np.ndarray]:
    values = {name: getattr(found, name) for name in _HEADINGS}
    return {name: np.asarray(value) for name, value in values.items() if value is not None}
