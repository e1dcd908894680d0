import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import history, radio
from jax import export
from truth import REDSHIFT_GRID as NU
from truth import peak_error

import jboost
from jboost import Table, methods, spectra

NOISE = np.random.default_rng(0).normal(size=len(NU))
TABLES = np.stack(
    [history(NU), history(NU) * (1 + 1e-3 * NOISE), spectra.Edges()(NU), radio(NU), 1e-3 * NOISE]
)


def frozen():
    return jboost.boost(Table(NU, TABLES[1])).method


def staged(method, grid=NU, tables=TABLES, nu=None, **options):
    return np.asarray(jboost.boost(Table(grid, tables), nu, method=method, **options).delta_a)


@pytest.mark.parametrize(
    "make", [methods.Direct, methods.RealSpace, methods.Fourier, methods.Amplified, frozen]
)
def test_the_fast_form_is_within_a_millionth_of_boost(make):
    operator = jboost.prepare(NU, method=make())
    errors = peak_error(operator(TABLES), staged(make()))
    # Unfiltered, the sixth difference of a table without noise is itself lost in rounding.
    assert errors[[1, 2, 4] if make is methods.Direct else ...].max() < 1e-6
    dense = 7 * len(NU) ** 2
    assert sum(leaf.size for leaf in jax.tree.leaves(operator)) < dense / 4


@pytest.mark.parametrize("make", [methods.RealSpace, frozen])
def test_a_few_frequencies_of_a_descending_grid_with_every_option(make):
    options = {"lmax": 2, "beta": -0.002, "t0": 2.7, "reference": radio}
    grid, tables, nu = NU[::-1], TABLES[:, ::-1], [90e6, 51.3e6, 70e6]
    operator = jboost.prepare(grid, nu, method=make(), **options)
    assert peak_error(operator(tables), staged(make(), grid, tables, nu, **options)).max() < 1e-6
    assert operator.valid.all() and operator.quantity == "thermodynamic"


def test_it_is_a_pytree_with_gradients_in_both_modes():
    operator = jboost.prepare(NU, method=methods.RealSpace(), lmax=2, quantity="intensity")
    weights = np.random.default_rng(1).normal(size=(3, len(NU)))

    @jax.jit
    def slopes(operator, t_ant, direction):
        def total(t_ant):
            return (operator(t_ant) * weights).sum()

        return jax.grad(total)(t_ant) @ direction, jax.jvp(total, (t_ant,), (direction,))[1]

    expected = (operator(NOISE) * weights).sum()
    np.testing.assert_allclose(slopes(operator, TABLES[0], NOISE), [expected] * 2, rtol=1e-10)
    nested = jax.vmap(operator)(jnp.stack([TABLES, TABLES]))
    assert peak_error(nested[1], np.asarray(operator(TABLES.tolist()))).max() < 1e-12


def test_prepared_with_traced_parameters():
    @jax.jit
    def run(sigma_g):
        return jboost.prepare(NU, method=methods.RealSpace(sigma_g), lmax=1)(TABLES)

    assert peak_error(run(0.1), staged(methods.RealSpace(0.1), lmax=1)).max() < 1e-9


def test_the_default_fits_each_table():
    np.testing.assert_array_equal(jboost.prepare(NU)(TABLES[1]), staged(None, tables=TABLES[1]))


@pytest.mark.parametrize("name", [name for name in methods.__all__ if name != "Method"])
def test_every_method_lowers_for_cuda_without_callbacks(name):
    method = getattr(methods, name)()

    def run(values):
        function = name in ("Exact", "SevenDirections", "Taylor")
        spectrum = values[0] * spectra.Edges() if function else Table(NU, values)
        return jboost.boost(spectrum, NU, method=method, lmax=2).delta_a

    text = export.export(jax.jit(run), platforms=["cuda"])(TABLES[3]).mlir_module()
    assert all(call.startswith("cu") for call in re.findall(r"custom_call @(\w+)", text))
    assert "func.func public @main" in text
