"""A file's arrays, before anything is known of how they fit together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jboost._io.reading.labels import with_unit
from jboost._io.reading.sheet import Axis, Floats
from jboost._support.errors import JboostError, Option

Hdu = int | str | None


@dataclass(frozen=True)
class Stored:
    """One array. `group` is the HDF5 group, table or MATLAB struct that holds it."""

    name: str
    values: NDArray[Any]
    unit: str = ""
    group: str = ""

    @property
    def label(self) -> str:
        return with_unit(self.name, self.unit)

    @property
    def path(self) -> str:
        return f"{self.group}/{self.name}" if self.group else self.name

    @property
    def is_real(self) -> bool:
        return self.values.dtype.kind in "fiu"

    def floats(self) -> Floats:
        """The values, NaN where they are masked or are no numbers."""
        if self.values.dtype.kind not in "fiub":
            return np.full(self.values.shape, np.nan)
        with np.errstate(all="ignore"):
            values = np.asarray(self.values, np.float64)
        mask = np.ma.getmask(self.values)
        return np.where(mask, np.nan, values) if np.any(mask) else values


@dataclass(frozen=True)
class Contents:
    """`axis` is one that a header states, along the last side of the only array."""

    arrays: list[Stored]
    notes: list[str] = field(default_factory=list)
    axis: Axis | None = None


def columns_of(
    columns: Mapping[str, NDArray[Any]], units: Mapping[str, object], group: str = ""
) -> list[Stored]:
    """A table's columns, with the masks that astropy stores beside them put back on."""
    masks = {
        name: mask
        for name, column in columns.items()
        if (mask := columns.get(f"{name}.mask")) is not None and mask.shape == column.shape
    }
    return [
        Stored(name, np.ma.array(column, mask=masks.get(name, np.ma.nomask)), unit, group)
        for name, column in columns.items()
        if not (name.endswith(".mask") and name[:-5] in masks)
        for unit in [str(units.get(name) or "")]
    ]


def fields_of(array: NDArray[Any]) -> dict[str, NDArray[Any]]:
    return {name: array[name] for name in array.dtype.names or ()}


def pick(names: Mapping[int, str], hdu: Hdu) -> tuple[int, list[str]]:
    """The number of the table that `hdu` names, or of the first, and a note on that choice."""
    if not names:
        raise JboostError("the file holds no table: save the axis and the values as two columns")
    wanted = [
        number
        for number, name in names.items()
        if hdu is None or str(hdu).upper() in (str(number), name.upper())
    ]
    if not wanted:
        listed = listing([f"{number} {name!r}" for number, name in names.items()])
        raise JboostError(
            f"the file has no table {str(hdu)!r}: choose ", Option("hdu"), f" among {listed}"
        )
    return wanted[0], [f"table {wanted[0]}, the first of {len(wanted)}"] * (len(wanted) > 1)


def listing(items: Sequence[str], most: int = 12) -> str:
    return ", ".join(items[:most]) + ", ..." * (len(items) > most)
