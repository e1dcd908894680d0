"""How the rows of a band count in the error."""

import numpy as np
import pytest

from jboost._core.tuning.loss import row_scales


def error(nu, truth, misfit, a_err=0.0):
    return np.linalg.norm(row_scales(nu, truth[None], truth, a_err)[0] * misfit)


def test_a_narrow_band_gives_the_plain_ratio_of_rms():
    nu = np.linspace(50e6, 100e6, 40)
    truth, misfit = np.random.default_rng(0).normal(size=(2, 40)) * 1e-200
    expected = np.linalg.norm(misfit * 1e200) / np.linalg.norm(truth * 1e200)
    assert error(nu, truth, misfit) == pytest.approx(expected)


@pytest.mark.parametrize("nu", [np.geomspace(1e12, 1e9, 600), np.linspace(1e9, 1e12, 30_000)])
@pytest.mark.parametrize("start", [1e9, 1e10, 1e11])
def test_each_decade_of_a_wide_band_weighs_alike(nu, start):
    truth = nu**-2.7
    one_decade_off = 0.01 * truth * ((nu >= start) & (nu < 10 * start))
    assert error(nu, truth, one_decade_off) == pytest.approx(0.01 / np.sqrt(3), rel=0.05)


def test_empty_decades_do_not_swamp_a_line():
    nu = np.geomspace(1e7, 1e10, 900)
    line = np.exp(-(((nu - 8e7) / 1e7) ** 2))
    assert error(nu, line, np.full_like(nu, 1e-4), a_err=1e-4) < 5e-3
