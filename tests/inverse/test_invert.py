"""The inverse against the spectra that were boosted, and its covariance against draws."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from astropy import units
from scipy import constants

import jboost
from jboost import JboostError, JboostWarning, invert, spectra
from jboost._core.inverse import MAX_COVARIANCE_ROWS

BETA, T0 = 1.2336e-3, 2.72548
N = 121  # on every grid, so that little is compiled
NU = np.linspace(50e6, 110e6, N)
TROUGH = spectra.Edges()
QUICK = {"method": jboost.methods.SevenDirections(compensated=False), "lmax": 1}
RANDOM = np.random.default_rng(0)
GRIDS = {
    "even": NU,
    "redshift": 1420.4e6 / np.linspace(13, 28, N),
    "shuffled": RANDOM.permutation(NU + RANDOM.uniform(-25e4, 25e4, N)),
    # On the trough's edge, on its floor, and past its tail: no rule can bridge a hidden feature.
    "gaps": np.delete(np.linspace(50e6, 120e6, N + 55), np.r_[42:45, 65:72, 136:171, 1:11]),
}


def dipole(spectrum, nu, quantity="antenna", **options):
    return np.array(jboost.boost(spectrum, nu, quantity=quantity, **QUICK, **options).delta_a[1])


def off_peak(found, truth):
    return abs(found - truth).max() / abs(truth).max()


@pytest.mark.parametrize("grid", GRIDS)
def test_edges_comes_back_on_any_grid(grid):
    nu = GRIDS[grid]
    found = invert(nu, dipole(TROUGH, nu), anchor=(69.3e6, TROUGH(69.3e6)), quantity="antenna")
    assert off_peak(found.t_ant, TROUGH(nu)) < 2e-4
    assert found.anchored and found.covariance is None and found.sigma is None


@pytest.mark.parametrize("quantity", ["thermodynamic", "antenna", "linearised", "intensity"])
def test_a_y_distortion_comes_back_from_each_quantity(quantity):
    nu, y = np.geomspace(10e9, 1000e9, N), spectra.YDistortion(1e-2, t0=2.7)
    physics = {"quantity": quantity, "beta": -2e-3, "t0": 2.7}
    found = invert(nu, dipole(y, nu, **physics), anchor=(300e9, y(300e9)), **physics)
    assert off_peak(found.t_ant, y(nu)) < 2e-5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Auto cannot tell whether some wiggles")
@pytest.mark.parametrize("r_err", [0, None], ids=["with its kinks", "without them"])
def test_the_ares_table_comes_back_away_from_its_corner(real_data, r_err):
    """Its kinks reach 2.4e-4 of the peak, so where Auto takes them out they stay out."""
    table = jboost.read_table(real_data / "ares_fiducial_model.txt", x="z", unit="mK")
    result = jboost.boost(table, lmax=1, method=jboost.methods.Auto(r_err=r_err))
    removed = np.interp(table.nu, result.method.nu, result.method.residual) * (r_err is None)
    kept = np.array(result.valid & (table.nu < 160e6))
    nu, truth = table.nu[kept], (table.t_ant - removed)[kept]
    found = invert(nu, result.delta_a[1, kept], anchor=(nu[100], truth[100]))
    assert off_peak(found.t_ant, truth) < 2e-4


@pytest.mark.parametrize("quantity", ["thermodynamic", "antenna"])
def test_the_null_mode_has_no_dipole_and_is_left_out_without_an_anchor(quantity):
    nu, y = np.geomspace(10e9, 1000e9, N), spectra.YDistortion(1e-6)
    found = invert(nu, dipole(y, nu, quantity), 1e-9, quantity=quantity)
    mode, truth = found.null_mode, y(nu)
    assert not found.anchored
    assert off_peak(found.t_ant, truth - mode * (mode @ truth)) < 2e-5
    # The thermodynamic quantity's mode is that of the blackbody only to first order in y.
    leak = 1e-4 if quantity == "thermodynamic" else 1e-12
    assert abs(found.covariance @ mode).max() < leak * abs(found.covariance).max()
    x = constants.h * nu / (constants.k * T0)
    expected = nu * (x / 2 / np.sinh(x / 2)) ** (2 * (quantity == "thermodynamic"))
    assert off_peak(mode, expected / np.linalg.norm(expected)) < 1e-5


@pytest.mark.parametrize(
    ("quantity", "anchor", "correlated"),
    [
        ("antenna", None, False),
        ("intensity", (150e9, 0.0), True),
        ("thermodynamic", (150e9, 0.0, 2e-4), False),
    ],
)
def test_the_scatter_of_draws_matches_the_covariance(quantity, anchor, correlated):
    random, nu = np.random.default_rng(1), GRIDS["gaps"] * 2e3
    clean = dipole(spectra.YDistortion(0.02), nu, quantity)
    sigma = 0.01 * abs(clean).max() * (nu / nu[0]) ** -2
    distance = abs(np.subtract.outer(nu, nu)) / 5e9
    covariance = np.outer(sigma, sigma) * (np.exp(-distance) if correlated else np.eye(N))
    draws = random.multivariate_normal(clean, covariance, 1000)
    levels = random.normal(size=1000) * (anchor[2] if anchor and anchor[2:] else 0)

    def solved(draw, level):
        return invert(nu, draw, anchor=anchor and (anchor[0], level), quantity=quantity).t_ant

    scatter = np.cov(jax.vmap(solved)(draws, levels).T)
    found = invert(nu, clean, covariance if correlated else sigma, anchor=anchor, quantity=quantity)
    np.testing.assert_allclose(np.sqrt(scatter.diagonal()), found.sigma, rtol=0.1)
    assert abs((scatter - found.covariance) / np.outer(found.sigma, found.sigma)).max() < 0.15


def test_an_anchors_error_alone_grows_with_frequency_and_units_are_converted():
    anchor = (80 * units.MHz, 4 * units.mK, 20 * units.mK)
    zeros = np.zeros(N) * units.uK
    found = invert(NU / 1e6 * units.MHz, zeros, anchor=anchor, quantity="antenna")
    np.testing.assert_allclose([found.t_ant, found.sigma], np.outer([4e-3, 0.02], NU / 80e6))
    one = invert(NU, zeros, 3 * units.uK, quantity="antenna")
    other = invert(NU, zeros, 9 * np.eye(N) * units.uK**2, quantity="antenna")
    np.testing.assert_allclose(one.covariance, pickle.loads(pickle.dumps(other)).covariance)


def test_a_covariance_of_rank_one_moves_the_monopole_as_its_one_mode_does():
    mode = 1e-5 * np.cos(NU / 2e7)
    moved = invert(NU, mode, quantity="antenna").t_ant
    found = invert(NU, np.zeros(N), np.outer(mode, mode), quantity="antenna")
    assert off_peak(found.covariance, np.outer(moved, moved)) < 1e-12


def test_two_channels_that_nearly_coincide_do_not_magnify_the_noise():
    def error(nu):
        return invert(nu, np.zeros(N), 1e-5, anchor=(50e6, 0), quantity="antenna").sigma[-1]

    assert error(np.where(np.arange(N) == 60, NU[61] - 1, NU)) < 1.02 * error(NU)


def test_a_gap_that_hides_a_feature_and_a_high_speed_are_noticed():
    nu = np.r_[np.linspace(50e6, 62e6, 41), np.linspace(72e6, 110e6, 80)]
    with pytest.warns(JboostWarning, match=r"from 6.2e\+07 to 7.2e\+07 Hz"):
        invert(nu, dipole(TROUGH, nu), anchor=(50e6, 0), quantity="antenna")
    with pytest.warns(JboostWarning, match="first order"):
        invert(NU, np.zeros(N), beta=0.1, quantity="antenna")


def test_it_is_differentiable_with_everything_traced_and_strict_broadcasting():
    def depth(nu, values, beta):
        return invert(nu, values, 1e-5, anchor=(nu[0], 0.0, 0.1), beta=beta).t_ant[56]

    values = dipole(TROUGH, NU)
    with jax.numpy_rank_promotion("raise"):
        found, slope = jax.jit(jax.value_and_grad(depth, 2))(NU, values, BETA)
    np.testing.assert_allclose([found, -slope * BETA], TROUGH(NU[56]), rtol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("quantity", ["antenna", "thermodynamic"])
def test_the_gradient_of_sigma_where_it_is_zero_as_at_the_anchor(quantity):
    def errors(noise, of_anchor):
        anchor = (50e6, 0.0, of_anchor)
        return invert(NU, np.zeros(N), noise, anchor=anchor, quantity=quantity).sigma

    both = jax.jit(lambda *point: (errors(*point), jax.jacrev(errors, (0, 1))(*point)))
    sigma, (by_noise, _) = both(1e-5, 0.0)
    assert sigma[0] == 0
    np.testing.assert_allclose(by_noise, sigma / 1e-5)
    np.testing.assert_allclose(both(0.0, 0.01)[1][1], NU / 50e6, rtol=1e-6)
    assert np.isfinite(both(0.0, 0.0)[1]).all()


@pytest.mark.parametrize("correlated", [False, True])
def test_the_covariance_of_many_channels_is_that_of_a_random_walk(correlated):
    """T/ν sums D dν/(βν²) from the anchor, so independent errors add in squares."""
    nu = np.linspace(50e6, 110e6, 1601)  # enough to be worked through in chunks
    steps, lower = nu[1] - nu[0], np.minimum.outer(nu, nu)
    sigma = 1e-5 * nu**2 / 50e6**2
    given = np.diag(sigma**2) + np.outer(sigma, sigma) / 100 if correlated else sigma
    found = invert(nu, 0 * nu, given, anchor=(50e6, 0), quantity="antenna").covariance
    walk = steps * (lower - 50e6) + correlated * np.outer(nu - 50e6, nu - 50e6) / 100
    expected = np.outer(nu, nu) * walk * 3 / (4 * np.pi) * (1e-5 / 50e6**2 / BETA) ** 2
    # The one-sided rule at the anchor adds the variance of two or three channels.
    np.testing.assert_allclose(found[800:, 800:], expected[800:, 800:], rtol=3 / 800)
    np.testing.assert_array_equal(found, found.T)


def test_the_largest_covariance_needs_room_for_two_more_of_its_size():
    """The compiler's own account. With the user's matrix and JAX's copy, that is 3.2 GB."""
    nu = np.linspace(50e6, 110e6, MAX_COVARIANCE_ROWS)
    solve = jax.jit(lambda matrix: invert(nu, 0 * nu, matrix).covariance)
    memory = solve.lower(jax.ShapeDtypeStruct(2 * nu.shape, float)).compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < 1.8e9


def test_convert_against_astropy_and_plancks_law():
    nu, values = np.array([30e9, 217e9, 857e9]), np.array([[1e-3], [-1e-7]]) * np.ones(3)
    for quantity, rule in (
        ("antenna", units.brightness_temperature(nu * units.Hz)),
        ("linearised", units.thermodynamic_temperature(nu * units.Hz, T0 * units.K)),
    ):
        intensity = (values * units.K).to("MJy/sr", rule)
        np.testing.assert_allclose(jboost.convert(intensity, nu, "intensity", quantity), values)
    quantum = constants.h * nu / constants.k
    t_ant = quantum / np.expm1(quantum / 3) - quantum / np.expm1(quantum / T0)
    np.testing.assert_allclose(jboost.convert(3 - T0, nu, "thermodynamic", "antenna"), t_ant)
    np.testing.assert_allclose(jboost.convert(t_ant, nu, "antenna", "thermodynamic"), 3 - T0)
    assert jboost.convert(1.0, 3 * units.mm, "antenna", "intensity").shape == ()


ZEROS = np.zeros(N)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: invert(NU, ZEROS, anchor=(40e6, 0)), "outside the band"),
        (lambda: invert(NU, ZEROS, anchor=50e6), "two or three numbers"),
        (lambda: invert(NU, ZEROS, anchor=(50e6, 0, -1)), "the anchor's error is -1"),
        (lambda: invert(NU, ZEROS, anchor=(50e6, np.nan)), "temperature is NaN"),
        (lambda: invert(NU, ZEROS, anchor=(50e6, -5)), "not positive"),
        (lambda: invert(NU, ZEROS, beta=0), "at rest sees no dipole"),
        (lambda: invert(NU, ZEROS, -1), "not negative"),
        (lambda: invert(NU, ZEROS, -np.eye(N)), "not positive"),
        (lambda: invert(NU, ZEROS, 2 - np.eye(N)), "not positive"),
        (lambda: invert(NU, ZEROS, np.tri(N)), "not symmetric"),
        (lambda: invert(NU, ZEROS, np.eye(N) * units.K), "give it in K2"),
        (lambda: invert(NU, ZEROS, [1, 2]), "give one error"),
        (lambda: invert(NU, np.zeros((2, N))), r"delta_a\[1\]"),
        (lambda: invert(NU, ZEROS * np.nan), "drop that row"),
        (lambda: invert(NU, np.ma.masked_greater(NU, 1e8)), "masked"),
        (lambda: invert(NU, ZEROS * units.K, quantity="intensity"), "give it in Jy/sr"),
        (lambda: invert(jnp.array([5e7, 6e7, 5e7]), [0, 0, 0]), "twice"),
        (lambda: invert([5e7], [0]), "two or more"),
        (lambda: invert(np.linspace(1e8, 2e8, 10001), np.zeros(10001), 1), "past the limit"),
        (lambda: invert(NU * 1e7, ZEROS), "Wien tail"),
        (lambda: jboost.convert(-5, 1e9, "antenna", "thermodynamic"), "not positive"),
        (lambda: jboost.convert(-5, 1e9, "thermodynamic", "antenna"), "more than −t0"),
        (lambda: jboost.convert(1, 1e15, "antenna", "linearised"), "Wien tail"),
        (lambda: jboost.convert([1, 2], NU, "antenna", "intensity"), "one value for each"),
        (lambda: jboost.convert(1, 1e9, "antenna", "K_CMB"), "unknown quantity"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(JboostError, match=message):
        call()


def test_coarse_even_channels_that_start_low_as_a_spectrometers_do():
    nu = np.linspace(15e9, 1815e9, N)
    for spectrum in (spectra.YDistortion(1e-6), spectra.MuDistortion(1e-6)):
        anchor = (nu[1], spectrum(nu[1]))
        found = invert(nu, dipole(spectrum, nu, "intensity"), anchor=anchor, quantity="intensity")
        assert off_peak(found.t_ant, spectrum(nu)) < 2e-4


def test_a_monopole_prints_its_numbers_with_units():
    nu = np.linspace(50e6, 110e6, 61)
    monopole = jboost.Monopole(nu, np.linspace(-0.5, 0, 61), None, nu, anchored=True)
    text = repr(monopole)
    assert "61 values from 50 to 110 MHz" in text and "from -0.5 to 0 K" in text
    assert "covariance" not in text
