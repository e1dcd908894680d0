"""Functions whose series, or whose value at one frequency, is not what their author means."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from jax import lax
from truth import mp, peak_error

import jboost
from jboost import JboostError, JboostWarning, methods, sky, spectra
from jboost._numerics import taylor

NU = np.array([55e6, 70e6, 85e6, 90e6])


def boosted(function, lmax=2, **options):
    return jboost.boost(function, NU, lmax=lmax, quantity="antenna", **options)


def expected(function, lmax=2):
    return truth.multipoles(function, NU, lmax, nodes=16, quantity="antenna")


def bump(nu, lib=jnp):
    return lib.exp(-(((nu - 70e6) / 1e7) ** 2))


NOT_ELEMENTWISE = {
    "peak": lambda nu: bump(nu) / bump(nu).max(),
    "first": lambda nu: (nu / nu[0]) ** -2.5,
    "weak mean": lambda nu: 2e3 * (nu / 1e8) ** -2.5 + 0.01 * (bump(nu) - bump(nu).mean()),
    "running sum": lambda nu: jnp.cumsum(bump(nu)),
    "in a sum": spectra.Edges() + (lambda nu: bump(nu) / jnp.linalg.norm(bump(nu))),
    "differences": lambda nu: jnp.gradient(bump(nu), nu),
    "numpy peak": lambda nu: bump(nu, np) / bump(nu, np).max(),
    "numpy first": lambda nu: np.exp(-nu / nu[0]),
}


@pytest.mark.parametrize("name", NOT_ELEMENTWISE)
def test_a_function_that_is_not_elementwise_is_refused(name):
    with pytest.raises(JboostError, match="depends on the others"):
        boosted(NOT_ELEMENTWISE[name])


def test_it_is_refused_as_a_reference_and_in_a_timeline_and_is_not_valid_when_traced():
    normalised = NOT_ELEMENTWISE["peak"]
    with pytest.raises(JboostError, match="reference's value"):
        boosted(spectra.Edges(), reference=normalised)
    with pytest.raises(JboostError, match="depends on the others"):
        sky.scan(normalised, NU, [[0, 0, 1]])
    assert not jax.jit(lambda a: boosted(lambda nu: a * normalised(nu), 1).valid)(0.2).any()


@pytest.mark.parametrize(
    "function",
    [
        lambda nu: jnp.array([1e8 / nu, 2e8 / nu]).sum() * nu / nu,  # a vector would be mixed
        lambda nu: jnp.sum(3e8 / nu),
        lambda nu: (1e8 / nu[:, None] * np.array([1.0, 2.0])).sum(axis=1),
        lambda nu: (6e8 / nu).max() * (3e8 / nu) / (6e8 / nu).max(),
    ],
)
def test_what_only_looks_like_one_is_accepted(function):
    assert peak_error(boosted(function, 1).delta_a, expected(lambda nu: 3e8 / nu, 1)).max() < 1e-11


def into_a_reference(nu):
    total = jax.new_ref(jnp.zeros_like(nu))
    total[...] += bump(nu)
    return total[...] + 1e8 / nu


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_writes_to_a_reference_count(wrap):
    right = expected(lambda nu: bump(nu, mp) + 1e8 / nu)
    function = wrap(into_a_reference)
    traced = jax.jit(lambda a: boosted(lambda nu: a * function(nu)))(1.0)
    for out in (boosted(function), traced):
        assert out.valid.all() and peak_error(out.delta_a, right).max() < 1e-9


def test_a_series_that_is_consistent_but_not_the_functions_is_not_valid(monkeypatch):
    monkeypatch.setitem(taylor._RECURRENCES, "sqrt", lambda _, x, **__: x)
    with pytest.warns(JboostWarning, match="4 of 4"):
        boosted(lambda nu: jnp.sqrt(nu / 1e8) ** -3)


def by_bisection(nu):
    """The root of y + y²/20 = ν/100 MHz, in a bracket that follows the frequency."""

    def halve(ends):
        middle = (ends[0] + ends[1]) / 2
        below = middle + middle**2 / 20 < nu / 1e8
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    return lax.while_loop(lambda ends: ends[1] - ends[0] > 1e-15, halve, (0 * nu, nu / 1e8))[0]


def test_a_bisections_wrong_series_gives_way_to_its_values():
    with pytest.warns(JboostWarning, match="4 of 4"):
        out = boosted(lambda nu: by_bisection(nu) ** -2, 1)
    right = expected(lambda nu: (10 * mp.sqrt(1 + nu / 5e8) - 10) ** -2, 1)
    assert peak_error(out.delta_a, right).max() < 1e-10
    with pytest.warns(JboostWarning, match="4 of 4"):
        boosted(lambda nu: by_bisection(nu) ** -2, 1, method=methods.Taylor())


def exact_loop(nu):
    """1, from a loop that is precise."""
    x = nu / 1e8
    return lax.while_loop(lambda y: abs(y * y - x) > 1e-15, lambda y: (y + x / y) / 2, x) / x**0.5


@pytest.mark.parametrize("factor", [exact_loop, jnp.ones_like])
@pytest.mark.parametrize("index", [-2.5, 0.98])
def test_a_dipole_that_is_a_thousandth_off_is_not_valid(factor, index):
    # The dipole goes as 1 − index.
    slope = index + 1e-3 * (1 - index)
    law = jax.custom_jvp(lambda x: x**index)
    law.defjvp(lambda x, dx: (law(*x), slope * law(*x) / x[0] * dx[0]))
    with pytest.warns(JboostWarning, match="4 of 4"):
        boosted(lambda nu: law(nu / 1e8) * factor(nu))


@pytest.mark.slow
@pytest.mark.parametrize("lmax", [1, 2])
def test_a_loop_does_not_hide_a_corner(lmax):
    with pytest.warns(JboostWarning, match="1 of 4 frequencies, first at 7e"):
        boosted(lambda nu: (1 + 0.01 * abs(nu - 70.02e6) / 1e8) * exact_loop(nu), lmax)


@pytest.mark.parametrize("lib", [jnp, np])
def test_a_wrapped_table_is_warned_of_from_the_quadrupole_on(lib):
    knots = np.linspace(50.3e6, 110.3e6, 41)

    def wrapped(nu):
        return lib.interp(nu, knots, bump(knots, np))

    assert boosted(wrapped, 1).valid.all()
    with pytest.warns(JboostWarning, match="no curvature.*Table"):
        boosted(wrapped, 2)


def test_an_interpolant_in_a_parameter_is_not_warned_of():
    assert boosted(lambda nu: jnp.interp(0.5, np.arange(2.0), np.ones(2)) * bump(nu)).valid.all()
