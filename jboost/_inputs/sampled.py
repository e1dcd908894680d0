"""A function that JAX cannot follow, as one polynomial about each observed frequency.

Differences within the Doppler range lose three digits for each ℓ. So the window of each polynomial
is doubled for as long as it still matches the function to the function's own noise.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from jboost._inputs import checks
from jboost._inputs.function import UserFunction
from jboost._support.arrays import Floats

_POINTS = chebyshev.chebpts1(32)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_POINTS, len(_POINTS) - 1)).T
_TAIL = 6  # the last coefficients, which measure the noise
_NARROWEST, _WIDEST = 1e-3, 0.7  # half-widths in ln ν
_ROUGHEST = 1e-5  # noise past that of float32 is a corner, or a feature that the points miss


class Patch(eqx.Module):
    """A Chebyshev series in the frequency, on `middle` ± `half`."""

    middle: Float[Array | np.ndarray, "*n"]
    half: Float[Array | np.ndarray, "*n"]
    coefficients: Float[Array | np.ndarray, "*n degrees"]

    def __call__(self, nu: Array) -> Array:
        x, coefficients = (nu - self.middle) / self.half, jnp.asarray(self.coefficients)

        def clenshaw(pair: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], None]:
            return (term + 2 * x * pair[0] - pair[1], pair[0]), None

        (first, second), _ = lax.scan(clenshaw, (0 * x, 0 * x), coefficients, reverse=True)
        return first - x * second


class Patches(NamedTuple):
    """One for each frequency. `noisier` keeps two more terms, which shows what the noise does."""

    best: Patch
    noisier: Patch
    smooth: NDArray[np.bool_]


def patches(function: UserFunction, nu: Floats, beta: float) -> Patches:
    width = max(np.arctanh(abs(beta)), _NARROWEST)
    seen = _window(nu, width)
    values = _values(function, seen)
    checks.require_finite_spectrum(values, seen)
    coefficients, size = values @ _TO_COEFFICIENTS, abs(values).max(1)
    widths, noise = np.full(len(nu), width), _noise(coefficients)

    rows = np.arange(len(nu))
    while (width := 2 * width) <= _WIDEST and len(rows):
        wider = _values_or_nan(function, _window(nu[rows], width))
        trial = wider @ _TO_COEFFICIENTS
        # Noise grows with the values. A narrow line may fall between the wider window's points.
        allowed = noise[rows] * np.clip(abs(wider).max(1) / (size[rows] + 1e-300), 1, 10)
        inner = (seen[0] / nu[0] - np.cosh(width)) / np.sinh(width)
        missed = abs(chebyshev.chebval(inner, trial.T) - values[rows]).max(1)
        good = (_noise(trial) <= 4 * allowed) & (missed <= 30 * allowed)
        rows = rows[good]
        coefficients[rows], widths[rows] = trial[good], width

    signal = abs(coefficients) > 2 * _noise(coefficients)[:, None]
    degrees = np.arange(len(_POINTS))
    last = (signal * degrees).max(1, keepdims=True)
    best, noisier = (
        Patch(nu * np.cosh(widths), nu * np.sinh(widths), coefficients * (degrees <= last + more))
        for more in (0, 2)
    )
    return Patches(best, noisier, noise <= _ROUGHEST * size.max())


def _window(nu: Floats, width: float) -> Floats:
    return nu[:, None] * (np.cosh(width) + np.sinh(width) * _POINTS)


def _noise(coefficients: Floats) -> Floats:
    rounding = np.finfo(float).eps * abs(coefficients).max(1)
    return np.maximum(abs(coefficients[:, -_TAIL:]).max(1), rounding)


def _values(function: UserFunction, nu: Floats) -> Floats:
    """In K, from one call if the function takes a vector, or else from one for each frequency."""
    try:
        values = _plain(function(nu.ravel()))
        return values.reshape(nu.shape)
    except (TypeError, ValueError, IndexError):
        return np.array([_plain(function(one)).item() for one in nu.flat]).reshape(nu.shape)


def _values_or_nan(function: UserFunction, windows: Floats) -> Floats:
    """The caller did not ask for these frequencies, and the model may well refuse them."""
    try:
        with np.errstate(all="ignore"):
            values = _values(function, windows)
    except Exception:
        if len(windows) == 1:
            return np.full(windows.shape, np.nan)
        return np.concatenate([_values_or_nan(function, w) for w in np.array_split(windows, 2)])
    return np.where(np.isfinite(values), values, np.nan)


def _plain(value: checks.Numbers) -> Floats:
    label = "the spectrum's result"
    return np.asarray(checks.real_numbers(checks.in_unit(value, "K", label), label), float)
