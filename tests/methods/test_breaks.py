"""Declared steps and corners: what is accepted, and `Exact` across them."""

import astropy.units as u
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from truth import BETA, mp, peak_error

import jboost
from jboost import JboostWarning, methods, sky
from jboost._inputs.breaks import checked_breaks


@pytest.mark.parametrize(
    ("given", "hertz"),
    [
        (1e11, [1e11]),
        ([2 * 10**11, 10**11], [2e11, 1e11]),
        (100 * u.GHz, [1e11]),
        ([3 * u.mm, 1 * u.eV], [299792458 / 3e-3, 1.602176634e-19 / 6.62607015e-34]),
        (jnp.array([1e11, jnp.nan]), [1e11]),
    ],
)
def test_breaks_become_a_flat_array_in_hertz(given, hertz):
    found = checked_breaks(given)
    assert found.dtype == np.float64 and found.shape == (len(hertz),)
    np.testing.assert_allclose(found, hertz, rtol=1e-14)


@pytest.mark.parametrize("given", [None, [], np.full(3, np.nan)])
def test_no_breaks_are_none(given):
    assert checked_breaks(given) is None


@pytest.mark.parametrize(
    "given", [0.0, [-1e9], [np.inf], np.nan, [np.nan], "1GHz", [True], [[1e9]], 3 * u.K]
)
def test_what_is_no_frequency_is_refused(given):
    with pytest.raises(jboost.JboostError, match="breaks"):
        checked_breaks(given)


def test_breaks_may_be_traced():
    assert jax.jit(lambda rest: checked_breaks([rest, 2e11]))(1e11).tolist() == [1e11, 2e11]
    assert jax.jit(checked_breaks)(1e11).shape == (1,)


REST = 1e11
# A step, a corner and another step, all within one Doppler range at the real speed.
BREAKS = REST * np.array([1.0, 0.9993, 1.0011])


def edges(where, breaks=BREAKS):
    def spectrum(nu):
        step = where(nu < breaks[0], (nu / REST) ** -0.5, 0)
        corner = where(nu > breaks[1], 300 * (nu - breaks[1]) / REST, 0)
        return 2 * (nu / REST) ** -2 + step + corner + where(nu > breaks[2], 0.3, 0)

    return spectrum


def choose(condition, one, other):
    return one if condition else other


def boosted(spectrum, nu, breaks=BREAKS, **options):
    method = methods.Exact(breaks=breaks)
    return jboost.boost(spectrum, nu, method=method, **{"quantity": "antenna"} | options)


EDGES = edges(jnp.where)
OFFSETS = np.array([-3, -0.999, -0.4, 0, 0.3, 0.9999])  # from the first break, in Doppler ranges


@pytest.mark.parametrize(
    ("beta", "lmax", "quantity"),
    [
        (BETA, 1, "antenna"),
        (BETA, 6, "thermodynamic"),
        (-BETA, 1, "antenna"),
        pytest.param(1e-7, 2, "antenna", marks=pytest.mark.slow),
        pytest.param(0.9, 4, "antenna", marks=pytest.mark.slow),
        pytest.param(0.01, 24, "intensity", marks=pytest.mark.slow),
    ],
)
def test_exact_across_several_breaks(beta, lmax, quantity):
    nu = REST * np.exp(OFFSETS * np.arctanh(beta))
    out = boosted(EDGES, nu, beta=beta, lmax=lmax, quantity=quantity)
    expected = truth.across_breaks(edges(choose), nu, BREAKS, lmax, beta=beta, quantity=quantity)
    assert out.valid.all() and peak_error(out.delta_a, expected).max() < 1e-11


NU = REST * (1 + OFFSETS * BETA)


@pytest.mark.slow
def test_a_numpy_function_across_breaks():
    out = boosted(edges(np.where), NU, lmax=2)
    expected = truth.across_breaks(edges(choose), NU, BREAKS, 2, quantity="antenna")
    assert out.valid.all() and peak_error(out.delta_a, expected).max() < 1e-10


@pytest.mark.slow
def test_the_gradient_by_a_break_and_by_the_speed():
    def multipoles(shift, beta):
        breaks = jnp.append(BREAKS + shift, jnp.nan)
        return boosted(edges(jnp.where, breaks), NU[2:3], breaks, lmax=2, beta=beta).delta_a

    def expected(shift, beta):
        spectrum = edges(choose, BREAKS + shift)
        return truth.across_breaks(
            spectrum, NU[2:3], BREAKS + shift, 2, beta=beta, quantity="antenna"
        )

    by_shift, by_speed = jax.jit(jax.jacrev(multipoles, (0, 1)))(0.0, BETA)
    np.testing.assert_allclose(by_shift, (expected(1e3, BETA) - expected(-1e3, BETA)) / 2e3, 1e-6)
    difference = expected(0, BETA + 1e-8) - expected(0, BETA - 1e-8)
    np.testing.assert_allclose(by_speed, difference / 2e-8, 1e-6)


@pytest.mark.slow
def test_a_break_of_no_strength_costs_no_digits_and_keeps_its_gradient():
    def multipoles(strength):
        def spectrum(nu):
            return (nu / REST) ** -2 + strength * (nu < REST)

        return boosted(spectrum, NU, [REST], lmax=6).delta_a

    found, slope = jax.jit(lambda: jax.jvp(multipoles, (0.0,), (1.0,)))()
    smooth = truth.multipoles(lambda nu: (nu / REST) ** -2, NU, quantity="antenna")
    step = truth.across_breaks(lambda nu: mp.mpf(nu < REST), NU, [REST], 6, quantity="antenna")
    assert peak_error(found, smooth).max() < 1e-10 and peak_error(slope, step).max() < 1e-10


def test_the_breaks_may_be_the_references():
    out = boosted(jnp.zeros_like, NU, reference=EDGES, lmax=1)
    base = boosted(jnp.zeros_like, NU, lmax=1).a
    assert (
        out.valid.all() and peak_error(out.a - base, boosted(EDGES, NU, lmax=1).delta_a)[1] < 1e-10
    )


def step(nu):
    return (nu / REST) ** -2 + 0.01 * (nu < REST)


@pytest.mark.parametrize("lmax", [1, 2])
@pytest.mark.parametrize("declared", [None, [REST * (1 + 3e-6)]])
def test_a_step_that_is_not_declared_is_found_to_the_ends_of_the_range(lmax, declared):
    offsets = np.array([-1.01, -0.998, -0.99, -0.5, 0.01, 0.99, 0.998, 1.01])
    with pytest.warns(JboostWarning, match="6 of 8.*breaks="):
        out = boosted(step, REST * np.exp(offsets * BETA), declared, lmax=lmax)
    assert out.valid[0] and out.valid[-1]


def test_breaks_are_saved_with_the_method(tmp_path):
    jboost.save_method(methods.Exact(2, breaks=BREAKS), tmp_path / "exact.json")
    loaded = jboost.load_method(tmp_path / "exact.json")
    assert loaded.refine == 2 and loaded.breaks.tolist() == BREAKS.tolist()


def test_a_sky_across_breaks():
    seen = sky.observe(EDGES, NU, method=methods.Exact(breaks=BREAKS), lmax=1, quantity="antenna")
    expected = boosted(EDGES, NU, lmax=1).amplitude.sum(axis=0)
    assert seen.valid.all()
    np.testing.assert_allclose(seen.at(sky.solar_velocity()), expected, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("speeds", [[BETA], [BETA, 0.7 * BETA, 0.2 * BETA]])
def test_a_timeline_across_breaks_follows_each_samples_speed(speeds):
    pointings, beam = sky.direction(0, [-50, 10, 80]), np.array([1, 0.6, 0.2])
    options = {"method": methods.Exact(breaks=BREAKS), "quantity": "antenna", "motion_only": True}
    velocity = np.outer(speeds, [0, 0, 1])
    found = sky.scan(EDGES, NU, pointings, velocity=velocity, beam=beam, **options)

    for sample, speed in enumerate(np.broadcast_to(speeds, 3)):
        a = truth.across_breaks(edges(choose), NU, BREAKS, 2, beta=speed, quantity="antenna")
        legendre = np.polynomial.legendre.legvander(pointings[sample, 2], 2)[0]
        expected = (beam * legendre * np.sqrt([1, 3, 5] / np.array(4 * np.pi))) @ a - EDGES(NU)
        np.testing.assert_allclose(found[:, sample], expected, atol=1e-10)
