"""The sky against healpy, pixell and closed forms."""

import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from astropy import units
from astropy.constants import c
from astropy.coordinates import SkyCoord
from scipy import special

import jboost
from jboost import JboostError, sky, spectra

# Neither healpy nor pixell has a wheel for Windows.
healpy = pytest.importorskip("healpy")
aberration = pytest.importorskip("pixell.aberration")
enmap = pytest.importorskip("pixell.enmap")
utils = pytest.importorskip("pixell.utils")

BETA, T0 = 1.2336e-3, 2.72548
NU = np.array([70e6, 85e6])
TROUGH = spectra.Edges()
PIXELS = np.stack(healpy.pix2vec(4, np.arange(192)), axis=-1)
ELSEWHERE = 3e-3 * np.array([0.6, -0.64, -0.48])


def seen_directly(spectrum, velocity, towards):
    """The antenna temperature from the invariance of η, with no harmonics."""
    doppler = (1 - towards @ velocity) / jnp.sqrt(1 - velocity @ velocity)
    return spectrum(NU[:, None] * doppler) / doppler


def antenna_sky(spectrum=TROUGH, **options):
    return sky.observe(spectrum, options.pop("nu", NU), quantity="antenna", **options)


@pytest.mark.parametrize("velocity", [None, ELSEWHERE, [0, 0, -BETA]])
def test_healpy_turns_our_alm_into_our_map(velocity):
    whole = antenna_sky(velocity=velocity)
    for ell in range(7):
        one = whole.only(ell)
        for alm, direct in zip(np.array(one.alm()), one.healpix(4), strict=True):
            assert abs(healpy.alm2map(alm, 4) - direct).max() < 1e-12 * abs(direct).max()


def test_high_multipoles_rotate_as_healpy_rotates_them():
    lmax, (lon, lat) = 24, (40.0, -25.0)
    ones = jnp.ones((lmax + 1, 1))
    result = jboost.Result(NU[:1], ones, ones, ones[0], None, ones[0] > 0, None, 0.1, T0, "antenna")
    expected = np.zeros(healpy.Alm.getsize(lmax), complex)
    expected[: lmax + 1] = 1
    healpy.rotate_alm(expected, 0, np.radians(90 - lat), np.radians(lon))
    found = sky.orient(result, sky.direction(lon, lat)).alm()[0]
    np.testing.assert_allclose(found, expected, atol=1e-13)


def test_the_blackbody_dipole_is_plancks(linearised):
    dipole = sky.orient(linearised, blackbody=True).only(1)
    alm = np.array(dipole.alm()[0])
    _, vector = healpy.fit_dipole(healpy.alm2map(alm, 4))
    np.testing.assert_allclose(
        healpy.vec2dir(vector, lonlat=True) % 360, [264.02, 48.25], atol=5e-3
    )
    assert np.linalg.norm(vector) == pytest.approx(3.362e-3, abs=5e-7)
    assert dipole.at(sky.direction(264.02, 48.25))[0] == pytest.approx(3.362e-3, abs=5e-7)


@pytest.fixture(scope="module")
def linearised():
    return jboost.boost(jnp.zeros_like, [100e9, 353e9], quantity="linearised")


def pixell_signal(cosine, nu):
    """What pixell makes of an empty CMB map, at these cosines from the velocity."""
    modulation = 1 / ((1 - BETA * cosine) / np.sqrt(1 - BETA**2))
    empty = enmap.zeros((1, 1, cosine.size))
    aberration.apply_modulation(
        empty, modulation.reshape(1, -1), T0=T0, freq=nu, map_unit=1, dipole=True, spin=[0]
    )
    return np.array(empty).reshape(cosine.shape)


@pytest.mark.parametrize("row", [0, 1])
def test_the_blackbodys_linearised_multipoles_are_pixells(linearised, row):
    cosine, weights = np.polynomial.legendre.leggauss(32)
    legendre = np.polynomial.legendre.legvander(cosine, 3) * np.sqrt(np.pi * (2 * np.arange(4) + 1))
    expected = (weights * pixell_signal(cosine, float(linearised.nu[row]))) @ legendre
    np.testing.assert_allclose(linearised.a[1:4, row], expected[1:], rtol=1e-6)


@pytest.mark.parametrize("row", [0, 1])
def test_the_blackbodys_linearised_map_is_pixells(linearised, row):
    shape, wcs = enmap.fullsky_geometry(res=6 * utils.degree)
    apex = utils.rect2ang(np.array(sky.solar_velocity("equatorial")))
    boosted = aberration.boost_map(
        enmap.zeros((1, *shape), wcs),
        dir=apex,
        beta=BETA,
        T0=T0,
        freq=float(linearised.nu[row]),
        dipole=True,
        map_unit=1,
        spin=[0],
    )[0]
    dec, ra = np.degrees(np.array(boosted.posmap()))
    signal = sky.orient(linearised, frame="equatorial", blackbody=True).without(0)
    difference = signal.at(sky.direction(ra, dec))[row] - np.array(boosted)
    assert np.ptp(difference) < 1e-11


def test_backgrounds_with_different_velocities_add():
    radio = spectra.PowerLaw(amplitude=0.01)
    total = sum([antenna_sky(), antenna_sky(radio, velocity=ELSEWHERE)])
    expected = seen_directly(TROUGH, sky.solar_velocity(), PIXELS)
    expected += seen_directly(radio, ELSEWHERE, PIXELS)
    np.testing.assert_allclose(total.at(5 * PIXELS), expected, rtol=0, atol=1e-12)
    for alm, cl, row in zip(np.array(total.alm()), total.cl(), expected, strict=True):
        np.testing.assert_allclose(healpy.alm2map(alm, 4), row, rtol=0, atol=1e-12)
        np.testing.assert_allclose(cl, healpy.alm2cl(alm), rtol=1e-12)


def test_leaving_multipoles_out():
    whole = antenna_sky()
    np.testing.assert_allclose(whole.without(0, 2).cl(), whole.cl() * np.r_[0, 1, 0, 1, 1, 1, 1])


def test_nested_maps_are_reordered_ring_maps():
    whole = antenna_sky()
    expected = healpy.reorder(np.array(whole.healpix(4)[0]), r2n=True)
    np.testing.assert_allclose(whole.healpix(4, nest=True)[0], expected, rtol=1e-14)


def test_every_frame_shows_the_same_sky():
    expected = antenna_sky().at(PIXELS)
    for frame in ("equatorial", "ecliptic"):
        found = antenna_sky(frame=frame).at(sky.change_frame(PIXELS, "galactic", frame))
        np.testing.assert_allclose(found, expected, rtol=1e-13)


@pytest.fixture(scope="module")
def velocity_jacobian():
    grid = np.linspace(60e6, 95e6, 351)
    table, direct = jboost.Table(grid, TROUGH(grid)), jboost.methods.Direct()
    return jax.jit(
        jax.jacrev(lambda v: antenna_sky(table, velocity=v, method=direct).at(PIXELS[:3]))
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "velocity", [ELSEWHERE / 3, [0, 0, BETA], BETA * PIXELS[1], [0.0, 0.0, 0.0]]
)
def test_the_gradient_in_the_velocity(velocity_jacobian, velocity):
    velocity = jnp.array(velocity)
    expected = jax.jacfwd(seen_directly, argnums=1)(TROUGH, velocity, PIXELS[:3])
    np.testing.assert_allclose(velocity_jacobian(velocity), expected, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_velocities_and_tables_batch_together():
    grid = np.linspace(60e6, 95e6, 141)
    table = jboost.Table(grid, np.outer([1, 2], TROUGH(grid)))
    year = sky.solar_velocity() + sky.earth_velocity([60000, 60120, 60240])
    skies = antenna_sky(table, velocity=year, method=jboost.methods.Direct())
    assert skies.nu.shape == (2,)
    assert skies.valid.shape == (3, 2, 2)
    assert skies.alm().shape == (3, 2, 2, 28)
    expected = [[seen_directly(k * TROUGH, v, PIXELS) for k in (1, 2)] for v in year]
    np.testing.assert_allclose(skies.at(PIXELS), np.array(expected), rtol=0, atol=1e-9)


def test_a_velocity_may_come_in_kilometres_a_second():
    found = antenna_sky(velocity=ELSEWHERE * 299792.458 * units.km / units.s)
    np.testing.assert_allclose(found.cl(), antenna_sky(velocity=ELSEWHERE).cl(), rtol=1e-10)


def test_without_healpy_the_error_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "healpy", None)
    with pytest.raises(JboostError, match="pip install healpy"):
        antenna_sky().healpix(4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: antenna_sky(velocity=[370, 0, 0]), "the speed is 370: give the velocity over c"),
        (lambda: antenna_sky(velocity=1e-3), "x, y and z"),
        (lambda: antenna_sky(beta=1e-3), "pass velocity="),
        (lambda: antenna_sky(frame="icrs"), "use one of galactic, equatorial, ecliptic"),
        (lambda: antenna_sky(lambda nu: jnp.log(-nu), velocity=[ELSEWHERE], lmax=0), "is nan"),
        (lambda: antenna_sky().at([0, 0, 0]), "give it a direction"),
        (lambda: antenna_sky().without(7), "from 0 to 6"),
        (lambda: antenna_sky().healpix(3, nest=True), "power of two"),
        (lambda: antenna_sky() + antenna_sky(frame="ecliptic"), "differ in frame"),
        (lambda: antenna_sky() + antenna_sky(t0=2.7), "differ in t0"),
        (lambda: antenna_sky() + antenna_sky(nu=2 * NU), "frequencies"),
        (lambda: antenna_sky(blackbody=True) + antenna_sky(blackbody=True), "only one"),
        (lambda: antenna_sky() + np.zeros((2, 12)), "take its values first"),
        (lambda: np.zeros((2, 12)) - antenna_sky(), "take its values first"),
        (lambda: jnp.zeros(2) + antenna_sky(), "take its values first"),
        (lambda: np.ones(2) * antenna_sky(), "give one number"),
        (lambda: antenna_sky() * (2 * units.K), "no unit"),
        (lambda: antenna_sky() / 0, "other than zero"),
        (lambda: antenna_sky().alm("pixell"), "healpy, s2fft"),
        (lambda: antenna_sky(velocity=SkyCoord(0, 0, unit="deg")), "has no speed"),
        (lambda: sky.orient(TROUGH), "use sky.observe"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(JboostError, match=message):
        call()


def test_skies_subtract_and_scale():
    one, other = antenna_sky(blackbody=True), antenna_sky(velocity=ELSEWHERE, blackbody=True)
    mixed = np.float64(3) * one - other / 2
    np.testing.assert_allclose(mixed.at(PIXELS), 3 * one.at(PIXELS) - other.at(PIXELS) / 2)
    np.testing.assert_array_equal((0 - one).alm(), -one.alm())
    assert not (one - other).blackbody and (one - antenna_sky()).blackbody


def test_the_s2fft_layout_sums_to_the_sky_with_scipys_harmonics():
    seen, (theta, phi) = antenna_sky(velocity=ELSEWHERE), healpy.vec2ang(PIXELS)
    ell, m = np.arange(7)[:, None, None], np.arange(-6, 7)[:, None]
    if hasattr(special, "sph_harm_y"):
        harmonics = special.sph_harm_y(ell, m, theta, phi)
    else:
        harmonics = np.nan_to_num(special.sph_harm(m, ell, phi, theta))
    found = np.einsum("nlm,lmp->np", seen.alm("s2fft"), harmonics)
    np.testing.assert_allclose(found, seen.at(PIXELS), rtol=0, atol=1e-14)


@pytest.mark.parametrize("frame", ["galactic", "ecliptic"])
def test_a_skycoord_is_turned_to_the_skys_frame(frame):
    apex = SkyCoord(264.021, 48.253, unit="deg", frame="galactic").fk5
    both = SkyCoord([apex, apex.directional_offset_by(0, 90 * units.deg)])
    result = jboost.boost(TROUGH, NU, quantity="antenna")
    expected = result.amplitude[1][:, None] * np.array([1, 0])
    for seen in (antenna_sky(frame=frame), sky.orient(result, apex, frame=frame)):
        np.testing.assert_allclose(seen.only(1).at(both), expected, rtol=0, atol=1e-8)
    timeline = sky.scan(TROUGH, NU, list(both), frame=frame, quantity="antenna")
    np.testing.assert_allclose(timeline, antenna_sky().at(both), rtol=0, atol=1e-11)


def test_a_velocity_may_be_a_ratio_of_units_or_a_list_of_speeds():
    speeds = ELSEWHERE * 299792.458 * units.km / units.s
    for given in (speeds / c, list(speeds)):
        found = antenna_sky(velocity=given).alm()
        np.testing.assert_allclose(found, antenna_sky(velocity=ELSEWHERE).alm(), rtol=1e-9)


def test_skies_results_and_channels_pickle():
    made = antenna_sky(), jboost.boost(TROUGH, NU, quantity="antenna"), sky.top_hat(NU, 1e6)
    seen, result, channels = pickle.loads(pickle.dumps(made))
    np.testing.assert_array_equal(seen.alm(), made[0].alm())
    np.testing.assert_array_equal(result.amplitude, made[1].amplitude)
    np.testing.assert_array_equal(channels.centre, made[2].centre)


@pytest.mark.slow
def test_everything_works_where_rank_promotion_is_forbidden():
    def everything():
        band = sky.bandpass([60e6, 70e6, 80e6], [0, 1, 0], nodes=2).within([5e7, 9e7])
        result = jboost.boost(TROUGH, band.nu, quantity="antenna", lmax=1)
        seen = band.average(sky.orient(result, PIXELS[:2]) - sky.orient(result).without(0))
        beam = sky.gaussian_beam([30, 40], 1) * sky.tabulated_beam([0, 90], [[1, 0]], 1)
        up = sky.zenith([6e4, 6.1e4], 10, 20)
        return [
            *(seen.healpix(1), seen.cl(), seen.alm("s2fft"), band.average(result).amplitude),
            *(sky.top_hat(NU, 1e6).centre, antenna_sky(velocity=[ELSEWHERE], lmax=1).alm()),
            *(sky.scan(TROUGH, NU, up, beam=given, lmax=1) for given in (None, beam)),
        ]

    with jax.numpy_rank_promotion("raise"):
        assert all(np.isfinite(part).all() for part in everything())
