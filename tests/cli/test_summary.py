"""What a run says of σ."""

from types import SimpleNamespace

import numpy as np
import pytest

from jboost._cli.summary import error_table, verdict


def result_with(ratios):
    """A bump, with empty tails and an invalid end whose errors must not count."""
    signal = np.array([0, 0, 0, 0, 1e-9, -1, 2, 1, 1e9])
    sigma = np.outer(ratios, np.abs(signal)) + 1e-6
    sigma[:, -1] = 1e15
    delta_a = np.tile(signal, (len(ratios), 1))
    return SimpleNamespace(delta_a=delta_a, sigma=sigma, valid=signal < 1e9, lmax=len(ratios) - 1)


def test_the_typical_error_is_that_of_the_signal():
    ells, ratios = error_table(result_with([0.001, 0.03, 2]))
    assert ells.split()[1:] == ["0", "1", "2"]
    assert ratios.split()[1:] == ["0.001", "0.03", "2"]


@pytest.mark.parametrize(
    ("ratios", "said"),
    [
        ([0.01, 0.4, 0.6, 0.3], "supports: 1 (ℓ ≥ 2 is not known)"),
        ([0.01, 0.4], "supports: 1 (all that were asked for)"),
        ([0.7, 0.9], "supports: none"),
    ],
)
def test_the_highest_supported_multipole_is_the_last_before_a_poor_one(ratios, said):
    assert said in verdict(result_with(ratios))
