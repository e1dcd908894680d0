"""Auto on tables as codes write them, and on what users tell it of their errors."""

import jax
import numpy as np
import pytest
from astropy import units
from cases import even, history, redshifts
from families import draw
from scipy.interpolate import CubicSpline
from truth import rms_error

import jboost
from jboost import JboostError, JboostWarning, Table, methods, spectra

pytestmark = pytest.mark.slow

NU = even(45e6, 150e6)
KNOTS = np.linspace(45e6, 150e6, 70)
SCALLOPED = np.interp(NU, KNOTS, history(KNOTS))
INSIDE = slice(30, -30)


@pytest.fixture(scope="module")
def expected():
    return np.asarray(jboost.boost(history, NU).delta_a)[:, INSIDE]


def errors_of(out, expected):
    return rms_error(out.delta_a[:, INSIDE], expected)


def normal(seed=0):
    return np.random.default_rng(seed).normal(size=len(NU))


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        ("linear interpolation", 12),
        ("cubic interpolation", 14),
        ("monotone interpolation", 13),
        ("piecewise-linear emulator", 15),
        ("explicit solver", 12),
        ("kinks", 12),
        ("drift", 14),
    ],
)
def test_a_codes_errors_are_not_differentiated(kind, seed):
    case = draw(kind, seed)
    truth = case.truth()
    errors, covered, _ = case.score(methods.Auto(), truth, [0])
    filtered = case.score(methods.Fourier(), truth, [0])[0]
    assert np.all(errors < filtered) and errors[3] < filtered[3] / 2 and covered > 0.8


@pytest.mark.parametrize("kind", ["real: lines", "real: buried", "real and faint: narrow"])
def test_small_features_that_are_real_stay(kind):
    table = draw(kind, 12).table(0)
    found, kept = (jboost.boost(table, method=methods.Auto(r_err=r)) for r in (None, 0))
    assert not found.method.artefacts.any() and found.method.white
    np.testing.assert_array_equal(found.delta_a, kept.delta_a)


def test_it_finds_where_the_artefacts_are_and_what_it_left_of_the_table():
    table = np.where(KNOTS[30] > NU, SCALLOPED, history(NU)) + 1e-9 * normal()
    fit = jboost.boost(Table(NU, table), quantity="antenna").method
    assert fit.artefacts[20:180].all() and not fit.artefacts[320:].any() and not fit.white
    # No table shows the smooth part of its errors, so compare steps.
    assert rms_error(np.diff(fit.residual), np.diff(table - history(NU))) < 0.2


@pytest.mark.parametrize("row", [150, 300, 400])
def test_a_corner_among_artefacts_stays_a_corner(row):
    nu = redshifts()
    knots = np.linspace(nu[0], nu[-1], 400)
    smooth = np.interp(nu, knots, history(knots))
    out = jboost.boost(Table(nu, smooth + 2e-3 * np.maximum(np.arange(len(nu)) - row, 0)))
    assert out.method.artefacts.any() and not out.valid[row]
    assert out.valid[50:430].mean() > 0.9
    assert abs(out.method.residual[out.valid]).max() < 2 * abs(smooth - history(nu)).max()


def test_a_narrow_bump_among_artefacts_stays():
    case = draw("real, with scallops: narrow", 103)
    errors, covered, _ = case.score(methods.Auto(), case.truth(), [0])
    assert errors[3] < 0.2 and covered > 0.9


def test_faint_lines_are_kept_and_sigma_allows_for_their_being_false():
    law = np.asarray(spectra.PowerLaw()(NU))
    table = Table(NU, law * (1 + 1e-3 * np.sin(NU / 6e5) + 6e-5 * normal()))
    with pytest.warns(JboostWarning, match="cannot tell .* r_err="):
        out = jboost.boost(table, quantity="antenna")
    assert (out.method.doubt < 0).mean() > 0.5 and not out.method.artefacts.any()
    real = jboost.boost(table, method=methods.Auto(r_err=0), quantity="antenna")
    false = jboost.boost(spectra.PowerLaw(), NU, quantity="antenna")
    np.testing.assert_array_equal(out.delta_a, real.delta_a)
    assert (abs(out.delta_a - false.delta_a) < 2 * out.sigma)[1:].mean() > 0.9
    assert (abs(real.delta_a - false.delta_a) < 2 * real.sigma)[1:].mean() < 0.5


def test_a_stated_accuracy_removes_smaller_wiggles_and_keeps_larger_ones():
    law, knots = spectra.PowerLaw(), NU[::18]
    scatter = CubicSpline(knots, 0.01 * normal()[: len(knots)])(NU)
    table = Table(NU, law(NU) * (1 + scatter))
    smooth, wiggly = (
        jboost.boost(table, method=methods.Auto(r_err=r), quantity="antenna") for r in (0.01, 1e-4)
    )
    truth = jboost.boost(law, NU, quantity="antenna").delta_a
    assert np.median(abs(smooth.delta_a / truth - 1)[2]) < 0.05
    assert (abs(smooth.delta_a - truth) < 2 * smooth.sigma)[1:].mean() > 0.85
    assert np.std(wiggly.method.residual) < 0.05 * np.std(smooth.method.residual)


def test_zero_keeps_every_wiggle_and_an_absolute_accuracy_takes_a_unit(expected):
    table = Table(NU, SCALLOPED)
    assert errors_of(jboost.boost(table, method=methods.Auto(r_err=0)), expected)[4] > 1
    method = methods.Auto(a_err=0.3 * units.mK)
    assert method.a_err == pytest.approx(3e-4)
    assert errors_of(jboost.boost(table, method=method), expected)[4] < 0.05


@pytest.mark.parametrize("value", [-1e-3, np.nan, [1e-3, 1e-3], "small", 1 * units.K])
def test_a_bad_accuracy_is_refused(value):
    with pytest.raises(JboostError, match="r_err"):
        methods.Auto(r_err=value)


@pytest.mark.parametrize("table", [SCALLOPED, history(NU) + 1e-4 * normal()], ids=["code", "white"])
def test_a_sigma_that_is_far_too_small_is_set_aside(table, expected):
    with pytest.warns(JboostWarning, match="sigma is far smaller"):
        out = jboost.boost(Table(NU, table, 1e-7))
    assert errors_of(out, expected)[4] < 0.05


def test_frozen_it_allows_for_a_tables_sigma_and_says_that_it_is_another(expected):
    table = Table(NU, history(NU) + 1e-5 * normal(), 1e-5)
    frozen = jboost.boost(table).method
    jboost.boost(table, method=frozen)
    with pytest.warns(JboostWarning, match="50 times the noise"):
        out = jboost.boost(Table(NU, history(NU) + 5e-4 * normal(1), 5e-4), method=frozen)
    assert (abs(out.delta_a[:, INSIDE] - expected) < 2 * out.sigma[:, INSIDE]).mean() > 0.95


def test_an_exact_table_with_few_rows_to_a_feature_is_valid():
    out = jboost.boost(Table(NU, 0.1 * np.exp(-(((NU - 1e8) / 1.2e6) ** 2))))
    assert out.valid[200:270].all()


def test_the_dark_ages_of_ares_are_smooth_and_its_corner_is_marked(real_data):
    table = jboost.read_table(real_data / "ares_fiducial_model.txt", x="z", unit="mK")
    out = jboost.boost(table)
    band = (out.nu > 29e6) & (out.nu < 70e6)
    assert np.count_nonzero(np.diff(np.sign(out.delta_a[4, band]))) < 10
    assert out.valid[(out.nu > 29e6) & (out.nu < 160e6)].all()
    assert not out.valid[np.argmin(abs(out.nu - 176e6))]


def test_padding_changes_nothing():
    """A batch under one frozen fit is not padded, and a single table is."""
    one = jboost.boost(Table(NU, SCALLOPED))
    both = jboost.boost(Table(NU, np.stack([SCALLOPED] * 2)), method=one.method)
    assert np.all(abs(both.delta_a[0] - one.delta_a) < 1e-4 * one.sigma)
    np.testing.assert_allclose(both.sigma[0], one.sigma, rtol=1e-4)
    np.testing.assert_array_equal(both.valid[0], one.valid)


def test_neither_a_nearby_size_nor_a_batch_compiles_again(caplog):
    jboost.boost(Table(NU, SCALLOPED))
    with jax.log_compiles():
        jboost.boost(Table(NU[:333], SCALLOPED[:333]))
        jboost.boost(Table(NU[:400], np.stack([SCALLOPED[:400]] * 3)))
    assert not [line for line in caplog.messages if line.startswith("Compiling")]
