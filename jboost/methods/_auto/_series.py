"""From derivatives in x to Taylor series in w, the cosine from the velocity, and their errors."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jboost._numerics import spline
from jboost._numerics.lookup import interpolate
from jboost._physics.harmonics import lorentz_factor
from jboost._support.arrays import Scalar
from jboost.methods._auto._fit import Model
from jboost.methods._auto._views import Views

# A code's smooth error follows the spectrum, whose own frequencies are about this fraction of the
# cut-off frequency.
_BIAS_FREQUENCY = 0.4
# Few rows cannot rule out a ripple of this fraction of the noise, at their Nyquist frequency.
_RIPPLE = 0.2
# This many rows can. The ripple fades from half as many rows on.
_ENOUGH_ROWS = 30
# The terms that a series leaves out are taken to be this many times a geometric extrapolation.
_TAIL_SAFETY = 3.0

Series = Float[Array, "orders views"]


def series_from_derivatives(
    beta: Scalar, span: Scalar, orders: int
) -> Float[Array, "orders order"]:
    """The matrix from f, f′, f″ … in x to Taylor coefficients in w.

    x moves by ln(1 − βw)/span, so column j holds the series of that to the power j, divided by j!.
    """
    logarithm = np.append(0, -1 / np.arange(1, orders))
    columns = [np.eye(orders)[0]]
    for j in range(1, spline.ORDER):
        columns.append(np.convolve(columns[-1], logarithm)[:orders] / j)
    powers_of_beta = spline.power(beta, np.arange(orders)[:, None])
    return powers_of_beta * np.transpose(columns) / span ** np.arange(spline.ORDER)


def doppler_weighted(
    series: Float[Array, "orders ..."], beta: Scalar
) -> Float[Array, "orders ..."]:
    """The sky from the excess: a series times ν/ν′ = 1/γ(1 − βw), which is a geometric series."""
    lags = np.subtract.outer(np.arange(len(series)), np.arange(len(series)))
    powers = jnp.where(lags >= 0, spline.power(beta, np.maximum(lags, 0)), 0)
    return jnp.tensordot(powers / lorentz_factor(beta), series, 1)


def unseen_errors(model: Model, views: Views) -> Float[Array, "order 2 views"]:
    """The derivatives in x of two waves that no residual would show: a bias, and a ripple.

    In a flat view the bias is 1, since its size depends on the table's value there.
    """
    nodes = model.nodes
    row_x = nodes.x[nodes.of_rows]
    bias = jnp.where(views.flat, 1, interpolate(views.x, row_x, model.profile.bias))
    noise = interpolate(views.x, row_x, model.profile.noise)

    # For each spline, its number of rows and its median step.
    first = nodes.first_rows()[nodes.first_blocks(len(model.fit.starts))]
    last = nodes.last[first]
    rows = first[:, None] + np.arange(_ENOUGH_ROWS + 1)
    steps = jnp.diff(row_x[jnp.minimum(rows, last[:, None])], axis=1)
    median_step = jnp.nanmedian(jnp.where(steps > 0, steps, jnp.nan), axis=1)
    median_step = jnp.where(last > first, median_step, nodes.step[first])
    shortness = jnp.clip(2 * (1 - (last - first + 1) / _ENOUGH_ROWS), 0, 1)

    own_spline = (jnp.cumsum(nodes.restarts) - 1)[views.block]
    amplitudes = jnp.stack([bias, _RIPPLE * shortness[own_spline] * noise])
    frequencies = jnp.pi * jnp.stack(
        [_BIAS_FREQUENCY / views.finest_detail, 1 / median_step[own_spline]]
    )
    return amplitudes * frequencies ** np.arange(spline.ORDER)[:, None, None]


def truncation(sky: Series) -> Series:
    """A series as large as the terms that `sky` leaves out, which matter only at a large β."""
    last_two = lax.stop_gradient(abs(sky[-2:]).sum(0))
    two_before = lax.stop_gradient(abs(sky[-4:-2]).sum(0))
    ratio = jnp.where(last_two < two_before, last_two / two_before, 1)
    is_last = np.arange(len(sky))[:, None] >= len(sky) - 2
    return jnp.where(is_last, _TAIL_SAFETY * ratio * sky, 0)


def in_quadrature(parts: Float[Array, "ells parts views"]) -> Float[Array, "ells views"]:
    """The root of the sum of squares, with no underflow, and with a gradient at zero."""
    largest = lax.stop_gradient(abs(parts).max(1))
    nonzero = largest > 1e-290
    squares = ((parts / jnp.where(nonzero, largest, 1)[:, None]) ** 2).sum(1)
    return largest * jnp.sqrt(jnp.where(nonzero, squares, 1))
