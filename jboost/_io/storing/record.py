"""A result as every format holds it: plain arrays, and a description in JSON's types."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jboost._core.columns import Arrays, as_columns, frequency_order
from jboost._core.result import Result
from jboost._inputs import checks
from jboost._inputs.axis import SI_UNITS, Axis
from jboost._io.storing.methods import describe, on_host, rebuild
from jboost._io.storing.versions import stamp
from jboost._physics.constants import QUANTITY_UNITS
from jboost._support.errors import JboostError

# The entries that FITS and HDF5 viewers show at a glance. Loading uses the JSON beside them.
AT_A_GLANCE = ("format", "format_version", "jboost_version", "quantity", "beta", "t0", "method")
_CONVENTION = "orthonormal Y_l0, with the z axis along the velocity"


class Record(NamedTuple):
    """A stored result.

    Attributes:
        about: how the result was made, in JSON's types.
        fields: the result's own arrays.
        fitted: the method's arrays that are too long for `about`.
    """

    about: dict[str, Any]
    fields: Arrays
    fitted: Arrays


def to_record(result: Result, amplitude: bool = False, **origin: object) -> Record:
    """The record of a result.

    The amplitudes, and the `origin` that says where the table came from, are written for people to
    read. They are never loaded back.
    """
    if not isinstance(result, Result):
        raise JboostError(f"cannot save a {type(result).__name__}: give what boost returned")
    fields = result._host_arrays("save")
    if amplitude:
        fields["amplitude"] = on_host(result.amplitude)
        if result.sigma is not None:
            fields["amplitude_sigma"] = on_host(result.amplitude_sigma)

    method, fitted = describe(result.method)
    about = stamp("result") | {
        "quantity": result.quantity,
        "unit": result.unit,
        "convention": _CONVENTION,
        "beta": float(on_host(result.beta)),
        "t0": float(on_host(result.t0)),
        **method,
        "fitted": list(fitted),
        "shape": list(result.delta_a.shape),
    }
    if (axis := result._axis()) is not None:
        about["axis"] = dataclasses.asdict(axis)
    if result._missed is not None:
        # Counted from 1, like the column "table".
        about["missed"] = (np.flatnonzero(on_host(result._missed)) + 1).tolist()
    return Record(about | origin, fields, fitted)


def from_record(record: Record) -> Result:
    """The result that a record holds. It empties `record.fields`, so as not to hold them twice."""
    about = record.about
    *batch, ells, rows = about["shape"]
    shapes = {"nu": (rows,), "delta_r": (*batch, rows), "valid": (*batch, rows)}

    values: dict[str, Any] = {"sigma": None}
    for name in list(record.fields):
        dtype = bool if name == "valid" else np.float64
        shape = shapes.get(name, (*batch, ells, rows))
        values[name] = jax.device_put(np.asarray(record.fields.pop(name), dtype).reshape(shape))
    if "missed" in about:
        numbers = np.arange(1, math.prod(batch) + 1).reshape(batch)
        values["_missed"] = jax.device_put(np.isin(numbers, about["missed"]))

    result = Result(
        method=rebuild(about, {name: record.fitted[name] for name in about["fitted"]}),
        beta=checks.as_float64(about["beta"], "beta"),
        t0=checks.as_float64(about["t0"], "t0"),
        quantity=checks.one_of(about["quantity"], "quantity", QUANTITY_UNITS),
        **values,
    )
    return result._with_axis(_stored_axis(about["axis"]) if "axis" in about else None)


def _stored_axis(entry: Mapping[str, Any]) -> Axis:
    kind = checks.one_of(entry["kind"], "kind of axis", ("redshift", *SI_UNITS))
    scale = float(entry["scale"])
    checks.require_all(scale, lambda v: v > 0, "the scale of the axis", "use a fresh copy")
    return Axis(kind, str(entry["unit"]), scale)


def to_columns(record: Record) -> tuple[dict[str, Any], Arrays]:
    """The description and the columns, for the formats that hold a table."""
    nu = record.fields["nu"]
    about = record.about | {"original_order": frequency_order(nu)}
    columns = as_columns(record.fields)
    columns["valid"] = columns["valid"].astype(np.int16)
    if not columns["valid"].size:
        about["nu"] = nu.tolist()  # an empty batch has no rows to hold its frequencies
    return about, columns


def from_columns(about: dict[str, Any], columns: Mapping[str, Any], fitted: Arrays) -> Record:
    """The inverse of `to_columns`."""
    *batch, ells, rows = about["shape"]
    tables = math.prod(batch)
    nu = np.asarray(columns["nu_Hz"])
    if len(nu) != tables * rows or (np.diff(nu.reshape(tables, rows)) < 0).any():
        raise JboostError("rows of the result were removed, added or moved: use a fresh copy")

    order = np.arange(rows)
    if about["original_order"] == "descending":
        order = order[::-1]
    elif about["original_order"] == "by position" and tables:
        order = np.argsort(np.asarray(columns["position"])[:rows])

    def restored(name: str) -> np.ndarray:
        # astropy masks the cells that hold NaN.
        column = np.ma.filled(columns[name], 0 if name == "valid" else np.nan)
        return column.reshape(*batch, rows)[..., order]

    fields = {
        "nu": nu[order] if tables else np.array(about["nu"]),
        "delta_r": restored("delta_r"),
        "valid": restored("valid"),
    }
    multipoles = ("delta_a", "a", "sigma") if "sigma_0" in columns else ("delta_a", "a")
    for name in multipoles:
        fields[name] = np.stack([restored(f"{name}_{ell}") for ell in range(ells)], axis=-2)
    return Record(about, fields, fitted)
