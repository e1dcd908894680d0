"""Timelines and beams against closed forms and direct integrals over the sphere."""

import socket

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers
from scipy import constants

import jboost
from jboost import JboostError, JboostWarning, methods, sky, spectra

# healpy has no wheel for Windows.
healpy = pytest.importorskip("healpy")

T0 = 2.72548
NU = np.array([70e6, 85e6])
TROUGH = spectra.Edges()
RANDOM = np.random.default_rng(0)
POINTINGS = RANDOM.normal(size=(5, 3))
UNIT = POINTINGS / np.linalg.norm(POINTINGS, axis=-1, keepdims=True)
VELOCITIES = 1e-3 * RANDOM.normal(size=(5, 3)) * np.array([0, 1, 1, 1, 1])[:, None]
# Those of ((1 + cos θ)/2)ᵏ, for k = 4 and 2.
BEAMS = np.array([[1, 2 / 3, 2 / 7, 1 / 14, 1 / 126], [1, 1 / 2, 1 / 10, 0, 0]])


def shift(velocity, towards):
    return (1 - (towards * velocity).sum(-1)) / jnp.sqrt(1 - (velocity**2).sum(-1))


def along(spectrum, velocity=VELOCITIES, towards=UNIT):
    doppler = shift(velocity, towards)
    return spectrum(NU.reshape(2, *[1] * doppler.ndim) * doppler) / doppler


def over_the_sphere(spectrum, velocity=VELOCITIES):
    """The antenna temperature through `BEAMS`, with no harmonics."""
    z, weights = np.polynomial.legendre.leggauss(12)
    grid = np.array(sky.direction(np.arange(24)[:, None] * 15, np.degrees(np.arcsin(z))))
    power = np.array([4, 2]).reshape(2, 1, 1, 1)
    gain = weights * ((1 + np.einsum("pzi,si->spz", grid, UNIT)) / 2) ** power
    seen = along(spectrum, velocity[:, None, None], grid)
    return (gain * seen).sum((-1, -2)) / gain.sum((-1, -2))


def antenna(spectrum=TROUGH, pointings=POINTINGS, nu=NU, **options):
    return sky.scan(
        spectrum, nu, pointings, **{"velocity": VELOCITIES, "quantity": "antenna"} | options
    )


def test_the_blackbodys_timeline_in_both_temperatures():
    nu, doppler = np.array([[100e9], [353e9]]), shift(VELOCITIES, UNIT)
    x = constants.h * nu / (constants.k * T0)
    linearised = T0 * -np.expm1(-x) / x * (np.expm1(x) / np.expm1(x * doppler) - 1)
    for quantity, expected in (("linearised", linearised), ("thermodynamic", T0 / doppler - T0)):
        found = antenna(
            jnp.zeros_like, nu=nu[:, 0], quantity=quantity, blackbody=True, motion_only=True
        )
        assert abs(found - expected).max() < 1e-14


def test_a_pencil_beam_is_not_truncated_even_at_a_high_speed():
    found = antenna(velocity=100 * VELOCITIES)
    np.testing.assert_allclose(found, along(TROUGH, 100 * VELOCITIES), rtol=0, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("beam", [None, BEAMS])
def test_a_long_timeline_equals_its_pieces(beam):
    found = antenna(
        pointings=np.tile(POINTINGS, (60001, 1)),
        velocity=np.tile(VELOCITIES, (60001, 1)),
        beam=beam,
    )
    assert abs(found - np.tile(antenna(beam=beam), 60001)).max() < 1e-14


@pytest.mark.parametrize("motion_only", [False, True])
def test_a_beam_that_varies_with_frequency_at_speeds_that_differ(motion_only):
    expected = over_the_sphere(TROUGH) - motion_only * TROUGH(NU)[:, None]
    found = antenna(beam=BEAMS, motion_only=motion_only)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


def test_one_velocity_gives_the_sum_over_the_skys_multipoles():
    options = {"blackbody": True, "frame": "ecliptic", "quantity": "antenna"}
    seen = sky.observe(TROUGH, NU, **options)
    expected = sum(b * seen.only(ell).at(UNIT) for ell, b in enumerate(BEAMS[0, :3]))
    found = sky.scan(TROUGH, NU, POINTINGS, beam=BEAMS[0, :3], **options)
    np.testing.assert_allclose(found, expected, rtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(("beam", "direct"), [(None, along), (BEAMS, over_the_sphere)])
def test_gradients_in_the_spectrum_and_the_velocity_also_at_rest(beam, direct):
    method = methods.SevenDirections(compensated=False)

    def ours(amplitude, velocity):
        return antenna(spectra.Edges(amplitude), velocity=velocity, beam=beam, method=method).sum()

    def theirs(amplitude, velocity):
        return direct(spectra.Edges(amplitude), velocity).sum()

    found = jax.jit(jax.grad(ours, (0, 1)))(0.5, VELOCITIES)
    for slope, expected in zip(found, jax.grad(theirs, (0, 1))(0.5, VELOCITIES), strict=True):
        np.testing.assert_allclose(slope, expected, rtol=0, atol=1e-8)


def test_the_gradient_in_the_beams_width():
    def signal(fwhm):
        return antenna(beam=sky.gaussian_beam(fwhm, 4))[0, 1]

    expected = (signal(60.01) - signal(59.99)) / 0.02
    np.testing.assert_allclose(jax.grad(signal)(60.0), expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"method": methods.Direct()}, {"method": methods.Direct(), "beam": BEAMS}]
)
def test_a_batch_of_tables(options):
    grid = np.linspace(60e6, 95e6, 141)
    table = jboost.Table(grid, np.outer([1, 2], TROUGH(grid)))
    direct = over_the_sphere if "beam" in options else along
    expected = [direct(k * TROUGH) for k in (1, 2)]
    np.testing.assert_allclose(antenna(table, **options), expected, rtol=0, atol=1e-8)
    with pytest.warns(JboostWarning, match="not valid at 1 of 2 frequencies, first at 6e"):
        antenna(table, nu=[60e6, 70e6], **options)


def test_a_sum_that_ends_too_soon_is_noticed():
    with pytest.warns(JboostWarning, match="not died away by l = 6"):
        antenna(velocity=50 * VELOCITIES, beam=BEAMS, method=methods.SevenDirections(False))


GRID = np.linspace(60e6, 95e6, 141)
TABLE = jboost.Table(GRID, TROUGH(GRID))
NARROW = np.ones(100)  # a pencil beam, by its coefficients


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spectrum", "options"),
    [
        (TABLE, {}),
        (TABLE, {"lmax": 32}),
        (TABLE, {"lmax": 32, "method": methods.Direct()}),
        (TROUGH, {"lmax": 32, "method": methods.SevenDirections(False)}),
    ],
)
def test_a_beam_may_have_more_multipoles_than_the_method(spectrum, options):
    found = antenna(spectrum, beam=NARROW, **options)
    np.testing.assert_allclose(found, along(TROUGH), rtol=0, atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"lmax": 32}])
def test_multipoles_past_the_methods_last_are_missed_only_if_the_beam_passes_them(options):
    fast = np.array([0, 0, 0.05])
    options = options | {"method": methods.SevenDirections(False), "velocity": fast}
    with pytest.warns(JboostWarning, match="not died away by l = 6.*Exact"):
        antenna(beam=NARROW, **options)
    found = antenna(beam=np.pad(BEAMS, ((0, 0), (0, 50))), **options)
    np.testing.assert_allclose(found, over_the_sphere(TROUGH, np.tile(fast, (5, 1))), atol=1e-3)


def test_a_short_sum_still_needs_higher_multipoles_where_speeds_differ():
    z, weights = np.polynomial.legendre.leggauss(12)
    speed = np.linalg.norm(VELOCITIES, axis=-1)
    doppler = (1 - speed[:, None] * z) / np.sqrt(1 - speed[:, None] ** 2)
    mean = TROUGH(NU[:, None, None] * doppler) / doppler @ weights / 2
    found = antenna(beam=BEAMS, lmax=0, method=methods.SevenDirections(False))
    np.testing.assert_allclose(found, mean, rtol=0, atol=1e-8)


def test_an_observer_who_is_always_at_rest_sees_the_spectrum_through_a_beam():
    found = antenna(velocity=[0, 0, 0], beam=BEAMS, method=methods.SevenDirections(False))
    np.testing.assert_allclose(found, np.outer(TROUGH(NU), np.ones(5)), rtol=1e-12)


def test_a_pencil_beam_in_the_wien_tail_adds_to_the_reference():
    nu, warm, dust = np.array([1e12]), spectra.ModifiedBlackbody(), spectra.PowerLaw(1e-5, 0, 1e12)
    doppler = shift(VELOCITIES, UNIT)
    quantum = constants.h * nu * doppler / constants.k

    def temperature(added):
        return quantum / np.log1p(1 / (1 / np.expm1(quantum / T0) + added(nu * doppler) / quantum))

    found = antenna(dust, nu=nu, quantity="thermodynamic", reference=warm)
    np.testing.assert_allclose(found[0], (temperature(warm + dust) - temperature(warm)) / doppler)


def test_a_sky_that_ends_too_soon_is_noticed_unless_lmax_is_named():
    options = {"velocity": [0, 0, 0.05], "method": methods.SevenDirections(False)}
    with pytest.warns(JboostWarning, match="not died away by l = 6"):
        sky.observe(TROUGH, NU, **options)
    assert sky.observe(TROUGH, NU, lmax=6, **options).lmax == 6


def test_a_function_whose_state_changes_gives_its_new_timeline():
    state = {"level": 1.0}

    def flat(nu):
        return state["level"] + 0 * nu

    before = antenna(flat)
    state["level"] = 2.0
    np.testing.assert_allclose(antenna(flat), 2 * before)


def test_the_coefficients_of_beams():
    theta = np.linspace(0, 180, 3601)
    profiles = 7 * ((1 + np.cos(np.radians(theta))) / 2) ** np.array([[4], [2]])
    np.testing.assert_allclose(sky.tabulated_beam(theta, profiles, 4), BEAMS, rtol=0, atol=3e-7)
    found = sky.gaussian_beam([30, 600] * units.arcmin)
    np.testing.assert_allclose(found[1], healpy.gauss_beam(np.radians(10), 6), rtol=1e-14)
    wide = sky.tabulated_beam(theta, 0.5 ** ((theta / 30) ** 2))
    np.testing.assert_allclose(wide[1], sky.gaussian_beam(60)[1], rtol=0.01)
    with pytest.warns(JboostWarning, match="radians"):
        sky.tabulated_beam(np.radians(theta), profiles, 4)


def test_the_zenith_is_astropys_to_the_stated_accuracy():
    times = Time("2020-03-01") + np.linspace(0, 300, 23) * units.day
    site = EarthLocation(116.6 * units.deg, -26.7 * units.deg)
    with iers.conf.set_temp("auto_download", False):
        up = SkyCoord(0, np.full(23, 90), unit="deg", frame=AltAz(obstime=times, location=site))
        apparent = up.gcrs.cartesian.xyz.value.T
        catalogue = up.galactic.cartesian.xyz.value.T
    arcsecond = np.radians(1 / 3600)
    found = sky.zenith(times.tt, 116.6, -26.7, "equatorial")
    assert np.linalg.norm(found - apparent, axis=-1).max() < 5 * arcsecond  # UT1 − UTC was 0.25 s
    found = sky.zenith(times.mjd, site.lon, site.lat)
    assert np.linalg.norm(found - catalogue, axis=-1).max() < 26 * arcsecond


@pytest.mark.filterwarnings("error")
def test_a_future_zenith_needs_no_network_and_returns_in_a_sidereal_day(monkeypatch):
    monkeypatch.setattr(socket, "socket", None)
    found = sky.zenith(["2060-01-01T00:00:00", "2060-01-01T23:56:04.1"], 21.4, -30.7)
    np.testing.assert_allclose(found[0], found[1], atol=3e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: antenna(pointings=POINTINGS[:4]), "one for each sample"),
        (lambda: antenna(pointings=0 * POINTINGS), r"pointings\[0\] is 0: give it a direction"),
        (lambda: antenna(pointings=POINTINGS * np.inf), "finite components"),
        (lambda: antenna(velocity=[0, 0, 1]), "the speed is 1"),
        (lambda: antenna(beta=1e-3), "pass velocity="),
        (lambda: antenna(quantiy="antenna"), "unknown option"),
        (lambda: antenna(nu=None), "pass nu"),
        (lambda: antenna(method="nonsense"), "give an instance"),
        (lambda: antenna(method=methods.Direct()), "Direct is for tables"),
        (lambda: antenna(TABLE, method=methods.Exact()), "Exact is for functions"),
        (lambda: antenna(lmax=-3), "lmax is -3"),
        (lambda: antenna(TABLE, lmax=2.5), "lmax is 2.5"),
        (lambda: antenna(quantity="kelvin"), "unknown quantity"),
        (lambda: antenna(np.ones(2)), "pass a function"),
        (lambda: antenna(beam=[0.67, 0.29]), "start the beam at l = 0"),
        (lambda: antenna(beam=BEAMS.T), r"or \(2, ells\)"),
        (lambda: antenna(beam=60), "gaussian_beam"),
        (lambda: antenna(lambda nu: jnp.log(8e7 - nu)), "is nan at 8.5e"),
        (lambda: antenna(lambda nu: -5.0, quantity="thermodynamic"), "not positive"),
        (lambda: sky.gaussian_beam(1 * units.m), "give it in deg"),
        (lambda: sky.tabulated_beam([0, 10, 5], [1, 1, 1]), "sort the angles"),
        (lambda: sky.tabulated_beam([0, 10, 20], [0, -3, -12]), "decibels"),
        (lambda: sky.zenith(2462502.5, 0, 0), "minus 2400000.5"),
        (lambda: sky.zenith(np.ma.masked_equal([6e4, 0], 0), 0, 0), "masked"),
        (lambda: sky.zenith([0, 1] * units.hour, 0, 0), "not hours or days since"),
        (lambda: sky.zenith([6e4] * units.m, 0, 0), "give it in d"),
        (lambda: sky.zenith([6e4] * 3, [0, 1], 0), "one site"),
        (lambda: sky.zenith(6e4, -26.7, 116.6), "after the longitude"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(JboostError, match=message):
        call()


def test_the_gradient_at_no_signal_in_thermodynamic_temperature():
    def signal(amplitude):
        return antenna(lambda nu: amplitude * TROUGH(nu), quantity="thermodynamic")

    np.testing.assert_allclose(jax.jacrev(signal)(0.0), along(TROUGH), rtol=1e-6)


@pytest.mark.slow
def test_a_numpy_function_has_a_timeline():
    found = antenna(lambda nu: np.exp(-np.asarray(nu) / 1e8))
    np.testing.assert_allclose(found, along(lambda nu: jnp.exp(-nu / 1e8)), rtol=1e-12)
