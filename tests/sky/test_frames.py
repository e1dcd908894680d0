"""Frames and velocities against astropy and the calendar."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.time import Time

from jboost import JboostError, sky

C_KM_S = 299792.458


@pytest.mark.parametrize(
    ("ours", "astropys"), [("equatorial", "icrs"), ("ecliptic", "barycentricmeanecliptic")]
)
def test_frames_agree_with_astropy_to_a_tenth_of_an_arcsecond(ours, astropys):
    lon, lat = np.random.default_rng(0).uniform([0, -90], [360, 90], (20, 2)).T
    expected = SkyCoord(lon, lat, unit="deg", frame="galactic").transform_to(astropys)
    found = sky.change_frame(sky.direction(lon, lat), "galactic", ours)
    np.testing.assert_allclose(found, expected.cartesian.xyz.value.T, atol=np.radians(0.1 / 3600))


def test_the_sun_moves_at_370_km_s():
    assert np.linalg.norm(sky.solar_velocity("ecliptic")) * C_KM_S == pytest.approx(
        369.82, abs=0.01
    )


def test_at_the_equinoxes_the_earth_moves_towards_the_solstices():
    found = sky.earth_velocity(["2025-03-20T09:01", "2025-09-22T18:19"], "ecliptic") * C_KM_S
    np.testing.assert_allclose(found, [[0, -29.9, 0], [0, 29.7, 0]], atol=0.7)


def test_times_come_in_any_form():
    expected = sky.earth_velocity(Time(60000, format="mjd", scale="tdb"))
    for time in (60000, "2023-02-25", np.datetime64("2023-02-25")):
        np.testing.assert_allclose(sky.earth_velocity(time), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sky.direction(48, 264), "lat is 264"),
        (lambda: sky.direction([1, 2], [1, 2, 3]), "one of each"),
        (lambda: sky.earth_velocity("spring"), "cannot read the time"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(JboostError, match=message):
        call()
