"""Each spectrum against its definition, and against other people's tables."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from astropy import units
from astropy.modeling.models import BlackBody
from jax.experimental import jet
from scipy import constants, integrate, stats

from jboost import spectra

T0 = 2.72548
X_PER_HZ = constants.h / constants.k / T0
EVERY = [
    spectra.Edges(),
    spectra.Gaussian(),
    spectra.PowerLaw(),
    spectra.LogPolynomial([3.6, -0.8, -0.01]),
    spectra.ModifiedBlackbody(),
    spectra.TemperatureShift(1e-4),
    spectra.YDistortion(1e-6),
    spectra.MuDistortion(2e-8),
    spectra.FreeFree(1e-6, slope=0.15),
]


def intensity(spectrum, nu):
    """In W m⁻² Hz⁻¹ sr⁻¹."""
    return np.asarray(spectrum(nu)) * 2 * constants.k * nu**2 / constants.c**2


@pytest.mark.parametrize("trough", [spectra.Edges, spectra.Gaussian])
def test_a_trough_has_its_depth_and_its_width_at_half_depth(trough):
    profile = trough(amplitude=0.2, centre=70e6, width=10e6)
    np.testing.assert_allclose(profile([65e6, 70e6, 75e6]), [-0.1, -0.2, -0.1], rtol=1e-14)


def test_edges_tends_to_a_gaussian_without_flattening():
    nu = np.linspace(40e6, 120e6, 9)
    flat, plain = spectra.Edges(0.2, 70e6, 20e6, tau=1e-10), spectra.Gaussian(0.2, 70e6, 20e6)
    np.testing.assert_allclose(flat(nu), plain(nu), rtol=1e-8)


def test_edges_matches_the_published_fit(real_data):
    rows = np.loadtxt(real_data / "edges_figure1_plotdata.csv", delimiter=",", skiprows=1)
    mhz, model = rows[rows[:, 1] > 0][:, [0, 5]].T
    fit = spectra.Edges(0.53374, 78.13721e6, 18.7e6, 7)
    np.testing.assert_allclose(fit(mhz * 1e6), model, atol=4e-6, rtol=0)


def test_the_default_radio_background_fits_the_data_that_it_came_from(real_data):
    nu, total, error = np.load(real_data / "LWA1_with_err.npy")
    pulls = ((spectra.PowerLaw()(nu) + T0 - total) / error)[nu < 1e9]
    assert (pulls**2).sum() < stats.chi2.ppf(0.95, len(pulls))


def test_a_log_polynomial_is_one_in_intensity():
    nu, coefficients = np.geomspace(1e9, 1e12, 7), [3.6, -0.8, 0.1, -0.02]
    expected = 10 ** np.polynomial.Polynomial(coefficients)(np.log10(nu / 3e10)) * 1e-26
    found = intensity(spectra.LogPolynomial(coefficients, pivot=3e10), nu)
    np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_the_infrared_background_is_a_power_law_times_astropys_blackbody():
    nu = np.geomspace(1e10, 1e13, 7)
    planck = BlackBody(18.5 * units.K)(nu * units.Hz).to_value("W/(m2 Hz sr)")
    expected = 1.3e-5 * (nu / (1e4 * constants.c)) ** 0.64 * planck
    np.testing.assert_allclose(intensity(spectra.ModifiedBlackbody(), nu), expected, rtol=1e-12)


@pytest.mark.parametrize("x", [1e-3, 0.5, 3.0, 40.0, 600.0])
def test_distortions_are_derivatives_of_the_blackbody(x):
    with mp.workdps(50):

        def planck(x):
            return 1 / mp.expm1(x)

        first, second = (mp.diff(planck, x, order) for order in (1, 2))
        shift, kompaneets = -x * first, 4 * x * first + x**2 * second
        potential = first + shift * mp.zeta(2) / (3 * mp.zeta(3))
    for kind, occupation in [
        (spectra.TemperatureShift, shift),
        (spectra.YDistortion, kompaneets),
        (spectra.MuDistortion, potential),
    ]:
        expected = 1e-5 * T0 * x * float(occupation)
        np.testing.assert_allclose(kind(1e-5)(x / X_PER_HZ), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("kind", "energy"), [(spectra.YDistortion, 4), (spectra.MuDistortion, 1 / 1.4007)]
)
def test_distortions_keep_the_photons_and_add_the_known_energy(kind, energy):
    x = np.linspace(1e-9, 60, 6001)
    occupation = np.asarray(kind(1.0)(x / X_PER_HZ)) / (x * T0)
    assert abs(integrate.simpson(x**2 * occupation, x=x)) < 1e-7
    added = integrate.simpson(x**3 * occupation, x=x) / (np.pi**4 / 15)
    assert added == pytest.approx(energy, rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "column"),
    [(spectra.TemperatureShift, 1), (spectra.YDistortion, 2), (spectra.MuDistortion, 3)],
)
def test_distortions_match_class(real_data, kind, column):
    rows = np.loadtxt(real_data / "class_PIXIE_distortions_shapes.dat", skiprows=3)
    found = intensity(kind(1.0, t0=2.7255), rows[:, 0] * 1e9) / 1e-18
    np.testing.assert_allclose(found, rows[:, column], rtol=0, atol=1e-5 * abs(found).max())


def test_free_free_at_ten_centimetres():
    nu = constants.c / 0.1
    expected = 2e-6 * 10**0.15 * T0 / (X_PER_HZ * nu) ** 2
    np.testing.assert_allclose(spectra.FreeFree(2e-6, slope=0.15)(nu), expected, rtol=1e-13)


@pytest.mark.parametrize("spectrum", EVERY, ids=lambda s: type(s).__name__)
def test_derivatives_are_finite_from_kilohertz_to_the_ultraviolet(spectrum):
    @jax.jit
    def derivatives(spectrum, nu):
        hessian = jax.jacfwd(jax.grad(lambda both: both[0](both[1]).sum()))
        taylor = jet.jet(spectrum, (nu,), ([nu] + [jnp.zeros_like(nu)] * 5,))
        return jax.vmap(lambda x: hessian((spectrum, x)))(nu), taylor

    found = derivatives(spectrum, np.geomspace(1e3, 1e16, 400))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
