"""`Exact` with `lmax=1`, which takes a function's values and no derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from truth import BETA, mp, peak_error

import jboost
from jboost import JboostWarning, methods, spectra

NU = np.linspace(55e6, 100e6, 7)


@pytest.mark.parametrize("shape", ["trough", "power_law"])
def test_to_1e_12_at_the_real_speed_and_when_creeping(shape):
    ours, theirs = (getattr(truth, shape)(lib) for lib in (jnp, mp))
    for beta in (BETA, 1e-9):
        found = jboost.boost(ours, NU, beta=beta, lmax=1).delta_a
        assert peak_error(found, truth.multipoles(theirs, NU, 1, beta=beta)).max() < 1e-12
    ratio = jboost.boost(ours, NU, lmax=1).delta_r
    assert abs(ratio - truth.delta_r(theirs, NU)).max() < 1e-15


@pytest.mark.slow
def test_a_traced_speed_from_rest_to_near_lights():
    @jax.jit
    def with_slope(beta):
        def dipole(beta):
            out = jboost.boost(truth.trough(jnp), NU, beta=beta, lmax=1, quantity="antenna")
            return out.delta_a[1], out.valid

        return jax.jvp(dipole, (beta,), (1.0,), has_aux=True)

    def expected(beta, **options):
        return truth.multipoles(truth.trough(mp), NU, 1, beta=beta, quantity="antenna", **options)[
            1
        ]

    for beta, tolerance, panels in ((-1e-30, 1e-9, 1), (BETA, 1e-12, 1), (-0.8, 1e-11, 30)):
        value, _, valid = with_slope(beta)
        assert valid.all() and peak_error(value, expected(beta, panels=panels)) < tolerance
    value, slope, valid = with_slope(0.0)
    assert valid.all() and not value.any() and peak_error(slope, expected(1e-20) / 1e-20) < 1e-9


def test_the_check_finds_a_weak_corner_anywhere_in_the_doppler_range():
    def kinked(nu):
        return 1e11 / nu + jnp.maximum(nu - 8e7, 0) / 1e8

    shifts = np.r_[-1.1, np.linspace(-0.95, 0.95, 12), 1.1]
    with pytest.warns(JboostWarning, match="12 of 14"):
        out = jboost.boost(kinked, 8e7 * (1 + BETA * shifts), lmax=1, quantity="antenna")
    assert out.valid[0] and out.valid[-1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the quadrature")
def test_what_passes_the_check_is_right_and_refining_passes_the_rest():
    options = {"lmax": 1, "quantity": "antenna"}
    nu, passed = 8e7 + np.linspace(-2e5, 2e5, 7), []
    for width in (2e5, 1e5, 5e4, 2e4):
        line = spectra.Gaussian(1.0, 8e7, width)
        expected = truth.multipoles(
            lambda x, w=width: -(2 ** (-4 * ((x - 8e7) / w) ** 2)), nu, panels=6, **options
        )
        plain, refined = (
            jboost.boost(line, nu, method=methods.Exact(n), **options) for n in (1, 16)
        )
        assert refined.valid.all() and peak_error(refined.delta_a, expected).max() < 1e-10
        assert np.all(abs(plain.delta_a - expected)[:, plain.valid] < 1e-9 * abs(expected).max())
        passed.append(plain.valid.mean())
    assert passed[0] == 1 and passed[-1] < 0.5
