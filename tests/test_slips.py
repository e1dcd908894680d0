"""Two common slips get a warning, and no right call does: any warning fails a test."""

import astropy.units as u
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import JboostWarning, methods, sky, spectra

QUICK = {"method": methods.SevenDirections(compensated=False), "lmax": 1}
INFRARED = np.geomspace(1e13, 3e14, 40)
STARS = spectra.PowerLaw(1e-11, -3.0, 1e14)
MHZ = np.linspace(50, 110, 5)


@pytest.mark.parametrize(
    ("call", "culprit"),
    [
        (lambda: spectra.Edges(0.5, 78.0, 19.0, 7.0), "centre is 78 Hz"),
        (lambda: spectra.Edges(width=19), "width is 19 Hz"),
        (lambda: spectra.Gaussian(0.2, 80 * u.MHz, 30), "width is 30 Hz"),
        (lambda: spectra.PowerLaw(pivot=310), "pivot is 310 Hz"),
        (lambda: spectra.LogPolynomial([6.0], 1000), "pivot is 1000 Hz"),
        (lambda: spectra.ModifiedBlackbody(pivot=3000), "pivot is 3000 Hz"),
        (lambda: jax.jit(lambda a: spectra.Gaussian(a, 80)(8e7))(0.1), "centre is 80 Hz"),
        (lambda: spectra.YDistortion(1e-6)(MHZ), "nu is at most 110 Hz"),
        (lambda: (2 * spectra.Edges() + spectra.PowerLaw())(MHZ), "nu is at most 110 Hz"),
    ],
)
def test_frequencies_in_mhz_get_one_warning(call, culprit):
    with pytest.warns(JboostWarning, match=f"{culprit}.*MHz") as caught:
        call()
    assert len(caught) == 1


def test_right_frequencies_get_none():
    assert spectra.Gaussian(1.0, 1420e6, 1e3)(1420e6 + 500) == pytest.approx(-0.5)
    assert spectra.Gaussian(1.0, 80 * u.Hz, 10 * u.Hz)(85 * u.Hz) == pytest.approx(-0.5)
    assert spectra.PowerLaw(1e16, -2, pivot=1)(1e8) == pytest.approx(1)
    assert (spectra.Edges() + spectra.PowerLaw(1, -2, 1e6))(1 * u.kHz) == pytest.approx(1e6)
    assert spectra.Edges()(1e12) == 0


def stars_table():
    return jboost.Table(INFRARED, np.outer([0.5, 1], STARS(INFRARED)))


@pytest.mark.parametrize(
    "call",
    [
        lambda **options: jboost.boost(STARS, INFRARED, **QUICK, **options),
        lambda **options: jboost.boost(stars_table(), method=methods.Direct(), lmax=1, **options),
        lambda **options: sky.observe(STARS, INFRARED, **QUICK, **options),
        lambda **options: sky.observe(
            STARS, INFRARED, velocity=np.eye(3) / 1e3, **QUICK, **options
        ),
        lambda **options: sky.scan(STARS, INFRARED, [0, 0, 1], **QUICK, **options),
        lambda **options: sky.scan(STARS, INFRARED, [0, 0, 1], beam=[1, 0.5], **QUICK, **options),
    ],
)
def test_starlight_gets_one_warning_unless_the_quantity_is_named(call):
    with pytest.warns(JboostWarning, match='starlight.*quantity="intensity"') as caught:
        call()
    assert len(caught) == 1
    call(quantity="thermodynamic")


@pytest.mark.parametrize(
    ("spectrum", "nu"),
    [
        (spectra.YDistortion(1e-6), INFRARED),
        (spectra.ModifiedBlackbody(temperature=40), INFRARED),
        (STARS, INFRARED / 10),
        (jnp.zeros_like, INFRARED),
    ],
)
def test_wien_tails_and_the_far_infrared_get_none(spectrum, nu):
    result = jboost.boost(spectrum, nu, **QUICK)
    assert result.amplitude[0].max() < 60 and type(result.quantity) is str
