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
    channels = sky.top_hat([10.0, 20.0], [2.0, 10.0])
    expected = [(11**6 - 9**6) / 12, (25**6 - 15**6) / 60]
    np.testing.assert_allclose(channels.average(channels.nu**5), expected, rtol=1e-14)
    np.testing.assert_allclose(channels.centre, [10, 20], rtol=1e-14)


@pytest.mark.parametrize("order", [1, -1])
def test_a_coarse_bandpass_is_linear_between_its_rows(order):
    nu, tau = np.array([1.0, 2.0, 5.0]), np.array([[0, 7.0, 0], [1.0, 1.0, 0]])
    channels = sky.bandpass(nu[::order], tau[:, ::order])

    def integral(function, row):
        return integrate.quad(lambda x: np.interp(x, nu, row) * function(x), 1, 5, points=[2])[0]

    expected = [integral(np.exp, row) / integral(np.ones_like, row) for row in tau]
    np.testing.assert_allclose(channels.average(np.exp(channels.nu)), expected, rtol=1e-12)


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
    spoilt = dataclasses.replace(result, valid=channels.nu < 79e6, sigma=jnp.ones_like(result.a))
    assert channels.average(spoilt).valid.tolist() == [True, False]
    np.testing.assert_allclose(channels.average(spoilt).sigma, 1)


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
        (lambda: sky.bandpass([1, 2], [0, 0]), "must transmit somewhere"),
        (lambda: sky.bandpass([1, 2], [1, -1]), "to zero"),
        (lambda: sky.bandpass([1, 2], [1, 1, 1]), "one value for each"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(JboostError, match=message):
        call()
