import runpy
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[2] / "examples" / "forecast.py"


def test_the_forecast_matches_the_scatter_of_fits_and_foregrounds_cost_precision():
    example = runpy.run_path(str(EXAMPLE))
    design = example["slopes"]()
    clean, marginalised = (example["forecast"](design, terms) for terms in (0, 5))
    assert (marginalised > clean).all() and marginalised[0] > 1.3 * clean[0]

    seconds = 3600 * example["HOURS"] / 24
    noise = example["system_temperature"]().ravel() / np.sqrt(1e6 * seconds)
    columns = np.concatenate([design, example["nuisances"](5)], axis=-1).reshape(noise.size, -1)
    priors = np.eye(4, columns.shape[1], 4) / example["radio_priors"]()[:, None]
    system = np.vstack([columns / noise[:, None], priors])
    scale = np.linalg.norm(system, axis=0)
    draws = np.random.default_rng(0).normal(size=(len(system), 1000))
    fits = np.linalg.lstsq(system / scale, draws)[0] / scale[:, None]
    np.testing.assert_allclose(fits[:4].std(axis=1), marginalised, rtol=0.1)
