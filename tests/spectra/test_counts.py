import jax
import numpy as np
import pytest
from scipy import constants, integrate

import jboost
from jboost import JboostError, spectra

FLUX = np.geomspace(1e-5, 1, 11)


def jansky_per_sr(table):
    return table.t_ant * 2 * constants.k * table.nu**2 / constants.c**2 * 1e26


def test_power_law_counts_are_integrated_exactly():
    slopes, s_max = np.array([2.5, 2.0, 1.0]), np.array([0.07, 0.01, 1.0])
    counts = 30 * FLUX ** -slopes[:, None]
    table = spectra.from_counts([1e9, 2e9, 3e9], FLUX, counts, s_min=2e-5, s_max=s_max)
    expected = [60 * (2e-5**-0.5 - 0.07**-0.5), 30 * np.log(0.01 / 2e-5), 30 * (1 - 2e-5)]
    np.testing.assert_allclose(jansky_per_sr(table), expected, rtol=1e-13)


@pytest.mark.parametrize("s_max", [0.07, FLUX[6], FLUX[-1]])
def test_the_gradient_in_the_threshold_is_the_integrand(s_max):
    def intensity(s_max):
        return jansky_per_sr(spectra.from_counts(1e9, FLUX, 30 * FLUX**-2.5, s_max=s_max))[0]

    assert jax.grad(intensity)(s_max) == pytest.approx(30 * s_max**-1.5, rel=1e-12)


def test_empty_bins_add_a_ramp_and_keep_gradients_finite():
    def intensity(counts):
        return jansky_per_sr(spectra.from_counts(1e9, FLUX, counts))[0]

    value, gradient = jax.value_and_grad(intensity)(FLUX**-2 * (np.arange(11) <= 4))
    assert value == pytest.approx(4.5 * np.log(FLUX[1] / FLUX[0]), rel=1e-13)
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize(("s_max", "expected"), [(0.01, 98), (0.05, 128), (0.1, 139)])
def test_the_c2ex_counts_give_the_known_background(real_data, s_max, expected):
    flux, counts = np.loadtxt(real_data / "ns_148GHz_modC2Ex.dat").T
    found = jansky_per_sr(spectra.from_counts(148e9, flux, counts, s_max=s_max))[0]
    assert found == pytest.approx(expected, abs=0.5)


def test_the_manuals_lines_give_the_dipole_of_a_survey_that_cuts_on_observed_flux():
    """Against sources that are boosted one by one, and then cut."""
    nu, flux, beta = np.geomspace(1e9, 1e10, 41), np.geomspace(1e-9, 10, 1001), 1.2336e-3

    def per_log_flux(at_1ghz):
        return at_1ghz**-0.6 / (1 + at_1ghz / 0.03)

    def observed(doppler, at=nu[20], alpha=0.7):
        gain = doppler * (at / doppler / 1e9) ** -alpha
        faint, _ = integrate.quad(
            lambda x: np.exp(x) * per_log_flux(np.exp(x)), -60, np.log(0.1 / gain)
        )
        return doppler**2 * gain * faint  # aberration crowds them by the square

    counts = per_log_flux(flux * (nu[:, None] / 1e9) ** 0.7) / flux

    def background(s_max):
        return spectra.from_counts(nu, flux, counts, s_max=s_max)

    table, per_log_cut = jax.jvp(background, (0.1,), (0.1,))
    out = jboost.boost(table, method=jboost.methods.Direct(), lmax=1, quantity="antenna")
    survey = out.amplitude[1] - out.beta * per_log_cut.t_ant

    expected = (observed(1 + beta) - observed(1 - beta)) / 2 / observed(1)
    assert survey[20] / table.t_ant[20] == pytest.approx(expected, rel=5e-4)
    assert out.amplitude[1, 20] > 1.005 * survey[20]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"s_max": 2.0}, "the counts cover 1e-05 to 1 Jy"),
        ({"s_min": 0.1, "s_max": 0.01}, "swap the limits"),
        ({"s_max": [0.1, 0.2]}, "one a frequency"),
        ({"flux": FLUX[::-1]}, "must ascend"),
        ({"counts": -FLUX}, "not negative"),
        ({"counts": FLUX[1:]}, r"give \(1, 11\)"),
    ],
)
def test_bad_counts_are_refused(change, message):
    with pytest.raises(JboostError, match=message):
        spectra.from_counts(**{"nu": 1e9, "flux": FLUX, "counts": FLUX, **change})
