"""Warn where `Auto` does not use a table's σ."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jboost._inputs.table import Table, ascending
from jboost._physics.observer import Observer
from jboost._support.compiling import in_plain_modes, known
from jboost._support.errors import MethodName, warn
from jboost.methods._auto import _spaces

if TYPE_CHECKING:
    from jboost.methods._auto import Auto

# A frozen noise differs from a table's σ if it is off by this factor on this share of the rows.
_DIFFERENT, _SHARE = 1.5, 0.25


def review_sigma(understated: Array) -> None:
    flags = known(understated)
    if flags is not None and flags.any():
        whose = f"{flags.sum()} of the {flags.size} tables' " if flags.ndim else "the table's "
        warn(
            f"{whose}sigma is far smaller than the scatter or the artefacts in its values, so Auto "
            "used the errors that it found: check the unit of sigma, or leave it out"
        )


def review_frozen(frozen: Auto, table: Table, observer: Observer) -> None:
    if table.sigma is None or np.shape(frozen.nu)[-1] != len(table.nu):
        return
    ratio = known(_sigma_over_noise(frozen, table, observer))
    if ratio is not None and np.mean((ratio > _DIFFERENT) | (ratio < 1 / _DIFFERENT)) > _SHARE:
        warn(
            f"the table's sigma is typically {np.median(ratio):.2g} times the noise that this Auto "
            "was frozen with, and is not used: fit the table afresh with ",
            MethodName("Auto"),
        )


@jax.jit
@in_plain_modes
def _sigma_over_noise(frozen: Auto, table: Table, observer: Observer) -> Array:
    def linear(t_ant: Array) -> Array:
        return _spaces.into(str(frozen.space), t_ant, table.nu, observer)

    assert table.sigma is not None
    error = jax.jvp(linear, (table.t_ant,), (table.sigma,))[1]
    relative = ascending(table.sigma / table.t_ant, table.nu)
    chosen = frozen.logarithmic[..., None] > 0
    return jnp.where(chosen, relative, ascending(error, table.nu)) / frozen.noise
