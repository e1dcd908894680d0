"""Reading the formats that hold typed arrays: .npy, .npz, FITS and ECSV."""

import io
import math
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from jboost._io.reading.labels import with_unit
from jboost._io.reading.sheet import Floats, Sheet
from jboost._io.source import damaged, require_rows, require_size, text_lines
from jboost._support.errors import JboostError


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


def load_ecsv(content: bytes) -> Any:
    from astropy.table import Table

    with damaged("ECSV file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about units that astropy lacks, such as K_CMB
        return Table.read(text_lines(content), format="ascii.ecsv")


@contextmanager
def open_fits(content: bytes) -> Iterator[Any]:
    from astropy.io import fits

    with damaged("FITS file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about slips in headers, which astropy mends
        with fits.open(io.BytesIO(content), disable_image_compression=True) as hdus:
            for hdu in hdus:
                if not 0 <= hdu.size <= len(content) - hdu.fileinfo()["datLoc"]:
                    raise JboostError("the FITS file is cut short: get a new copy")
                require_rows(hdu.header.get("NAXIS2", 0))
            yield hdus


def read_npy(content: bytes) -> Sheet:
    return _sheet({"": load_npy(content)})


def read_npz(content: bytes) -> Sheet:
    return _sheet(load_npz(content))


def read_ecsv(content: bytes) -> Sheet:
    return _sheet(_columns(load_ecsv(content)))


def read_fits(content: bytes, hdu: int | str | None) -> Sheet:
    from astropy.table import Table

    with open_fits(content) as hdus:
        tables = [n for n, unit in enumerate(hdus) if hasattr(unit, "columns")]
        usable = tables + [
            n for n, unit in enumerate(hdus) if unit.is_image and len(unit.shape) == 2
        ]
        wanted = [n for n in usable if hdu is None or str(hdu).upper() in (str(n), hdus[n].name)]
        if not wanted:
            listed = ", ".join(f"{n} {hdus[n].name!r}" for n in usable)
            raise JboostError(
                f"the FITS file has no table {str(hdu)!r}: choose hdu=... among {listed}"
                if usable
                else "the FITS file holds no table: save the axis and the values as two columns"
            )
        chosen = hdus[wanted[0]]
        if wanted[0] in tables:
            sheet = _sheet(_columns(Table.read(chosen, unit_parse_strict="silent")))
        else:
            sheet = _sheet({"": chosen.data})
    if len(wanted) > 1:
        sheet.notes.append(f"HDU {wanted[0]}, the first of {len(wanted)} tables")
    return sheet


def _columns(table: Any) -> dict[str, NDArray[Any]]:
    return {
        with_unit(name, str(getattr(column, "unit", None) or "")): np.asanyarray(column)
        for name, column in table.columns.items()
    }


def _sheet(named: Mapping[str, NDArray[Any]]) -> Sheet:
    """Named vectors side by side, with any matrix that shares their length; or one bare matrix."""
    arrays = {
        field or name: (array[field] if field else array).squeeze()
        for name, array in named.items()
        for field in array.dtype.names or [""]
    }
    lengths = Counter(len(array) for array in arrays.values() if array.ndim == 1 and array.size)
    matrices = [array for array in arrays.values() if array.ndim == 2 and array.size]
    rows = max(
        lengths, key=lambda n: (lengths[n] + sum(n in m.shape for m in matrices), n), default=0
    )
    fitting = {name: a for name, a in arrays.items() if a.ndim <= 2 and a.size and rows in a.shape}
    if len(fitting) < 2 or all(array.dtype.kind not in "fiu" for array in fitting.values()):
        if len(matrices) == 1 and matrices[0].dtype.kind in "fiu":
            require_rows(max(matrices[0].shape))
            return Sheet(_floats(matrices[0]))
        shapes = ", ".join(f"{a.shape} of {a.dtype.name}" for a in list(arrays.values())[:6])
        raise JboostError(
            f"the file holds no table, only arrays of shape {shapes}: save real numbers as one "
            "2-D array, or as named arrays of one length"
        )
    require_rows(rows)
    labels, blocks = [], []
    for name, array in fitting.items():
        block = _floats(array.T if array.shape[-1] == rows else array).reshape(rows, -1)
        blocks.append(block)
        labels += [name] * block.shape[1]
    return Sheet(np.hstack(blocks), labels)


def _floats(array: NDArray[Any]) -> Floats:
    if array.dtype.kind not in "fiub":
        return np.full(array.shape, np.nan)
    with np.errstate(all="ignore"):
        values = np.asarray(array, np.float64)
    return np.where(np.ma.getmask(array), np.nan, values) if np.ma.is_masked(array) else values
