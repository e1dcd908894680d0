"""Spectra as pytrees: sums, factors, gradients and refusals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from astropy import units

import jboost
from jboost import JboostError, spectra

NU = np.linspace(60e6, 100e6, 5)
TROUGH, RADIO = spectra.Edges(), spectra.PowerLaw()


def ripple(nu):
    return 1e-3 * jnp.sin(nu / 1e7)


def test_arithmetic_acts_on_the_values():
    t, r, f = TROUGH(NU), RADIO(NU), ripple(NU)
    for spectrum, expected in [
        (TROUGH + RADIO, t + r),
        (TROUGH - RADIO / 4, t - r / 4),
        (np.float64(2) * TROUGH + jnp.array(3.0) * RADIO, 2 * t + 3 * r),
        (ripple + TROUGH, f + t),
        (ripple - TROUGH, f - t),
        (-(TROUGH - ripple), f - t),
        (sum([TROUGH, RADIO, ripple]), t + r + f),
    ]:
        np.testing.assert_allclose(spectrum(NU), expected, rtol=1e-14)


def test_a_sum_with_a_plain_function_passes_through_jit_and_grad():
    model = 2 * TROUGH + ripple + RADIO
    gradient = jax.jit(jax.grad(lambda m: m(78.3e6)))(model)
    assert gradient.terms[0].factor == pytest.approx(-0.53)
    assert gradient.terms[0].spectrum.amplitude == pytest.approx(-2)
    assert gradient.terms[2].index == pytest.approx(RADIO(78.3e6) * np.log(78.3 / 310))


def test_parameters_batch_with_vmap():
    found = jax.vmap(lambda depth: spectra.Edges(amplitude=depth)(NU))(np.array([0.53, 1.06]))
    np.testing.assert_allclose(found, np.outer([1, 2], TROUGH(NU)), rtol=1e-14)


def test_a_sum_boosts_to_the_sum_in_a_linear_quantity():
    def multipoles(spectrum):
        method = jboost.methods.SevenDirections(compensated=False)
        return jboost.boost(spectrum, NU, quantity="antenna", lmax=1, method=method).delta_a

    np.testing.assert_allclose(
        multipoles(3 * TROUGH - ripple), 3 * multipoles(TROUGH) - multipoles(ripple), rtol=1e-10
    )


def test_a_subclass_gets_the_arithmetic():
    class Flat(spectra.Spectrum):
        level: float

        def t_ant(self, nu):
            return self.level * jnp.ones_like(nu)

    np.testing.assert_allclose((Flat(0.5) * 2 + TROUGH)(NU), 1 + TROUGH(NU))


def test_quantities_are_converted():
    trough = spectra.Edges(530 * units.mK, 78.3 * units.MHz, 20.7 * units.MHz)
    np.testing.assert_allclose(trough(NU / 1e9 * units.GHz), TROUGH(NU), rtol=1e-13)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: spectra.Edges(width=0), "width is 0: give a positive number, in Hz"),
        (lambda: spectra.Edges(width=20 * units.cm), "width is in cm"),
        (lambda: spectra.Edges(amplitude=np.nan), "amplitude is NaN"),
        (lambda: spectra.Gaussian(amplitude=[0.1, 0.2]), "use jax.vmap"),
        (lambda: spectra.LogPolynomial([]), "flat list"),
        (lambda: TROUGH([7e7, 0]), r"nu\[1\] is 0"),
        (lambda: TROUGH + 1.0, "does not add to float"),
        (lambda: TROUGH + jboost.Table(NU, NU), "does not add to a Table"),
        (lambda: TROUGH * RADIO, "factor must hold real numbers"),
        (lambda: TROUGH / 0, "other than zero"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(JboostError, match=message):
        call()
