"""Saving and loading a result, and saving what `invert` found, in the format of the file's name."""

import io
import json
import os
import sys
from typing import Any

import numpy as np

from jboost._core.inverse import Monopole
from jboost._core.result import Result
from jboost._inputs import checks
from jboost._io import files
from jboost._io.files import FilePath, Source, atomic_write, ending
from jboost._io.storing import formats, hdf5
from jboost._io.storing.record import Record, from_record, to_record
from jboost._io.storing.versions import stamp
from jboost._support.errors import JboostError

# A result is written in the format that its file's name ends in.
_WRITERS = {
    ".csv": formats.write_csv,
    ".ecsv": formats.write_ecsv,
    ".fits": formats.write_fits,
    ".fit": formats.write_fits,
    ".npz": formats.write_npz,
}
ENDINGS = (*_WRITERS, *hdf5.ENDINGS)

# It is read in the format that its content has, whatever its name.
_READERS = {
    "text": formats.read_csv,
    "ecsv": formats.read_ecsv,
    "fits": formats.read_fits,
    "npz": formats.read_npz,
    "hdf5": lambda content: hdf5.read(io.BytesIO(content), len(content)),
}

MONOPOLE_ENDINGS = (".csv", ".npz")
_MONOPOLE_HEADINGS = {
    "nu": "nu [Hz]",
    "t_ant": "t_ant [K]",
    "sigma": "sigma [K]",
    "null_mode": "null_mode",
}


def save_result(result: Result, path: FilePath) -> None:
    """Write a result as .csv, .ecsv, .fits, .npz or .h5.

    The file holds every field at full precision and in the result's units, with the frequencies
    in Hz, and `load_result` gives back an equal result. HDF5 needs h5py.

    Args:
        result: what `boost` returned.
        path: the file, whose ending chooses the format.

    Returns:
        None. The file is written whole, or not at all.

    Examples:
        >>> import pathlib, tempfile
        >>> import jboost
        >>> out = jboost.boost(lambda nu: 1e9 / nu, [1e9], quantity="antenna", lmax=1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "out.csv")
        ...     save_result(out, path)
        ...     print(path.read_text().splitlines()[-2])
        nu_Hz,delta_a_0,delta_a_1,delta_r,valid,a_0,a_1
    """
    save_record(to_record(result), path)


def load_result(path: Source) -> Result:
    """Read a result that `save_result` or `jboost run` wrote, in any format and of any version.

    Args:
        path: a path, an open file, or "-" for standard input.

    Returns:
        A `Result` with the shapes, units and values of the one that was saved. It keeps the axis
        along which its table was given, for figures and summaries.

    Examples:
        >>> import tempfile
        >>> import jboost
        >>> out = jboost.boost(lambda nu: 1e9 / nu, [1e9], quantity="antenna", lmax=1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_result(out, f"{folder}/out.csv")
        ...     loaded = load_result(f"{folder}/out.csv")
        >>> bool((loaded.delta_a == out.delta_a).all())
        True
    """
    checks.require_float64()
    with files.damaged("result"):
        return from_record(_read_record(path))


def _read_record(source: Source) -> Record:
    if isinstance(source, str | os.PathLike) and files.is_hdf5_file(source):
        return hdf5.read(os.fspath(source), os.path.getsize(source))
    content = files.read_bytes(source)
    read = _READERS.get(files.format_of(content))
    if read is None:
        raise JboostError("the file is no jboost result: for a spectrum, use read_table")
    return read(content)


def save_record(record: Record, path: FilePath) -> None:
    suffix = ending(path, ENDINGS)
    if suffix in hdf5.ENDINGS:
        hdf5.write(record, path)
        return
    with atomic_write(path) as stream:
        _WRITERS[suffix](record, stream)


def save_monopole(found: Monopole, settings: dict[str, object], path: str) -> None:
    """Write CSV that `read_table` reads, or NPZ with the covariance. "-" prints the CSV."""
    about = stamp("monopole") | {"anchored": found.anchored} | settings
    columns = {
        name: np.asarray(getattr(found, name))
        for name in _MONOPOLE_HEADINGS
        if getattr(found, name) is not None
    }

    if path != "-" and ending(path, MONOPOLE_ENDINGS) == ".npz":
        entries: dict[str, Any] = columns | {"about": np.array(json.dumps(about))}
        if found.covariance is not None:
            entries["covariance"] = found.covariance
        with atomic_write(path) as stream:
            np.savez(stream, **entries)
        return

    headed = {_MONOPOLE_HEADINGS[name]: column for name, column in columns.items()}
    text = formats.csv_table(about, headed)
    if path == "-":
        sys.stdout.writelines(text)
        sys.stdout.flush()
    else:
        with atomic_write(path) as stream:
            stream.writelines(piece.encode() for piece in text)
