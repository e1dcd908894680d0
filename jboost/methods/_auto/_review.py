"""Hold a table's σ against the errors that `Auto` found or was frozen with."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboost._inputs.table import Table, ascending
from jboost._physics.observer import Observer
from jboost._support.compiling import in_plain_modes, known
from jboost._support.errors import MethodName, warn
from jboost.methods._auto import _spaces

if TYPE_CHECKING:
    from jboost.methods._auto import Auto

# A frozen noise differs from a table's σ if it is off by this factor on this share of the rows.
_DIFFERENT, _SHARE = 1.5, 0.25
# A fitted value depends on about so many rows to each side, so their errors are averaged.
_REACH = 10
_WINDOW = np.full(2 * _REACH + 1, 1 / (2 * _REACH + 1))


def review_sigma(understated: Array) -> None:
    flags = known(understated)
    if flags is not None and flags.any():
        whose = f"{flags.sum()} of the {flags.size} tables' " if flags.ndim else "the table's "
        warn(
            f"{whose}sigma is far smaller than the scatter or the artefacts in its values, so Auto "
            "used the errors that it found: check the unit of sigma, or leave it out"
        )


def frozen_widening(frozen: Auto, table: Table, nu: Array, observer: Observer) -> Array:
    """The factor on σ at each of `nu`, for a table that is noisier than the frozen one was.

    The smoothing stays the same, so the noise in the result grows by no more than the table's.
    """
    ratio, widening = _compared(frozen, table, nu, observer)
    seen = known(ratio)
    if seen is not None and np.mean((seen > _DIFFERENT) | (seen < 1 / _DIFFERENT)) > _SHARE:
        warn(
            f"the table's sigma is typically {np.median(seen):.2g} times the noise that this Auto "
            "was frozen with, so its smoothing does not suit it and its errors are only a bound: "
            "fit the table afresh with ",
            MethodName("Auto"),
        )
    return widening


@jax.jit
@in_plain_modes
def _compared(frozen: Auto, table: Table, nu: Array, observer: Observer) -> tuple[Array, Array]:
    def widening(ratio: Array) -> Array:
        around = jnp.convolve(jnp.pad(ratio**2, _REACH, mode="edge"), _WINDOW, mode="valid")
        return jnp.interp(nu, ascending(table.nu, table.nu), jnp.sqrt(jnp.maximum(around, 1)))

    ratio = lax.stop_gradient(_sigma_over_noise(frozen, table, observer))
    return ratio, jnp.vectorize(widening, signature="(rows)->(n)")(ratio)[..., None, :]


def _sigma_over_noise(frozen: Auto, table: Table, observer: Observer) -> Array:
    def linear(t_ant: Array) -> Array:
        return _spaces.into(str(frozen.space), t_ant, table.nu, observer)

    assert table.sigma is not None
    error = jax.jvp(linear, (table.t_ant,), (table.sigma,))[1]
    relative = ascending(table.sigma / table.t_ant, table.nu)
    chosen = frozen.logarithmic[..., None] > 0
    return jnp.where(chosen, relative, ascending(error, table.nu)) / frozen.noise
