"""A result in HDF5, which can grow a few tables at a time and has no limit on its size."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from jboost._io.atomic import FilePath, atomic_path
from jboost._io.reading.hdf5 import own_datasets, require_h5py, unpacked_size
from jboost._io.source import require_size
from jboost._io.storing.formats import FIELDS, Record, unit_of
from jboost._io.storing.versions import require_stamp
from jboost._support.limits import MAX_OUTPUT_VALUES, require_within

if TYPE_CHECKING:
    import h5py

ENDINGS = (".h5", ".hdf5")

_FITTED = "fitted/"
# What HDF5 viewers show at a glance. The JSON beside them is what loads back.
_SHOWN = ("format", "format_version", "jboost_version", "quantity", "beta", "t0", "method")
_VALUES_IN_A_CHUNK = 2**15


class Growing:
    """A file that takes batch after batch of tables on one grid."""

    def __init__(self, file: "h5py.File") -> None:
        self._file = file
        self._about: dict[str, Any] = {}
        self.count = 0

    def add(self, record: Record, each: Mapping[str, NDArray[Any]], **origin: NDArray[Any]) -> None:
        """`each` holds the method's values that were fitted to each table."""
        growing = {name: array for name, array in record.fields.items() if name != "nu"}
        growing |= {_FITTED + name: array for name, array in each.items()} | origin
        if not self._about:
            shared = {name: array for name, array in record.arrays.items() if name not in each}
            parameters = {k: v for k, v in record.about["parameters"].items() if k not in each}
            self._about = record.about | {"parameters": parameters, "fitted": [*shared, *each]}
            _store(self._file, Record({}, {"nu": record.fields["nu"]}, shared))
            for name, array in growing.items():
                self._start(name, array)
        start, self.count = self.count, self.count + record.about["shape"][0]
        for name, array in growing.items():
            self._file[name].resize(self.count, axis=0)
            self._file[name][start:] = array

    def describe(self) -> None:
        _describe(self._file, self._about | {"shape": [self.count, *self._about["shape"][1:]]})

    def _start(self, name: str, array: NDArray[Any]) -> None:
        one, is_text = array.shape[1:], array.dtype.kind == "O"
        self._file.create_dataset(
            name,
            (0, *one),
            require_h5py().string_dtype() if is_text else array.dtype,
            maxshape=(None, *one),
            chunks=(min(max(_VALUES_IN_A_CHUNK // math.prod(one), 1), 256), *one),
            fletcher32=not is_text,
        )


@contextmanager
def growing(path: FilePath) -> Iterator[Growing]:
    """The file takes the place of `path` only if the block ends without error."""
    with _created(path) as file:
        yield (tables := Growing(file))
        tables.describe()


def write(record: Record, path: FilePath) -> None:
    with _created(path) as file:
        _store(file, record)
        _describe(file, record.about)


def read(source: str | IO[bytes], size: int) -> Record:
    """`size` is the file's. What it holds uncompressed may pass the limit on other files."""
    with require_h5py().File(source, "r") as file:
        datasets = own_datasets(file)
        datasets = {
            path: each
            for path, each in datasets.items()
            if path in ("about", *FIELDS) or path.startswith(_FITTED)
        }
        unpacked = sum(unpacked_size(each, each.dtype.itemsize) for each in datasets.values())
        if unpacked > size:
            require_size(unpacked)
        about = json.loads(datasets["about"][()].tobytes()) if "about" in datasets else {}
        require_stamp(about, "result")
        count = math.prod(about["shape"])
        require_within(MAX_OUTPUT_VALUES, "the result", count, "values", "read parts with h5py")
        fields = {name: datasets[name][()] for name in FIELDS if name in datasets}
        return Record(about, fields, {k: datasets[_FITTED + k][()] for k in about["fitted"]})


@contextmanager
def _created(path: FilePath) -> "Iterator[h5py.File]":
    library = require_h5py()
    with atomic_path(path) as draft:
        # Version 1.10 of the format has checksums on all its structure. With no cache of chunks,
        # a full disk shows at the write that meets it.
        file = library.File(os.fspath(draft), "w", libver="v110", locking=False, rdcc_nbytes=0)
        try:
            yield file
        except BaseException:
            with suppress(Exception):
                file.close()
            raise
        try:
            file.close()
        except RuntimeError as error:
            raise OSError(str(error)) from None


def _store(file: "h5py.File", record: Record) -> None:
    fitted = {_FITTED + name: array for name, array in record.arrays.items()}
    for name, array in (record.fields | fitted).items():
        file.create_dataset(name, data=array, fletcher32=bool(array.ndim and array.size))


def _describe(file: "h5py.File", about: dict[str, Any]) -> None:
    text = np.frombuffer(json.dumps(about).encode(), np.uint8)
    file.create_dataset("about", data=text, fletcher32=True)
    file.attrs.update({key: about[key] for key in _SHOWN})
    for name in file:
        if unit := unit_of("nu_Hz" if name == "nu" else f"{name}_0", about):
            file[name].attrs["unit"] = unit
