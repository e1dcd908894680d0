"""HDF5: plain arrays in any group, astropy's tables, and MATLAB's version 7.3."""

import io
import math
import warnings
from collections.abc import Iterable
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from jboost._io.reading.raw import Contents, Stored, columns_of, fields_of
from jboost._io.source import damaged, require_rows, require_size
from jboost._support.errors import JboostError

if TYPE_CHECKING:
    import h5py

_META = "__table_column_meta__"


def require_h5py() -> ModuleType:
    try:
        import h5py
    except ImportError:
        raise JboostError(
            "HDF5 files, and MATLAB's of version 7.3, need h5py: run `pip install h5py`"
        ) from None
    module: ModuleType = h5py
    return module


def own_datasets(file: "h5py.File") -> "dict[str, h5py.Dataset]":
    """The datasets whose values are in this file. The walk takes no soft or external link."""
    found = {}

    def keep(path: str, item: object) -> None:
        if isinstance(item, require_h5py().Dataset) and not (item.external or item.is_virtual):
            found[path] = item

    file.visititems(keep)
    return {path: item for path, item in found.items() if item.shape is not None}


def unpacked_size(datasets: "Iterable[h5py.Dataset]", least_item: int = 1) -> int:
    """The bytes that reading them takes. A chunk is unpacked whole, however little it holds."""
    return sum(
        max(math.prod(each.shape), math.prod(each.chunks or ()))
        * max(each.dtype.itemsize, least_item)
        for each in datasets
    )


def read_hdf5(content: bytes) -> Contents:
    h5py = require_h5py()
    with damaged("HDF5 file"), h5py.File(io.BytesIO(content), "r") as file:
        datasets = own_datasets(file)
        wanted = {path: each for path, each in datasets.items() if _holds_numbers(path, each)}
        if not wanted:
            raise JboostError(
                "the file holds no numbers of its own, and links to other files are never "
                "followed: give the file that holds the arrays"
            )
        metas = {path: datasets[key] for path in wanted if (key := f"{path}.{_META}") in datasets}
        require_rows(max(max(each.shape) for each in wanted.values()))
        require_size(unpacked_size([*wanted.values(), *metas.values()], least_item=8))
        arrays = []
        for path, dataset in wanted.items():
            arrays += _arrays(path, dataset, metas.get(path))
        return Contents(arrays)


def _holds_numbers(path: str, dataset: "h5py.Dataset") -> bool:
    # MATLAB keeps text as integers, and the insides of its cells and objects under "#".
    is_matlab_s = path.startswith("#") or _text(dataset.attrs.get("MATLAB_class")) == "char"
    is_numeric = dataset.dtype.kind in "fiu" or dataset.dtype.names is not None
    return is_numeric and dataset.ndim > 0 and not is_matlab_s


def _arrays(path: str, dataset: "h5py.Dataset", meta: "h5py.Dataset | None") -> list[Stored]:
    group, _, name = path.rpartition("/")
    attributes, fields = dataset.attrs, dataset.dtype.names
    if fields is None:
        values = dataset[()].T if "MATLAB_class" in attributes else dataset[()]
        unit = attributes.get("unit", attributes.get("units"))
        return [Stored(name, values, _text(unit), group)]
    numeric = [field for field in fields if dataset.dtype[field].base.kind in "fiub"]
    if not numeric or "MATLAB_class" in attributes:  # a complex array
        return []
    header = attributes.get(_META) if meta is None else meta[()]
    return columns_of(fields_of(dataset.fields(numeric)[()]), _units(header), path)


def _units(header: Iterable[bytes] | None) -> dict[str, object]:
    """What astropy's `serialize_meta` wrote of a table's columns."""
    if header is None:
        return {}
    from astropy.table.meta import get_header_from_yaml

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about units that astropy lacks
        columns = get_header_from_yaml(map(_text, header))["datatype"]
    return {column["name"]: column.get("unit") for column in columns}


def _text(value: object) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else ""
