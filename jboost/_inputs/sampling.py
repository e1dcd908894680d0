"""Polynomials that stand in for a function that JAX cannot trace or differentiate.

Each observed frequency gets a *patch*: the Chebyshev series through the function's values in a
window about it. Differences within the Doppler range lose three digits for each ℓ, so the window is
made as wide as the function allows. Across a declared break no one polynomial will do, and the
function is fitted piece by piece instead.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.polynomial import chebyshev

from jboost._inputs import checks
from jboost._inputs.function import NOT_CONCRETE, WRONG_SHAPE, UserFunction, refuse_mixing
from jboost._numerics.jaxprs import Elementwise, Untraceable
from jboost._physics.harmonics import SpectralFunction
from jboost._support.arrays import Flags, Floats
from jboost._support.compiling import compiled

Fitted = TypeVar("Fitted")

# Where a window is sampled, from −1 to 1.
_POINTS = chebyshev.chebpts1(32)
_DEGREES = np.arange(len(_POINTS))
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_POINTS, _DEGREES[-1])).T
# The noise is measured by this number of coefficients at the end of a series.
_TAIL = 6
# The least half-width of a window, in ln ν.
_NARROWEST = 1e-3
# The greatest half-width of a window, in ln ν: a factor of two.
_WIDEST = 0.7
# The greatest width of a piece between breaks, in ln ν.
_WIDEST_PIECE = 0.04
# Relative noise past this, which float32 stays under, is a corner or an unresolved feature.
_ROUGHEST = 1e-5


class Patch(eqx.Module):
    """A Chebyshev series in the frequency, on `middle` ± `half`."""

    middle: Float[Array | np.ndarray, "*n"]
    half: Float[Array | np.ndarray, "*n"]
    coefficients: Float[Array | np.ndarray, "*n degrees"]

    def __call__(self, nu: Array) -> Array:
        """The series' value, by Clenshaw's recurrence."""
        x = (nu - self.middle) / self.half

        def step(pair: tuple[Array, Array], coefficient: Array) -> tuple[tuple[Array, Array], None]:
            latest, before = pair
            return (coefficient + 2 * x * latest - before, latest), None

        start = (0 * x, 0 * x)
        (latest, before), _ = lax.scan(step, start, jnp.asarray(self.coefficients), reverse=True)
        return latest - x * before


class Patches(NamedTuple):
    """A patch for each observed frequency.

    Attributes:
        best: the series, cut off where their terms sink into the noise.
        noisier: the same with two more terms, which shows what the noise does to a result.
        smooth: whether the series describes the function over the Doppler range.
        straight: whether the function is a straight line there, which ends not far away.
    """

    best: Patch
    noisier: Patch
    smooth: Flags
    straight: Flags


class Piecewise(eqx.Module):
    """Patches side by side, which meet at the frequencies `joints`."""

    joints: Float[Array | np.ndarray, "pieces-1"]
    pieces: Patch

    def __call__(self, nu: Array) -> Array:
        index = jnp.searchsorted(self.joints, nu, method="compare_all")
        piece: Patch = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], self.pieces)
        return piece(nu)


def sample(
    fit: Callable[[UserFunction], Fitted],
    spectrum: UserFunction,
    traced: SpectralFunction | None,
    problem: Untraceable,
) -> Fitted:
    """`fit` of the spectrum as a function of concrete numbers, even inside a caller's `jit`.

    Args:
        fit: calls the function on the host.
        spectrum: the user's function.
        traced: its trace, if it has one and only lacks a derivative.
        problem: why it is sampled. It is raised if the function holds numbers that JAX is tracing.
    """
    if traced is not None:
        with jax.core.eval_context():
            return fit(compiled(Elementwise(traced).__call__))
    try:
        with jax.ensure_compile_time_eval():
            return fit(spectrum)
    except NOT_CONCRETE:
        raise problem from None


def patches(function: UserFunction, nu: Floats, beta: float) -> Patches:
    """Start each window at the Doppler range, and double it while its series still fits."""
    first_width = max(np.arctanh(abs(beta)), _NARROWEST)
    first_points = _window(nu, first_width)
    first_values = _values(function, first_points)
    checks.require_finite_spectrum(first_values, first_points)
    coefficients = first_values @ _TO_COEFFICIENTS
    size = abs(first_values).max(axis=1)
    noise = _noise(coefficients)
    _require_elementwise(function, first_points, first_values, noise)

    widths = np.full(len(nu), first_width)
    growing = np.arange(len(nu))
    width = 2 * first_width
    while width <= _WIDEST and len(growing):
        values = _values_or_nan(function, _window(nu[growing], width))
        trial = values @ _TO_COEFFICIENTS
        # The noise may grow with the values, up to tenfold.
        growth = np.clip(abs(values).max(axis=1) / (size[growing] + 1e-300), 1, 10)
        allowed = growth * noise[growing]
        # A narrow line may fall between the new points, so the series must fit the first ones too.
        first_positions = (first_points[0] / nu[0] - np.cosh(width)) / np.sinh(width)
        predicted = chebyshev.chebval(first_positions, trial.T)
        misfit = abs(predicted - first_values[growing]).max(axis=1)

        fits = (_noise(trial) <= 4 * allowed) & (misfit <= 30 * allowed)
        growing = growing[fits]
        coefficients[growing] = trial[fits]
        widths[growing] = width
        width *= 2

    middle = nu * np.cosh(widths)
    half = nu * np.sinh(widths)
    degree = _last_significant(coefficients)
    has_slope = abs(coefficients[:, 1]) > 1e-10 * size
    has_curvature = abs(coefficients[:, 2:]).max(axis=1) > 1e-13 * size
    return Patches(
        best=Patch(middle, half, _cut_after(degree, coefficients)),
        noisier=Patch(middle, half, _cut_after(degree + 2, coefficients)),
        smooth=noise <= _ROUGHEST * size.max(),
        straight=has_slope & ~has_curvature & (2 * widths <= _WIDEST),
    )


def piecewise(
    function: UserFunction, nu: Floats, beta: float, breaks: Floats
) -> tuple[Piecewise, Flags]:
    """The function over the Doppler ranges of `nu`, and whether it is smooth over each of them."""
    rapidity = np.arctanh(abs(beta))
    parts = int(np.ceil(2 * rapidity / _WIDEST_PIECE))
    ranges = nu[:, None] * np.exp(np.linspace(-rapidity, rapidity, parts + 1))
    lowest = ranges[:, :1]
    highest = ranges[:, -1:]
    edges = np.union1d(ranges, breaks)
    middle = (edges[1:] + edges[:-1]) / 2
    half = np.diff(edges) / 2

    # Pieces between the ranges are dropped, since the function need not exist there.
    is_seen = (middle > lowest) & (middle < highest)
    kept = is_seen.any(axis=0)
    points = middle[kept, None] + half[kept, None] * _POINTS
    values = _values(function, points)
    checks.require_finite_spectrum(values, points)
    coefficients = values @ _TO_COEFFICIENTS
    pieces = Patch(middle[kept], half[kept], coefficients)

    # A piece counts by its part of a range. The narrowest are rough from the rounding of ν alone.
    fractions = is_seen[:, kept] * 2 * half[kept] / (highest - lowest)
    smooth = fractions @ _noise(coefficients) <= 1e-10 * abs(values).max()
    # Across a gap, the joint lies midway, where no rounding of ν reaches it.
    joints = (edges[1:][kept][:-1] + edges[:-1][kept][1:]) / 2
    return Piecewise(joints, pieces), smooth


def _require_elementwise(
    function: UserFunction, points: Floats, values: Floats, noise: Floats
) -> None:
    """Call it again on part of one window. A function such as `t / t.max()` then gives new values.

    A solver may differ a little between calls, so 1% of the change across a window is allowed.
    """
    part = slice(5, 20)
    for row in {0, len(points) - 1, int(abs(values).max(axis=1).argmax())}:
        again = _values_or_nan(function, points[row : row + 1, part])[0]
        tolerance = 30 * noise[row] + 1e-2 * np.ptp(values[row])
        if np.any(abs(again - values[row, part]) > tolerance):
            refuse_mixing("spectrum")


def _window(nu: Floats, width: float) -> Floats:
    """The points from ν exp(−width) to ν exp(width), with a row for each frequency."""
    return nu[:, None] * (np.cosh(width) + np.sinh(width) * _POINTS)


def _noise(coefficients: Floats) -> Floats:
    rounding = np.finfo(float).eps * abs(coefficients).max(axis=1)
    return np.maximum(abs(coefficients[:, -_TAIL:]).max(axis=1), rounding)


def _last_significant(coefficients: Floats) -> np.ndarray:
    """The highest degree that stands above the noise, in each series."""
    significant = abs(coefficients) > 2 * _noise(coefficients)[:, None]
    return np.where(significant, _DEGREES, 0).max(axis=1)


def _cut_after(degree: np.ndarray, coefficients: Floats) -> Floats:
    return np.where(degree[:, None] >= _DEGREES, coefficients, 0)


def _values(function: UserFunction, nu: Floats) -> Floats:
    """In K, from one call if the function takes a vector, or else from one for each frequency."""
    try:
        return _in_kelvin(function(nu.ravel())).reshape(nu.shape)
    except WRONG_SHAPE:
        values = [_in_kelvin(function(one)).item() for one in nu.flat]
        return np.reshape(values, nu.shape)


def _values_or_nan(function: UserFunction, windows: Floats) -> Floats:
    """NaN in any window that the model refuses, which the caller did not ask for."""
    try:
        with np.errstate(all="ignore"):
            values = _values(function, windows)
    except Exception:
        if len(windows) == 1:
            return np.full(windows.shape, np.nan)
        halves = np.array_split(windows, 2)
        return np.concatenate([_values_or_nan(function, half) for half in halves])
    return np.where(np.isfinite(values), values, np.nan)


def _in_kelvin(value: checks.Numbers) -> Floats:
    return np.asarray(checks.real_numbers(value, "the spectrum's result", "K"), float)
