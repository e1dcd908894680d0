"""A result never comes from an earlier state of a function, and an unchanged one compiles once."""

import pickle
import warnings

import astropy.units as u
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import JboostError, methods, sky, spectra
from jboost._inputs.function import pointwise

NU = np.array([7e7])
STATE = {"height": 1.0}


def line(nu):
    return STATE["height"] * 1e8 / nu


def set_height(height):
    STATE["height"] = height


@pytest.fixture(autouse=True)
def _unit_height():
    set_height(1.0)


class Subclass(spectra.Spectrum):
    def t_ant(self, nu):
        return line(nu)


class Refitted:
    """Each fit makes a new inner function, which holds its own copy of the weights."""

    def __init__(self, wrap):
        self.wrap = wrap

    def fit(self, height):
        weights = np.full(3, height / 3)
        self.predict = self.wrap(lambda nu: (weights * 1e8 / nu).sum())

    def __call__(self, nu):
        return self.predict(nu)


def in_a_loop(function):
    inner = jax.jit(function)
    return lambda nu: jax.lax.fori_loop(0, 2, lambda _, total: total + inner(nu) / 2, 0 * nu)


def with_its_own_derivative(function):
    custom = jax.custom_jvp(function)
    custom.defjvp(lambda x, dx: (function(*x), -function(*x) / x[0] * dx[0]))
    return custom


def stateful(kind):
    """A function equal to `height` × 100 MHz/ν, and what changes its height."""
    if callable(kind):
        emulator = Refitted(kind)
        return emulator, emulator.fit
    heights = np.ones(2)
    return {
        "plain": (line, set_height),
        "sum": (spectra.Edges(0.0) + line, set_height),
        "multiple of a sum": (0.5 * (spectra.Edges(0.0) + line + line), set_height),
        "subclass": (Subclass(), set_height),
        "partial": (jax.tree_util.Partial(line), set_height),
        "array written in place": (lambda nu: (heights * 5e7 / nu).sum(), heights.fill),
    }[kind]


@jax.jit
def value_and_slope(function):
    return jnp.stack(jax.jvp(function, (1e8,), (1e8,)))


@pytest.mark.parametrize(
    "kind",
    [
        *("plain", "sum", "multiple of a sum", "subclass", "partial", "array written in place"),
        *(jax.jit, in_a_loop, with_its_own_derivative),
    ],
)
def test_every_way_to_hold_state(kind):
    function, change = stateful(kind)
    for height in (1.0, 2.0, 1 + 1e-13):
        change(height)
        found = value_and_slope(pointwise(function, "spectrum"))
        np.testing.assert_allclose(found, [height, -height], rtol=2e-15)


ANTENNA = {"lmax": 1, "quantity": "antenna"}
ENTRIES = {
    "spectrum": lambda f: jboost.boost(f, NU, **ANTENNA).delta_a[1],
    "reference": lambda f: jboost.boost(jnp.zeros_like, NU, reference=f, **ANTENNA).a[1],
    "sky": lambda f: sky.observe(f, NU, **ANTENNA).at([0, 0, 1]),
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_every_way_in(entry):
    model, found = spectra.Edges(0.0) + line, []
    for height in (0.0, 1.0):
        set_height(height)
        found.append(ENTRIES[entry](model))
    at_height_one = ENTRIES[entry](spectra.PowerLaw(1.0, -1.0, 1e8))
    np.testing.assert_allclose(found[1], at_height_one, rtol=1e-10)
    assert abs(found[1] / found[0] - 1) > 0.1 if found[0].any() else found[1].any()


class Network(eqx.Module):
    weights: jax.Array
    scale: float
    activation: object = jax.nn.softplus

    def __call__(self, nu):
        return self.scale * self.activation(self.weights * nu / 1e8).sum()


def test_new_parameters_and_new_arrays_compile_nothing():
    def key(function):
        return jax.tree.structure(pointwise(function, "spectrum"))

    assert key(Network(jnp.ones(3), 1.0)) == key(Network(jnp.zeros(3), 2.0))
    emulator = Refitted(lambda function: function)
    emulator.fit(1.0)
    before = key(emulator)
    emulator.fit(2.0)
    assert key(emulator) == before


def test_spectra_and_results_pickle():
    model = 2 * spectra.Edges() + line + spectra.LogPolynomial([1.0, -0.5])
    assert pickle.loads(pickle.dumps(model))(NU) == model(NU)
    result = jboost.boost(spectra.PowerLaw(), NU, **ANTENNA)
    jax.tree.map(np.testing.assert_array_equal, pickle.loads(pickle.dumps(result)), result)


def test_an_operator_pickles_with_its_reference_unless_that_has_changed():
    grid = np.linspace(5e7, 1e8, 40)
    operator = jboost.prepare(grid, method=methods.LogPolynomial(), lmax=1, reference=line)
    stored, table = pickle.dumps(operator), 1e8 / grid
    np.testing.assert_array_equal(pickle.loads(stored)(table), operator(table))
    set_height(2.0)
    with pytest.raises(JboostError, match="no longer the function"):
        pickle.loads(stored)


class Line(spectra.Spectrum):
    height: float

    def t_ant(self, nu):
        return self.height * 1e8 / nu if self.height > 0 else 0 * nu


def test_a_parameter_with_a_unit_or_a_mask():
    assert spectra.Edges(530 * u.mK, 78.3 * u.MHz)(78.3 * u.MHz) == pytest.approx(-0.53)
    with pytest.raises(JboostError, match="mask"):
        spectra.Edges(np.ma.masked)
    with pytest.raises(JboostError, match="height has a unit"):
        Line(5 * u.mK)
    with pytest.raises(JboostError, match="amplitude has a unit"):
        jboost.boost(eqx.tree_at(lambda s: s.amplitude, spectra.Edges(), 5 * u.mK), NU)


def test_a_formula_may_branch_on_its_parameters():
    assert pointwise(Line(2.0), "spectrum")(np.float64(1e8)) == 2


def test_tune_tabulates_the_present_state():
    grid, model, errors = np.linspace(5e7, 1e8, 60), spectra.Edges(0.0) + line, []
    for height in (1.0, 100.0):
        set_height(height)
        options = {"a_err": 0.1, "lmax": 1, "quantity": "antenna", "starts": 1, "steps": 1}
        with warnings.catch_warnings(action="ignore"):
            errors.append(jboost.tune(methods.RealSpace(), model, grid, **options).error_before[1])
    assert errors[1] < errors[0] / 3  # the same noise, on a stronger signal
