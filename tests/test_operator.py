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
from jboost.methods._base import FunctionMethod

EVEN = np.geomspace(NU[0], NU[-1], len(NU))
NOISE = np.random.default_rng(0).normal(size=len(NU))
TABLES = np.stack(
    [history(NU), history(NU) * (1 + 1e-3 * NOISE), spectra.Edges()(NU), radio(NU), 1e-3 * NOISE]
)
# A linear map must hold for any table, so most of these are unlike the one that Auto is frozen on.
pytestmark = pytest.mark.filterwarnings("ignore:this frozen Auto misses")


def frozen():
    return jboost.boost(Table(NU, TABLES[1])).method


def boosted(method, grid=NU, tables=TABLES, nu=None, **options):
    return np.asarray(jboost.boost(Table(grid, tables), nu, method=method, **options).delta_a)


def form_of(operator):
    return type(operator._form).__name__


@pytest.mark.parametrize("method", [methods.Direct(), methods.RealSpace(), methods.Amplified()])
def test_bands_are_within_a_millionth_of_boost(method):
    operator = jboost.prepare(NU, method=method)
    assert form_of(operator) == "Banded"
    errors = peak_error(operator(TABLES), boosted(method))
    # Unfiltered, the sixth difference of a table without noise is itself lost in rounding.
    assert errors[[1, 2, 4] if method.prefilter is None else ...].max() < 1e-6
    assert sum(leaf.size for leaf in jax.tree.leaves(operator)) < 7 * len(NU) ** 2 / 4


@pytest.mark.slow
def test_a_frozen_auto_has_a_linear_map_within_a_millionth_of_boost():
    operator = jboost.prepare(NU, method=frozen())
    assert form_of(operator) != "PlainForm"
    assert peak_error(operator(TABLES), boosted(frozen())).max() < 1e-6


@pytest.mark.parametrize(
    ("method", "grid", "nu", "form"),
    [
        (methods.Fourier(), EVEN, None, "Banded"),
        (methods.Fourier(0.9), EVEN, None, "PlainForm"),  # its tails span the table
        (methods.RealSpace(), NU, NU[300:303], "Windowed"),
        (methods.RealSpace(), NU, NU[50:400], "PlainForm"),  # so many windows would be slower
    ],
)
def test_which_form_is_chosen(method, grid, nu, form):
    operator = jboost.prepare(grid, nu, method=method, lmax=2)
    assert form_of(operator) == form
    assert peak_error(operator(TABLES), boosted(method, grid, TABLES, nu, lmax=2)).max() < 1e-6


@pytest.mark.parametrize("make", [methods.RealSpace, frozen])
@pytest.mark.slow
def test_a_few_frequencies_of_a_descending_grid_with_every_option(make):
    options = {"lmax": 2, "beta": -0.002, "t0": 2.7, "reference": radio}
    grid, tables, nu = NU[::-1], TABLES[:, ::-1], [90e6, 51.3e6, 70e6]
    operator = jboost.prepare(grid, nu, method=make(), **options)
    assert form_of(operator) != "PlainForm"
    assert peak_error(operator(tables), boosted(make(), grid, tables, nu, **options)).max() < 1e-6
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


@pytest.mark.slow
def test_prepared_with_traced_parameters():
    @jax.jit
    def run(sigma_g):
        return jboost.prepare(NU, method=methods.RealSpace(sigma_g), lmax=1)(TABLES)

    assert peak_error(run(0.1), boosted(methods.RealSpace(0.1), lmax=1)).max() < 1e-9


@pytest.mark.slow
def test_the_default_fits_each_table():
    np.testing.assert_array_equal(jboost.prepare(NU)(TABLES[1]), boosted(None, tables=TABLES[1]))


@pytest.mark.parametrize("name", [name for name in methods.__all__ if name != "Method"])
@pytest.mark.slow
def test_every_method_lowers_for_cuda_without_callbacks(name):
    method = getattr(methods, name)()

    def run(values):
        function = isinstance(method, FunctionMethod)
        spectrum = values[0] * spectra.Edges() if function else Table(NU, values)
        return jboost.boost(spectrum, NU, method=method, lmax=2).delta_a

    text = export.export(jax.jit(run), platforms=["cuda"])(TABLES[3]).mlir_module()
    assert all(call.startswith("cu") for call in re.findall(r"custom_call @(\w+)", text))


@pytest.mark.parametrize("nu", [None, NU[300:303]], ids=["banded", "windowed"])
def test_a_linear_map_and_its_gradient_lower_for_cuda(nu):
    operator = jboost.prepare(NU, nu, method=methods.RealSpace(), lmax=2)
    both = jax.jit(jax.value_and_grad(lambda t_ant: (operator(t_ant) ** 2).sum()))
    assert "custom_call" not in export.export(both, platforms=["cuda"])(TABLES).mlir_module()
