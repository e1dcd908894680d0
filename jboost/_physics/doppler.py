"""The Doppler shift, and a spectrum as it then varies with w, the cosine from the velocity."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jboost._numerics import series, taylor

# One frequency in Hz to one temperature in K.
SpectralFunction = Callable[[Array], Array]


def lorentz_factor(beta: Array) -> Array:
    return 1 / jnp.sqrt((1 - beta) * (1 + beta))


def rest_frequency(nu: Array, beta: Array, w: Array | float) -> Array:
    return lorentz_factor(beta) * nu * (1 - beta * w)


def unshifted_cosine(beta: Array) -> Array:
    """The w at which the rest frequency is the observed one."""
    return beta / (1 + 1 / lorentz_factor(beta))


def sky_series(excess: SpectralFunction, nu: Array, beta: Array, w: Array, order: int) -> Array:
    """Taylor coefficients in w of (ν/ν′) excess(ν′), as `(order + 1, len(w), len(nu))`."""
    rest = rest_frequency(nu, beta, w[:, None])
    slope = jnp.broadcast_to(-beta * lorentz_factor(beta) * nu, rest.shape)
    path = series.padded([rest, slope], order + 1)
    return nu * jnp.stack(taylor.propagate(jax.vmap(jax.vmap(lambda x: excess(x) / x)), path))
