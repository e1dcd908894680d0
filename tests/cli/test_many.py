"""`jboost run` on many files and columns, and `jboost compare`."""

import dataclasses
import gc
import io
import os
import sys
import time
import weakref

import h5py
import jax
import numpy as np
import pytest

import jboost
from jboost._cli import console, run

OPTIONS = "--x z --unit mK --method real-space"


@pytest.fixture
def models(folder):
    """Three columns, of which the second has no thermodynamic temperature."""
    z, t = np.loadtxt("signal.txt").T
    np.savetxt("models.txt", np.column_stack([z, t, 1e3 * t, t / 2]))
    one = jboost.boost(jboost.read_table("signal.txt"), method=jboost.methods.RealSpace())
    return np.asarray(one.delta_a)


def test_a_folder_gets_a_file_for_each_good_table(command, models):
    ran = command(f"run models.txt absent.txt signal.txt {OPTIONS} --y-column all -o results/")
    assert ran.status == 1
    assert "error: models.txt, column 3: the total occupation number" in ran.err
    assert "error: absent.txt: there is no file" in ran.err
    assert ran.err.endswith("3 table(s) written, 2 failed\n")
    assert sorted(os.listdir("results")) == ["models_2.csv", "models_4.csv", "signal.csv"]
    np.testing.assert_array_equal(jboost.load_result("results/models_2.csv").delta_a, models)


@pytest.mark.slow
def test_one_file_gets_the_good_tables_as_a_batch(command, models, folder):
    ran = command(f"run models.txt {OPTIONS} --y-column 2-4 -o all.csv --plot all.svg")
    result = jboost.load_result("all.csv")
    assert ran.status == 1
    assert result.delta_a.shape == (2, 7, 451)
    assert result.method.sigma_g.shape == ()
    np.testing.assert_array_equal(result.delta_a[0], models)
    np.testing.assert_allclose(result.delta_a[1, 1], models[1] / 2, atol=1e-3 * models[1].max())
    assert '["models.txt, column 2", "models.txt, column 4"]' in (folder / "all.csv").read_text()
    assert "models_4" in (folder / "all.svg").read_text()


def test_files_of_one_name_do_not_replace_each_other(command):
    os.mkdir("other")
    os.link("signal.txt", "other/signal.dat")
    assert command(f"run signal.txt other/signal.dat {OPTIONS} -o 'out/{{name}}.npz'").status == 0
    assert sorted(os.listdir("out")) == ["signal-2.npz", "signal.npz"]


def test_a_table_on_another_grid_cannot_share_the_file(command):
    np.savetxt("shifted.txt", np.loadtxt("signal.txt") + np.array([1, 0]))
    ran = command(f"run shifted.txt signal.txt signal.txt {OPTIONS} -o all.npz")
    assert ran.status == 1
    assert "error: shifted.txt: its frequencies differ" in ran.err
    assert jboost.load_result("all.npz").delta_a.shape == (2, 7, 451)


def test_more_tables_on_a_grid_compile_nothing_more(command, models, caplog):
    command(f"run models.txt {OPTIONS} -o first.npz")
    with jax.log_compiles():
        assert command(f"run models.txt {OPTIONS} --y-column 2,4 -o results/").status == 0
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


SET = "run set.npy --axis signal.txt --x z --unit mK --method real-space"


@pytest.fixture
def training_set(folder, monkeypatch):
    """Forty models, which go ten at a time, the equal chunks nearest to sixteen."""
    monkeypatch.setattr(run, "_VALUES_IN_A_CHUNK", 16 * 7 * 451)
    signals = np.linspace(0.5, 1, 40)[:, None] * np.loadtxt("signal.txt")[:, 1]
    np.save("set.npy", signals)
    return signals


@pytest.mark.slow
@pytest.mark.parametrize("ending", [".h5", ".npz"])
def test_a_training_set_goes_to_one_file_and_a_bad_model_loses_no_other(
    command, training_set, ending, monkeypatch
):
    monkeypatch.setattr(run, "_FEW", 8)  # so that a chunk with a bad model is cut into fours
    damaged = training_set.copy()
    damaged[[3, 4, 5, 6, 7]] *= 1e4  # colder than nothing
    damaged[20, 100], damaged[30] = np.nan, np.nan
    np.save("set.npy", damaged)
    ran = command(f"{SET} -o all{ending}")
    good = np.setdiff1d(range(40), [3, 4, 5, 6, 7, 20, 30])
    table = jboost.Table(jboost.read_table("signal.txt").nu, training_set[good[-16:]] / 1e3)
    expected = np.asarray(jboost.boost(table, method=jboost.methods.RealSpace()).delta_a)
    found = np.asarray(jboost.load_result(f"all{ending}").delta_a)
    assert found.shape == (33, 7, 451)
    assert (abs(found[-16:] - expected).max(-1) < 1e-9 * abs(expected).max(-1)).all()
    assert ran.status == 1
    assert ran.err.endswith("33 table(s) written, 7 failed\n")
    assert ran.err.count("occupation number") == 4
    assert "2 more alike, the last for set.npy, model 8" in ran.err
    assert "model 21: its frequencies differ" in ran.err
    if ending == ".h5":
        with h5py.File("all.h5") as file:
            np.testing.assert_array_equal(file["number"], good + 1)


@pytest.mark.slow
def test_a_growing_file_keeps_no_result_in_memory(command, training_set, monkeypatch):
    add, seen, alive = run.Batch._write, [], []

    def watched(self, done):
        gc.collect()
        alive.append(sum(result() is not None for result in seen))
        seen.append(weakref.ref(done.result))
        add(self, done)

    monkeypatch.setattr(run.Batch, "_write", watched)
    assert command(f"{SET} -o all.h5").status == 0
    assert alive == [0, 0, 0, 0]


def test_an_interrupted_batch_leaves_the_old_file(command, training_set, folder, monkeypatch):
    add = run.Batch._write

    def interrupted(*arguments):
        add(*arguments)
        raise KeyboardInterrupt

    (folder / "all.h5").write_text("old")
    monkeypatch.setattr(run.Batch, "_write", interrupted)
    assert command(f"{SET} -o all.h5").status == 130
    assert (folder / "all.h5").read_text() == "old"
    assert sorted(os.listdir()) == ["all.h5", "set.npy", "signal.txt"]


@pytest.mark.slow
@pytest.mark.parametrize(("ending", "few"), [(".h5", 2), (".fits", 32)])
def test_each_table_keeps_its_own_fit(command, training_set, ending, few, monkeypatch):
    monkeypatch.setattr(run, "_FEW", few)
    monkeypatch.setattr(run, "_FITS_IN_A_CHUNK", 2)
    ran = command(f"{SET} --method auto --models 1,40,2 -o all{ending} --save-method m.json")
    result, alone = jboost.load_result(f"all{ending}"), jboost.read_table("signal.txt")
    assert ran.status == 0
    jax.tree.map(np.testing.assert_array_equal, jboost.load_method("m.json"), result.method)
    fit = jboost.boost(alone)
    for field in dataclasses.fields(fit.method):
        own, stored = (getattr(each.method, field.name) for each in (fit, result))
        if np.shape(stored) != np.shape(own):
            np.testing.assert_allclose(stored[1], own, rtol=1e-6, err_msg=field.name)
    np.testing.assert_allclose(result.sigma[1], fit.sigma, rtol=1e-4)


def test_a_terminal_sees_progress_and_hears_what_a_long_wait_is_for(
    command, training_set, monkeypatch
):
    terminal, boost = io.StringIO(), run.boost
    terminal.isatty = lambda: True

    def slow(*arguments, **options):
        time.sleep(0.2)
        return boost(*arguments, **options)

    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(console, "_PATIENCE", 0.001)
    monkeypatch.setattr(run, "boost", slow)
    assert command(f"{SET} -o all.h5").status == 0
    assert "0/40" in terminal.getvalue()
    assert terminal.getvalue().count("running RealSpace") == 1


@pytest.mark.slow
def test_compare_prints_the_differences_and_draws_each_method(command, models, folder):
    jboost.save_method(jboost.methods.RealSpace(prefilter=0.05), "wide.json")
    ran = command(
        "compare signal.txt --method real-space,wide.json --method log-polynomial --plot m.svg"
    )
    assert ran.status == 1
    assert "error: log-polynomial: " in ran.err
    wide = jboost.boost(jboost.read_table("signal.txt"), method=jboost.load_method("wide.json"))
    ours, theirs = np.asarray(wide.delta_a)[1, wide.valid], models[1, wide.valid]
    name, valid, _, dipole, *_ = ran.out.splitlines()[-1].split()
    assert (name, int(valid)) == ("wide.json", np.sum(np.asarray(wide.valid)))
    assert float(dipole) == pytest.approx(
        np.linalg.norm(ours - theirs) / np.linalg.norm(theirs), rel=0.05
    )
    assert "wide.json" in (folder / "m.svg").read_text()
