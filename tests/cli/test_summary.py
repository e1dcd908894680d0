"""What a run says of σ, of the errors that it found, and of the rows that are not valid."""

from types import SimpleNamespace

import numpy as np
import pytest

from jboost import JboostWarning, methods
from jboost._cli.summary import Summary, describe

NU = 1e6 * np.arange(50, 90)
SIGNAL = np.exp(-(((NU - 7e7) / 3e6) ** 2))


def result_with(ratios, invalid=(0, 1, 39)):
    """A bump, with empty tails and invalid rows whose errors must not count."""
    valid = ~np.isin(np.arange(len(NU)), invalid)
    sigma = np.where(valid, np.outer(ratios, SIGNAL) + 1e-9, 1e15)
    delta_a = np.tile(SIGNAL, (len(ratios), 1))
    rest = {"method": methods.Direct(), "quantity": "antenna", "unit": "K"}
    return SimpleNamespace(nu=NU, delta_a=delta_a, sigma=sigma, valid=valid, **rest)


def test_the_typical_error_is_that_of_the_signal():
    *_, ells, ratios, _ = describe(result_with([0.001, 0.03, 2]), [])
    assert ells.split()[1:] == ["0", "1", "2"]
    assert ratios.split()[1:] == ["0.001", "0.03", "2"]


@pytest.mark.parametrize(
    ("ratios", "said"),
    [
        ([0.01, 0.4, 0.6, 0.3], "supports: 1 (ℓ ≥ 2 is not known)"),
        ([0.01, 0.4], "supports: 1 (all that were asked for)"),
        ([0.7, 0.9], "supports: none (even the monopole is within its errors)"),
    ],
)
def test_the_highest_supported_multipole_is_the_last_before_a_poor_one(ratios, said):
    assert said in describe(result_with(ratios), [])[-1]


def test_it_names_the_ranges_that_are_not_valid_and_warns_of_a_lost_peak():
    assert "not valid: 50 to 51 MHz, 89 MHz" in describe(result_with([0.1]), [])
    with pytest.warns(JboostWarning, match="strongest signal, around 69 MHz"):
        lines = describe(result_with([0.1], invalid=(18, 19, 20, 21)), [])
    assert lines[-1].endswith("but not where its signal is strongest")


def test_a_batch_is_counted():
    summary = Summary()
    for ratios, invalid in (([0.1, 0.1], ()), ([0.1, 1], ()), ([0.1, 0.1], range(14, 26))):
        summary.add(result_with(ratios, invalid))
    assert summary.lines() == [
        "90% of the rows are valid",
        "the strongest signal is not valid in 1 table(s)",
        "highest ℓ that the tables support: 1 in 2, 0 in 1",
    ]
