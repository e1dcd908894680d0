"""Tables in memory: a DataFrame, an astropy table, a dict of arrays, or one array.

Each becomes what its natural file would: a DataFrame is read as CSV is, an astropy table as ECSV,
a dict as .npz and an array as .npy.
"""

import math
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jboost._inputs import checks
from jboost._io.files import require_rows
from jboost._io.reading.cells import Dialect
from jboost._io.reading.raw import NO_AXIS, RawTable, Stored, columns_of
from jboost._support.arrays import Floats
from jboost._support.compiling import tracing
from jboost._support.errors import JboostError

# A dict that holds itself would otherwise have no end.
_DEEPEST_GROUP = 32


def is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance` for a library that is optional or slow to import. It is never imported here."""
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and isinstance(value, kind)


def read_memory(source: Any, decimal: str | None, has_axis: bool) -> RawTable | list[Stored]:
    """`has_axis` is false if the axis is given apart, so that `source` holds only spectra."""
    if is_instance(source, "pandas", "Series"):
        source = source.to_frame()
    if is_instance(source, "pandas", "DataFrame"):
        return _from_frame(source, decimal or ".", has_axis)
    if is_instance(source, "astropy.io.fits", "FITS_rec"):  # whose units and nulls lie apart
        from astropy.io import fits
        from astropy.table import Table

        return astropy_columns(Table.read(fits.BinTableHDU(source), unit_parse_strict="silent"))
    if is_instance(source, "astropy.table", "Table"):
        return [_with_objects_read(column) for column in astropy_columns(source)]
    if isinstance(source, Mapping):
        return list(_from_mapping(source, groups=()))
    if isinstance(source, np.ndarray | jax.Array) or type(source) in (list, tuple):
        return _from_array(source, has_axis)
    raise JboostError(
        f"cannot read a table from a {type(source).__name__}: give a file's name, an open file, "
        "a pandas DataFrame, an astropy table, a dict of arrays or a 2-D array"
    )


def astropy_columns(table: Any) -> list[Stored]:
    columns = {}
    units = {}
    for name, column in table.columns.items():
        if isinstance(column, np.ndarray):
            columns[name] = _with_mask(column)
            units[name] = getattr(column, "unit", None)
        else:  # times or coordinates, which keep their place but hold no spectrum
            columns[name] = np.full(len(table), "")
    return columns_of(columns, units)


def _with_objects_read(column: Stored) -> Stored:
    """A column of Python objects, as one made from a list that holds None, as numbers and words."""
    if column.values.dtype.kind != "O" or not column.is_vector:
        return column
    values, words = _numbers_and_words(column.values.tolist())
    return replace(column, values=values, text_cells=words)


def _with_mask(array: np.ndarray) -> np.ndarray:
    """A plain masked array, from a Quantity or any of astropy's masked classes."""
    return np.ma.array(np.asarray(array), mask=np.ma.getmask(array))


def _from_frame(frame: Any, decimal: str, has_axis: bool) -> RawTable:
    require_rows(len(frame))
    if frame.empty:
        raise JboostError("the DataFrame is empty: check the step that made it")
    headings = [_heading(name) for name in frame.columns]
    if headings == [str(n) for n in range(len(headings))]:  # pandas numbers unnamed columns
        headings = [""] * len(headings)
    columns = [frame.iloc[:, n] for n in range(len(headings))]

    # The index comes first, as in CSV, unless it only numbers the rows.
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        if index.name is not None or index.dtype.kind not in "iu":
            headings.insert(0, "" if index.name is None else _heading(index.name))
            columns.insert(0, index)
    if has_axis and len(columns) == 1:
        cause = "the DataFrame has one column, and an index that may only number its rows"
        remedy = "if that is the axis, name it, as with frame.rename_axis('z'), or "
        raise JboostError(f"{cause}: {remedy}", *NO_AXIS)

    values = np.empty((len(frame), len(columns)))
    text_cells = {}
    for at, column in enumerate(columns):
        values[:, at], words = _frame_column(column, decimal)
        text_cells.update({(row, at): word for row, word in words.items()})
    return RawTable(values, headings if any(headings) else [], text_cells=text_cells)


def _heading(name: object) -> str:
    """The levels of a two-line header are joined, as ("Tb", "mK") is to "Tb mK"."""
    if not isinstance(name, tuple):
        return str(name)
    parts = [str(part) for part in name]
    return " ".join(part for part in parts if not part.startswith("Unnamed: ")).strip()


def _frame_column(column: Any, decimal: str) -> tuple[Floats, dict[int, str]]:
    if column.dtype.kind in "fiu" and checks.unit_of(column.dtype) is None:
        return column.to_numpy(np.float64, na_value=np.nan), {}
    cells = zip(column.tolist(), column.isna().tolist(), strict=True)
    return _numbers_and_words([None if is_na else cell for cell, is_na in cells], decimal)


def _numbers_and_words(
    cells: Iterable[object], decimal: str = "."
) -> tuple[Floats, dict[int, str]]:
    """Cells of mixed types, read as a text file's are: their numbers, and their words by row."""
    dialect = Dialect(separator=None, decimal=decimal)
    values = []
    words = {}
    for row, cell in enumerate(cells):
        if cell is None or cell is np.ma.masked:
            value: float | None = math.nan
        elif isinstance(cell, float | np.floating):
            value = float(cell)
        else:
            value = dialect.number(str(cell).strip())
        if value is None:
            words[row] = str(cell).strip()
        values.append(math.nan if value is None else value)
    return np.array(values, np.float64), words


def _from_mapping(arrays: Mapping[Any, Any], groups: tuple[str, ...]) -> Iterator[Stored]:
    """A dict within a dict is a group. What is no array is passed over, as settings are."""
    if len(groups) > _DEEPEST_GROUP:
        raise JboostError("the dict is nested too deeply, or holds itself: give a flat one")
    for key, value in arrays.items():
        name = str(key)
        if isinstance(value, Mapping):
            yield from _from_mapping(value, (*groups, name))
        elif isinstance(value, list | tuple | range) or hasattr(value, "__array__"):
            yield from _stored(name, value, "/".join(groups))


def _from_array(array: Any, has_axis: bool) -> list[Stored]:
    if has_axis and (unit := checks.unit_of(array)) is not None:
        cause = f"the array is in {str(unit) or 'no unit'}, so it cannot hold both axis and values"
        raise JboostError(f"{cause}: give a dict of Quantities, or ", *NO_AXIS)
    return _stored("", array, group="")


def _stored(name: str, value: Any, group: str) -> list[Stored]:
    """One array with its unit and its mask, or the columns of a structured array."""
    what = repr(name) if name else "the array"
    if tracing(value):
        raise JboostError(f"{what} is traced by JAX: read it outside jit, or make a jboost.Table")
    unit = checks.unit_of(value)
    unit_text = "" if unit is None else str(unit)
    if isinstance(value, list | tuple):
        array = _from_list(checks.in_unit(value, unit_text, what), what)
    elif isinstance(value, np.ndarray):
        array = _with_mask(value)
    else:
        array = np.asarray(getattr(value, "magnitude", value))  # which is pint's

    if array.dtype.names:
        return columns_of({field: array[field] for field in array.dtype.names}, {}, name)
    if array.dtype.kind not in "OU" or not array.ndim:
        return [Stored(name, array, unit_text, group)]
    values, words = _numbers_and_words(array.ravel().tolist())
    if array.ndim > 1 and words:
        word = next(iter(words.values()))
        if not name:
            raise JboostError(f"the array holds {word[:40]!r}, which is no number: fix it")
        return [Stored(name, array, unit_text, group)]
    return [Stored(name, values.reshape(array.shape), unit_text, group, text_cells=words)]


def _from_list(cells: Any, what: str) -> np.ndarray:
    try:
        if checks.has_masked(cells):
            return np.array([_nan_where_masked(cell) for cell in cells])
        return np.array(cells)
    except ValueError:
        raise JboostError(f"{what} is ragged: give every row the same length") from None


def _nan_where_masked(cell: Any) -> np.ndarray:
    if isinstance(cell, list | tuple):
        return np.array([_nan_where_masked(part) for part in cell])
    return np.where(np.ma.getmask(cell), np.nan, np.asarray(cell))
