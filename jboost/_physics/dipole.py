"""The monopole and the dipole from a function's values alone, as a likelihood wants them.

The dipole is β times the values, so in float64 their differences still hold it to about 1e-13. No
derivative is taken, which makes it several times cheaper to run, to differentiate and to compile.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboost._numerics.programs import Elementwise
from jboost._physics.doppler import sky_values
from jboost._physics.harmonics import ROOT_4PI, Multipoles
from jboost._physics.panels import Panels

_NODES = 13
# Rounding costs ε/β of the dipole, and scaling it down from this speed costs (βν/L)² for a feature
# of width L. Only a traced speed gets so low here.
_SLOWEST = 2e-6

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(_NODES)
# Two Legendre coefficients from the middle of what the nodes resolve, and the last two.
_DEGREES = np.array([5, 6, 11, 12])
_PROBES = (np.polynomial.legendre.legvander(_POINTS, _NODES - 1)[:, _DEGREES] * (_DEGREES + 0.5)).T


def from_values(function: Elementwise, nu: Array, beta: Array, panels: Panels) -> Multipoles:
    """The projection on Y_00 and Y_10 by Gauss–Legendre, with a check of its convergence."""
    crawls = abs(beta) < _SLOWEST
    speed, share = jnp.where(crawls, _SLOWEST, beta), jnp.where(crawls, beta / _SLOWEST, 1)
    rest = function(nu)

    def panel(w: Array, weights: Array) -> tuple[Array, Array]:
        change = sky_values(function, nu, speed, w) - rest
        harmonics = ROOT_4PI / 2 * weights * jnp.stack([share**2 + 0 * w, share * 3**0.5 * w])
        middle, last = (
            abs(_sum(_PROBES * weights, lax.stop_gradient(change))).reshape(2, 2, -1).sum(1)
        )
        # The quadrature's error lies at degree 26. A smooth function's coefficients go on falling
        # as from degree 6 to 12, but those of a corner fall slowly, and it is found out.
        return _sum(harmonics, change), last * (last / (middle + last + 1e-300)) ** 2

    def over(chosen: Panels) -> tuple[Array, Array]:
        return chosen.total(panel, jnp.array([-1.0, 1.0]), _NODES, speed)

    if panels.most == 1 or panels.refine > 1:
        motion, error = over(panels)
    else:
        # In a sampler that varies β, skipping the idle panels one by one would be most of the work.
        single = panels.needed(speed) == 1
        motion, error = lax.cond(single, lambda: over(Panels(1)), lambda: over(panels))
    # As in `projection`: the promise, then the noise of the values, then what is negligible.
    size = abs(motion).sum(0)
    tolerance = 1e-9 * size + 1e-12 * abs(rest) + 1e-13 * size.max() + 1e-300
    return Multipoles(rest, motion, abs(share) * error <= tolerance)


def _sum(weights: Array, values: Array) -> Array:
    """A matrix product that XLA fuses with the function, so that the values are never stored."""
    return (weights[:, :, None] * values).sum(1)
