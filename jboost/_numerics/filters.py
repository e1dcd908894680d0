"""Low-pass filters along a table's rows."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.layout import Layout, with_layout_constraint
from jaxtyping import Float

from jboost._numerics.stencils import Stencil, rows_around


def fourier(
    values: Float[Array, "*batch rows"], f: Float[Array, ""]
) -> Float[Array, "*batch rows"]:
    """Damp mode k of N by exp(−(k/fN)²). A straight line passes unchanged.

    The table is continued by point reflection about each end, which keeps the value and the slope
    continuous there, whatever they are.
    """
    rows = values.shape[-1]
    line = values[..., :1] + (values[..., -1:] - values[..., :1]) * jnp.linspace(0, 1, rows)
    wave = values - line
    periodic = jnp.concatenate([wave, -wave[..., -2:0:-1]], axis=-1)
    modes = jnp.linspace(0, 0.5, rows)
    gain = jnp.exp(-((modes / f) ** 2)) + jnp.exp(-(((1 - modes) / f) ** 2))
    damped = _row_major(jnp.fft.rfft(_row_major(periodic))) * (gain / gain[0])
    return line + _row_major(jnp.fft.irfft(_row_major(damped), 2 * rows - 2))[..., :rows]


def _row_major(x: Array) -> Array:
    """In a loop, newer XLA may hand a CPU's FFT a transposed batch, which the FFT then refuses."""
    if jax.__version_info__ < (0, 11):
        return x
    layout = Layout(tuple(range(x.ndim)))
    return lax.platform_dependent(
        x, cpu=lambda x: with_layout_constraint(x, layout), default=lambda x: x
    )


def fourier_width(f: Array) -> Array:
    """The standard deviation, in rows, of the Gaussian that `fourier` convolves with."""
    return 1 / (math.sqrt(2) * math.pi * f)


class FourierFilter(NamedTuple):
    f: Float[Array, ""]

    def apply(self, values: Float[Array, "*batch rows"]) -> Float[Array, "*batch rows"]:
        return fourier(values, self.f)

    def variance(self) -> Array:
        """How far it spreads a row, in rows²."""
        return fourier_width(self.f) ** 2


class RunningMean(NamedTuple):
    stencil: Stencil

    @staticmethod
    def of(grid: Array, u: Array, window: int, sigma: Array | None) -> "RunningMean":
        """Over `window` rows, with Gaussian weights in `u`, or equal ones if `sigma` is None."""
        rows = rows_around(jnp.arange(len(u)), window, grid)
        weights = (
            jnp.ones(rows.shape) if sigma is None else jnp.exp(-(((u[rows] - u) / sigma) ** 2) / 2)
        )
        return RunningMean(Stencil(rows, weights / weights.sum(0)))

    def apply(self, values: Float[Array, "*batch rows"]) -> Float[Array, "*batch rows"]:
        return self.stencil.apply(values)

    def variance(self) -> Float[Array, "rows"]:
        """How far it spreads each row, in rows²."""
        rows, weights = self.stencil
        return (weights * (rows - jnp.arange(rows.shape[1])) ** 2).sum(0)


Filter = FourierFilter | RunningMean
