"""A user's derivative rule holds at every lmax, and a rule that jboost lacks costs only time."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from jax import lax
from jax.experimental.ode import odeint
from truth import mp, peak_error

import jboost
from jboost._numerics import jaxprs

NU = np.array([7e7, 1.1e8])


def boosted(function, lmax):
    return jboost.boost(lambda nu: function(nu / 1e8), NU, lmax=lmax, quantity="antenna")


def expected(function, lmax):
    return truth.multipoles(lambda nu: function(nu / 1e8), NU, lmax, nodes=16, quantity="antenna")


def halve(y, ends):
    middle = (ends[0] + ends[1]) / 2
    return jnp.where(middle**3 < y, middle, ends[0]), jnp.where(middle**3 < y, ends[1], middle)


# Cube roots whose own derivative is zero, or does not exist.
ROOTS = {
    "fori_loop": lambda y: lax.fori_loop(0, 60, lambda _, ends: halve(y, ends), (0.0, 4.0))[0],
    "while": lambda y: lax.while_loop(
        lambda ends: ends[1] - ends[0] > 5e-16, functools.partial(halve, y), (0.0, 4.0)
    )[0],
    "callback": lambda y: jax.pure_callback(np.cbrt, jax.typeof(y), y, vmap_method="expand_dims"),
    "stop_gradient": lambda y: jnp.cbrt(lax.stop_gradient(y)),
    "rounding": lambda y: jnp.round(jnp.cbrt(y) * 2.0**52) / 2.0**52,
}


def with_rule(kind, body):
    """`body(a, x)` must be ∛a times a power of x. The rule uses the bare body, as users' do."""

    def gradient(power, a, x):
        y = body(a, x)
        return y / (3 * a), power * y / x

    model = kind(lambda power, a, x: body(a, x), nondiff_argnums=(0,))
    if kind is jax.custom_vjp:
        model.defvjp(
            lambda power, a, x: (body(a, x), gradient(power, a, x)),
            lambda _, partials, c: (c * partials[0], c * partials[1]),
        )
    else:
        model.defjvp(
            lambda power, at, by: (
                body(*at),
                sum(g * t for g, t in zip(gradient(power, *at), by, strict=True)),
            )
        )
    return model


def errors_of_gradient(function, power, lmax):
    """Against ∛a x^power at a = 8, whose gradient in a is a 24th of its value."""

    def multipoles(a):
        result = boosted(lambda x: function(a, x), lmax)
        return result.delta_a.sum(1), result

    gradient, result = jax.jit(jax.jacrev(multipoles, has_aux=True))(8.0)
    right = expected(lambda x: 2 * x**power, lmax)
    errors = np.maximum(peak_error(result.delta_a, right), abs(24 * gradient / right.sum(1) - 1))
    return errors, result.valid


KINDS = pytest.mark.parametrize("kind", [jax.custom_vjp, jax.custom_jvp], ids=["vjp", "jvp"])


@KINDS
@pytest.mark.parametrize("root", ROOTS)
def test_a_body_that_hides_a_parameter(kind, root):
    model = with_rule(kind, lambda a, x: ROOTS[root](a) * x**-2)
    errors, valid = errors_of_gradient(functools.partial(model, -2), -2, 3)
    assert errors.max() < 1e-9 and valid.all()


@KINDS
@pytest.mark.parametrize("root", ROOTS)
def test_a_body_that_hides_the_frequency_too_is_boosted_by_its_values(kind, root):
    model = with_rule(kind, lambda a, x: ROOTS[root](a * x))
    errors, valid = errors_of_gradient(functools.partial(model, 1 / 3), mp.mpf(1) / 3, 2)
    assert errors[1] < 1e-10 and errors.max() < 1e-7
    # A custom_jvp that uses its bare body has a series, but that series is wrong from t_2 on. The
    # check must find that. With no series at all, the values are used from the start.
    has_wrong_series = kind is jax.custom_jvp and root in ("fori_loop", "stop_gradient", "rounding")
    assert valid.tolist() == [not has_wrong_series] * len(NU)


@pytest.mark.slow
def test_values_alone_do_not_claim_a_multipole_that_is_lost_in_their_rounding():
    model = with_rule(jax.custom_vjp, lambda a, x: ROOTS["callback"](a * x))
    errors, valid = errors_of_gradient(functools.partial(model, 1 / 3), mp.mpf(1) / 3, 6)
    assert errors[:3].max() < 1e-7 and not valid.any()


NESTINGS = {
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "scan": lambda f: lambda a, x: lax.fori_loop(0, 2, lambda _, y: y + f(a, x) / 2, 0 * x),
    "cond": lambda f: lambda a, x: lax.cond(a > 0, f, lambda a, x: x, a, x),
    "vmap": lambda f: lambda a, x: jax.vmap(f, (0, None))(a * jnp.ones(2), x).mean(),
}


@pytest.mark.slow
@KINDS
@pytest.mark.parametrize("nesting", NESTINGS)
def test_a_rule_inside_a_transformation_with_an_array_in_its_closure(kind, nesting):
    weights = np.full(4, 0.25)
    model = with_rule(kind, lambda a, x: (weights * jnp.cbrt(lax.stop_gradient(a)) * x**-2).sum())
    errors, valid = errors_of_gradient(NESTINGS[nesting](functools.partial(model, -2)), -2, 2)
    assert errors.max() < 1e-9 and valid.all()


@pytest.mark.slow
@pytest.mark.parametrize("lmax", [1, 6])
def test_a_rule_that_differs_from_its_body_changes_the_gradient_alone(lmax):
    reversed_gradient = jax.custom_vjp(lambda y: y)
    reversed_gradient.defvjp(lambda y: (y, None), lambda _, c: (-c,))
    straight_through = jax.custom_jvp(lambda a, x: jnp.round(a) / x)
    straight_through.defjvp(
        lambda at, by: (straight_through(*at), (by[0] - by[1] * straight_through(*at)) / at[1])
    )

    def multipoles(a):
        found = boosted(lambda x: reversed_gradient(straight_through(a, x)), lmax).delta_a[:, 0]
        return found, found

    gradient, found = jax.jit(jax.jacrev(multipoles, has_aux=True))(2.2)
    right = expected(lambda x: 1 / x, lmax)[:, 0]
    np.testing.assert_allclose([found / 2, -gradient], [right, right], rtol=1e-9)


@pytest.mark.slow
def test_a_second_derivative_goes_through_the_users_forward_pass():
    model = jax.custom_vjp(lambda a, x: lax.stop_gradient(a) ** 2 / x)
    model.defvjp(
        lambda a, x: (a**2 / x, (a, x)),
        lambda r, c: (2 * c * r[0] / r[1], -c * (r[0] / r[1]) ** 2),
    )
    curvature = jax.hessian(lambda a: boosted(lambda x: model(a, x), 2).delta_a[2, 0] ** 2)
    right = 12 * 3.0**2 * expected(lambda x: 1 / x, 2)[2, 0] ** 2
    assert jax.jit(curvature)(3.0) == pytest.approx(right, rel=1e-9, abs=0)


def decayed(x):
    return odeint(lambda y, t, rate: -rate * y, 1.0, jnp.array([0.0, 1.0]), x)[1]


def check_the_ode():
    """Differentiating its steps puts ℓ = 4 off by 1e-3, and its values agree with that series."""
    with pytest.warns(jboost.JboostWarning, match="no rule for this solver"):
        errors = peak_error(boosted(decayed, 2).delta_a, expected(lambda x: mp.exp(-x), 2))
    assert errors.max() < 2e-5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["call", "scan", "while", "custom_vjp_call"])
def test_a_solver_in_an_equation_with_no_rule_is_sampled_with_a_warning(kind, monkeypatch):
    monkeypatch.delitem(jaxprs._PARTS, kind)
    check_the_ode()


@pytest.mark.slow
def test_odeint_is_sampled_with_a_warning_if_its_steps_are_no_longer_recognised(monkeypatch):
    assert jaxprs._odeint_is_recognised()
    monkeypatch.setattr(jaxprs, "chooses_odeint_step", lambda _: False)
    monkeypatch.setattr(jaxprs, "_odeint_is_recognised", jaxprs._odeint_is_recognised.__wrapped__)
    check_the_ode()


def test_a_loop_with_no_rule_takes_its_jvp(monkeypatch):
    monkeypatch.delitem(jaxprs._PARTS, "scan")
    found = boosted(lambda x: lax.fori_loop(0, 3, lambda _, y: y / x, 1.0), 3).delta_a
    assert peak_error(found, expected(lambda x: x**-3, 3)).max() < 1e-10


def test_a_wrong_series_fails_its_check_and_gives_way_to_the_values():
    model = jax.custom_jvp(lambda x: 1 / x)
    model.defjvp(lambda at, by: (1 / at[0], -1.001 * by[0] / at[0] ** 2))
    with pytest.warns(jboost.JboostWarning, match="2 of 2"):
        found = boosted(model, 2).delta_a
    assert peak_error(found, expected(lambda x: 1 / x, 2)).max() < 1e-8
