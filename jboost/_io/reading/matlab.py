"""MATLAB files before version 7.3: their real arrays, also inside structs.

Versions 5 to 7 are read here, after MathWorks' "MAT-File Format", because one damaged byte can
crash SciPy's compiled reader, which also allocates whatever size a file claims.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator

import numpy as np

from jboost._io.reading.raw import Contents, Stored
from jboost._io.source import damaged, require_size

_HEADER = 128
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_MATRIX, _COMPRESSED = 14, 15
_STRUCT, _NUMERIC, _COMPLEX = 2, range(6, 16), 0x800

_Element = tuple[int, memoryview]


def read_version_4(content: bytes) -> Contents:
    from scipy.io import loadmat

    with damaged("MATLAB file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about byte orders of old machines
        found = loadmat(io.BytesIO(content))
    return Contents([Stored(k, v) for k, v in found.items() if isinstance(v, np.ndarray)])


def read_version_5(content: bytes) -> Contents:
    with damaged("MATLAB file"):
        order = {b"IM": "<", b"MI": ">"}[content[_HEADER - 2 : _HEADER]]
        elements = list(_elements(memoryview(content)[_HEADER:], order))
        sizes = [_unpacked_size(element, order) for element in elements]
        require_size(sum(sizes))
        arrays: list[Stored] = []
        for (kind, data), size in zip(elements, sizes, strict=True):
            if kind == _COMPRESSED:
                kind, data = next(_elements(_inflated(data, size), order))
            arrays += _variable(data, order, "", "") if kind == _MATRIX else ()
        require_size(8 * sum(array.values.size for array in arrays))
        return Contents(arrays)


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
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


def _unpacked_size(element: _Element, order: str) -> int:
    kind, data = element
    if kind != _COMPRESSED:
        return len(data)
    tag = zlib.decompressobj().decompress(data, 8)
    return 8 + int(struct.unpack(f"{order}II", tag)[1])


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
    return bytes(data).partition(b"\0")[0].decode(errors="replace")
