"""`jboost run --pool`."""

import io
import sys

import jax
import numpy as np
import pytest

import jboost

Z = np.linspace(5, 50, 451)
RUN = "--axis 5:50:0.1 --x z --unit mK --lmax 1"


@pytest.fixture
def models(folder):
    noise = np.random.default_rng(0).normal(0, 0.1, (40, Z.size))
    signals = -np.linspace(80, 160, 40)[:, None] * np.exp(-(((Z - 16) / 4) ** 2)) + noise
    np.save("set.npy", signals)
    return jboost.read_table("set.npy", axis="5:50:0.1", x="z", unit="mK")


def assert_same(found, expected):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-6), found, expected)


@pytest.mark.slow
def test_all_are_run_with_the_pooled_fits_of_models_spread_through_the_set(
    command, models, monkeypatch
):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    assert command(f"run set.npy {RUN} --pool 2 -o all.h5 --save-method m.json").status == 0
    family = jboost.boost(models[[10, 30]], lmax=1).method.pooled()
    result, expected = jboost.load_result("all.h5"), jboost.boost(models, method=family, lmax=1)
    assert_same(jboost.load_method("m.json"), family)
    np.testing.assert_allclose(result.delta_a, expected.delta_a, 1e-6, 1e-12)
    for said in ("0/2", "0/40", "pooled the fits of 2", "does not suit 0 of 40"):
        assert said in terminal.getvalue()


@pytest.mark.slow
def test_the_summary_counts_the_models_that_it_does_not_suit(command, models):
    signals = np.load("set.npy")
    signals[[0, 7, 39]] += np.random.default_rng(1).normal(0, 3, (3, Z.size))
    np.save("set.npy", signals)
    ran = command(f"run set.npy {RUN} --pool 2 -o all.h5")
    assert ran.status == 0 and "does not suit 3 of 40 tables: set_1, set_8, set_40;" in ran.err
    assert "warning" not in ran.err
    assert "3 of 40 tables: [0], [7], [39];" in jboost.load_result("all.h5").summary()


@pytest.mark.slow
def test_a_set_may_be_many_files_and_a_bad_model_is_reported_once(command, models):
    for number, factor in enumerate([1e3, 1e7, 1e3]):  # the second is colder than nothing
        np.save(f"{number}.npy", factor * models.t_ant[number])
    ran = command(f"run 0.npy 1.npy 2.npy {RUN} --pool 5 -o all.npz")
    assert ran.status == 1 and ran.err.count("occupation number") == 1
    assert "pooled the fits of 2" in ran.err and ran.err.endswith("2 table(s) written, 1 failed\n")
    assert_same(
        jboost.load_result("all.npz").method, jboost.boost(models[[0, 2]], lmax=1).method.pooled()
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("signal.txt --pool 0", "--pool is 0"),
        ("signal.txt --pool 5 --method direct", "drop --pool or --method"),
        ("absent.txt --pool 5", "no fit to pool: there is no file"),
    ],
)
def test_what_cannot_be_pooled_is_refused(command, line, message):
    ran = command(f"run {line}")
    assert ran.status == 1 and message in ran.err and ran.err.count("\n") == 1
