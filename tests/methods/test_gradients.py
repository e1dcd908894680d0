"""Gradients against finite differences, and their behaviour at the awkward places."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import history
from jax.flatten_util import ravel_pytree

import jboost
from jboost import Table, methods, spectra

NU = 1420.4e6 / (1 + np.linspace(30, 6, 60))
T_ANT = np.asarray(history(NU)) * (1 + 1e-3 * np.random.default_rng(0).normal(size=60))


def summary(out):
    """One number of order 1 that every output contributes to."""
    scales = 1 / (0.1 * 0.01 ** np.arange(out.lmax + 1)[:, None])
    waves = jnp.cos(jnp.arange(len(out.nu)))
    total = ((out.delta_a + out.a / 30) * scales).sum(0) + 1e6 * out.delta_r
    return (total + (0 if out.sigma is None else (100 * out.sigma * scales).sum(0))) @ waves


def check(function, arguments, twice=False):
    """Reverse mode against differences for each leaf; forward over reverse along all at once."""
    flat, rebuild = ravel_pytree(arguments)

    def of_logs(change):
        return function(*rebuild(flat * (1 + change)))

    both = jax.value_and_grad(of_logs)
    evaluate = jax.jit(lambda x, v: jax.jvp(both, (x,), (v,)) if twice else (both(x), None))
    sizes = [np.size(leaf) for leaf in jax.tree.leaves(arguments)]
    owner, rng = np.repeat(np.arange(len(sizes)), sizes), np.random.default_rng(1)
    for leaf in range(len(sizes)):
        direction = (owner == leaf) * rng.uniform(0.5, 1, flat.size)
        (_, gradient), forward = evaluate(0 * direction, direction)
        high, low = (evaluate(step * direction, direction)[0] for step in (1e-5, -1e-5))
        slope = (high[0] - low[0]) / 2e-5
        np.testing.assert_allclose(gradient @ direction, slope, rtol=1e-4, atol=1e-8)
        if twice:
            np.testing.assert_allclose(forward[0], slope, rtol=1e-4, atol=1e-8)
            curvature = (high[1] - low[1]) / 2e-5
            np.testing.assert_allclose(forward[1], curvature, atol=1e-4 * abs(curvature).max())


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        methods.Direct("interpolation"),
        methods.RealSpace(sigma_g=0.4),
        methods.Fourier(0.2, sequential=False),
        methods.Amplified(),
        methods.LogPolynomial(5),
    ],
    ids=lambda method: type(method).__name__,
)
def test_table_methods(method):
    def function(method, t_ant, beta, t0):
        return summary(jboost.boost(Table(NU, t_ant), method=method, beta=beta, t0=t0, lmax=2))

    positive = isinstance(method, methods.LogPolynomial)
    check(function, (method, T_ANT + positive, 1.2e-3, 2.7), twice=not positive)


@pytest.mark.slow
def test_frozen_auto_with_its_sigma():
    frozen = jboost.boost(Table(NU, T_ANT)).method

    def function(t_ant, beta, t0):
        return summary(jboost.boost(Table(NU, t_ant), method=frozen, beta=beta, t0=t0, lmax=2))

    check(function, (T_ANT, 1.2e-3, 2.7))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:this frozen Auto misses")  # the bump is far above the noise
def test_auto_differentiates_with_its_choices_held_fixed():
    def dipole(t_ant, method):
        return jboost.boost(Table(NU, t_ant), NU[30:31], method=method, lmax=1, quantity="antenna")

    @jax.jit
    def gradient(t_ant):
        def value(t_ant):
            out = dipole(t_ant, methods.Auto())
            return out.delta_a[1, 0], out.method

        return jax.grad(value, has_aux=True)(t_ant)

    found, frozen = gradient(jnp.asarray(T_ANT))
    bump = 1e-3 * (np.arange(60) == 31)
    change = dipole(T_ANT + bump, frozen).delta_a - dipole(T_ANT, frozen).delta_a
    np.testing.assert_allclose(found @ bump, change[1, 0], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [methods.Exact(), methods.SevenDirections(), methods.Taylor()], ids=repr
)
def test_function_methods(method):
    def function(spectrum, beta, t0):
        return summary(jboost.boost(spectrum, NU[20:40:5], method=method, beta=beta, t0=t0, lmax=2))

    check(function, (spectra.Gaussian(), 1.2e-3, 2.7), twice=isinstance(method, methods.Exact))


@pytest.mark.slow
@pytest.mark.parametrize("quantity", ["thermodynamic", "intensity"])
def test_no_nan_in_tails_or_at_rest(quantity):
    nu = np.r_[1e6, 78e6, 3e8, np.geomspace(1e9, 3e15, 40)]

    @jax.jit
    @jax.grad
    def gradient(arguments):
        spectrum, beta, t0 = arguments
        out = jboost.boost(spectrum, nu, beta=beta, t0=t0, lmax=2, quantity=quantity)
        return out.a.sum() + out.delta_r.sum()

    for beta in (0.0, 1.2e-3):
        spectrum = spectra.Edges() + spectra.ModifiedBlackbody()
        found = gradient(jax.tree.map(jnp.asarray, (spectrum, beta, 2.7)))
        assert np.isfinite(ravel_pytree(found)[0]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [methods.Exact(), methods.SevenDirections(), methods.Taylor()], ids=repr
)
def test_no_nan_from_a_spectrum_of_zero_for_an_observer_at_rest(method):
    def total(amplitude, beta, t0, nu):
        out = jboost.boost(spectra.Edges(amplitude), nu, method=method, beta=beta, t0=t0, lmax=1)
        return out.a.sum() + out.delta_r.sum()

    found = jax.jit(jax.grad(total, range(4)))(0.0, 0.0, 2.7, np.array([78e6, 1e10, 1e14]))
    assert np.isfinite(ravel_pytree(found)[0]).all()


@pytest.mark.slow
def test_no_nan_from_zeros_or_invalid_rows():
    t_ant = jnp.where(NU > 120e6, 0, T_ANT)
    for method in (methods.RealSpace(), jboost.boost(Table(NU, t_ant)).method):

        def function(arguments, method=method):
            out = jboost.boost(Table(NU, arguments[0]), method=method, beta=arguments[1], lmax=2)
            return summary(out)

        found = jax.jit(jax.grad(function))((t_ant, jnp.zeros(())))
        assert np.isfinite(ravel_pytree(found)[0]).all()


@pytest.mark.slow
def test_new_values_do_not_compile_again(caplog):
    def run(scale):
        method = methods.RealSpace(0.1 * scale, 0.2 * scale)
        options = {"beta": 1e-3 * scale, "t0": 2.7 * scale, "lmax": 1}
        jboost.boost(Table(NU * scale, T_ANT * scale), method=method, **options)
        jboost.boost(scale * spectra.Gaussian(), NU[:2] * scale, **options)

    with jax.log_compiles():
        run(1.0)
        assert "Compiling" in caplog.text
        caplog.clear()
        run(1.1)
    assert "Compiling" not in caplog.text


def test_a_traced_table_under_scan():
    def step(total, table):
        out = jboost.boost(table, method=methods.Direct(), lmax=1)
        return total + out.delta_a, None

    tables = jax.tree.map(lambda *x: jnp.stack(x), Table(NU, T_ANT), Table(NU[::-1], T_ANT[::-1]))
    found = jax.jit(lambda x: jax.lax.scan(step, jnp.zeros((2, 60)), x)[0])(tables)
    once = step(0, Table(NU, T_ANT))[0]
    np.testing.assert_allclose(found, once + once[:, ::-1], rtol=1e-9)
