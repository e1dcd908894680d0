"""A result as plain arrays, and as the columns of a table."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jboost._io.storing.methods import Arrays
from jboost._support.errors import JboostError

# In the order of their columns.
FIELDS = ("nu", "delta_a", "delta_r", "valid", "sigma", "a")
_FOR_EACH_ELL = ("delta_a", "sigma", "a")
# Written on request for people to read, and never loaded back.
_DERIVED = ("amplitude", "amplitude_sigma")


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

    def restored(name: str) -> NDArray[Any]:
        return np.ma.filled(columns[name], np.nan if name != "valid" else 0).reshape(*batch, n)[
            ..., order
        ]

    fields = {"nu": nu[order], "delta_r": restored("delta_r"), "valid": restored("valid")}
    for name in _FOR_EACH_ELL:
        if name != "sigma" or "sigma_0" in columns:
            fields[name] = np.stack([restored(f"{name}_{ell}") for ell in range(ells)], axis=-2)
    return Record(about, fields, arrays)
