"""Frames and velocities against astropy and the calendar."""

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord, get_body
from astropy.time import Time
from astropy.utils import iers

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


DATES = pd.date_range("2024-03-01 06:00", periods=3)
MJD = 60370.25 + np.arange(3)
FROM_PANDAS = {
    "index": DATES,
    "series": pd.Series(DATES, index=[5, 7, 9]),
    "in seconds": DATES.as_unit("s"),
    "in nanoseconds": pd.Series(DATES.as_unit("ns")),
    "with a zone": pd.date_range("2024-03-01 14:00", periods=3, tz="Australia/Perth"),
    "series with a zone": pd.Series(DATES.tz_localize("UTC").tz_convert("America/Santiago")),
    "timestamps": list(DATES),
    "timestamps with a zone": list(DATES.tz_localize("UTC").tz_convert("Asia/Kolkata")),
    "text": pd.Series(DATES.astype(str)),
    "numbers": pd.Series(MJD),
    "nullable numbers": pd.Series(MJD, dtype="Float64"),
}


@pytest.mark.parametrize("name", FROM_PANDAS)
def test_times_from_pandas(name):
    times = FROM_PANDAS[name]
    np.testing.assert_allclose(sky.zenith(times, 10, 20), sky.zenith(MJD, 10, 20), atol=1e-12)
    np.testing.assert_allclose(sky.earth_velocity(times), sky.earth_velocity(MJD), atol=1e-16)
    first = next(iter(times))
    np.testing.assert_allclose(sky.zenith(first, 10, 20), sky.zenith(MJD[0], 10, 20), atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sky.earth_velocity(DATES.insert(1, pd.NaT)), r"time\[1\] is missing \(NaT"),
        (lambda: sky.earth_velocity(DATES.tz_localize("UTC").insert(2, pd.NaT)), "NaT"),
        (lambda: sky.earth_velocity([DATES[0], pd.NaT]), "NaT"),
        (lambda: sky.earth_velocity(pd.NaT), "NaT"),
        (lambda: sky.earth_velocity(pd.Series([6e4, None], dtype="Float64")), "missing"),
        (lambda: sky.earth_velocity(DATES - DATES[0]), "time"),
        (lambda: sky.earth_velocity(Time(np.ma.masked_less(MJD, 60371), format="mjd")), "masked"),
        (lambda: sky.direction(48, 264), "lat is 264"),
        (lambda: sky.direction([1, 2], [1, 2, 3]), "one of each"),
        (lambda: sky.earth_velocity("spring"), "cannot read the time"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(JboostError, match=message):
        call()


@pytest.mark.parametrize("body", ["sun", "moon"])
def test_a_body_with_a_distance_keeps_its_direction_from_the_earth(body):
    with iers.conf.set_temp("auto_download", False):
        seen = get_body(body, Time(["2024-03-20T12:00", "2024-08-01T00:00"]))
        towards = seen.cartesian.xyz.value.T / seen.distance.value[:, None]
        for given in (seen, seen.geocentricmeanecliptic):
            found = sky.change_frame(given, "equatorial", "equatorial")
            # The annual aberration of up to 21″ is taken off.
            np.testing.assert_allclose(found, towards, atol=np.radians(22 / 3600))


def test_a_position_about_the_galactic_centre_is_seen_from_here():
    centre = SkyCoord(x=0 * u.kpc, y=0 * u.kpc, z=0 * u.kpc, frame="galactocentric")
    np.testing.assert_allclose(
        sky.change_frame(centre, "galactic", "galactic"), [1, 0, 0], atol=1e-4
    )


def test_iso_times_may_have_a_zone():
    zoned = ["2030-03-20T00:00:00Z", "2030-03-20T02:00+02:00", "2030-03-19 18:30:00.0 -0530"]
    plain = ["2030-03-20"] * 4
    np.testing.assert_allclose(
        sky.zenith([*zoned, "2030-03-20"], 10, 20), sky.zenith(plain, 10, 20)
    )
    np.testing.assert_allclose(sky.earth_velocity(zoned[1]), sky.earth_velocity(plain[0]))
