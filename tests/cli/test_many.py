"""`jboost run` on many files and columns, and `jboost compare`."""

import io
import os
import sys

import jax
import numpy as np
import pytest

import jboost
from jboost._cli import console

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


def test_a_terminal_gets_a_progress_bar(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    with console.progress(3, "table") as advance:
        advance(1)
    assert "0/3" in terminal.getvalue()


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
