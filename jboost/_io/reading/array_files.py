"""Files of arrays: NumPy's, and HDF5 with astropy's tables, netCDF 4 and MATLAB 7.3."""

import importlib
import io
import math
import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib import format as npy

from jboost._io.files import Source, damaged, decoded, require_size
from jboost._io.reading.options import Options
from jboost._io.reading.raw import Stored, columns_of
from jboost._support.errors import JboostError, require_extra

if TYPE_CHECKING:
    import h5py

# Where astropy describes a table's columns: an attribute, or a dataset beside the table.
_ASTROPY_META = "__table_column_meta__"

# The arrays in which pandas' to_hdf keeps a frame's numbers, apart from their names.
_PANDAS_BLOCK = re.compile(r"block\d+_values|values_block_\d+")

# What netCDF leaves in cells that were never written, where there is no _FillValue.
_NETCDF_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}

_BYTES_IN_A_FLOAT = 8


# NumPy


def read_numpy(content: bytes, kind: str) -> list[Stored]:
    """The arrays of a .npy or .npz file. A structured array is a table, with a column a field."""
    by_name = load_npz(content) if kind == "npz" else {"": load_npy(content)}
    arrays = []
    for name, array in by_name.items():
        if array.dtype.names:
            arrays += columns_of({field: array[field] for field in array.dtype.names}, {}, name)
        else:
            arrays.append(Stored(name, array))
    return arrays


def load_npy(content: bytes) -> np.ndarray:
    """Unlike `np.load`, this never allocates the size that a header merely claims."""
    with damaged(".npy file"), warnings.catch_warnings(action="ignore"):  # of Python 2's headers
        stream = io.BytesIO(content)
        version, _ = npy.read_magic(stream)
        read_header = npy.read_array_header_1_0 if version == 1 else npy.read_array_header_2_0
        shape, is_fortran, dtype = read_header(stream)
        if version == 3 and dtype.names:  # which differs from 2 only in having its names in UTF-8
            dtype.names = tuple(name.encode("latin-1").decode() for name in dtype.names)
        if dtype.hasobject:
            cause = "the file holds pickled objects, which can run code when opened"
            raise JboostError(f"{cause}: save plain arrays of numbers")
        flat = np.frombuffer(content, dtype, count=math.prod(shape), offset=stream.tell())
        return flat.reshape(shape, order="F" if is_fortran else "C")


def load_npz(content: bytes) -> dict[str, np.ndarray]:
    with damaged(".npz file"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise JboostError("the file is a spreadsheet or a zip archive: save the table as CSV")
        require_size(sum(member.file_size for member in members))
        return {
            member.filename.removesuffix(".npy"): load_npy(archive.read(member))
            for member in members
        }


# HDF5


def require_h5py() -> ModuleType:
    return require_extra("h5py", "HDF5 and MATLAB 7.3 files")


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


def own_datasets(group: "h5py.Group") -> "dict[str, h5py.Dataset]":
    """The datasets whose values are in this file. The walk takes no soft or external link."""
    items: dict[str, Any] = {}
    group.visititems(items.__setitem__)
    return {path: item for path, item in items.items() if _is_own_dataset(item)}


def _is_own_dataset(item: Any) -> bool:
    has_values = getattr(item, "shape", None) is not None
    return has_values and not (item.external or item.is_virtual)


def unpacked_size(dataset: "h5py.Dataset", item_size: int) -> int:
    """The bytes that reading it takes. A chunk is unpacked whole, however little it holds."""
    chunk_size = math.prod(dataset.chunks or ()) * dataset.dtype.itemsize
    return int(max(math.prod(dataset.shape) * item_size, chunk_size))


@contextmanager
def read_hdf5(source: Any, options: Options) -> Iterator[list[Stored]]:
    """The arrays of a path, of bytes, or of one of h5py's objects. Each is read on demand."""
    h5py = require_h5py()
    with suppress(ImportError):
        importlib.import_module("hdf5plugin")  # which adds its filters
    if isinstance(source, h5py.HLObject) and not source:
        raise JboostError("the HDF5 file has been closed: give its name, or read it while open")
    with ExitStack() as stack:
        with damaged("HDF5 file"):
            if isinstance(source, bytes):
                source = io.BytesIO(source)
            if not isinstance(source, h5py.HLObject):
                source = stack.enter_context(open_hdf5(source))
            if isinstance(source, h5py.Dataset):
                datasets = {source.name.rpartition("/")[2]: source}
            else:
                datasets = own_datasets(source)
            arrays = _Datasets(datasets).arrays()
        arrays = _without_pandas_frames(arrays, options.y_column)
        if not arrays:
            cause = "the file holds no numbers, and links to other files are never followed"
            raise JboostError(f"{cause}: give the file that holds the arrays")
        yield arrays


def _without_pandas_frames(arrays: list[Stored], y_column: object) -> list[Stored]:
    """pandas keeps a frame's names apart from its numbers, which only a number can then choose."""
    blocks = [array for array in arrays if _PANDAS_BLOCK.fullmatch(array.name)]
    if not blocks or re.search(r"^\d|block", str(y_column)):
        return arrays
    frames = tuple(block.group.removesuffix("/table") + "/" for block in blocks)
    others = [array for array in arrays if not array.path.startswith(frames)]
    if not others:
        remedy = 'export it, as with pandas.read_hdf(path).to_csv("table.csv")'
        raise JboostError(f"the file is in the layout of pandas' to_hdf: {remedy}")
    return others


class _Datasets:
    """A file's datasets, which share one limit on the size of what is read."""

    def __init__(self, datasets: "dict[str, h5py.Dataset]") -> None:
        self._datasets = datasets
        self._bytes_read = 0

    def arrays(self) -> list[Stored]:
        """Those that hold numbers. Masks come last, so that they shift no column's number."""
        arrays = [array for path in self._datasets for array in self._arrays_at(path)]
        return sorted(arrays, key=lambda array: array.is_boolean and not array.is_column)

    def _arrays_at(self, path: str) -> Iterator[Stored]:
        dataset = self._datasets[path]
        # MATLAB keeps text as integers, and the insides of its cells and objects under "#".
        matlab_class = _text(dataset.attrs.get("MATLAB_class"))
        is_bare_dimension = "not a netCDF variable" in _text(dataset.attrs.get("NAME"))
        if not dataset.ndim or path.startswith("#") or matlab_class == "char" or is_bare_dimension:
            return
        if dataset.dtype.kind in "fiub":
            group, _, name = path.rpartition("/")
            shape = dataset.shape[::-1] if matlab_class else dataset.shape
            placeholder = np.broadcast_to(False if dataset.dtype.kind == "b" else 0.0, shape)
            read = partial(self._read_array, dataset)
            yield Stored(name, placeholder, _unit_attribute(dataset.attrs), group, read=read)
        elif dataset.dtype.names and not matlab_class:  # whose fields are a complex number's parts
            yield from self._columns_at(path)

    def _columns_at(self, path: str) -> Iterator[Stored]:
        table = self._datasets[path]
        meta = self._datasets.get(f"{path}.{_ASTROPY_META}")
        header = table.attrs.get(_ASTROPY_META) if meta is None else self._read(meta)
        units = {} if header is None else _astropy_units(header)
        for field in table.dtype.names:
            dtype = table.dtype[field]
            if dtype.base.kind in "fiub" and not field.endswith(".mask"):
                placeholder = np.broadcast_to(np.zeros((), dtype.base), table.shape + dtype.shape)
                unit = str(units.get(field) or "")
                read = partial(self._read_column, table, field)
                yield Stored(field, placeholder, unit, group=path, is_column=True, read=read)

    def _read_column(self, table: "h5py.Dataset", field: str) -> np.ndarray:
        has_mask = f"{field}.mask" in table.dtype.names
        mask = self._read(table, f"{field}.mask") if has_mask else False
        return np.ma.array(self._read(table, field), mask=mask)

    def _read_array(self, dataset: "h5py.Dataset") -> np.ndarray:
        with damaged(f"description of {dataset.name!r}"), np.errstate(all="ignore"):
            is_netcdf = "_NCProperties" in dataset.file.attrs or "DIMENSION_LIST" in dataset.attrs
            fill = _NETCDF_FILLS.get(dataset.dtype.str[1:], np.nan) if is_netcdf else np.nan
            values = _unpacked(self._read(dataset), dataset.attrs, fill)
            return values.T if "MATLAB_class" in dataset.attrs else values

    def _read(self, dataset: "h5py.Dataset", field: str | None = None) -> np.ndarray:
        with damaged("HDF5 file"):
            dtype = dataset.dtype[field] if field else dataset.dtype
            item_size = max(dtype.itemsize, _BYTES_IN_A_FLOAT * math.prod(dtype.shape))
            require_size(self._bytes_read + unpacked_size(dataset, item_size))
            try:
                values: np.ndarray = (dataset.fields(field) if field else dataset)[()]
            except OSError:
                _require_filters(dataset)
                raise
        self._bytes_read += _BYTES_IN_A_FLOAT * values.size
        return values


def _require_filters(dataset: "h5py.Dataset") -> None:
    settings = dataset.id.get_create_plist()
    for at in range(settings.get_nfilters()):
        code = settings.get_filter(at)[0]
        if not require_h5py().h5z.filter_avail(code):
            cause = f"{dataset.name!r} is compressed with HDF5 filter {code}, which h5py lacks"
            raise JboostError(f"{cause}: run `pip install hdf5plugin`, or save the array with gzip")


def _unpacked(stored: np.ndarray, attributes: Mapping[str, Any], fill: float) -> np.ndarray:
    """Scale and mask an array as its attributes say, by the CF conventions (2.5.1 and 8.1).

    What is missing is told from the numbers as they are stored, before they are scaled.
    """
    fills = _numbers(attributes, "_FillValue", float(fill))
    marks = np.append(fills, _numbers(attributes, "missing_value"))
    if stored.dtype.kind == "f":  # or -999.9 would not equal itself in single precision
        marks = marks.astype(stored.dtype)
    is_missing = np.isin(stored, marks)

    if "valid_range" in attributes:
        low, high = _numbers(attributes, "valid_range")
    else:
        (low,) = _numbers(attributes, "valid_min", -np.inf)
        (high,) = _numbers(attributes, "valid_max", np.inf)
    if _text(attributes.get("_Unsigned")).lower() == "true" and stored.dtype.kind == "i":
        stored = stored.view(stored.dtype.str.replace("i", "u"))
        modulus = 256**stored.itemsize
        low, high = (int(end) % modulus if end.dtype.kind == "i" else end for end in (low, high))

    (scale,) = _numbers(attributes, "scale_factor", 1)
    (offset,) = _numbers(attributes, "add_offset", 0)
    values = stored if (scale, offset) == (1, 0) else stored * np.float64(scale) + float(offset)
    for limit, is_past in ((low, np.less), (high, np.greater)):
        # A limit on integers that is no integer itself can only be meant for the scaled values.
        is_scaled = np.asarray(limit).dtype.kind == "f" and stored.dtype.kind != "f"
        is_missing |= is_past(values if is_scaled else stored, limit)
    return np.ma.array(values, mask=is_missing)


def _numbers(attributes: Mapping[str, Any], key: str, *default: float) -> np.ndarray:
    """An attribute as a flat array, even if its numbers were stored as text."""
    given = np.ravel(attributes.get(key, default))
    if given.dtype.kind in "fiu":
        return given
    return np.array([float(_text(each)) for each in given])


def _unit_attribute(attributes: Mapping[str, Any]) -> str:
    keys = [key for key in attributes if key.lower() in ("unit", "units")]
    return _text(attributes[keys[-1]]) if keys else ""


def _astropy_units(header: Iterable[bytes]) -> dict[str, object]:
    """The units in what astropy's `serialize_meta` wrote of a table's columns."""
    from astropy.table.meta import get_header_from_yaml

    with warnings.catch_warnings(action="ignore"):  # about units that astropy lacks
        columns = get_header_from_yaml(map(_text, header))["datatype"]
    return {column["name"]: column.get("unit") for column in columns}


def _text(value: object) -> str:
    """An attribute as text, or "" if it is none."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, str):  # in which h5py escapes any bytes that are not UTF-8
        value = value.encode(errors="surrogateescape")
    return decoded(value) if isinstance(value, bytes) else ""
