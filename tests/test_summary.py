"""What a result says of σ, of the errors that were found, and of the rows that are not valid."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest

import jboost
from jboost import JboostError, Result, methods
from jboost._inputs.axis import Axis

NU = 1e6 * np.arange(50, 90)
SIGNAL = np.exp(-(((NU - 7e7) / 3e6) ** 2))


def result_with(ratios, invalid=(0, 1, 39)):
    """A bump, with empty tails and invalid rows whose errors must not count."""
    valid = ~np.isin(np.arange(len(NU)), invalid)
    sigma = np.where(valid, np.outer(ratios, SIGNAL) + 1e-9, 1e15)
    delta_a = np.tile(SIGNAL, (len(ratios), 1))
    return Result(
        nu=NU,
        delta_a=delta_a,
        a=delta_a,
        delta_r=SIGNAL,
        sigma=sigma,
        valid=valid,
        method=methods.Direct(),
        beta=np.array(1e-3),
        t0=np.array(2.7),
        quantity="antenna",
    )


def batch_of(*results):
    arrays = ("delta_a", "a", "delta_r", "sigma", "valid")
    stacked = {name: np.stack([getattr(one, name) for one in results]) for name in arrays}
    return dataclasses.replace(results[0], **stacked)


def lines_of(result):
    return result.summary().splitlines()


def test_the_typical_error_is_that_of_the_signal():
    *_, ells, ratios, _ = lines_of(result_with([0.001, 0.03, 2]))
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
    assert said in lines_of(result_with(ratios))[-1]


def test_it_tells_of_a_lost_peak():
    *_, supported, lost = lines_of(result_with([0.1], invalid=(18, 19, 20, 21)))
    assert supported.endswith("but not where its signal is strongest")
    assert lost.startswith("the strongest signal, around 69 MHz")


@pytest.mark.parametrize(
    ("axis", "ranges"),
    [
        (None, "50 to 51 MHz, 89 MHz"),
        (Axis("frequency", "Hz", 1.0), "50 to 51 MHz, 89 MHz"),
        (Axis("frequency", "GHz", 1e9), "0.05 to 0.051 GHz, 0.089 GHz"),
        (Axis("wavelength", "cm", 1e-2), "336.8 cm, 587.8 to 599.6 cm"),
        (Axis("energy", "ueV", 1.602176634e-25), "0.2068 to 0.2109 µeV, 0.3681 µeV"),
        (Axis.redshift(890e6), "50 to 51 MHz (z = 16.8 to 16.45), 89 MHz (z = 9)"),
    ],
)
def test_the_ranges_are_in_the_table_s_own_unit(axis, ranges):
    assert f"not valid: {ranges}" in lines_of(result_with([0.1])._with_axis(axis))


@pytest.mark.parametrize(
    ("nu", "span"),
    [
        (1420.4e6 + np.arange(40), "1.4204 to 1.42040004 GHz"),
        (np.geomspace(1e8, 1e20, 40), "100 MHz to 1e+20 Hz"),
    ],
)
def test_a_narrow_range_gets_more_digits_and_x_rays_no_prefix(nu, span):
    assert f"40 rows from {span}," in dataclasses.replace(result_with([0.1]), nu=nu).summary()


def test_the_breaks_are_listed_in_the_table_s_own_unit():
    lyman = methods.Exact(breaks=299792458 / np.array([121.567e-9, 91.1753e-9]))
    result = dataclasses.replace(result_with([0.1]), method=lyman)
    assert "breaks: 2466.07 THz, 3288.09 THz" in lines_of(result)
    in_angstroms = Axis("wavelength", "Angstrom", 1e-10)
    assert "breaks: 911.753 Å, 1215.67 Å" in lines_of(result._with_axis(in_angstroms))
    batch = batch_of(result, result)._with_axis(in_angstroms)
    assert "breaks in 2 table(s): 911.753 Å, 1215.67 Å" in lines_of(batch)


def test_rows_that_are_not_finite_support_nothing():
    result = result_with([0.1, 0.1], invalid=range(40))
    broken = dataclasses.replace(result, delta_a=np.full((2, 40), np.nan))
    assert "supports: none" in broken.summary()


def test_a_batch_is_counted():
    parts = (([0.1, 0.1], ()), ([0.1, 1], ()), ([0.1, 0.1], range(14, 26)))
    batch = batch_of(*(result_with(*part) for part in parts))
    assert lines_of(batch) == [
        "3 table(s) of 40 rows from 50 to 89 MHz; Direct; antenna [K]",
        "90% of the rows are valid",
        "the strongest signal is not valid in 1 table(s)",
        "highest ℓ that the tables support: 1 in 2, 0 in 1",
    ]
    assert batch[:0].summary().startswith("0 table(s)")


@pytest.mark.slow
def test_it_names_the_tables_that_a_frozen_fit_misses(tmp_path):
    fixtures = Path(__file__).parent / "fixtures"
    frozen = jboost.load_method(fixtures / "auto_3.json")
    table = jboost.read_table(fixtures / "auto_3.txt")
    t_ant = np.tile(table.t_ant, (4, 1))
    t_ant[[1, 3]] += np.random.default_rng(0).normal(0, 0.02, (2, len(table.nu)))
    with pytest.warns(jboost.JboostWarning, match="misses 2 of the 4"):
        out = jboost.boost(jboost.Table(table.nu, t_ant), method=frozen, lmax=1)
    jboost.save_result(out, tmp_path / "out.csv")
    for batch in (out, jboost.load_result(tmp_path / "out.csv")):
        assert "does not suit 2 of 4 tables: [1], [3];" in batch.summary()
        assert "does not suit 1 of 2 tables: [1];" in batch[2:].summary()
        assert "misses this table" in batch[1].summary()
        assert "misses" not in batch[0].summary()


def test_a_notebook_shows_the_lines_as_they_are():
    summary = result_with([0.1]).summary()
    assert isinstance(summary, str) and repr(summary) == summary and "\n" in summary


@pytest.mark.parametrize("ask", [Result.summary, Result.to_table, jboost.plot])
def test_a_traced_result_and_a_stack_are_refused(ask):
    with pytest.raises(JboostError, match="outside jit"):
        jax.eval_shape(ask, result_with([0.1]))
    with pytest.raises(JboostError, match="vmap"):
        ask(jax.tree.map(lambda leaf: leaf[None], result_with([0.1])))
