"""Exact, SevenDirections and Taylor, against 60-digit arithmetic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from truth import BETA, T0, mp, peak_error

import jboost
from jboost import JboostWarning, methods, spectra

RADIO, WIEN = np.linspace(55e6, 100e6, 7), np.geomspace(3e10, 1e13, 13)
SHAPES = {"trough": RADIO, "power_law": np.geomspace(1e7, 1e12, 7), "infrared": WIEN}
TROUGH = truth.trough(jnp)


@pytest.mark.parametrize("shape", SHAPES)
def test_exact_at_the_real_speed_and_at_one_percent(shape):
    ours, theirs = (getattr(truth, shape)(lib) for lib in (jnp, mp))
    for beta in (BETA, 0.01):
        out = jboost.boost(ours, SHAPES[shape], beta=beta, lmax=8)
        expected = truth.multipoles(theirs, SHAPES[shape], lmax=8, beta=beta)
        assert peak_error(out.delta_a, expected).max() < 1e-10


@pytest.mark.slow
def test_exact_near_the_speed_of_light():
    out = jboost.boost(TROUGH, RADIO[::3], beta=-0.9, lmax=4)
    expected = truth.multipoles(truth.trough(mp), RADIO[::3], lmax=4, panels=40, beta=-0.9)
    assert peak_error(out.delta_a, expected).max() < 1e-10


@pytest.mark.slow
def test_exact_at_high_ell():
    options = {"lmax": 20, "beta": 0.015, "quantity": "antenna"}
    out = jboost.boost(truth.power_law(jnp), RADIO, **options)
    expected = truth.multipoles(truth.power_law(mp), RADIO, **options)
    assert peak_error(out.delta_a, expected).max() < 1e-10


@pytest.mark.parametrize("quantity", ["antenna", "linearised", "intensity"])
def test_the_linear_quantities(quantity):
    out = jboost.boost(truth.infrared(jnp), WIEN / 5, quantity=quantity, lmax=2)
    expected = truth.multipoles(truth.infrared(mp), WIEN / 5, lmax=2, quantity=quantity)
    np.testing.assert_allclose(out.delta_a, expected, rtol=1e-10)

    def blackbody(nu):
        return truth.KELVIN_PER_HZ * nu / mp.expm1(truth.KELVIN_PER_HZ * nu / T0)

    base = truth.multipoles(blackbody, WIEN / 5, lmax=2, quantity=quantity)
    np.testing.assert_allclose(out.a, expected + base, rtol=1e-10)
    assert out.quantity == quantity


def test_the_blackbody():
    a = np.asarray(jboost.boost(jnp.zeros_like, RADIO).a)[:, 0]
    expected = [
        6.8811611847e-3,
        4.3834961322e-6,
        2.7420943176e-9,
        1.7046947867e-12,
        1.0567531891e-15,
        6.5408068641e-19,
    ]
    np.testing.assert_allclose(a[1:], expected, rtol=1e-10)
    assert abs(a[0] - np.sqrt(4 * np.pi) * T0 + 2.4504495519e-6) < 3 * np.spacing(a[0])
    assert a[0] / np.sqrt(4 * np.pi) / T0 - 1 == pytest.approx(-2.5362e-7, rel=5e-5)


def test_rest_and_reversal():
    still, ahead, back = (jboost.boost(TROUGH, RADIO, beta=b) for b in (0.0, BETA, -BETA))
    assert not np.any(still.a[1:]) and not np.any(still.delta_r)
    signs = (-1.0) ** np.arange(7)[:, None]
    assert peak_error(back.delta_a, signs * np.asarray(ahead.delta_a)).max() < 1e-12


@pytest.mark.slow
def test_delta_r_and_a_reference():
    plain = jboost.boost(TROUGH, RADIO)
    assert peak_error(plain.delta_r, truth.delta_r(truth.trough(mp), RADIO)) < 1e-10

    out = jboost.boost(TROUGH, RADIO, reference=truth.power_law(jnp))
    both = (truth.trough(mp), RADIO)
    expected = truth.multipoles(*both, reference=truth.power_law(mp))
    assert peak_error(out.delta_a, expected).max() < 1e-10
    assert peak_error(out.delta_r, truth.delta_r(*both, truth.power_law(mp))) < 1e-10
    # The paper's statement that a radio background leaves the 21-cm multipoles alone.
    assert peak_error(out.delta_a, np.asarray(plain.delta_a)).max() < 1e-6


def test_an_emulator_written_for_vectors():
    rng = np.random.default_rng(0)
    w, b, v = rng.normal(size=(3, 4))

    def ours(nu):
        hidden = jax.nn.softplus(jnp.arctan(nu[:, None] / 5e7) * w + b)
        return jnp.polyval(jnp.array([0.1, 0.2, 0.0]), hidden @ v)

    def theirs(nu):
        total = sum(mp.log1p(mp.exp(mp.atan(nu / 5e7) * w[k] + b[k])) * v[k] for k in range(4))
        return (0.1 * total + 0.2) * total

    out = jboost.boost(ours, RADIO, quantity="antenna")
    expected = truth.multipoles(theirs, RADIO, quantity="antenna")
    assert peak_error(out.delta_a, expected).max() < 1e-10


def test_a_function_whose_state_changes_is_not_served_stale():
    state = {"depth": 1.0}

    def spectrum(nu):
        return state["depth"] * 1e8 / nu

    before = jboost.boost(spectrum, 1e8, lmax=0, quantity="antenna").delta_a
    state["depth"] = 2.0
    after = jboost.boost(spectrum, 1e8, lmax=0, quantity="antenna").delta_a
    np.testing.assert_allclose(after, 2 * before)


def test_a_corner_is_reported_and_still_counted():
    nu = np.array([80e6, 90e6])
    with pytest.warns(JboostWarning, match="not converged at 1 of 2"):
        out = jboost.boost(
            lambda x: jnp.maximum(x - 80.02e6, 0) / 1e8, nu, lmax=2, quantity="antenna"
        )
    expected = truth.multipoles(
        lambda x: max(x - 80.02e6, 0) / 1e8, nu, 2, panels=30, quantity="antenna"
    )
    assert out.valid.tolist() == [False, True]
    np.testing.assert_allclose(out.delta_a[:, 0], expected[:, 0], rtol=0.02)


def test_a_narrow_line_is_reported_and_refining_fixes_it():
    def line(lib):
        return lambda nu: lib.exp(-(((nu - 80e6) / 1e4) ** 2))

    options = {"lmax": 2, "quantity": "antenna"}
    with pytest.warns(JboostWarning, match="refine"):
        jboost.boost(line(jnp), [80.01e6], **options)
    out = jboost.boost(line(jnp), [80.01e6], method=methods.Exact(refine=16), **options)
    expected = truth.multipoles(line(mp), [80.01e6], panels=20, **options)
    np.testing.assert_allclose(out.delta_a, expected, rtol=1e-10)


def test_seven_directions_keeps_its_digits_under_jit_and_vmap():
    def scaled(factor):
        method = methods.SevenDirections()
        return jboost.boost(lambda nu: factor * TROUGH(nu), RADIO, method=method).delta_a

    expected = truth.seven_directions(truth.trough(mp), RADIO)
    found = jax.jit(jax.vmap(scaled))(jnp.array([1.0, 0.5]))[0]
    assert peak_error(found, expected).max() < 1e-9

    plain = jboost.boost(TROUGH, RADIO, method=methods.SevenDirections(compensated=False))
    errors = peak_error(plain.delta_a, expected)
    assert errors[:3].max() < 1e-9 and errors[6] > 1e-6


@pytest.mark.slow
def test_seven_directions_is_the_truncated_formula_at_high_speed():
    out = jboost.boost(
        TROUGH, RADIO, method=methods.SevenDirections(), beta=0.1, quantity="antenna"
    )
    expected = truth.seven_directions(truth.trough(mp), RADIO, beta=0.1, quantity="antenna")
    assert peak_error(out.delta_a, expected).max() < 1e-9


def test_taylor_is_the_papers_expressions():
    def sky(w):
        return truth.sky(truth.trough(mp), 70e6, w)

    d = [float(value) for value in mp.diffs(sky, 0, 6)]
    brackets = [
        d[0] + d[2] / 6 + d[4] / 120 + d[6] / 5040,
        d[1] + d[3] / 10 + d[5] / 280,
        d[2] + d[4] / 14 + d[6] / 504,
        d[3] + d[5] / 18,
        d[4] + d[6] / 22,
        d[5],
        d[6],
    ]
    factors = np.sqrt(4 * np.pi / np.arange(1, 14, 2)) / [1, 1, 3, 15, 105, 945, 10395]
    for leading_only, expected in ((False, brackets), (True, d)):
        out = jboost.boost(TROUGH, 70e6, method=methods.Taylor(leading_only))
        np.testing.assert_allclose(out.delta_a[:, 0], factors * expected, rtol=1e-11)


def test_the_edges_dipole_changes_sign_near_73_5_mhz():
    dipole = jboost.boost(spectra.Edges(), [73.4e6, 73.8e6], lmax=1).delta_a[1]
    assert dipole[0] * dipole[1] < 0


def test_delta_r_is_exact_to_40_thz_and_the_blackbodys_ratio_is_then_held():
    def steep(nu):
        return 1e-15 * (nu / 4e13) ** -2

    def ratio(spectrum, nu):
        def seen(w):
            return truth.sky(spectrum, nu, w, quantity="antenna") / spectrum(mp.mpf(nu))

        return mp.quad(seen, [-1, 1]) / 2

    def blackbody(nu):
        return nu / mp.expm1(truth.KELVIN_PER_HZ * nu / T0)

    nu, last = [2e13, 3.2e13, 3.4e13, 3.9e13, 4.1e13, 1e18], 700 * T0 / truth.KELVIN_PER_HZ
    expected = [float(ratio(steep, at) - ratio(blackbody, min(at, last))) for at in nu]
    out = jboost.boost(steep, nu, lmax=2, quantity="intensity")
    np.testing.assert_allclose(out.delta_r, expected, rtol=1e-9)
    assert out.valid.all()


def test_many_frequencies_go_in_pieces():
    nu, options = np.geomspace(1e7, 1e12, 9001), {"lmax": 2, "quantity": "antenna"}
    found = jboost.boost(spectra.PowerLaw(1.2, -2.6, 1e9), nu, **options).delta_a
    at_pivot = truth.multipoles(truth.power_law(mp), [1e9], **options)
    np.testing.assert_allclose(found, at_pivot * (nu / 1e9) ** -2.6, rtol=1e-11)


def test_thousands_of_frequencies_are_worked_through_in_chunks():
    nu, some = np.linspace(55e6, 100e6, 4999), [0, 1700, 3333, 4998]
    found = jboost.boost(truth.trough(jnp), nu, lmax=2, quantity="antenna").delta_a
    expected = truth.multipoles(truth.trough(mp), nu[some], 2, quantity="antenna")
    assert peak_error(np.asarray(found)[:, some], expected).max() < 1e-10
