import jax
import numpy as np
import pytest

import jboost
from jboost import JboostError, spectra

KEY = jax.random.key(0)
LEVELS = np.broadcast_to([0.0, -0.4, 2.0], (20_000, 3))


def test_the_two_errors_add_in_quadrature():
    noise = spectra.add_noise(KEY, LEVELS, r_err=0.01, a_err=0.003) - LEVELS
    sigma = np.hypot(0.01 * LEVELS[0], 0.003)
    np.testing.assert_allclose(np.cov((noise / sigma).T), np.eye(3), atol=0.04)
    np.testing.assert_allclose(noise.mean(0) / sigma, 0, atol=0.03)


def test_the_key_decides_the_noise():
    first, again, other = (
        spectra.add_noise(jax.random.key(seed), LEVELS, a_err=1.0) for seed in (1, 1, 2)
    )
    assert (first == again).all()
    assert (first != other).all()


def test_no_error_changes_nothing():
    assert (spectra.add_noise(KEY, LEVELS) == LEVELS).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: spectra.add_noise(0, [1.0], r_err=0.1), "jax.random.key"),
        (lambda: spectra.add_noise(KEY, [1.0], r_err=-0.1), "r_err is -0.1"),
        (lambda: spectra.add_noise(KEY, jboost.Table([1e9], [1.0])), "pass table.t_ant"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(JboostError, match=message):
        call()
