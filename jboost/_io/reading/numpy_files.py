"""NumPy's .npy and .npz."""

import io
import math
import warnings
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from jboost._io.reading.raw import Contents, Stored, columns_of, fields_of
from jboost._io.source import damaged, require_size
from jboost._support.errors import JboostError


def read_npy(content: bytes) -> Contents:
    return _contents({"": load_npy(content)})


def read_npz(content: bytes) -> Contents:
    return _contents(load_npz(content))


def load_npy(content: bytes) -> NDArray[Any]:
    """Unlike `np.load`, this never allocates the size that a header merely claims."""
    with damaged(".npy file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about headers that Python 2 wrote
        stream = io.BytesIO(content)
        old = npy.read_magic(stream) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
            stream
        )
        if dtype.hasobject:
            raise JboostError(
                "the file holds pickled objects, which can run code when opened: "
                "save plain arrays of numbers"
            )
        flat = np.frombuffer(content, dtype, math.prod(shape), stream.tell())
        return flat.reshape(shape, order="F" if fortran else "C")


def load_npz(content: bytes) -> dict[str, NDArray[Any]]:
    with damaged(".npz file"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise JboostError(
                "the file is a spreadsheet or a zip archive: unpack it, or save the table as CSV"
            )
        require_size(sum(member.file_size for member in members))
        return {member.filename[:-4]: load_npy(archive.read(member)) for member in members}


def _contents(named: Mapping[str, NDArray[Any]]) -> Contents:
    arrays = []
    for name, array in named.items():
        arrays += columns_of(fields_of(array), {}, name) or [Stored(name, array)]
    return Contents(arrays)
