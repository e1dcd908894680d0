import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from truth import mp

from jboost._numerics import series, taylor

WEIGHTS = np.array([[0.3, -1.1, 0.7], [0.5, 0.2, -0.4], [1.0, -0.6, 0.8]])


def network(x, activation, array):
    hidden = array([activation(w * x + b) for w, b in zip(*WEIGHTS[:2].tolist(), strict=True)])
    return hidden @ WEIGHTS[2]


def halved_until_small(x):
    return lax.while_loop(lambda y: y > 0.2, lambda y: y * y / 2, x)


CASES = {
    "arctan": (jnp.arctan, mp.atan),
    "softplus": (jax.nn.softplus, lambda x: mp.log1p(mp.exp(x))),
    "logaddexp": (lambda x: jnp.logaddexp(x, -x * x), lambda x: mp.log(mp.e**x + mp.e ** (-x * x))),
    "polyval": (
        lambda x: jnp.polyval(jnp.arange(1.0, 9), x),
        lambda x: sum((8 - k) * x**k for k in range(8)),
    ),
    "interp": (lambda x: jnp.interp(x, np.arange(3.0), np.arange(3.0) ** 2) ** 7, lambda x: x**7),
    "where": (lambda x: jnp.where(x > 0, jnp.sin(x), 0), mp.sin),
    "powers": (
        lambda x: x**x + x**-3 + (x - 1) ** 6.0 + jnp.sqrt(x),
        lambda x: x**x + x**-3 + (x - 1) ** 6 + mp.sqrt(x),
    ),
    "erf": (jax.scipy.special.erf, mp.erf),
    "faint expm1": (lambda x: jnp.expm1(x - 50), lambda x: mp.expm1(x - 50)),
    "while": (halved_until_small, lambda x: x**4 / 8),
    "minimum": (lambda x: jnp.minimum(jnp.exp(x), 1 / x), lambda x: 1 / x),
    "reversed scan": (
        lambda x: lax.scan(lambda y, a: (y / x + a, None), 0.0, np.arange(3.0), reverse=True)[0],
        lambda x: 2 / x**2 + 1 / x,
    ),
    "cond": (lambda x: lax.cond(x > 0, jnp.exp, lambda _: 0.0, x), mp.exp),
    "saturated tanh": (lambda x: jnp.tanh(x - 20), lambda x: mp.tanh(x - 20)),
    "logistic": (lambda x: jax.nn.sigmoid(3 * x), lambda x: 1 / (1 + mp.exp(-3 * x))),
    "network": (lambda x: network(x, jnp.tanh, jnp.array), lambda x: network(x, mp.tanh, np.array)),
}


def coefficients(function, terms):
    return jax.jit(lambda x: taylor.propagate(function, series.padded([x, 1.0], terms)))(0.7)


@pytest.mark.parametrize("name", CASES)
def test_series_match_mpmath(name):
    ours, theirs = CASES[name]
    terms = 5 if name == "while" else 7  # a quartic has no more
    expected = [float(c) for c in mp.taylor(theirs, mp.mpf(0.7), terms - 1)]
    np.testing.assert_allclose(coefficients(ours, terms), expected, rtol=1e-11)


def test_long_series_take_the_looped_path():
    def function(x, lib):
        return lib.exp(x * x) / (1 + x) * (2 + x) ** 0.3

    expected = mp.taylor(lambda x: function(x, mp), mp.mpf(0.7), 17)
    found = coefficients(lambda x: function(x, jnp), 18)
    np.testing.assert_allclose(found, [float(c) for c in expected], rtol=1e-9)
