"""Estimate a variance that changes smoothly along an axis."""

import jax
import jax.numpy as jnp
from jax import Array, lax

# The objective is convex, and the caller repeats the whole update, so a few bounded steps do.
_NEWTON_STEPS, _LONGEST_STEP = 4, 3.0
# Keeps the system regular where no row has any count.
_RIDGE = 1e-13


@jax.jit
def log_step(log_variance: Array, squares: Array, counts: Array, stiffness: Array) -> Array:
    """The change δ that minimises Σ (squares e^(−δ) + counts δ) + Σ stiffness Δ(log_variance + δ)².

    `squares` are in units of the present variance, and `counts` are their degrees of freedom.
    Repeating this is MacKay's (1992) evidence update, under a random-walk prior.
    """
    below, above = jnp.append(0, stiffness), jnp.append(stiffness, 0)

    def newton(change: Array, _: None) -> tuple[Array, None]:
        scaled = squares * jnp.exp(-change)
        pull = stiffness * jnp.diff(log_variance + change)
        slope = (scaled - counts) / 2 + jnp.append(pull, 0) - jnp.append(0, pull)
        # The mean of the observed and the expected curvature: either alone overshoots.
        diagonal = (scaled + counts) / 4 + (below + above) * (1 + _RIDGE)
        step = lax.linalg.tridiagonal_solve(-below, diagonal, -above, slope[:, None])[:, 0]
        return change + jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP), None

    return lax.scan(newton, jnp.zeros_like(log_variance), length=_NEWTON_STEPS)[0]


def roughness(log_variance: Array, stiffness: Array) -> Array:
    return stiffness @ jnp.diff(log_variance) ** 2 / 2
