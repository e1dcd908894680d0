"""Methods with no Fourier transform pad a table, so that a nearby size compiles nothing."""

import jax
import numpy as np
import pytest
from truth import NU21, peak_error

import jboost
from jboost import Table, methods

RAGGED = np.geomspace(5e7, 2e8, 150) * (1 + 1e-3 * np.random.default_rng(0).uniform(-1, 1, 150))
GRIDS = {
    "even in z": NU21 / np.linspace(6, 31, 150),
    "uneven": RAGGED,
    "with a gap near the top": np.r_[np.linspace(5e7, 12e7, 144), np.linspace(126e6, 129e6, 6)],
}
METHODS = [
    methods.Direct(),
    methods.Amplified(prefilter=0.01, prefilter_kind="real-space"),
    methods.RealSpace(0.01, prefilter=None),
    methods.LogPolynomial(),
]


def boosted(nu, method, batch=False, beta=1e-3):
    t_ant = 2 + np.sin(nu / 2e7) + 1e-3 * np.random.default_rng(1).normal(size=len(nu))
    return jboost.boost(Table(nu, [t_ant] if batch else t_ant), method=method, lmax=2, beta=beta)


@pytest.mark.filterwarnings("ignore:no frequency is valid")
@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
@pytest.mark.slow
def test_padding_changes_nothing_and_serves_another_size(method, caplog):
    for name, nu in GRIDS.items():
        for beta in (1e-3, 0.04):
            # A batch is not padded.
            padded, bare = (boosted(nu, method, batch, beta) for batch in (False, True))
            assert peak_error(padded.delta_a, np.asarray(bare.delta_a[0])).max() < 1e-9, name
            np.testing.assert_array_equal(padded.valid, bare.valid[0], name)
    with jax.log_compiles():
        assert boosted(RAGGED[:137], method).delta_a.shape == (3, 137)
    assert "Compiling" not in caplog.text
