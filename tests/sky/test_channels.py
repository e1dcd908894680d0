"""Channel averages against closed forms and SciPy's quadrature."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import constants, integrate

import jboost
from jboost import JboostError, sky, spectra

T0 = 2.72548
TROUGH = spectra.Edges()
QUICK = {"method": jboost.methods.SevenDirections(compensated=False), "lmax": 1}


def averaged(channels, spectrum=TROUGH, quantity="intensity"):
    return channels.average(jboost.boost(spectrum, channels.nu, quantity=quantity, **QUICK))


def test_a_top_hat_averages_a_polynomial_exactly():
    channels = sky.top_hat([10e9, 20e9], [2e9, 10e9])
    expected = [(11**6 - 9**6) / 12, (25**6 - 15**6) / 60]
    np.testing.assert_allclose(channels.average((channels.nu / 1e9) ** 5), expected, rtol=1e-14)
    np.testing.assert_allclose(channels.centre, [10e9, 20e9], rtol=1e-14)


@pytest.mark.parametrize("order", [1, -1])
def test_a_coarse_bandpass_is_linear_between_its_rows(order):
    nu, tau = np.array([1.0, 2.0, 5.0]), np.array([[0, 7.0, 0], [1.0, 1.0, 0]])
    channels = sky.bandpass(1e9 * nu[::order], tau[:, ::order])

    def integral(function, row):
        return integrate.quad(lambda x: np.interp(x, nu, row) * function(x), 1, 5, points=[2])[0]

    expected = [integral(np.exp, row) / integral(np.ones_like, row) for row in tau]
    np.testing.assert_allclose(channels.average(np.exp(channels.nu / 1e9)), expected, rtol=1e-12)


def test_a_narrowing_channel_tends_to_its_centre_as_the_width_squared():
    result = averaged(sky.top_hat(np.full(4, 70e6), [1e6, 1e5, 1e4, 0]))
    centre = jboost.boost(TROUGH, np.full(64, 70e6), quantity="intensity", **QUICK).delta_a[:, :1]
    error = np.array(result.delta_a / centre - 1)
    np.testing.assert_allclose(error[:, :2] / error[:, 1:3], 100, rtol=0.05)
    np.testing.assert_allclose(error[:, 3], 0, atol=1e-12)


def test_temperatures_are_averaged_as_intensities():
    channels = sky.top_hat(353e9, 100e9)
    intensity, antenna, linearised = (
        averaged(channels, spectra.ModifiedBlackbody(), quantity).delta_a[:, 0]
        for quantity in ("intensity", "antenna", "linearised")
    )

    def mean(function):
        return integrate.quad(function, 303e9, 403e9)[0] / 100e9 * 1e26

    def rayleigh_jeans(nu):
        return 2 * constants.k * nu**2 / constants.c**2

    def planck_slope(nu):
        x = constants.h * nu / (constants.k * T0)
        return rayleigh_jeans(nu) * x**2 * np.exp(x) / np.expm1(x) ** 2

    np.testing.assert_allclose(antenna * mean(rayleigh_jeans), intensity, rtol=1e-10)
    np.testing.assert_allclose(linearised * mean(planck_slope), intensity, rtol=1e-10)


def test_averaging_a_sky_or_its_result_is_the_same():
    channels = sky.top_hat([60e6, 70e6, 80e6, 90e6], 5e6)
    after = channels.average(sky.observe(TROUGH, channels.nu, quantity="intensity", **QUICK))
    before = sky.orient(averaged(channels))
    np.testing.assert_allclose(after.alm(), before.alm(), rtol=1e-11)
    np.testing.assert_allclose(after.nu, before.nu)


def test_a_channel_is_valid_if_all_that_it_transmits_is():
    channels = sky.bandpass([60e6, 70e6, 80e6], [[1, 0, 0], [1, 1, 0]])
    result = jboost.boost(TROUGH, channels.nu, quantity="intensity", **QUICK)
    flagged = dataclasses.replace(result, valid=channels.nu < 79e6, sigma=jnp.ones_like(result.a))
    assert channels.average(flagged).valid.tolist() == [True, False]
    np.testing.assert_allclose(channels.average(flagged).sigma, 1)


def test_the_gradient_in_the_centre_is_the_difference_of_the_edges():
    def mean(centre):
        channels = sky.top_hat(centre, 4e6)
        return channels.average(TROUGH(channels.nu))[0]

    expected = (TROUGH(72e6) - TROUGH(68e6)) / 4e6
    np.testing.assert_allclose(jax.jit(jax.grad(mean))(70e6), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: averaged(sky.top_hat(7e7, 1e6), quantity="thermodynamic"), "not linear"),
        (lambda: sky.top_hat(7e7, 1e6).average(averaged(sky.top_hat(7e7, 1e6))), "channels.nu"),
        (lambda: sky.top_hat(7e7, 1e6).average([1.0]), "16 frequencies"),
        (lambda: sky.top_hat(7e7, 2e8), "narrow the channel"),
        (lambda: sky.top_hat(7e7, -1), "not negative"),
        (lambda: sky.top_hat([7e7, 8e7], [1, 2, 3]), "one a channel"),
        (lambda: sky.bandpass([1e9, 2e9], [0, 0]), "must transmit somewhere"),
        (lambda: sky.bandpass([1e9, 2e9], [1, -1]), "to zero"),
        (lambda: sky.bandpass([1e9, 2e9], [1, 1, 1]), "one value for each"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(JboostError, match=message):
        call()


def ragged_band(rows=12000):
    """A band at 100 GHz with fringes, a leak at 250 GHz and faint wings to 18 THz."""
    nu = np.r_[np.linspace(0.5e9, 400e9, rows - 2000), np.geomspace(401e9, 18e12, 2000)]
    fringes = 1 + 0.2 * np.sin(nu / 2e8)
    leak = 1e-4 * np.exp(-(((nu - 250e9) / 5e9) ** 2))
    return nu, fringes * np.exp(-(((nu - 100e9) / 16e9) ** 8)) + leak + 1e-14


def fine_mean(function, nu, tau):
    """Simpson's rule on each interval."""
    middle, between = (nu[1:] + nu[:-1]) / 2, (tau[1:] + tau[:-1]) / 2
    ends = function(nu) * tau
    total = np.diff(nu) @ (ends[1:] + ends[:-1] + 4 * function(middle) * between) / 6
    return total / np.trapezoid(tau, nu)


@pytest.mark.parametrize("order", [1, -1])
def test_a_long_bandpass_needs_few_frequencies_and_states_what_it_cuts(order):
    nu, tau = ragged_band()
    band = sky.bandpass(nu[::order], tau[::order])
    assert band.nu.size < 400 and band.nu.min() > 50e9 and band.nu.max() < 300e9
    assert 0.5e-11 < band.left_out[0] <= 1e-9
    for function in (lambda x: x / (1 + (x / 2e11) ** 4), lambda x: 2 + np.sin(x / 2e9)):
        expected = fine_mean(function, nu, tau)
        np.testing.assert_allclose(band.average(function(band.nu)), expected, rtol=1e-8)


def test_more_nodes_follow_finer_features_in_each_of_several_long_channels():
    nu = np.linspace(50e9, 250e9, 6001)
    tau = np.exp(-(((nu - np.array([[90e9], [220e9]])) / np.array([[2e9], [10e9]])) ** 2))
    band = sky.bandpass(nu, tau, nodes=400)

    def lines(x):
        return 2 + np.sin(x / 4e8)

    expected = [fine_mean(lines, nu, row) for row in tau]
    np.testing.assert_allclose(band.average(lines(band.nu)), expected, rtol=1e-8)


def test_noise_below_zero_is_kept_and_the_transmission_has_a_gradient():
    nu, tau = np.array([1.0, 2, 3, 4]) * 1e9, np.array([-0.02, 1, 0.5, -0.01])

    def centre(tau):
        return sky.bandpass(nu, tau).centre[0]

    np.testing.assert_allclose(centre(tau), fine_mean(lambda x: x, nu, tau), rtol=1e-13)
    step = np.array([1e-6, 0, 0, 0])
    slope = (centre(tau + step) - centre(tau - step)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.grad(centre))(tau)[0], slope, rtol=1e-6)


def test_a_negligible_share_may_lie_outside_a_table_or_on_invalid_rows():
    band = sky.bandpass([60e6, 70e6, 80e6, 90e6, 100e6], [0, 1, 1e-5, 1e-5, 0], nodes=48)
    inside = band.within([50e6, 90e6])
    assert inside.nu.max() <= 90e6
    np.testing.assert_allclose(inside.left_out, 0.5e-5, rtol=1e-4)
    with pytest.raises(JboostError, match=r"0.5 of the weight .* wider table"):
        band.within([70e6, 100e6])

    result = jboost.boost(TROUGH, band.nu, quantity="intensity", **QUICK)
    good = band.nu < 90e6
    flagged = dataclasses.replace(result, valid=good, delta_a=jnp.where(good, result.delta_a, 1e30))
    with pytest.warns(jboost.JboostWarning, match="leaves out up to 5e-06"):
        out = band.average(flagged)
    assert out.valid.all()
    np.testing.assert_allclose(out.delta_a, averaged(inside).delta_a, rtol=1e-12)


@pytest.mark.parametrize("name", ["HFI_BANDPASS_F100_reformat.txt.gz", "ACT_PA4_f150_trunc.txt"])
def test_published_bandpasses(name, real_data):
    ghz, tau = np.loadtxt(real_data / name, usecols=(0, 1)).T
    band = sky.bandpass(ghz * 1e9, tau)
    expected = fine_mean(np.square, ghz * 1e9, tau)
    assert band.nu.size < 500
    np.testing.assert_allclose(band.average(band.nu**2), expected, rtol=1e-7)
