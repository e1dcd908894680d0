"""Each stage of `Auto`'s fit on its own, with small made-up inputs whose answers are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

from jboost.methods._auto import _allowances, _artefacts, _likelihood, _noise, _search, _starts
from jboost.methods._auto._bins import Bins
from jboost.methods._auto._fit import cutoff_of
from jboost.methods._auto._nodes import Nodes
from jboost.methods._auto._pieces import MOST_BREAKS, cut_into_pieces
from jboost.methods._auto._problem import LINEAR, LOGARITHMIC, Columns, Problem, Stated

pytestmark = pytest.mark.slow

ROW = np.arange(240)
NU = 1e8 * np.exp(0.004 * ROW)
WAVE = np.sin(ROW / 20)
NOWHERE = np.zeros(len(ROW), bool)


def normal(seed=0):
    return np.random.default_rng(seed).normal(size=len(ROW))


def in_rows(nu):
    return np.log(nu / NU[0]) / 0.004


# Stage 1: pieces.

cut_compiled = jax.jit(cut_into_pieces)


def cut(t_ant, declared=(), error=0.0):
    """The cut, and its breaks as positions among the rows."""
    places = np.full(MOST_BREAKS, np.nan)
    places[: len(declared)] = NU[0] * np.exp(0.004 * np.array(declared))
    found = jax.device_get(cut_compiled(NU, t_ant, t_ant, error + 0 * NU, places))
    return found, in_rows(found.pieces.breaks[np.isfinite(found.pieces.breaks)])


@pytest.mark.parametrize("noise", [0, 1e-8, 1e-3])
def test_a_smooth_table_is_one_piece(noise):
    found, breaks = cut(WAVE + noise * normal())
    assert breaks.size == 0 and found.pieces.fitted.all() and not found.pieces.flat.any()


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_a_step_is_put_in_its_own_step_and_a_corner_where_the_sides_meet(noise):
    table = WAVE + 0.1 * (ROW > 60.2) + 0.03 * np.maximum(ROW - 150.3, 0)
    _, breaks = cut(table + noise * normal())
    np.testing.assert_allclose(breaks, [60.5, 150.3], atol=0.03)


def test_a_corner_that_shows_only_in_means_of_rows_is_found_and_its_place_is_unsure():
    found, breaks = cut(2 + 0.001 * abs(ROW - 120) + 1e-4 * normal())
    assert breaks == pytest.approx([120], abs=3) and found.unsure[119:122].all()


def test_a_row_halfway_up_a_step_belongs_to_neither_piece():
    found, breaks = cut(WAVE + 0.2 * np.heaviside(ROW - 100, 0.5))
    assert breaks == pytest.approx([100])
    assert ROW[~found.pieces.fitted].tolist() == [100]


@pytest.mark.parametrize("spacing", [6, 12, 20])
def test_a_run_of_kinks_holds_no_break_but_a_large_step_among_them_is_one(spacing):
    knots = np.arange(-3.4, 260, spacing)
    kinked = np.interp(ROW, knots, 2 + np.sin(knots / 30))
    assert cut(kinked)[1].size == 0
    assert cut(kinked + 3 * (ROW > 100))[1] == pytest.approx([100.5], abs=0.51)


def test_an_outlier_and_a_step_within_the_stated_error_are_no_breaks():
    assert cut(WAVE + 0.5 * (ROW == 80))[1].size == 0
    assert cut(WAVE + 0.01 * (ROW > 80), error=0.01)[1].size == 0


def test_a_run_of_equal_values_is_a_flat_piece_that_ends_at_its_corner():
    found, breaks = cut(np.where(ROW < 180.4, np.sin((180.4 - ROW) / 40), 0))
    assert breaks == pytest.approx([180.4], abs=0.01)
    np.testing.assert_array_equal(found.pieces.flat, ROW > 180)
    np.testing.assert_array_equal(found.pieces.fitted, ROW <= 180)


def test_declared_breaks_are_sorted_among_the_found_and_ignored_outside_the_table():
    found, breaks = cut(WAVE + (ROW > 100) + (ROW > 30), declared=[500, 200.5, 30.25, -9])
    assert breaks == pytest.approx([30.25, 100.5, 200.5], abs=0.01)
    assert found.pieces.declared[:4].tolist() == [True, False, True, False]


def test_each_spline_begins_a_block_and_every_row_is_a_node():
    restarts = np.isin(ROW, [50, 53, 131])
    nodes = jax.device_get(jax.jit(Nodes.of, static_argnums=2)(NU, restarts, 4))
    assert (np.diff(nodes.x) >= 0).all()
    np.testing.assert_allclose(nodes.x[nodes.of_rows], ROW / ROW[-1], atol=1e-14)
    np.testing.assert_array_equal(
        8 * np.flatnonzero(nodes.restarts), nodes.of_rows[ROW[[0, 50, 53, 131]]]
    )
    assert nodes.first[[49, 52, 200]].tolist() == [0, 50, 131]
    assert nodes.last[[49, 52, 200]].tolist() == [49, 52, 239]


# Stage 2: noise.


@jax.jit
def problem_of(t_ant, sigma=0.0):
    ones = jnp.ones_like(t_ant)
    columns = Columns(NU, t_ant, sigma * ones, 0 * ones, t_ant, ones)
    stated = Stated(sigma=jnp.asarray(sigma > 0), accuracy=jnp.asarray(False))
    return Problem.of(columns, stated, Nodes.of(jnp.asarray(NU), NOWHERE, 0))


@pytest.mark.parametrize(
    "noise", [1e-4 + 0 * NU, 1e-3 * (1.2 + WAVE)], ids=["absolute", "relative"]
)
def test_the_differences_give_the_noise_and_its_shape(noise):
    space = problem_of(1.2 + WAVE + noise * normal(), 0.0).space(LINEAR)
    assert np.median(abs(np.log(space.scale * space.scatter / noise))) < 0.25


def test_the_noise_of_rounded_frequencies_follows_the_slope():
    table = 2 + np.tanh((ROW + 1e-4 * normal() - 120) / 25)
    noise = 1e-4 / 25 / np.cosh((ROW - 120) / 25) ** 2
    space = problem_of(table, 0.0).space(LINEAR)
    assert np.median(abs(np.log(space.scale * space.scatter / noise))) < 0.5


def test_a_table_that_is_not_positive_has_no_logarithm():
    assert problem_of(WAVE, 0.0).space(LOGARITHMIC).log_jacobian == -np.inf
    assert np.isfinite(problem_of(2 + WAVE, 0.0).space(LOGARITHMIC).log_jacobian)


def test_an_outlier_is_found_and_loses_its_weight():
    table = WAVE + 1e-4 * normal() + 0.02 * (ROW == 77)
    errors = jax.jit(_noise.outlier_errors)(problem_of(WAVE, 0.0).differences, table, 1e-8 + 0 * NU)
    assert np.flatnonzero(errors).tolist() == [77]
    assert errors[77] == pytest.approx(10 * 0.02, rel=0.02)


def test_a_corner_is_marked_and_a_line_that_the_rows_resolve_is_not():
    problem = problem_of(WAVE, 0.0)
    table = 0.01 * abs(ROW - 60) + np.exp(-(((ROW - 170) / 2.5) ** 2) / 2)
    marked = jax.jit(_noise.corners)(problem.nodes, problem.differences, table, 1e-16 + 0 * NU)
    assert marked[60] and abs(ROW[marked] - 60).max() <= 2


# Stage 3: starts.


def tried(problem):
    wanted = np.asarray(_starts.worth_trying(problem, True, False))
    return jax.tree.map(lambda column: np.asarray(column)[wanted].tolist(), _starts.all_starts())


def test_a_long_table_tries_each_possible_space_once_and_with_no_decay():
    assert tried(problem_of(WAVE, 0.0)) == ([LINEAR], [False], [[0, 0]])
    assert tried(problem_of(2 + WAVE, 0.0)).space == [LINEAR, LOGARITHMIC]


@jax.jit
def cold(problem):
    return _starts.cold_trial(problem, _starts.Start(LINEAR, jnp.asarray(False), jnp.zeros(2)))[0]


def test_a_cold_start_follows_one_and_a_half_radians_a_row():
    problem = problem_of(WAVE + 1e-3 * normal(), 0.0)
    trial, nodes = cold(problem), problem.nodes
    cutoff = cutoff_of(trial.log_power[nodes.of_rows], trial.noise.variance(), nodes.step)
    np.testing.assert_allclose(cutoff * nodes.step, 1.5, rtol=1e-3)


# Stage 4: maximising.


def maximised(table):
    problem = problem_of(table, 0.0)
    return problem, _likelihood.maximise(cold(problem), problem.nodes, jnp.asarray(48, int))


def test_the_step_in_a_log_variance_minimises_its_objective():
    rng = np.random.default_rng(1)
    start, squares, counts = rng.normal(size=12), rng.uniform(0.5, 2, 12), rng.uniform(0.5, 1, 12)

    def objective(change):
        own = (squares * np.exp(-change) + counts * change).sum()
        return own + 3 * (np.diff(start + change) ** 2).sum()

    found = jax.jit(_likelihood.log_variance_step)(start, squares, counts, np.full(11, 3.0))
    np.testing.assert_allclose(found, minimize(objective, np.zeros(12)).x, atol=1e-4)


def test_the_likelihood_smooths_away_the_noise_and_keeps_the_wave():
    noise = 1e-3 * normal()
    problem, trial = maximised(WAVE + noise)
    scale = problem.space(LINEAR).scale
    assert np.std(scale * trial.residual - noise) < 0.3e-3
    assert np.median(scale * trial.noise.variance() ** 0.5) == pytest.approx(1e-3, rel=0.15)
    assert 4 < trial.leverage.sum() < 20


def test_a_score_charges_for_fitted_noise():
    problem, trial = maximised(WAVE + 1e-4 * normal())
    exact = trial._replace(noise=_likelihood.Noise.fixed(trial.noise.variance()))
    noisy_score, exact_score = (_search.score_of(problem, one, LINEAR) for one in (trial, exact))
    assert exact_score - noisy_score == pytest.approx(8, abs=0.01)


# Stage 5: artefacts.


@jax.jit
def swept(problem, trial):
    white = _artefacts.look_white(trial, problem.nodes.mask)
    return white, _artefacts.find_artefacts(problem, trial, LINEAR, jnp.asarray(False), white)


def test_white_noise_is_no_artefact():
    white, found = swept(*maximised(WAVE + 1e-4 * normal()))
    assert white and not found.error.any() and not found.rival_power.any()


def test_interpolation_is_an_artefact_of_about_its_own_size():
    knots = np.arange(-3.4, 260, 8)
    table = np.interp(ROW, knots, np.sin(knots / 20))
    white, found = swept(*maximised(table))
    scatter = np.std(table - WAVE - np.polyfit(WAVE, table - WAVE, 1)[0] * WAVE)
    assert not white and (found.error > 0).mean() > 0.5
    assert 0.5 < np.sqrt(np.mean(found.error**2)) / scatter < 6


@pytest.mark.parametrize(("noise", "ambiguous"), [(3e-4, True), (1e-8, False)])
def test_smooth_lines_are_kept_and_are_ambiguous_only_near_the_noise(noise, ambiguous):
    _, found = swept(*maximised(2 + ROW / 240 + 3e-3 * np.sin(ROW / 3) + noise * normal()))
    assert not found.error.any()
    assert (found.rival_power < 0).mean() == pytest.approx(float(ambiguous), abs=0.3)


def test_runs_bridge_short_gaps_and_drop_short_groups():
    index = np.arange(128)
    bins = Bins(place=ROW / 4, mask=~NOWHERE, used=index < 60)
    flagged = np.isin(index, [10, 13, 19, 24, 45, 46, 47])
    np.testing.assert_array_equal(
        np.flatnonzero(jax.jit(Bins.runs)(bins, 1.0 * flagged)), index[10:25]
    )


# Stage 6: σ.


@pytest.mark.parametrize(
    ("signal_to_noise", "margin"), [(1000, 3), (300, 3), (122.5, 5.75), (20, 8.5)]
)
def test_the_margin_rises_as_the_signal_fades(signal_to_noise, margin):
    """With ten degrees of freedom, and a noise of 1."""
    problem = problem_of(WAVE, 0.0)
    trial = cold(problem)._replace(
        noise=_likelihood.Noise.fixed(1 + 0 * NU), cutoff=10 * np.pi + 0 * problem.nodes.x
    )
    signal = signal_to_noise * np.sqrt(10 / len(ROW)) + 0 * NU
    assert _allowances.margin_for(signal, trial, problem.nodes) == pytest.approx(margin, abs=0.01)


def test_a_smooth_error_is_root_five_times_the_residuals():
    problem = problem_of(WAVE, 0.0)
    trial = cold(problem)._replace(
        noise=_likelihood.Noise.fixed(1e-6 + 0 * NU), residual=2e-3 * (-1.0) ** ROW
    )
    error = jax.jit(lambda: _allowances.smooth_error(trial, Bins.of(problem.nodes)))()
    np.testing.assert_allclose(error, np.sqrt(5) * 2e-3)


def test_a_flat_row_has_the_error_of_rounding_and_of_the_tables_sigma():
    table = np.round(np.exp(-((ROW / 40) ** 2)), 3)
    columns = Columns(NU, table, 2e-4 + 0 * NU, 0 * NU, table, 1 + 0 * NU)
    error = jax.jit(_allowances.flat_error)(columns)
    assert error[-1] == pytest.approx(np.hypot(1e-3 / np.sqrt(12), 2e-4), rel=1e-6)
