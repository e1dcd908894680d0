"""The polynomials that stand in for a function that JAX cannot trace."""

import numpy as np
import pytest
from numpy.polynomial import chebyshev
from scipy.interpolate import PchipInterpolator
from scipy.special import eval_hermite

import jboost
from jboost._inputs.sampling import patches

BETA = 1.2336e-3
NU = np.linspace(55.03e6, 105.07e6, 100)
GRID = np.linspace(40e6, 130e6, 451)


def trough(nu):
    return -0.2 * np.exp(-0.5 * ((np.asarray(nu) - 78e6) / 8e6) ** 2)


def at(patch, nu, order=0):
    """Each frequency's own polynomial, or a derivative of it."""
    series = chebyshev.chebder(patch.coefficients.T, order) / patch.half**order
    return chebyshev.chebval((nu - patch.middle) / patch.half, series, tensor=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jboost.JboostWarning")
@pytest.mark.parametrize(
    "function",
    [lambda nu: np.interp(nu, GRID, trough(GRID)), PchipInterpolator(GRID[::5], trough(GRID[::5]))],
    ids=["linear", "pchip"],
)
def test_an_interpolant_is_no_less_valid_at_lmax_1_than_at_2(function):
    one, two = (jboost.boost(function, NU, lmax=lmax, quantity="antenna") for lmax in (1, 2))
    assert two.valid.sum() >= 90 and np.all(one.valid >= two.valid)
    w, weights = np.polynomial.legendre.leggauss(200)
    shift = (1 - BETA * w[:, None]) / np.sqrt(1 - BETA**2)
    dipole = 1.5 * (w * weights) @ (function(NU * shift) / shift)
    assert abs(one.amplitude[1] - dipole)[one.valid].max() < 1e-3 * abs(dipole).max()


def test_a_window_stops_widening_before_its_series_stops_converging():
    x = (NU - 78e6) / 11e6
    expected = eval_hermite(6, x) * np.exp(-(x**2)) / 11e6**6
    found = patches(lambda nu: np.exp(-(((nu - 78e6) / 11e6) ** 2)), NU, BETA).best
    assert abs(at(found, NU, 6) - expected).max() < 1e-7 * abs(expected).max()


def test_a_steep_functions_window_widens_although_its_rounding_grows():
    found = at(patches(lambda nu: np.exp(-nu / 3e6), NU, BETA).best, NU, 6)
    expected = np.exp(-NU / 3e6) / 3e6**6
    assert abs(found - expected).max() < 2e-9 * expected.max()


def test_a_window_whose_noise_is_low_by_chance_widens_too():
    nu = np.linspace(5e7, 2e8, 2000)
    found = at(patches(lambda nu: np.exp(-nu / 1e8), nu, BETA).best, nu, 6)
    np.testing.assert_allclose(found, np.exp(-nu / 1e8) / 1e8**6, rtol=1e-4)


def test_a_weak_corner_inside_the_doppler_range_is_not_smoothed_away():
    def bent(nu):
        return 1e8 / nu + 1e-6 * abs(nu - 80e6) / 1e5

    nu, (w, weights) = 80e6 + np.linspace(-4e5, 4e5, 201), np.polynomial.legendre.leggauss(300)
    seen = nu * (1 + BETA * w[:, None])
    dipole_and_quadrupole = np.polynomial.legendre.legvander(w, 2).T[1:] * weights
    error = dipole_and_quadrupole @ (at(patches(bent, nu, BETA).best, seen) - bent(seen))
    assert abs(error).max() < 3e-8  # the corner adds up to 7e-7 and 2.5e-7


def test_a_line_that_a_wider_window_would_miss_is_kept():
    def line(nu):
        return 1 + 1e-9 * np.exp(-(((nu - 80e6) / 4e4) ** 2))

    nu = 80e6 + np.linspace(-1e5, 1e5, 41)
    np.testing.assert_allclose(at(patches(line, nu, BETA).best, nu), line(nu), rtol=0, atol=1e-12)


def test_a_corner_outside_the_doppler_range_corrupts_no_derivative():
    def bent(nu):
        return trough(nu) + 1e-13 * np.maximum(nu - 80e6, 0) ** 1.5

    nu = np.linspace(60e6, 79.7e6, 200)
    curvature = trough(nu) * (((nu - 78e6) / 8e6) ** 2 - 1) / 8e6**2
    found = at(patches(bent, nu, BETA).best, nu, 2)
    assert abs(found - curvature).max() < 1e-7 * abs(curvature).max()


def test_terms_at_the_level_of_the_noise_are_dropped():
    def rounded(nu):
        return (1 + nu / 1e8).astype("f4")

    sampled = patches(rounded, NU, BETA)
    assert sampled.smooth.all()
    assert np.median(abs(at(sampled.best, NU, 4))) == 0
    assert np.median(np.count_nonzero(sampled.noisier.coefficients, axis=1)) == 4


def test_the_window_holds_the_whole_doppler_range_and_only_a_step_in_it_is_rough():
    beta, nu = 0.01, 80e6 * np.array([0.985, 0.992, 1.008, 1.015])
    found = patches(lambda nu: 1 + 0.01 * (nu > 80e6), nu, -beta)
    assert found.smooth.tolist() == [True, False, False, True]
