"""A result never comes from an earlier state of a function, and an unchanged one compiles once."""

import pickle
import warnings

import astropy.units as u
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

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


def in_a_jit_with_its_own_derivative(function):
    return jax.jit(with_its_own_derivative(function))


def in_a_loop_with_its_own_derivative(function):
    custom = with_its_own_derivative(function)
    return lambda nu: jax.lax.fori_loop(0, 2, lambda _, total: total + custom(nu) / 2, 0 * nu)


def as_a_root(function):
    def solve(nu):
        root = function(nu)
        return jax.lax.custom_root(
            lambda y: y - root, 1.0, lambda *_: root, lambda g, y: y / g(1.0)
        )

    return solve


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
        *(jax.jit, in_a_loop, with_its_own_derivative, as_a_root),
        *(in_a_jit_with_its_own_derivative, in_a_loop_with_its_own_derivative),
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


def key(function):
    """What `jit` compares."""
    return jax.tree.structure(pointwise(function, "spectrum"))


def test_new_parameters_compile_nothing():
    assert key(Network(jnp.ones(3), 1.0)) == key(Network(jnp.zeros(3), 2.0))


USES = {
    "product": lambda w, x: w @ w * x,
    "einsum": lambda w, x: jnp.einsum("i,i", w, w * x),
    "interp": lambda w, x: jnp.interp(x, np.arange(3.0), w),
    "relu": lambda w, x: jax.nn.relu(w * x).sum() + jax.nn.softplus(w * x).sum(),
    "scan": lambda w, x: jax.lax.scan(lambda y, a: (y * a + w[0], None), x, w)[0],
    "cond": lambda w, x: jax.lax.cond(x > 0, lambda: x * w.sum(), lambda: x),
    "checkpoint": lambda w, x: jax.checkpoint(lambda y: (y * w).sum())(x),
    "solve": lambda w, x: jnp.linalg.solve(jnp.diag(w * x), w)[0],
    "root": lambda w, x: as_a_root(lambda y: (w * y).sum())(x),
    "odeint": lambda w, x: odeint(lambda y, t, a: -a * y, w, np.arange(2.0), w * x)[1, 0],
}


@pytest.mark.parametrize("use", USES)
def test_new_arrays_compile_nothing_and_give_new_values(use):
    state = {"weights": jnp.ones(3)}

    def model(nu):
        return USES[use](state["weights"], nu / 1e8)

    before = pointwise(model, "spectrum")
    state["weights"] = jnp.arange(2.0, 5)
    assert key(model) == jax.tree.structure(before)
    now = jax.tree.unflatten(jax.tree.structure(before), jax.tree.leaves(pointwise(model, "")))
    assert now(np.float64(7e7)) == pytest.approx(float(model(7e7)), rel=1e-14)


def scaled(kind, factor):
    """The identity, with a rule that gives `factor` for its derivative."""
    custom = kind(lambda y: y)
    if kind is jax.custom_jvp:
        custom.defjvp(lambda y, dy: (y[0], (factor * dy[0]).sum()))
    else:
        custom.defvjp(lambda y: (y, None), lambda _, c: ((factor * c).sum(),))
    return custom


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_a_new_rule_for_the_same_body_is_used(kind):
    state, gradient = {}, jax.jit(lambda function: jax.grad(function)(1e8))

    def model(nu):
        return state["rule"](nu)

    for factor in (2.0, 3.0, np.ones(4), np.full(4, 2.0)):
        state["rule"] = scaled(kind, factor)
        assert gradient(pointwise(model, "spectrum")) == np.sum(factor)


def called_back(function):
    return lambda x: jax.pure_callback(function, jax.typeof(x), x, vmap_method="sequential")


def at_random(seed):
    key = jax.random.key(seed)
    return jax.jit(lambda x: x * jax.random.uniform(key))


CHANGES = {
    "operation": (jnp.sin, jnp.cos),
    "order": (lambda x: x - x * x, lambda x: x * x - x),
    "parameter": (lambda x: x**2, lambda x: x**3),
    "output": (lambda x: [x + 1, x * x][0], lambda x: [x + 1, x * x][1]),
    "callback": (called_back(np.sin), called_back(np.cos)),
    "random key": (at_random(0), at_random(1)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_any_change_of_the_formula_gives_a_new_result(change):
    state, value = {}, jax.jit(lambda function: function(np.float64(0.7)))

    def model(nu):
        return state["formula"](nu)

    for state["formula"] in CHANGES[change]:
        assert value(pointwise(model, "spectrum")) == pytest.approx(float(model(0.7)), rel=1e-14)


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
