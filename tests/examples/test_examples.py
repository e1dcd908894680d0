"""A short form of each example."""

import importlib
from pathlib import Path

import jax
import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module


@pytest.mark.slow
def test_nuts_covers_the_truth_as_widely_as_fisher_forecasts(example):
    samples, divergences = example("nuts").sample(300)
    survey = example("survey")
    slopes = jax.jit(jax.jacfwd(lambda parameters: survey.dipole(**parameters)))(survey.TRUTH)
    design = np.array([slopes[name] * value / survey.NOISE for name, value in survey.TRUTH.items()])
    relative = np.sqrt(np.diag(np.linalg.inv(design @ design.T)))
    forecast = {
        name: survey.TRUTH[name] * r for name, r in zip(survey.TRUTH, relative, strict=True)
    }
    assert divergences == 0
    for name, truth in example("survey").TRUTH.items():
        low, high = np.quantile(samples[name], [0.001, 0.999])
        assert low < truth < high
        assert float(np.std(samples[name])) == pytest.approx(forecast[name], rel=0.25)


@pytest.mark.slow
def test_a_pooled_operator_recovers_the_emulators_parameters(example):
    emulator = example("emulator")
    (best, covariance), truth = emulator.recover(pool=4), np.array([*emulator.TRUTH.values()])
    errors = np.diag(covariance) ** 0.5
    assert np.all(abs(best - truth) < 3 * errors) and np.all(errors < 0.03 * truth)


@pytest.mark.slow
def test_a_decay_lines_strength_and_rest_frequency_are_recovered(example):
    decay_line = example("decay_line")
    best, errors = decay_line.fit()
    assert np.all(abs(best - list(decay_line.TRUTH.values())) < 3 * errors)
    assert np.all(errors < [0.05, 0.05])
