"""The Doppler shift, and a spectrum as it then varies with w, the cosine from the velocity."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jboost._numerics import series, taylor
from jboost._numerics.jaxprs import Elementwise

# One frequency in Hz to one temperature in K.
SpectralFunction = Callable[[Array], Array]


def lorentz_factor(beta: Array) -> Array:
    return 1 / jnp.sqrt((1 - beta) * (1 + beta))


def rest_frequency(nu: Array, beta: Array, w: Array | float) -> Array:
    return lorentz_factor(beta) * nu * (1 - beta * w)


def unshifted_cosine(beta: Array) -> Array:
    """The w at which the rest frequency is the observed one."""
    return beta / (1 + 1 / lorentz_factor(beta))


def sky_values(
    excess: Elementwise, nu: Float[Array, "n"], beta: Float[Array, ""], w: Float[Array, "cosines"]
) -> Float[Array, "cosines n"]:
    """The sky, (ν/ν′) excess(ν′)."""
    ratio = lorentz_factor(beta) * (1 - beta * w[:, None])
    return excess(ratio * nu) * (1 / ratio)


def sky_series(
    excess: Elementwise,
    nu: Float[Array, "n"],
    beta: Float[Array, ""],
    w: Float[Array, ""],
    order: int,
) -> list[Float[Array, "n"]]:
    """The sky's Taylor coefficients about one cosine w."""
    gamma = lorentz_factor(beta)
    ratio = series.padded([gamma * (1 - beta * w), -gamma * beta], order + 1)
    return taylor.propagate(lambda r: excess(r * nu) / r, ratio)
