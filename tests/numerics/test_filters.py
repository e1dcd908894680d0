import math

import jax
import numpy as np
from scipy.ndimage import gaussian_filter1d

from jboost._numerics import stencils


def fourier(values, f):
    return stencils.FourierFilter(f).apply(values)


def test_fornberg_gives_the_textbook_weights():
    weights = stencils.fornberg(jax.numpy.arange(-4.0, 5), 6)
    np.testing.assert_allclose(
        weights[1] * 840, [3, -32, 168, -672, 0, 672, -168, 32, -3], atol=1e-10
    )
    np.testing.assert_allclose(
        weights[6] * math.factorial(6) * 4, [-1, 12, -52, 116, -150, 116, -52, 12, -1]
    )


def test_fornberg_is_exact_for_polynomials_on_a_ragged_grid():
    rng = np.random.default_rng(0)
    offsets, coefficients = np.sort(rng.uniform(-1, 1, 9)), rng.normal(size=9)
    values = np.polynomial.polynomial.polyval(offsets, coefficients)
    found = stencils.fornberg(jax.numpy.asarray(offsets), 8) @ values
    np.testing.assert_allclose(found, coefficients, atol=1e-7)


def test_fourier_filter_is_a_gaussian_convolution_inside_and_keeps_a_line():
    noise, line = np.random.default_rng(1).normal(size=200), np.linspace(3, -7, 200)
    smooth = jax.jit(fourier)
    expected = gaussian_filter1d(noise, stencils.FourierFilter(0.1).variance() ** 0.5, truncate=9)
    np.testing.assert_allclose(smooth(noise, 0.1)[25:-25], expected[25:-25], atol=1e-13)
    np.testing.assert_allclose(smooth(line, 0.1), line, atol=1e-13)


def test_a_wide_fourier_filter_has_both_halves_of_the_papers_response():
    """The second half, which mirrors the first about the last mode, shows only above f = 0.2."""
    rows, half_waves, f = 200, 150, 0.6
    wave, mode = np.sin(np.linspace(0, half_waves * np.pi, rows)), half_waves / (2 * rows - 2)
    response, at_zero = (np.exp(-((k / f) ** 2)) + np.exp(-(((k - 1) / f) ** 2)) for k in (mode, 0))
    found = jax.jit(fourier)(wave, f)
    np.testing.assert_allclose(found, wave * response / at_zero, atol=1e-12)
