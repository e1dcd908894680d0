"""Declared steps and corners: what is accepted, and `Exact` across them."""

import astropy.units as u
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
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
