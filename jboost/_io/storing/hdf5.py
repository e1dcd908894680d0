"""A result's record as HDF5, written at once or batch after batch."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from jboost._core.columns import FIELDS, FOR_EACH_ELL, Arrays
from jboost._io.files import FilePath, atomic_path, require_size
from jboost._io.reading.array_files import open_hdf5, own_datasets, require_h5py, unpacked_size
from jboost._io.storing.record import AT_A_GLANCE, Record
from jboost._io.storing.versions import require_stamp
from jboost._support.limits import MAX_OUTPUT_VALUES, require_within

if TYPE_CHECKING:
    import h5py

ENDINGS = (".h5", ".hdf5")

# The group that holds a method's long arrays.
_FITTED = "fitted/"
# A dataset that grows is stored in chunks of about this many values.
_VALUES_IN_A_CHUNK = 2**15
# A chunk holds at most this many tables, so that a small batch makes a small file.
_MOST_TABLES_IN_A_CHUNK = 256


def write(record: Record, path: FilePath) -> None:
    with _new_file(path) as file:
        _write_arrays(file, record.fields | _in_group(record.fitted))
        _write_description(file, record.about)


def read(source: str | IO[bytes], size: int) -> Record:
    """The record in a file of `size` bytes.

    A result may be larger than the limit on other files. That limit applies only to one that
    unpacks to more than its own size, which jboost never writes.
    """
    with open_hdf5(source) as file:
        datasets = {
            path: dataset
            for path, dataset in own_datasets(file).items()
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
        fitted = {name: datasets[_FITTED + name][()] for name in about["fitted"]}
        return Record(about, fields, fitted)


class GrowingFile:
    """An HDF5 file that takes batch after batch of tables on one grid, to any size."""

    def __init__(self, file: "h5py.File") -> None:
        self._file = file
        self._tables = 0
        self.about: dict[str, Any] = {}

    def add(self, record: Record, own_fits: Arrays, **origin: np.ndarray) -> None:
        """Append a batch.

        Args:
            record: of a batch with one leading axis.
            own_fits: the method's arrays that were fitted to each table, however short they are.
            **origin: further arrays with an entry for each table.
        """
        by_table = {name: array for name, array in record.fields.items() if name != "nu"}
        by_table |= _in_group(own_fits) | origin
        if not self.about:
            self._start(record, own_fits, by_table)

        before = self._tables
        self._tables += record.about["shape"][0]
        for name, array in by_table.items():
            self._file[name].resize(self._tables, axis=0)
            self._file[name][before:] = array
        self.about["shape"] = [self._tables, *record.about["shape"][1:]]
        if "missed" in record.about:
            missed = self.about.setdefault("missed", [])
            missed += [before + number for number in record.about["missed"]]

    def _start(self, record: Record, own_fits: Arrays, by_table: Arrays) -> None:
        """Write what all the tables share, and make an empty dataset for each other array."""

        def shared(entries: Mapping[str, Any]) -> dict[str, Any]:
            return {name: value for name, value in entries.items() if name not in own_fits}

        fitted = shared(record.fitted)
        self.about = {key: value for key, value in record.about.items() if key != "missed"}
        self.about["parameters"] = shared(record.about["parameters"])
        self.about["fitted"] = [*fitted, *own_fits]
        _write_arrays(self._file, {"nu": record.fields["nu"]} | _in_group(fitted))

        for name, array in by_table.items():
            one_table = array.shape[1:]
            is_text = array.dtype.kind == "O"
            tables_in_a_chunk = max(_VALUES_IN_A_CHUNK // math.prod(one_table), 1)
            self._file.create_dataset(
                name,
                shape=(0, *one_table),
                dtype=require_h5py().string_dtype() if is_text else array.dtype,
                maxshape=(None, *one_table),
                chunks=(min(tables_in_a_chunk, _MOST_TABLES_IN_A_CHUNK), *one_table),
                fletcher32=not is_text,
            )


@contextmanager
def growing(path: FilePath) -> Iterator[GrowingFile]:
    """A growing file, which takes the place of `path` only if the block ends without error."""
    with _new_file(path) as file:
        tables = GrowingFile(file)
        yield tables
        _write_description(file, tables.about)


@contextmanager
def _new_file(path: FilePath) -> "Iterator[h5py.File]":
    library = require_h5py()
    with atomic_path(path) as draft:
        # Version 1.10 of the format has checksums on all its structure. Nobody else opens the
        # draft, so it needs no lock. With no cache, a full disk shows at the write that meets it.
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


def _in_group(fitted: Arrays) -> Arrays:
    return {_FITTED + name: array for name, array in fitted.items()}


def _write_arrays(file: "h5py.File", arrays: Arrays) -> None:
    for name, array in arrays.items():
        can_have_checksum = array.ndim > 0 and array.size > 0
        file.create_dataset(name, data=array, fletcher32=can_have_checksum)


def _write_description(file: "h5py.File", about: dict[str, Any]) -> None:
    text = np.frombuffer(json.dumps(about).encode(), np.uint8)
    file.create_dataset("about", data=text, fletcher32=True)
    file.attrs.update({key: about[key] for key in AT_A_GLANCE})
    file["nu"].attrs["unit"] = "Hz"
    for name in FOR_EACH_ELL:
        if name in file:
            file[name].attrs["unit"] = about["unit"]
