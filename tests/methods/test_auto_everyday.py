"""Auto on short tables, on runs of equal values, and frozen or pooled on other tables."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import by_quadrature, history, radio, switched
from scipy.interpolate import CubicSpline
from truth import NU21, rms_error

import jboost
from jboost import JboostError, JboostWarning, Table, methods, spectra

pytestmark = pytest.mark.slow

OPTIONS = {"lmax": 2, "quantity": "antenna"}
NU = np.linspace(45e6, 200e6, 120)


def boosted(nu, t_ant, at=None, sigma=None, **options):
    return jboost.boost(Table(nu, t_ant, sigma), at, **OPTIONS | options)


def exact(spectrum, at):
    """Δa_ℓ0 by a quadrature of the definition, for ℓ = 1 and 2."""
    return by_quadrature(spectrum, at, 2)[1:]


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def ending(end, level=0.0):
    """A history that meets `level` at a corner, at the frequency `end`."""
    return lambda nu: np.where(nu < end, np.asarray(history(nu) - history(end)), 0) + level


@pytest.mark.filterwarnings("ignore:Auto cannot tell")
@pytest.mark.parametrize("rows", [14, 20, 28, 45])
@pytest.mark.parametrize("spectrum", [history, switched, spectra.YDistortion(1e-5)])
def test_a_short_exact_table_is_as_good_as_a_cubic_spline(spectrum, rows):
    nu = np.geomspace(
        *((3e10, 8e11) if isinstance(spectrum, spectra.Spectrum) else (4e7, 22e7)), rows
    )
    t_ant, at = np.asarray(spectrum(nu)), np.geomspace(nu[2], nu[-3], 60)
    out, truth, cubic = boosted(nu, t_ant, at), exact(spectrum, at), CubicSpline(np.log(nu), t_ant)
    rival = rms_error(exact(lambda v: cubic(np.log(v)), at), truth)
    assert np.all(rms_error(out.delta_a[1:], truth) < 2 * rival)
    assert np.mean(abs(out.delta_a[1:] - truth) < 2 * out.sigma[1:]) > 0.9
    assert out.valid.mean() > 0.8


def test_a_short_noisy_table_is_smoothed():
    nu = np.geomspace(1e8, 1e9, 25)
    out = boosted(nu, radio(nu) * (1 + 0.01 * normal(25)))
    assert abs(out.delta_a[2] / exact(radio, nu)[1] - 1).max() < 0.1


@pytest.mark.parametrize("seed", range(4))
def test_a_short_table_that_cannot_tell_warns_and_holds_both_answers(seed):
    nu = np.geomspace(4e7, 22e7, 15)
    t_ant, at = history(nu) + 1e-3 * normal(15, seed=seed), np.geomspace(nu[2], nu[-3], 60)
    with pytest.warns(JboostWarning, match="cannot tell .* r_err="):
        out = boosted(nu, t_ant, at)
    assert out.method.doubt.all()
    assert np.mean(abs(out.delta_a[1:] - exact(history, at)) < 2 * out.sigma[1:]) > 0.9


@pytest.mark.parametrize("told", [{"method": methods.Auto(r_err=0)}, {"sigma": 1e-7}])
def test_what_a_user_says_of_a_short_table_is_believed(told):
    nu, trough = np.linspace(50e6, 110e6, 24), spectra.Edges()
    out = boosted(nu, trough(nu), **told)
    assert abs(out.method.residual).max() < 1e-6 and not out.method.doubt.any()
    assert rms_error(out.delta_a[1, 2:-2], exact(trough, nu[2:-2])[0]) < 0.03


@pytest.mark.parametrize("rows", [30, 120, 400])
@pytest.mark.parametrize("level", [0.0, 0.004])
def test_a_run_of_equal_values_is_a_piece_of_its_own(rows, level):
    nu, at = np.linspace(45e6, 200e6, rows), np.linspace(50e6, 195e6, 200)
    spectrum = ending(151e6, level)
    out, truth = boosted(nu, spectrum(nu), at), exact(spectrum, at)
    step, errors = nu[1] - nu[0], abs(out.delta_a[1:] - truth) / abs(truth).max(1, keepdims=True)
    assert errors[:, at > 151e6 + step].max() < 1e-9 and errors[:, out.valid].max() < 0.05
    assert not boosted(nu, spectrum(nu), [151e6, 1e8]).valid[0]
    assert out.valid[(abs(at - 151e6) > 2 * step) & (at > nu[2]) & (at < 185e6)].all()


def test_runs_at_both_ends_and_inside_in_a_table_that_runs_downwards():
    def arches(nu):
        return np.where(
            (nu > 6e7) & (nu < 18e7), np.maximum(np.sin((nu - 6e7) / 4e7 * np.pi), 0), 0
        )

    out = boosted(NU[::-1], arches(NU)[::-1])
    flat = np.array([not arches(nu + np.array([-2e6, 0, 2e6])).any() for nu in NU[::-1]])
    assert flat.sum() > 40 and not out.delta_a[:, flat].any()
    assert rms_error(out.delta_a[1, out.valid], exact(arches, NU[::-1])[0, out.valid]) < 1e-3
    operator = jboost.prepare(NU[::-1], method=out.method, **OPTIONS)
    np.testing.assert_allclose(operator(arches(NU)[::-1]), out.delta_a, atol=1e-7)


def test_a_signal_that_curves_into_its_zeros_has_no_spike_there():
    def fading(nu):
        return np.asarray(history(nu)) * np.expm1(-((np.maximum(13e7 - nu, 0) / 6e6) ** 2))

    found, truth = boosted(NU, fading(NU)).delta_a[1:, 5:], exact(fading, NU)[:, 5:]
    assert abs(found - truth)[0].max() < 0.02 * abs(truth[0]).max()
    assert abs(found[1, 55:]).max() < 1.3 * abs(truth[1, 55:]).max()


def test_a_positive_table_with_zeros_keeps_its_logarithm_and_serves_as_a_reference():
    t_ant = np.where(NU < 18e7, radio(NU), 0) * (1 + 1e-3 * normal(120))
    out = boosted(NU, t_ant)
    assert out.method.logarithmic and not out.delta_a[:, NU > 182e6].any()
    assert abs(out.delta_a[2, :100] / exact(radio, NU[:100])[1] - 1).max() < 0.01
    based = jboost.boost(lambda nu: 0 * nu, [1e8, 19e7], reference=Table(NU, t_ant), **OPTIONS)
    blackbody = jboost.boost(lambda nu: 0 * nu, [1e8, 19e7], **OPTIONS)
    np.testing.assert_allclose(
        (based.a - blackbody.a)[1], [exact(radio, np.array([1e8]))[0, 0], 0], 0.01, 1e-12
    )


def test_a_logarithm_does_not_run_away_in_a_tail_that_is_all_error():
    def edge(nu):
        return 0.015 * (1 - np.tanh((nu - 1e8) / 9e6)) * np.sqrt(1e8 / nu)

    for rows, knots in ((66, 24), (246, 40), (150, 30)):
        nu, coarse = np.geomspace(5e7, 2e8, rows), np.linspace(49e6, 202e6, knots)
        out = boosted(nu, np.interp(nu, coarse, edge(coarse)))
        assert rms_error(out.delta_a[1], exact(edge, nu)[0]) < 0.2


@pytest.mark.parametrize("noise", [0, 3e-4])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounding_makes_no_corner(dtype, noise):
    nu = np.linspace(30e6, 250e6, 400)
    t_ant = np.round(history(nu) + noise * normal(400), 4).astype(dtype)
    out = boosted(nu, t_ant)
    assert (np.diff(t_ant) == 0).sum() > 10 and out.valid[20:-40].all()
    assert rms_error(out.delta_a[1, 20:-20], exact(history, nu[20:-20])[0]) < 0.02


def family(count, seed):
    rng = np.random.default_rng(seed)
    depth, centre, width = rng.uniform([0.1, 8e7, 1e7], [0.2, 11e7, 15e6], (count, 3)).T[..., None]

    def clean(nu):
        return -depth * np.exp(-(((nu.ravel() - centre) / width) ** 2) / 2)

    truth = [exact(lambda nu, k=k: clean(nu)[k].reshape(nu.shape), NU) for k in range(count)]
    return clean(NU) + 1e-4 * rng.normal(size=(count, len(NU))), np.array(truth)


@pytest.fixture(scope="module")
def pooled():
    return boosted(NU, family(12, 0)[0]).method.pooled()


def test_a_pooled_fit_is_nearly_as_good_as_each_tables_own(pooled, tmp_path):
    tables, truth = family(8, 1)
    jboost.save_method(pooled, tmp_path / "pooled.json")
    operator = jboost.prepare(NU, method=jboost.load_method(tmp_path / "pooled.json"), **OPTIONS)
    shared, own = (
        np.median(rms_error(found[:, 1:, 5:-5], truth[..., 5:-5]), axis=0)
        for found in (operator(tables), boosted(NU, tables).delta_a)
    )
    assert np.all(shared < 2.5 * own)


def test_a_pooled_fit_under_jit_vmap_and_grad(pooled):
    def dipole(method, t_ant):
        return boosted(NU, t_ant, NU[50:51], method=method).delta_a[1, 0]

    tables = family(2, 0)[0]
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(dipole, 1), (None, 0)))(pooled, tables)
    np.testing.assert_allclose((gradients * tables).sum(1), values, rtol=1e-8)
    np.testing.assert_allclose(values[0], dipole(pooled, tables[0]), rtol=1e-8)


def test_pooling_settles_the_transform_and_needs_fits():
    laws = radio(NU) * (1 + 1e-3 * normal(3, 120))
    fits = boosted(NU, np.r_[laws, [laws[0] - laws[0].mean()]]).method
    assert fits.logarithmic.tolist() == [1, 1, 1, 0] and not fits.pooled().logarithmic
    assert boosted(NU, laws).method.pooled().logarithmic
    with pytest.raises(JboostError, match="no fits to pool"):
        methods.Auto().pooled()


def test_a_frozen_fit_says_where_it_misses_a_table(pooled):
    def with_line(nu):
        return -0.15 * jnp.exp(-((nu / 12e6 - 8) ** 2) / 2) + 0.01 * jnp.exp(
            -((nu / 2e6 - 80) ** 2)
        )

    tables = np.stack([with_line(NU), *family(2, 0)[0]])
    with pytest.warns(JboostWarning, match="misses 1 of the 3 tables"):
        out = boosted(NU, tables, method=pooled)
    assert not out.valid[0, np.argmin(abs(NU - 16e7))] and out.valid[0, 5:60].all()
    assert out.valid[1:, 5:-10].all() and out.method.residual is None
    truth = exact(with_line, NU)
    # Some of the line leaks into rows whose residuals show nothing.
    right = (
        abs(out.delta_a[0, 1:] - truth) < 4 * out.sigma[0, 1:] + 0.01 * abs(truth).max(1)[:, None]
    )
    assert right[:, out.valid[0]].all()


def test_a_frozen_flat_piece_does_not_vouch_for_a_table_that_is_not_flat():
    frozen = boosted(NU, ending(151e6)(NU) * (1 + 1e-3 * normal(120))).method
    with pytest.warns(JboostWarning, match="misses the table"):
        out = boosted(NU, history(NU) - history(151e6), method=frozen)
    assert not out.valid[NU > 152e6].any()


def test_a_frozen_fit_that_follows_every_row_widens_sigma_for_a_rougher_table():
    nu, at = np.geomspace(4e7, 22e7, 40), np.geomspace(5e7, 18e7, 60)
    frozen = boosted(nu, history(nu), method=methods.Auto(r_err=0)).method
    with warnings.catch_warnings(action="ignore"):
        out = boosted(nu, history(nu) + 1e-3 * normal(40), at, method=frozen)
    assert np.mean(abs(out.delta_a[1:] - exact(history, at)) < 2 * out.sigma[1:]) > 0.9


def test_zeus21_has_no_dipole_after_reionisation(real_data):
    z, mk, truth = np.loadtxt(real_data / "zeus21_default_spacing.txt").T
    out = boosted(NU21 / (1 + z), mk / 1e3)
    checked = np.isfinite(truth) & out.valid
    assert not out.delta_a[:, z < 5.9].any() and checked.mean() > 0.8
    assert rms_error(out.delta_a[1, checked], truth[checked]) < 0.01


def test_pooled_on_half_of_the_21cmfast_models_it_serves_the_others(real_data):
    models = np.load(real_data / "21cmEMU_Tb_100models.npz")
    nu, tables = NU21 / (1 + models["z"].astype(float)), models["Tb"].astype(float) / 1e3
    own = boosted(nu, tables)
    found = jboost.prepare(nu, method=own[:50].method.pooled(), **OPTIONS)(tables[50:])
    assert np.all(np.median(rms_error(found, own.delta_a[50:]), axis=0)[1:] < [0.02, 0.1])


@pytest.mark.filterwarnings("ignore:Auto cannot tell")
@pytest.mark.parametrize("rows", [17, 29, 40])
def test_a_gentle_approach_to_zeros_is_not_taken_for_rounding(rows):
    """The step into the run is the table's smallest, but the others are not its multiples."""
    nu = np.linspace(45e6, 200e6, rows)
    out = boosted(nu, ending(1.3e8)(nu) * (1 + 1e-3 * normal(rows)))
    assert not out.delta_a[:, nu > 1.4e8].any()
