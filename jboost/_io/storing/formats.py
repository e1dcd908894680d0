"""A result as plain arrays with a description in JSON, and that record in each format."""

import io
import json
import math
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import IO, TYPE_CHECKING, Any, BinaryIO, NamedTuple

import numpy as np

from jboost._io.files import FilePath, atomic_path, require_size, text_lines
from jboost._io.reading.array_files import load_npz, own_datasets, require_h5py, unpacked_size
from jboost._io.storing.methods import Arrays
from jboost._io.storing.versions import require_stamp
from jboost._support.errors import JboostError
from jboost._support.limits import MAX_OUTPUT_VALUES, require_within

if TYPE_CHECKING:
    import h5py

# In the order of their columns.
FIELDS = ("nu", "delta_a", "delta_r", "valid", "sigma", "a")
_FOR_EACH_ELL = ("delta_a", "sigma", "a")
# Written on request for people to read, and never loaded back.
_DERIVED = ("amplitude", "amplitude_sigma")
_FITTED = "fitted_"
_ROWS_AT_ONCE = 4096
_ENTRY = re.compile(r"# (\w+): (.*)")
_JSON_STRING = re.compile(r'"(?:[^"\\]|\\.)*"')
_FORMULA = re.compile(r'(?<=[",; ])[-=+@]')
# What FITS and HDF5 viewers show at a glance. The JSON beside them is what loads back.
_SHOWN = ("format", "format_version", "jboost_version", "quantity", "beta", "t0", "method")
_CARDS = ("FORMAT", "FORMATV", "JBOOSTV", "QUANTITY", "BETA", "T0", "METHOD")

HDF5_ENDINGS = (".h5", ".hdf5")

_FITTED_GROUP = "fitted/"
_VALUES_IN_A_CHUNK = 2**15


class Record(NamedTuple):
    about: dict[str, Any]  # how it was made, in JSON's types
    fields: Arrays
    arrays: Arrays  # a fitted method's


def to_columns(record: Record) -> tuple[dict[str, Any], Arrays]:
    """A row for each frequency, ascending, with a batch's tables one below another."""
    *batch, ells, n = record.about["shape"]
    tables, nu = math.prod(batch), record.fields["nu"]
    rising = np.argsort(nu, kind="stable")
    order = "ascending" if (rising == np.arange(n)).all() else "by position"
    order = "descending" if (np.diff(nu) < 0).all() and n > 1 else order

    columns: Arrays = {"nu_Hz": np.tile(nu[rising], tables)}
    for name, array in record.fields.items():
        if name in _FOR_EACH_ELL + _DERIVED:
            columns |= {f"{name}_{ell}": array[..., ell, rising].ravel() for ell in range(ells)}
        elif name != "nu":
            columns[name] = array[..., rising].ravel()
    columns["valid"] = columns["valid"].astype(np.int16)
    if batch:
        columns["table"] = np.repeat(np.arange(1, tables + 1), n)
    if order == "by position":
        columns["position"] = np.tile(rising + 1, tables)
    return record.about | {"original_order": order}, columns


def unit_of(column: str, about: Mapping[str, Any]) -> str | None:
    if column == "nu_Hz":
        return "Hz"
    return about["unit"] if column.rpartition("_")[0] in _FOR_EACH_ELL + _DERIVED else None


def from_columns(about: dict[str, Any], columns: Mapping[str, Any], arrays: Arrays) -> Record:
    *batch, ells, n = about["shape"]
    nu = np.asarray(columns["nu_Hz"])
    if len(nu) != math.prod(batch) * n or (np.diff(nu.reshape(-1, n)) < 0).any():
        raise JboostError("rows of the result were removed, added or moved: use a fresh copy")
    if about["original_order"] == "by position":
        order = np.argsort(np.asarray(columns["position"])[:n])
    else:
        order = np.arange(n)[:: -1 if about["original_order"] == "descending" else 1]

    def restored(name: str) -> np.ndarray:
        column = np.ma.filled(columns[name], np.nan if name != "valid" else 0)
        return column.reshape(*batch, n)[..., order]

    fields = {"nu": nu[order], "delta_r": restored("delta_r"), "valid": restored("valid")}
    for name in _FOR_EACH_ELL:
        if name != "sigma" or "sigma_0" in columns:
            fields[name] = np.stack([restored(f"{name}_{ell}") for ell in range(ells)], axis=-2)
    return Record(about, fields, arrays)


def csv_table(about: Mapping[str, Any], columns: Arrays) -> Iterator[str]:
    yield from (f"# {key}: {_inert_json(value)}\n" for key, value in about.items())
    yield ",".join(columns) + "\n"
    for start in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
        cells = (map(repr, c[start : start + _ROWS_AT_ONCE].tolist()) for c in columns.values())
        yield "".join(",".join(row) + "\n" for row in zip(*cells, strict=True))


def csv_text(record: Record) -> Iterator[str]:
    yield from csv_table(*to_columns(record))
    # Below the rows, where they do not bury the header.
    for name, array in record.arrays.items():
        yield f"# {_FITTED}{name}: {json.dumps(array.tolist())}\n"


def read_csv(content: bytes) -> Record:
    lines = text_lines(content)
    entries = (_ENTRY.fullmatch(line) for line in lines if line.startswith("#"))
    texts = {entry[1]: entry[2] for entry in entries if entry}
    about = {key: json.loads(text) for key, text in texts.items() if "format_version" in texts}
    require_stamp(about, "result")
    _require_whole(content)
    header, *rows = (line for line in lines if line and not line.startswith("#"))
    names = header.split(",")
    values = np.loadtxt(rows, delimiter=",", ndmin=2) if rows else np.empty((0, len(names)))
    return from_columns(about, dict(zip(names, values.T, strict=True)), _fitted(about))


def write_ecsv(record: Record, stream: BinaryIO) -> None:
    from astropy.table import Table

    about, columns = to_columns(record)
    with warnings.catch_warnings(action="ignore"):  # astropy lacks K_CMB, but keeps its name
        table = Table(columns, units={name: unit_of(name, about) for name in columns})
    # As JSON text, since YAML would read tags in it and give each number a line.
    fitted = {_FITTED + name: json.dumps(array.tolist()) for name, array in record.arrays.items()}
    table.meta.update({key: _ascii(value) for key, value in about.items()} | fitted)
    text = io.StringIO()
    table.write(text, format="ascii.ecsv")
    stream.write(text.getvalue().encode())


def read_ecsv(content: bytes) -> Record:
    from jboost._io.reading.catalogues import load_ascii

    table = load_ascii(text_lines(content), "ecsv")
    about = dict(table.meta)
    require_stamp(about, "result")
    _require_whole(content)
    arrays = {name: json.loads(text) for name, text in _fitted(about).items()}
    return from_columns(about, table.columns, arrays)


def write_fits(record: Record, stream: BinaryIO) -> None:
    from astropy.io import fits
    from astropy.table import Table

    about, columns = to_columns(record)
    result = fits.table_to_hdu(Table(columns))  # without units, or astropy would drop K_CMB
    result.name = "MULTIPOLES"
    for column in result.columns:
        if unit := unit_of(column.name, about):  # a TUNIT with no value is not valid FITS
            column.unit = unit
    result.header.update({card: about[key] for card, key in zip(_CARDS, _SHOWN, strict=True)})
    result.header["LONGSTRN"] = "OGIP 1.0", "PARAMS may run on in CONTINUE cards"
    result.header["PARAMS"] = json.dumps(about["parameters"])
    hdus = [fits.PrimaryHDU(), result]
    hdus.append(fits.ImageHDU(np.frombuffer(json.dumps(about).encode(), np.uint8), name="ABOUT"))
    for name, array in record.arrays.items():
        header = fits.Header({"FIELD": name})
        hdus.append(fits.ImageHDU(np.array(array, float), header, _FITTED + name))
    fits.HDUList(hdus).writeto(stream, checksum=True)


def read_fits(content: bytes) -> Record:
    from jboost._io.reading.fits import open_fits

    with open_fits(content) as hdus:
        about = json.loads(hdus["ABOUT"].data.tobytes()) if "ABOUT" in hdus else {}
        require_stamp(about, "result")
        table = hdus["MULTIPOLES"].data
        arrays = {h.header["FIELD"]: h.data.astype(float) for h in hdus if "FIELD" in h.header}
        return from_columns(about, {name: table[name] for name in table.names}, arrays)


def write_npz(record: Record, stream: BinaryIO) -> None:
    fitted = {_FITTED + name: array for name, array in record.arrays.items()}
    entries: dict[str, Any] = {"about": np.array(json.dumps(record.about))} | record.fields | fitted
    np.savez(stream, **entries)


def read_npz(content: bytes) -> Record:
    entries = load_npz(content)
    about = json.loads(str(entries["about"])) if "about" in entries else {}
    require_stamp(about, "result")
    return Record(
        about, {name: entries[name] for name in FIELDS if name in entries}, _fitted(entries)
    )


def _fitted(entries: dict[str, Any]) -> dict[str, Any]:
    return {k.removeprefix(_FITTED): v for k, v in entries.items() if k.startswith(_FITTED)}


def _require_whole(text: bytes) -> None:
    if not text.rstrip(b"\0").endswith((b"\n", b"\r")):
        raise JboostError("the result's last line is cut short: use a fresh copy")


def _inert_json(value: Any) -> str:
    """JSON on one line, in which no text can start a spreadsheet's formula in a cell of its own."""
    return _JSON_STRING.sub(
        lambda text: _FORMULA.sub(lambda mark: f"\\u{ord(mark[0]):04x}", text[0]), json.dumps(value)
    )


def _ascii(value: Any) -> Any:
    """Text with JSON's escapes, since astropy would write a line break as it stands."""
    if isinstance(value, list):
        return [_ascii(item) for item in value]
    return _inert_json(value)[1:-1] if isinstance(value, str) else value


class Growing:
    """An HDF5 file that takes batch after batch of tables on one grid, to any size."""

    def __init__(self, file: "h5py.File") -> None:
        self._file = file
        self.about: dict[str, Any] = {}
        self._count = 0

    def add(self, record: Record, each: Mapping[str, np.ndarray], **origin: np.ndarray) -> None:
        """`each` holds the method's values that were fitted to each table."""
        growing = {name: array for name, array in record.fields.items() if name != "nu"}
        growing |= {_FITTED_GROUP + name: array for name, array in each.items()} | origin
        if not self.about:
            shared = {name: array for name, array in record.arrays.items() if name not in each}
            parameters = {k: v for k, v in record.about["parameters"].items() if k not in each}
            self.about = record.about | {"parameters": parameters, "fitted": [*shared, *each]}
            _store(self._file, Record({}, {"nu": record.fields["nu"]}, shared))
            for name, array in growing.items():
                self._start(name, array)
        start, self._count = self._count, self._count + record.about["shape"][0]
        self.about["shape"] = [self._count, *record.about["shape"][1:]]
        for name, array in growing.items():
            self._file[name].resize(self._count, axis=0)
            self._file[name][start:] = array

    def _start(self, name: str, array: np.ndarray) -> None:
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
        _describe(file, tables.about)


def write_hdf5(record: Record, path: FilePath) -> None:
    with _created(path) as file:
        _store(file, record)
        _describe(file, record.about)


def read_hdf5(source: str | IO[bytes], size: int) -> Record:
    """`size` is the file's. What it holds uncompressed may pass the limit on other files."""
    with require_h5py().File(source, "r") as file:
        datasets = {
            path: each
            for path, each in own_datasets(file).items()
            if path in ("about", *FIELDS) or path.startswith(_FITTED_GROUP)
        }
        unpacked = sum(unpacked_size(each, each.dtype.itemsize) for each in datasets.values())
        if unpacked > size:
            require_size(unpacked)
        about = json.loads(datasets["about"][()].tobytes()) if "about" in datasets else {}
        require_stamp(about, "result")
        count = math.prod(about["shape"])
        require_within(MAX_OUTPUT_VALUES, "the result", count, "values", "read parts with h5py")
        fields = {name: datasets[name][()] for name in FIELDS if name in datasets}
        return Record(about, fields, {k: datasets[_FITTED_GROUP + k][()] for k in about["fitted"]})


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
    fitted = {_FITTED_GROUP + name: array for name, array in record.arrays.items()}
    for name, array in (record.fields | fitted).items():
        file.create_dataset(name, data=array, fletcher32=bool(array.ndim and array.size))


def _describe(file: "h5py.File", about: dict[str, Any]) -> None:
    text = np.frombuffer(json.dumps(about).encode(), np.uint8)
    file.create_dataset("about", data=text, fletcher32=True)
    file.attrs.update({key: about[key] for key in _SHOWN})
    for name in file:
        if unit := unit_of("nu_Hz" if name == "nu" else f"{name}_0", about):
            file[name].attrs["unit"] = unit
