"""The default method from the command line: its σ, and what it fitted."""

import jax
import numpy as np

import jboost


def test_the_default_reports_its_errors_and_saves_what_it_fitted(command):
    ran = command("run signal.txt -o out.csv --save-method fitted.json")
    assert ran.status == 0
    assert "σ/signal" in ran.err
    assert "highest ℓ that the table supports: " in ran.err
    expected, loaded = jboost.boost(jboost.read_table("signal.txt")), jboost.load_result("out.csv")
    jax.tree.map(np.testing.assert_array_equal, loaded, expected)
    jax.tree.map(np.testing.assert_array_equal, jboost.load_method("fitted.json"), expected.method)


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
