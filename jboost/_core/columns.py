"""A result's arrays as the columns of a table, for `Result.to_table` and for the result files."""

import math
from collections.abc import Mapping

import numpy as np

Arrays = dict[str, np.ndarray]

# The arrays of a result, in the order of their columns.
FIELDS = ("nu", "delta_a", "delta_r", "valid", "sigma", "a")
# The arrays that have an axis of multipoles. They get a column for each ℓ, in the result's unit.
FOR_EACH_ELL = ("delta_a", "sigma", "a", "amplitude", "amplitude_sigma")


def frequency_order(nu: np.ndarray) -> str:
    """Either "ascending" or "descending", or else "by position"."""
    steps = np.diff(nu)
    if (steps >= 0).all():
        return "ascending"
    if (steps < 0).all():
        return "descending"
    return "by position"


def as_columns(fields: Mapping[str, np.ndarray]) -> Arrays:
    """A row for each frequency, ascending, with a batch's tables one below another."""
    nu = fields["nu"]
    batch = fields["valid"].shape[:-1]
    tables = math.prod(batch)
    rising = np.argsort(nu, kind="stable")

    columns = {"nu_Hz": np.tile(nu[rising], tables)}
    for name, array in fields.items():
        if name in FOR_EACH_ELL:
            for ell in range(array.shape[-2]):
                columns[f"{name}_{ell}"] = array[..., ell, rising].ravel()
        elif name != "nu":
            columns[name] = array[..., rising].ravel()
    if batch:
        columns["table"] = np.repeat(np.arange(1, tables + 1), len(nu))
    if frequency_order(nu) == "by position":
        columns["position"] = np.tile(rising + 1, tables)
    return columns


def column_units(columns: Mapping[str, np.ndarray], unit: str) -> dict[str, str]:
    """The unit of each column that has one, given the result's."""
    units = {name: unit for name in columns if name.rpartition("_")[0] in FOR_EACH_ELL}
    return {"nu_Hz": "Hz"} | units
