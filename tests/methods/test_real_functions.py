"""Functions as users write them: networks in float32, solvers, and models that are not JAX."""

import math

import astropy.units as u
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from jax import lax
from jax.experimental.ode import odeint
from scipy.interpolate import interp1d
from truth import mp, peak_error

import jboost
from jboost import JboostError, JboostWarning, spectra

NU = np.linspace(55e6, 130e6, 6)


def boosted(function, lmax=6, nu=NU):
    return jboost.boost(function, nu, lmax=lmax, quantity="antenna")


def expected(function, lmax=6, nu=NU):
    return truth.multipoles(function, nu, lmax, nodes=16, quantity="antenna")


def network(dtype):
    random = np.random.default_rng(0)
    shapes = [(16,), (16,), (16, 16), (16,)]
    first, bias, second, last = (random.normal(size=s).astype("f4").astype(dtype) for s in shapes)

    def emulator(nu):
        hidden = jnp.tanh(((nu - 1e8) / 3e7).astype(dtype) * first + bias)
        return jax.nn.gelu(hidden @ second / 4) @ last

    return emulator


@pytest.mark.slow
def test_a_float32_network_is_good_to_float32_and_valid():
    nu = np.linspace(5e7, 1.5e8, 101)
    single, double = (boosted(network(dtype), nu=nu) for dtype in ("float32", "float64"))
    assert peak_error(single.delta_a, np.asarray(double.delta_a)).max() < 1e-5
    assert peak_error(single.delta_r, np.asarray(double.delta_r)) < 1e-3


def test_a_corner_in_float32_is_still_found():
    def rectified(nu):
        return jax.nn.relu((nu / 1e8).astype("float32") - 0.7002) + 1

    with pytest.warns(JboostWarning, match="at 1 of 6 frequencies, first at 7e"):
        boosted(rectified, lmax=1)


def by_diffrax(x):
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, 0.02, 1.0, args=x).ys[0]


def by_odeint(x):
    return odeint(lambda y, t, rate: -rate * y, 1.0, jnp.array([0.0, 1.0]), x)[1]


def by_newton(x):
    return lax.while_loop(lambda y: abs(y * y - x) > 1e-14, lambda y: (y + x / y) / 2, 5.0)


def by_solve(x):
    return jnp.linalg.solve(jnp.array([[2 + x, 1.0], [x * x, 3.0]]), jnp.array([1.0, x]))[0]


def by_bisection(x):
    def halve(ends):
        middle = (ends[0] + ends[1]) / 2
        return jnp.where(middle**2 > x, jnp.array([ends[0], middle]), jnp.array([middle, ends[1]]))

    return lax.while_loop(lambda ends: ends[1] - ends[0] > 3e-16, halve, jnp.array([0.0, 2.0]))[0]


SOLVERS = {
    by_diffrax: (lambda x: mp.exp(-x), 1e-10),
    by_odeint: (lambda x: mp.exp(-x), 1e-6),  # its own tolerance is 1.4e-8 for a step
    by_newton: (mp.sqrt, 1e-7),
    by_solve: (lambda x: (3 - x) / (6 + 3 * x - x * x), 1e-10),
    by_bisection: (mp.sqrt, 1e-5),  # no derivative, so it is sampled
}


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solver_to_the_sixth_multipole(solver):
    closed_form, tolerance = SOLVERS[solver]
    found = boosted(lambda nu: solver(nu / 1e8)).delta_a
    assert peak_error(found, expected(lambda nu: closed_form(nu / 1e8))).max() < tolerance


@pytest.mark.slow
def test_the_gradient_passes_through_a_solvers_own_adjoint():
    def dipole(rate):
        return boosted(lambda nu: by_odeint(rate * nu / 1e8), 1).delta_a[1].sum()

    slope = expected(lambda nu: -nu / 1e8 * mp.exp(-nu / 1e8), 1)[1].sum()
    assert jax.jit(jax.grad(dipole))(1.0) == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("lmax", [1, 3])
def test_lapack_is_called_on_one_matrix_at_a_time(lmax):
    program = (
        jax.jit(lambda: boosted(lambda nu: by_solve(nu / 1e8), lmax).delta_a).lower().as_text()
    )
    calls = [line for line in program.splitlines() if "custom_call @lapack" in line]
    assert calls and all("(tensor<2x2xf64>" in line for line in calls)


def trough(lib):
    return lambda nu: -0.2 * lib.exp(-(((nu - 8e7) / 2e7) ** 2))


def within_its_range(nu):
    return trough(np)(interp1d([2e7, 1.6e8], [2e7, 1.6e8])(nu))


NOT_JAX = {
    "numpy": truth.trough(np),
    "one frequency at a time": lambda nu: trough(math)(nu) if nu > 0 else 0,
    "refuses other frequencies": within_its_range,
    "quantity": lambda nu: 1e3 * trough(np)(nu) * u.mK,
    "in a sum": spectra.Edges(0.0) + trough(np),
    "callback": lambda nu: jax.pure_callback(trough(np), jax.typeof(nu), nu),
}


@pytest.mark.parametrize("name", NOT_JAX)
def test_a_model_that_is_not_jax_is_sampled(name):
    closed_form = truth.trough(mp) if name == "numpy" else trough(mp)
    errors = peak_error(boosted(NOT_JAX[name]).delta_a, expected(closed_form))
    assert errors[:3].max() < 1e-10 and errors.max() < 1e-5


@pytest.mark.parametrize("in_a_sum", [False, True])
def test_a_unit_that_jax_would_drop(in_a_sum):
    def radio(nu):
        return (1e8 / nu) * (5 * u.mK)

    model = spectra.Edges(0.0) + radio if in_a_sum else radio
    assert peak_error(boosted(model).delta_a, expected(lambda nu: 5e5 / nu)).max() < 1e-5
    with pytest.raises(JboostError, match="Quantity"):
        jboost.boost(spectra.Edges(), NU, reference=model)


def test_sampling_marks_a_corner_and_noise_and_keeps_a_weak_line():
    with pytest.warns(JboostWarning, match="at 1 of 6 frequencies, first at 7e.*not a JAX"):
        boosted(lambda nu: trough(np)(nu) + np.maximum(nu - 70.02e6, 0) / 1e8)
    with pytest.warns(JboostWarning, match="too rough"):
        noise = np.random.default_rng(0).normal
        assert not boosted(lambda nu: noise(1e8 / nu, 1e-4)).valid.any()

    def line(lib):
        return lambda nu: 1e8 / nu + 1e-7 * lib.exp(-(((nu - 70.1e6) / 2e5) ** 2))

    assert peak_error(boosted(line(np)).delta_a, expected(line(mp))).max() < 1e-3


def test_what_sampling_cannot_serve():
    with pytest.raises(JboostError, match=r"not a JAX function.*tabulate"):
        jax.jit(lambda depth: boosted(lambda nu: depth * np.exp(-nu / 1e8)))(1.0)
    with pytest.raises(JboostError, match="mask"):
        boosted(lambda nu: np.ma.masked_greater(np.exp(-nu / 1e8), 0.5))
    with pytest.raises(JboostError, match=r"the spectrum is nan at 1\.29"):
        boosted(lambda nu: np.where(nu < 1.2e8, np.exp(-nu / 1e8), np.nan))
    with pytest.raises(KeyError, match="typo"):
        boosted(lambda nu: {}["typo"])
