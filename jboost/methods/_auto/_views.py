"""Which piece of a fit each observed frequency sees, and whether that can be trusted.

At one observed frequency the sky shows a short range of rest frequencies, the *Doppler range*.
Usually all of it lies in one piece. If it holds a declared break, a cap of the sky shows the piece
beyond that break instead, which makes a spike in every multipole. So a fit with declared breaks has
two *views* for each frequency: its own piece, and the piece beyond. Arrays with an axis of views
hold all the first ones, and then all the second ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jboost._numerics import spline
from jboost._numerics.lookup import interpolate, nearest
from jboost._physics import harmonics
from jboost._physics.observer import Observer
from jboost._support.arrays import Observed, Scalar
from jboost.methods import _grid
from jboost.methods._auto._fit import Fit, Model
from jboost.methods._auto._pieces import FEWEST_PIECE_ROWS

# A spline is continued towards a declared break by at most this many steps. A wider one is a gap.
_FURTHEST_STEPS = 8
# This many rows beside an end or a gap are not valid.
_CLEAR_ROWS = 2
# Nor is half the fit's finest detail at an end, up to this fraction of the range of ln ν.
_WIDEST_END = 0.04

PerView = Float[Array, "views"]


class Views(NamedTuple):
    """What each view sees.

    Attributes:
        nu: its observed frequency.
        row: the nearest row of its piece.
        flat: whether that piece is flat.
        x: otherwise, where its spline is expanded.
        block: the block of that spline.
        finest_detail: that of the fit at `x`.
        moments: a_ℓ0 of wᵏ over its part of the sky. If that is all of it, the last axis is 1.
        valid: whether its piece has rows enough, and its series holds over the Doppler range.
    """

    nu: PerView
    row: Int[Array, "views"]
    flat: Bool[Array, "views"]
    x: PerView
    block: Int[Array, "views"]
    finest_detail: PerView
    moments: Float[Array, "ells orders #views"]
    valid: Bool[Array, "views"]


def views_of(model: Model, nu: Observed, observer: Observer, orders: int, spikes: bool) -> Views:
    """`orders` is the length of a series in w. `spikes` says whether breaks may be declared."""
    fit = model.fit
    nodes = model.nodes
    gamma = harmonics.lorentz_factor(observer.beta)
    piece = fit.pieces.piece_of(gamma * nu)
    moments = jnp.asarray(harmonics.legendre_moments(observer.lmax, orders - 1))[..., None]
    if spikes:
        beyond, cap_moments = _beyond_a_break(fit, nu, piece, observer, orders)
        piece = jnp.concatenate([piece, beyond])
        moments = jnp.concatenate([moments - cap_moments, cap_moments], axis=-1)
        nu = jnp.tile(nu, 2)

    # The series is taken about w = 0, where the rest frequency is γν.
    row = fit.pieces.nearest_row(fit.nu, gamma * nu, piece)
    fitted_row = fit.pieces.nearest_fitted()[row]
    first = nodes.first[fitted_row]
    last = nodes.last[fitted_row]

    # Past its last row a spline soon swings, so the series there is that row's. Only towards a
    # declared break is the result valid, and so only there is the spline continued.
    reach = jnp.exp(_FURTHEST_STEPS * nodes.step[fitted_row] * nodes.span + 2 * abs(observer.beta))
    declared = jnp.pad(fit.pieces.declared, 1)
    lowest = fit.nu[model.rows[first]] / jnp.where(declared[piece], reach, 1)
    highest = fit.nu[model.rows[last]] * jnp.where(declared[piece + 1], reach, 1)
    held = jnp.where(nu < lowest, lowest, jnp.where(nu > highest, highest, nu))
    x = nodes.position(gamma * held)
    block = jnp.clip(
        spline.block_of(nodes.x, x),
        nodes.of_rows[first] // spline.BLOCK,
        nodes.of_rows[last] // spline.BLOCK,
    )

    # The series holds only while the Doppler shift stays within the finest detail.
    finest_detail = interpolate(x, nodes.x[nodes.of_rows], model.finest_detail())
    converges = abs(observer.beta) < finest_detail * nodes.span
    from_ends = jnp.minimum(jnp.log(nu / fit.nu[0]), jnp.log(fit.nu[-1] / nu)) / nodes.span
    inside = from_ends >= jnp.minimum(finest_detail / 2, _WIDEST_END)
    first_rows, last_rows = fit.pieces.row_ranges(fit.nu)
    rows = (last_rows - first_rows + 1)[piece]
    flat = fit.pieces.flat[row]
    valid = jnp.where(flat, rows > 0, converges & inside & (rows >= FEWEST_PIECE_ROWS))
    return Views(nu, row, flat, x, block, finest_detail, moments, valid)


def clear_of_trouble(fit: Fit, nu: Observed, beta: Scalar) -> Bool[Array, "n"]:
    """Whether each Doppler range avoids the ends, gaps, outliers, corners and found breaks."""
    grid = fit.nu
    pieces = fit.pieces
    low, high = _grid.doppler_range(nu, beta)
    at_most_one_break = pieces.piece_of(high) - pieces.piece_of(low) <= 1

    trouble = fit.profile.rough | pieces.beside_found(grid)
    low_row = nearest(grid, low)
    high_row = nearest(grid, high)
    trouble_before = jnp.append(0, jnp.cumsum(trouble))
    untroubled = trouble_before[high_row + 1] == trouble_before[low_row]

    gaps = _grid.beside_gaps(jnp.log(grid))
    clear_of_ends = _grid.trusted(grid, gaps, jnp.asarray(_CLEAR_ROWS), nu, beta)
    return at_most_one_break & untroubled & clear_of_ends


def _beyond_a_break(
    fit: Fit, nu: Observed, piece: Int[Array, "n"], observer: Observer, orders: int
) -> tuple[Int[Array, "n"], Float[Array, "ells orders n"]]:
    """The other piece in each Doppler range, and a_ℓ0 of wᵏ over the cap that shows it.

    Where there is no declared break in the range, that is the same piece and the cap is empty.
    """
    pieces = fit.pieces
    beta = observer.beta
    low, high = _grid.doppler_range(nu, beta)
    direction = jnp.where(pieces.piece_of(low) < piece, -1, jnp.sign(pieces.piece_of(high) - piece))
    between = jnp.minimum(piece, piece + direction)
    crosses = (direction != 0) & pieces.declared[between]

    # The rest frequency is γν(1 − βw), so for β > 0 the lower piece is seen towards w = 1.
    pole = jnp.where(direction * beta < 0, 1.0, -1.0)
    at_break = jnp.where(crosses, pieces.breaks[between], nu) / (
        harmonics.lorentz_factor(beta) * nu
    )
    rim = jnp.where(crosses, (1 - at_break) / jnp.where(crosses, beta, 1), pole)
    return jnp.where(crosses, piece + direction, piece), _cap_moments(
        rim, pole, observer.lmax, orders
    )


def _cap_moments(
    rim: Observed, pole: Observed, lmax: int, orders: int
) -> Float[Array, "ells orders n"]:
    """2π ∫ wᵏ Y_ℓ0 dw between `rim` and `pole`, by integrating the polynomials exactly."""
    integrands = np.zeros((lmax + 1, orders, lmax + orders))
    for ell, norm in enumerate(harmonics.norms(lmax)):
        polynomial = np.polynomial.legendre.leg2poly(np.eye(ell + 1)[ell])
        for k in range(orders):
            integrands[ell, k, k : k + ell + 1] = 2 * np.pi * norm * polynomial
    exponents = np.arange(1, lmax + orders + 1)[:, None]
    integrals = (spline.power(pole, exponents) - spline.power(rim, exponents)) / exponents
    return jnp.tensordot(integrands, pole * integrals, 1)
