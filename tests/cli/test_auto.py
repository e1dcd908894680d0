"""The default method from the command line: its σ, and what it fitted."""

import jax
import numpy as np
import pytest

import jboost


def test_the_default_reports_its_errors_and_saves_what_it_fitted(command):
    ran = command("run signal.txt -o out.csv --save-method fitted.json")
    assert ran.status == 0
    assert "σ/signal" in ran.err
    assert "highest ℓ that the table supports: " in ran.err
    expected, loaded = jboost.boost(jboost.read_table("signal.txt")), jboost.load_result("out.csv")
    jax.tree.map(np.testing.assert_array_equal, loaded, expected)
    jax.tree.map(np.testing.assert_array_equal, jboost.load_method("fitted.json"), expected.method)


@pytest.mark.slow
def test_a_run_says_what_it_took_for_noise_and_takes_a_stated_accuracy(command):
    z, knots = np.linspace(5, 50, 451), np.linspace(5, 50, 70)
    np.savetxt("code.txt", np.c_[z, np.interp(z, knots, -100 * np.exp(-((knots - 18) ** 2) / 18))])
    run = "run code.txt --x z --unit mK -o out.npz"
    assert "errors: not white; artefacts of " in command(run).err
    assert "errors: as stated" in command(f"{run} --a-err 1mK --save-method frozen.json").err
    assert jboost.load_result("out.npz").method.a_err == 1e-3
    assert "--r-err" in command(f"{run} --r-err -1").err
    assert "--r-err is not a parameter" in command(f"{run} --r-err 0 --method frozen.json").err


@pytest.mark.slow
def test_a_run_names_the_flag_that_settles_an_ambiguous_table(command):
    nu, noise = np.linspace(45, 150, 451), np.random.default_rng(0).normal(size=451)
    np.savetxt("lines.txt", np.c_[nu, nu**-2.5 * (1 + 1e-3 * np.sin(nu / 0.6) + 6e-5 * noise)])
    said = command("run lines.txt --x MHz --unit K -o out.npz").err
    assert "errors: white" in said and "kept as real" in said and said.count("--r-err") == 1
    said = command("run lines.txt --x MHz --unit K -o out.npz --quiet").err
    assert said.startswith("jboost: warning: ") and said.count("--r-err") == 1


@pytest.mark.slow
@pytest.mark.parametrize("ending", [".csv", ".fits", ".h5"])
def test_breaks_are_declared_listed_marked_and_saved(command, folder, ending):
    metres = np.linspace(2, 6, 451)
    step = metres**2 * np.where(metres < 4.001, 1, 2)
    np.savetxt("steps.txt", np.c_[metres, step, 2 * step])
    run = f"run steps.txt --x m --unit K --breaks 400.1cm -o out{ending}"
    ran = command(f"{run} --plot out.svg")
    assert "breaks: 4.001 m\n" in ran.err
    assert "<!-- break -->" in (folder / "out.svg").read_text()
    assert jboost.load_result(f"out{ending}").summary() in ran.err

    ran = command(f"{run} --y-column all --save-method fits.json")
    assert "breaks in 2 table(s): 4.001 m\n" in ran.err
    for method in (jboost.load_result(f"out{ending}").method, jboost.load_method("fits.json")):
        np.testing.assert_allclose(np.nanmax(method.breaks, axis=1), [299792458 / 4.001] * 2)
        assert np.isfinite(method.breaks).sum() == 2


@pytest.mark.slow
def test_a_batch_keeps_each_tables_own_fit(command):
    z, t = np.loadtxt("signal.txt").T
    np.savetxt(
        "models.txt", np.column_stack([z, t, t + np.random.default_rng(0).normal(size=z.size)])
    )
    assert command("run models.txt --x z --unit mK --y-column all -o all.npz").status == 0
    batch = jboost.load_result("all.npz")
    alone = jboost.boost(jboost.read_table("models.txt", x="z", unit="mK", y_column=3))
    np.testing.assert_array_equal(batch.sigma[1], alone.sigma)
    jax.tree.map(
        lambda both, own: np.testing.assert_array_equal(both[1], own), batch.method, alone.method
    )
