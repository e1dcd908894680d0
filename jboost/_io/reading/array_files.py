"""Files of arrays: NumPy's .npy and .npz, and MATLAB's before version 7.3, also inside structs.

MATLAB's versions 5 to 7 are read here, after MathWorks' "MAT-File Format", because one damaged
byte can crash SciPy's compiled reader, which also allocates whatever size a file claims.
"""

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from jboost._io.reading.raw import Stored, columns_of
from jboost._io.source import damaged, decoded, require_size
from jboost._support.errors import JboostError

_HEADER = 128
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 12: "i8", 13: "u8"}
_TYPES |= {7: "f4", 9: "f8"}
_MATRIX, _COMPRESSED = 14, 15
_STRUCT, _NUMERIC, _COMPLEX = 2, range(6, 16), 0x800


def read_numpy(content: bytes, kind: str) -> list[Stored]:
    arrays = []
    for name, array in (load_npz(content) if kind == "npz" else {"": load_npy(content)}).items():
        fields = {field: array[field] for field in array.dtype.names or ()}
        arrays += columns_of(fields, {}, name) or [Stored(name, array)]
    return arrays


def load_npy(content: bytes) -> NDArray[Any]:
    """Unlike `np.load`, this never allocates the size that a header merely claims."""
    with damaged(".npy file"), warnings.catch_warnings(action="ignore"):  # of Python 2's headers
        stream = io.BytesIO(content)
        version = npy.read_magic(stream)[0]
        read_header = npy.read_array_header_1_0 if version == 1 else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(stream)
        if version == 3 and dtype.names:  # which differs from 2 only in having its names in UTF-8
            dtype.names = tuple(name.encode("latin-1").decode() for name in dtype.names)
        if dtype.hasobject:
            cause = "the file holds pickled objects, which can run code when opened"
            raise JboostError(f"{cause}: save plain arrays of numbers")
        flat = np.frombuffer(content, dtype, math.prod(shape), stream.tell())
        return flat.reshape(shape, order="F" if fortran else "C")


def load_npz(content: bytes) -> dict[str, NDArray[Any]]:
    with damaged(".npz file"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise JboostError("the file is a spreadsheet or a zip archive: save the table as CSV")
        require_size(sum(member.file_size for member in members))
        return {member.filename[:-4]: load_npy(archive.read(member)) for member in members}


def read_matlab_4(content: bytes) -> list[Stored]:
    from scipy.io import loadmat

    with damaged("MATLAB file"), warnings.catch_warnings(action="ignore"):  # about byte orders
        found = loadmat(io.BytesIO(content))
    return [Stored(k, v) for k, v in found.items() if isinstance(v, np.ndarray)]


def read_matlab_5(content: bytes) -> list[Stored]:
    with damaged("MATLAB file"):
        order = {b"IM": "<", b"MI": ">"}[content[_HEADER - 2 : _HEADER]]
        elements = list(_elements(memoryview(content)[_HEADER:], order))
        sizes = [_unpacked_size(*element, order) for element in elements]
        require_size(sum(sizes))
        arrays: list[Stored] = []
        for (kind, data), size in zip(elements, sizes, strict=True):
            if kind == _COMPRESSED:
                kind, data = next(_elements(_inflated(data, size), order))
            arrays += _variable(data, order, "", "") if kind == _MATRIX else ()
        require_size(8 * sum(array.values.size for array in arrays))
        return arrays


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while len(data) >= 8:
        kind, size = struct.unpack_from(f"{order}II", data)
        if kind >> 16:  # up to four bytes share their tag's eight
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        else:
            start, end = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > len(data):
            raise ValueError("it is cut short")
        yield kind, data[start : start + size]
        data = data[end:]


def _unpacked_size(kind: int, data: memoryview, order: str) -> int:
    if kind != _COMPRESSED:
        return len(data)
    return 8 + int(struct.unpack(f"{order}II", zlib.decompressobj().decompress(data, 8))[1])


def _inflated(data: memoryview, size: int) -> memoryview:
    stream = zlib.decompressobj()
    whole = stream.decompress(data, size + 8)
    if not stream.eof:  # the checksum is tested only at the end
        raise ValueError("a variable has not the size that it claims")
    return memoryview(whole)


def _variable(data: memoryview, order: str, group: str, name: str) -> list[Stored]:
    if not data:
        return []
    parts = _elements(data, order)
    (flags,) = struct.unpack_from(f"{order}I", next(parts)[1])
    kind = flags & 0xFF
    if flags & _COMPLEX or (kind != _STRUCT and kind not in _NUMERIC):
        return []
    shape = np.frombuffer(next(parts)[1], f"{order}i4").tolist()
    name = _name(next(parts)[1]) or name
    if kind in _NUMERIC:
        code, numbers = next(parts)
        values = np.frombuffer(numbers, order + _TYPES[code]).reshape(shape, order="F")
        # What has no name is MATLAB's own record of its objects.
        return [Stored(name, values, group=group)] if name else []
    if math.prod(shape) != 1:
        return []
    (width,) = struct.unpack(f"{order}i", next(parts)[1])
    names, path = next(parts)[1], f"{group}/{name}".lstrip("/")
    return [
        array
        for at, (_, field) in zip(range(0, len(names), width), parts, strict=True)
        for array in _variable(field, order, path, _name(names[at : at + width]))
    ]


def _name(data: memoryview) -> str:
    return decoded(bytes(data).partition(b"\0")[0])
