"""`tune` and `jboost tune`. Most calls share one grid and band, and so one compilation."""

import dataclasses
import inspect
import json
import pickle
from functools import partial
from pathlib import Path

import astropy.units as u
import jax
import numpy as np
import optax
import pytest

import jboost
from jboost import JboostError, JboostWarning, methods, spectra
from jboost._cli import main
from jboost._cli.tune import _papers_reference
from jboost._core.tuning import _checked_ells

SAMPLE = str(Path(__file__).parents[2] / "examples" / "sample_21cm.txt")
GRID = 1420.405751768e6 / (1 + np.linspace(50, 5, 451))
BAND = (60e6, 96e6)
ROWS = GRID[(BAND[0] < GRID) & (BAND[1] > GRID)]
PHYSICS = {"quantity": "thermodynamic", "beta": 1.2336e-3, "t0": 2.72548}
PAPERS, NEARBY = methods.RealSpace(), methods.RealSpace(sigma_g=0.12, prefilter=0.5)


def tune(method=NEARBY, spectrum=None, grid=GRID, **options):
    options = {"r_err": 1e-3, "ells": 2, "band": BAND, "starts": 1} | PHYSICS | options
    return jboost.tune(method, spectra.Edges() if spectrum is None else spectrum, grid, **options)


@pytest.fixture(scope="module")
def tuned():
    return tune(PAPERS, starts=4)


@pytest.fixture(scope="module")
def measure():
    """The error at each ℓ, from the definition and on NumPy's noise."""
    truth = np.asarray(jboost.boost(spectra.Edges(), ROWS).delta_a)
    noise = np.random.default_rng(0).normal(size=(32, GRID.size))
    tables = spectra.Edges()(GRID) * (1 + 1e-3 * noise)

    @jax.jit
    def errors(method):
        found = jboost.prepare(GRID, ROWS, method=method)(tables)
        return (((found - truth) ** 2).sum(-1).mean(0) / (truth**2).sum(-1)) ** 0.5

    return errors


@pytest.mark.slow
def test_no_point_of_a_grid_search_is_much_better(tuned, measure):
    searched = min(
        measure(methods.RealSpace(sigma_g, f))[2]
        for sigma_g in np.geomspace(0.03, 0.3, 16)
        for f in np.geomspace(0.05, 2, 12)
    )
    assert measure(tuned.method)[2] < 1.03 * searched


@pytest.mark.slow
def test_the_reported_errors_are_those_on_other_noise(tuned, measure):
    np.testing.assert_allclose(tuned.error_before, measure(PAPERS), rtol=0.1)
    np.testing.assert_allclose(tuned.error_after, measure(tuned.method), rtol=0.1)
    assert tuned.error_after[2] < 0.5 * tuned.error_before[2]
    assert abs(tuned.error_after[2] / tuned.history[-1] - 1) > 1e-6, "tested on its training noise"


@pytest.mark.slow
def test_the_history_and_the_path_end_at_the_method(tuned):
    assert tuned.converged
    assert len(tuned.history) == len(tuned.path["sigma_g"]) < 100
    assert tuned.path["prefilter"][-1] == tuned.method.prefilter
    assert tuned.loss() == pytest.approx(tuned.history[-1])
    assert tuned.loss(sigma_g=tuned.path["sigma_g"][0], prefilter=tuned.path["prefilter"][0]) == (
        pytest.approx(tuned.history[0])
    )
    assert tuned.band == (ROWS[0], ROWS[-1])


@pytest.mark.slow
def test_a_seed_repeats():
    first, again, other = (tune(seed=seed).history for seed in (5, 5, 6))
    np.testing.assert_array_equal(first, again)
    assert first[0] != other[0]


@pytest.mark.slow
def test_several_starts_beat_one_that_ends_on_a_bound(tuned):
    with pytest.warns(JboostWarning, match="sigma_g ended at its lower bound.*less smoothing"):
        alone = tune(PAPERS)
    assert tuned.history[-1] < 0.9 * alone.history[-1]


def test_each_multipole_weighs_alike():
    found = tune(ells=(1, 6))
    assert found.history[0] == pytest.approx(np.sqrt(found.error_before[[1, 6]].prod()), rel=0.02)


@pytest.mark.slow
def test_an_optimiser_of_ones_own(tuned):
    found = tune(optimiser=optax.sgd(0.05, momentum=0.5), starts=2)
    assert found.history[-1] == pytest.approx(tuned.history[-1], rel=0.05)


def test_bounds_of_ones_own_hold():
    with pytest.warns(JboostWarning, match="prefilter ended at its upper bound, 0.7.*less smooth"):
        found = tune(bounds={"prefilter": (0.45, 0.7)})
    assert found.path["prefilter"].max() == pytest.approx(0.7)


def test_too_few_steps_warn():
    with pytest.warns(JboostWarning, match="not converged in 3 steps"):
        assert not tune(steps=3).converged


@pytest.mark.parametrize("optimiser", [optax.MultiSteps(optax.adam(0.1), 20), optax.sgd(1e-9)])
@pytest.mark.filterwarnings("ignore:.*ended at its")
def test_an_optimiser_that_has_hardly_moved_has_not_converged(optimiser):
    with pytest.warns(JboostWarning, match="not converged in 40 steps"):
        assert not tune(methods.RealSpace(0.2, 0.08), optimiser=optimiser, steps=40).converged


@pytest.mark.parametrize(("lmax", "ells"), [(0, (0,)), (2, (1, 2)), (6, (1, 2, 3, 4))])
def test_the_default_multipoles_stop_at_lmax(lmax, ells):
    default = inspect.signature(jboost.tune).parameters["ells"].default
    assert _checked_ells(default, lmax) == ells


@pytest.mark.slow
def test_units_reach_the_loss_and_the_outcome_pickles():
    found, plain = tune(beta=0.12336 * u.percent, t0=2725.48 * u.mK, r_err=0.1 * u.percent), tune()
    np.testing.assert_allclose(found.history, plain.history, rtol=1e-6)
    assert pickle.loads(pickle.dumps(found)).loss(prefilter=20 * u.percent) == (
        pytest.approx(plain.loss(prefilter=0.2))
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jboost.JboostWarning")
def test_a_reference_is_taken_as_it_is_now_under_strict_broadcasting():
    """In the Wien tail, where T_th is far from linear in the reference."""
    state, grid = {"height": 0.0}, np.geomspace(3e11, 9e11, 100)

    def error():
        method, spectrum = methods.Direct(prefilter=0.1), spectra.PowerLaw(1e-4, -2.0, 5e11)
        options = {"reference": reference, "lmax": 1, "ells": 1, "steps": 1, "draws": 1}
        return tune(method, spectrum, grid, r_err=0, band=None, **options).error_before[1]

    def reference(nu):
        return state["height"] * (nu / 5e11)

    with jax.numpy_rank_promotion("raise"):
        assert error() < 0.02
        state["height"] = 1.0
        assert error() < 0.02


def test_a_value_for_each_order_with_a_fixed_prefilter_and_two_references():
    given = methods.Fourier(f=np.full(6, 0.1), prefilter=0.3)
    references = [spectra.Edges(), spectra.Edges(0.2, 70e6, 30e6, 1.0)]
    found = tune(given, references, ells=1, fixed="prefilter", draws=4)
    assert found.method.prefilter == 0.3
    assert found.method.f[0] > 0.15
    assert found.method.f[3:].tolist() == [0.1] * 3, "orders that make no difference stay"
    assert found.error_after[1] < found.error_before[1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (partial(tune, methods.Direct()), "as in prefilter=0.1"),
        (partial(tune, methods.LogPolynomial()), "no smoothing parameter"),
        (partial(tune, methods.Exact()), "is for functions"),
        (partial(tune, spectrum=jboost.Table([1e8], [1.0])), "cannot be the reference"),
        (partial(tune, spectrum=[]), "no spectrum"),
        (partial(tune, spectrum=spectra.Edges(amplitude=0)), "no signal in the band"),
        (partial(tune, fixed="f"), "use one of sigma_g, prefilter"),
        (partial(tune, fixed=("sigma_g", "prefilter")), "every parameter is fixed"),
        (partial(tune, bounds={"sigma_g": (2, 1)}), "rising"),
        (partial(tune, ells=()), "ells is empty"),
        (partial(tune, ells=(1, 7)), "from 0 to 6"),
        (partial(tune, band=(60, 96)), "holds no row"),
        (partial(tune, r_err=-1), "r_err is -1"),
        (partial(tune, optimiser="adam"), "from optax"),
        (partial(tune, optimiser=optax.lookahead(optax.adam(0.1), 5, 0.5)), "cannot drive"),
        (partial(tune, optimiser=optax.contrib.dpsgd(0.1, 1.0, 1.0, 0)), "cannot drive"),
        (partial(tune, dataclasses.replace(PAPERS, prefilter=1e-3)), "too near an end"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(JboostError, match=message):
        call()


@pytest.mark.slow
def test_the_command_saves_what_the_library_finds(tmp_path, capsys):
    saved, picture = tmp_path / "tuned.json", tmp_path / "loss.png"
    options = "--r-err 1e-3 --ells 2 --band 60MHz,96MHz --starts 1 --sigma-g 0.12 --prefilter 0.5"
    assert main(["tune", SAMPLE, *options.split(), "-o", str(saved), "--plot", str(picture)]) == 0
    expected = tune()
    assert json.loads(saved.read_text())["format_version"] == 4
    assert jboost.load_method(saved).sigma_g == pytest.approx(expected.method.sigma_g, rel=0.1)
    after = np.array(capsys.readouterr().out.splitlines()[-1].split()[1:], float)
    np.testing.assert_allclose(after, expected.error_after, rtol=0.1)
    assert picture.read_bytes().startswith(b"\x89PNG")

    result = tmp_path / "out.npz"
    assert main(["run", SAMPLE, "--method", str(saved), "-o", str(result)]) == 0
    assert jboost.load_result(result).method.sigma_g == jboost.load_method(saved).sigma_g


def test_the_commands_reference_for_a_positive_table_is_a_fit_to_it():
    nu = np.geomspace(1e12, 1e9, 451)
    background = spectra.PowerLaw() + spectra.PowerLaw(1e-3, -2.1, 1e9)
    fit = _papers_reference(jboost.Table(nu, background(nu)), 1e-3, 0.0)
    np.testing.assert_allclose(fit(nu), background(nu), rtol=1e-3)
    with pytest.warns(JboostWarning, match="use --spectrum"):
        _papers_reference(jboost.Table(nu, 2 + np.sin(20 * np.log(nu))), 1e-3, 0.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "give --r-err, --a-err or both"),
        ("--a-err 1MHz", "give it in K"),
        ("--r-err 1e-3 -o out.csv", "end its name in .json"),
        ("--r-err 1e-3 --band 60MHz", "give its two ends"),
        ("--r-err 1e-3 --band low,high", "cannot read 'low'"),
        ("--r-err 1e-3 --bounds sigma-g=1", "two positive numbers"),
        ("--r-err 1e-3 --method direct", "as in --prefilter 0.1"),
        ("--r-err 1e-3 --spectrum trough", "use one of edges, gaussian"),
        ("--r-err 1e-3 --spectrum edges:depth=1", "use one of amplitude, centre"),
        ("--r-err 1e-3 --spectrum edges:tau=1,2", "give it one"),
        ("--r-err 1e-3 --spectrum mu", "write 'mu:mu=VALUE'"),
    ],
)
def test_the_command_refuses_in_one_line(options, message, capsys):
    assert main(["tune", SAMPLE, *options.split()]) == 1
    assert message in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.slow
def test_the_outcome_prints_its_errors_and_its_band(tuned):
    text = repr(tuned)
    assert f"{tuned.error_after[2]:.3g}" in text and f"{tuned.band[0] / 1e6:.6g}" in text
    assert "MHz" in text and "_loss" not in text and "history" not in text
