"""MATLAB's files up to version 7. Version 7.3 is HDF5.

Versions 5 to 7 are read here, after MathWorks' "MAT-File Format", because one damaged byte can
crash SciPy's compiled reader, which also allocates whatever size a file claims.

Such a file is a header and then a run of *elements*, each with a tag that gives its type and size.
A variable is one element, perhaps compressed, whose data are again elements: its flags, its shape,
its name, and then its numbers or, for a struct, its fields.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jboost._io.files import damaged, decoded, require_size
from jboost._io.reading.raw import Stored

_HEADER_BYTES = 128
_TAG_BYTES = 8

# The header ends in the letters MI, written as one 16-bit number.
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}

# The types of element.
_NUMBER_TYPES = {
    **{1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 12: "i8", 13: "u8"},
    **{7: "f4", 9: "f8"},
}
_VARIABLE = 14
_COMPRESSED = 15

# The classes of variable, which are the lowest byte of its flags, and one of the other flags.
_STRUCT = 2
_NUMERIC = range(6, 16)
_IS_COMPLEX = 0x800


class _Element(NamedTuple):
    type: int
    data: memoryview


def read_version_4(content: bytes) -> list[Stored]:
    from scipy.io import loadmat

    with damaged("MATLAB file"), warnings.catch_warnings(action="ignore"):  # about byte orders
        found = loadmat(io.BytesIO(content))
    return [Stored(name, value) for name, value in found.items() if isinstance(value, np.ndarray)]


def read_version_5(content: bytes) -> list[Stored]:
    """The real arrays of a file of version 5, 6 or 7. A struct is a group."""
    with damaged("MATLAB file"):
        order = _BYTE_ORDERS[content[_HEADER_BYTES - 2 : _HEADER_BYTES]]
        elements = list(_elements(memoryview(content)[_HEADER_BYTES:], order))
        sizes = [_unpacked_size(element, order) for element in elements]
        require_size(sum(sizes))
        arrays = []
        for element, size in zip(elements, sizes, strict=True):
            if element.type == _COMPRESSED:
                element = next(_elements(_inflated(element.data, size), order))
            if element.type == _VARIABLE:
                arrays += _variable(element.data, order, group="", field="")
        require_size(8 * sum(array.values.size for array in arrays))  # as float64
        return arrays


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    while len(data) >= _TAG_BYTES:
        kind, size = struct.unpack_from(f"{order}II", data)
        if kind >> 16:
            # A small element packs its size and type into four bytes, and its data into four more.
            size, kind = divmod(kind, 1 << 16)
            start = 4
            end = _TAG_BYTES
        else:
            padding = 0 if kind == _COMPRESSED else -size % 8
            start = _TAG_BYTES
            end = start + size + padding
        if start + size > len(data):
            raise ValueError("it is cut short")
        yield _Element(kind, data[start : start + size])
        data = data[end:]


def _unpacked_size(element: _Element, order: str) -> int:
    """A compressed element states it in its first bytes, which are the tag of the one inside."""
    if element.type != _COMPRESSED:
        return len(element.data)
    tag = zlib.decompressobj().decompress(element.data, _TAG_BYTES)
    _, size = struct.unpack(f"{order}II", tag)
    return _TAG_BYTES + int(size)


def _inflated(data: memoryview, size: int) -> memoryview:
    stream = zlib.decompressobj()
    whole = stream.decompress(data, size + 8)  # which allows for padding
    if not stream.eof:  # the checksum is tested only at the end
        raise ValueError("a variable has not the size that it claims")
    return memoryview(whole)


def _variable(data: memoryview, order: str, group: str, field: str) -> list[Stored]:
    """The real arrays in one variable. That of a struct's `field` has no name of its own."""
    if not data:
        return []
    parts = _elements(data, order)
    (flags,) = struct.unpack_from(f"{order}I", next(parts).data)
    kind = flags & 0xFF
    if flags & _IS_COMPLEX or (kind != _STRUCT and kind not in _NUMERIC):
        return []
    shape = np.frombuffer(next(parts).data, f"{order}i4").tolist()
    name = _name(next(parts).data) or field

    if kind in _NUMERIC:
        numbers = next(parts)
        flat = np.frombuffer(numbers.data, order + _NUMBER_TYPES[numbers.type])
        # What has no name is MATLAB's own record of its objects.
        return [Stored(name, flat.reshape(shape, order="F"), group=group)] if name else []

    if math.prod(shape) != 1:  # an array of structs
        return []
    (name_bytes,) = struct.unpack(f"{order}i", next(parts).data)
    names = next(parts).data
    path = f"{group}/{name}".lstrip("/")
    arrays = []
    for start, element in zip(range(0, len(names), name_bytes), parts, strict=True):
        arrays += _variable(element.data, order, path, _name(names[start : start + name_bytes]))
    return arrays


def _name(data: memoryview) -> str:
    return decoded(bytes(data).partition(b"\0")[0])
