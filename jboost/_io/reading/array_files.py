"""Files of arrays: NumPy's, MATLAB's, and HDF5 with astropy's tables and netCDF 4.

MATLAB's versions 5 to 7 are read here, after MathWorks' "MAT-File Format", because one damaged
byte can crash SciPy's compiled reader, which also allocates whatever size a file claims.
"""

import importlib
import io
import math
import os
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib import format as npy

from jboost._io.files import Source, damaged, decoded, require_size
from jboost._io.reading.layout import Stored, columns_of
from jboost._io.reading.options import Options
from jboost._support.errors import JboostError, require_extra

_HEADER = 128
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 12: "i8", 13: "u8"}
_TYPES |= {7: "f4", 9: "f8"}
_MATRIX, _COMPRESSED = 14, 15
_STRUCT, _NUMERIC, _COMPLEX = 2, range(6, 16), 0x800

if TYPE_CHECKING:
    import h5py

_META = "__table_column_meta__"
_PANDAS_BLOCK = re.compile(r"block\d+_values|values_block_\d+")
# What netCDF leaves in cells that were never written, where there is no _FillValue.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": 1 - 2**31, "u4": 2**32 - 1, "i8": 2 - 2**63}
_DEFAULT_FILLS |= {"u8": 2**64 - 2, "f4": 15 << 119, "f8": 15 << 119}

require_h5py = partial(require_extra, "h5py", "HDF5 and MATLAB 7.3 files")


def read_numpy(content: bytes, kind: str) -> list[Stored]:
    arrays = []
    for name, array in (load_npz(content) if kind == "npz" else {"": load_npy(content)}).items():
        fields = {field: array[field] for field in array.dtype.names or ()}
        arrays += columns_of(fields, {}, name) or [Stored(name, array)]
    return arrays


def load_npy(content: bytes) -> np.ndarray:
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


def load_npz(content: bytes) -> dict[str, np.ndarray]:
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


def own_datasets(file: "h5py.File") -> "dict[str, h5py.Dataset]":
    """The datasets whose values are in this file. The walk takes no soft or external link."""
    items: dict[str, Any] = {}
    file.visititems(items.__setitem__)
    datasets = {path: x for path, x in items.items() if getattr(x, "shape", None) is not None}
    return {path: x for path, x in datasets.items() if not (x.external or x.is_virtual)}


def unpacked_size(dataset: "h5py.Dataset", item: int) -> int:
    """The bytes that reading it takes. A chunk is unpacked whole, however little it holds."""
    chunk = math.prod(dataset.chunks or ()) * dataset.dtype.itemsize
    return int(max(math.prod(dataset.shape) * item, chunk))


@contextmanager
def open_hdf5(source: Source) -> "Iterator[h5py.File]":
    """Open a path or a stream for reading, whoever else has it open."""
    with ExitStack() as stack:
        yield stack.enter_context(_opened(source, stack))


def _opened(source: Source, stack: ExitStack) -> "h5py.File":
    h5py = require_h5py()
    if not isinstance(source, str | os.PathLike):
        return h5py.File(source, "r")
    # Many clusters' file systems have no locks, so none is asked for. But if this process has the
    # file open already, the library shares it, and insists on the same setting: usually its own.
    for locking in (False, None):
        with suppress(OSError):
            return h5py.File(source, "r", locking=locking)
    # A Python stream is neither locked nor shared, even if HDF5_USE_FILE_LOCKING is set.
    return h5py.File(stack.enter_context(open(source, "rb")), "r")


@contextmanager
def read_hdf5(content: bytes, options: Options) -> Iterator[list[Stored]]:
    """The arrays of `content`, or else of the file on disk. Each is read when it is needed."""
    require_h5py()
    with suppress(ImportError):
        importlib.import_module("hdf5plugin")  # which adds its filters
    with ExitStack() as stack:
        with damaged("HDF5 file"):
            source = io.BytesIO(content) if content else options.source
            file = stack.enter_context(open_hdf5(source))
            arrays = _Arrays(file).found
        # pandas keeps a frame's names apart from its numbers, which only a number can then choose.
        blocks = [array for array in arrays if _PANDAS_BLOCK.fullmatch(array.name)]
        if blocks and not re.search(r"^\d|block", str(options.y_column)):
            frames = tuple(block.group.removesuffix("/table") + "/" for block in blocks)
            if not (arrays := [array for array in arrays if not array.path.startswith(frames)]):
                remedy = 'export it, as with pandas.read_hdf(path).to_csv("table.csv")'
                raise JboostError(f"the file is in the layout of pandas' to_hdf: {remedy}")
        if not arrays:
            cause = "the file holds no numbers, and links to other files are never followed"
            raise JboostError(f"{cause}: give the file that holds the arrays")
        yield arrays


class _Arrays:
    """A file's arrays of numbers, which share one limit on the size of what is read."""

    def __init__(self, file: "h5py.File") -> None:
        self._datasets, self._size = own_datasets(file), 0
        self.found = [array for path in self._datasets for array in self._arrays(path)]

    def _arrays(self, path: str) -> Iterator[Stored]:
        dataset = self._datasets[path]
        attributes, (group, _, name) = dataset.attrs, path.rpartition("/")
        # MATLAB keeps text as integers, and the insides of its cells and objects under "#".
        matlab = _text(attributes.get("MATLAB_class"))
        is_dimension = "not a netCDF variable" in _text(attributes.get("NAME"))
        if not dataset.ndim or path.startswith("#") or matlab == "char" or is_dimension:
            return
        if dataset.dtype.kind in "fiu":
            unit = {key.lower().removesuffix("s"): key for key in attributes}.get("unit")
            read = partial(self._plain, dataset)
            blank = np.broadcast_to(0.0, dataset.shape[:: -1 if matlab else 1])
            yield Stored(name, blank, _text(unit and attributes[unit]), group, read=read)
        elif dataset.dtype.names and not matlab:  # whose fields are a complex number's parts
            meta = self._datasets.get(f"{path}.{_META}")
            header = attributes.get(_META) if meta is None else self._read(meta)
            units = {} if header is None else _units(header)
            for field in dataset.dtype.names:
                kind = dataset.dtype[field]
                if kind.base.kind in "fiub" and not field.endswith(".mask"):
                    blank = np.broadcast_to(np.zeros((), kind.base), dataset.shape + kind.shape)
                    read = partial(self._column, dataset, field)
                    yield Stored(field, blank, str(units.get(field) or ""), path, True, read)

    def _column(self, table: "h5py.Dataset", field: str) -> np.ndarray:
        mask = f"{field}.mask" in table.dtype.names and self._read(table, f"{field}.mask")
        return np.ma.array(self._read(table, field), mask=mask)

    def _plain(self, dataset: "h5py.Dataset") -> np.ndarray:
        with damaged(f"description of {dataset.name!r}"), np.errstate(all="ignore"):
            is_netcdf = "_NCProperties" in dataset.file.attrs or "DIMENSION_LIST" in dataset.attrs
            fill = _DEFAULT_FILLS.get(dataset.dtype.str[1:], np.nan) if is_netcdf else np.nan
            values = _unpacked(self._read(dataset), dataset.attrs, fill)
            return values.T if "MATLAB_class" in dataset.attrs else values

    def _read(self, dataset: "h5py.Dataset", field: str | None = None) -> np.ndarray:
        with damaged("HDF5 file"):
            kind = dataset.dtype[field] if field else dataset.dtype
            size = unpacked_size(dataset, max(kind.itemsize, 8 * math.prod(kind.shape)))
            require_size(self._size + size)
            try:
                values: np.ndarray = (dataset.fields(field) if field else dataset)[()]
            except OSError:
                _require_filters(dataset)
                raise
        self._size += values.size * 8
        return values


def _require_filters(dataset: "h5py.Dataset") -> None:
    settings = dataset.id.get_create_plist()
    for code, *_ in map(settings.get_filter, range(settings.get_nfilters())):
        if not require_h5py().h5z.filter_avail(code):
            cause = f"{dataset.name!r} is compressed with HDF5 filter {code}, which h5py lacks"
            raise JboostError(f"{cause}: run `pip install hdf5plugin`, or save the array with gzip")


def _unpacked(stored: np.ndarray, attributes: Mapping[str, Any], fill: float) -> np.ndarray:
    """As the CF conventions have it: what is missing is told from the numbers as stored."""

    def numbers(key: str, *default: float) -> np.ndarray:
        given = np.ravel(attributes.get(key, default))
        return given if given.dtype.kind in "fiu" else np.array([float(_text(n)) for n in given])

    marks = np.append(numbers("_FillValue", float(fill)), numbers("missing_value"))
    missing = np.isin(stored, marks.astype(stored.dtype) if stored.dtype.kind == "f" else marks)
    ends = *numbers("valid_min", -np.inf), *numbers("valid_max", np.inf)
    low, high = numbers("valid_range") if "valid_range" in attributes else ends
    if _text(attributes.get("_Unsigned")).lower() == "true" and stored.dtype.kind == "i":
        stored, wrap = stored.view(stored.dtype.str.replace("i", "u")), 256**stored.itemsize
        low, high = (int(end) % wrap if end.dtype.kind == "i" else end for end in (low, high))
    (scale,), (offset,) = numbers("scale_factor", 1), numbers("add_offset", 0)
    values = stored if (scale, offset) == (1, 0) else stored * np.float64(scale) + float(offset)
    # A limit on integers that is no integer itself can only be meant for the true values.
    for end, is_past in ((low, np.less), (high, np.greater)):
        is_true = np.asarray(end).dtype.kind == "f" != stored.dtype.kind
        missing |= is_past(values if is_true else stored, end)
    return np.ma.array(values, mask=missing)


def _units(header: Iterable[bytes]) -> dict[str, object]:
    """What astropy's `serialize_meta` wrote of a table's columns."""
    from astropy.table.meta import get_header_from_yaml

    with warnings.catch_warnings(action="ignore"):  # about units that astropy lacks
        columns = get_header_from_yaml(map(_text, header))["datatype"]
    return {column["name"]: column.get("unit") for column in columns}


def _text(value: object) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, str):  # in which h5py escapes any bytes that are not UTF-8
        value = value.encode(errors="surrogateescape")
    return decoded(value) if isinstance(value, bytes) else ""
