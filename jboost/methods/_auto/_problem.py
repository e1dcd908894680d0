"""The rows that are to be fitted, in each space that a spline may be fitted in."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jboost._support.arrays import Rows, Scalar
from jboost.methods._auto._flats import rounding_variance
from jboost.methods._auto._likelihood import Noise
from jboost.methods._auto._nodes import Nodes
from jboost.methods._auto._noise import Differences, estimate_noise
from jboost.methods._auto._rows import TINY, despiked, envelope

# In a table of up to this many rows, the differences may hold more signal than noise.
_SHORT_ROWS = 64
# A table's own σ is plainly too small where its errors are this many times larger.
EXCEEDS = 3.0
# It is overruled if that is so on this fraction of the rows.
_PLAIN_FRACTION = 1 / 8

# The index of each space in `Problem.spaces`.
LINEAR = 0
LOGARITHMIC = 1


class Columns(NamedTuple):
    """A table, ascending and padded.

    Attributes:
        sigma: the table's own σ, or zeros.
        accuracy: the bound on its errors that `r_err` and `a_err` give, or zeros.
        excess: the table in the observer's own space.
        jacobian: the derivative of `excess` by `t_ant`.
    """

    nu: Rows
    t_ant: Rows
    sigma: Rows
    accuracy: Rows
    excess: Rows
    jacobian: Rows


class Stated(NamedTuple):
    """Which errors the user stated. An accuracy of zero is a statement too."""

    sigma: Bool[Array | np.bool_, ""]
    accuracy: Bool[Array | np.bool_, ""]


class Space(NamedTuple):
    """The table in one space. Every error in here is in the units of `y`.

    Attributes:
        y: the values divided by `scale`, which makes them at most 1 in size.
        jacobian: the derivative of `y` by the table divided by its peak.
        size: what an error as large as the table's envelope would do to `y`.
        log_jacobian: what makes likelihoods in the two spaces comparable. It is −∞ for the
            logarithm of a table that is not positive.
        scatter: the noise that the table's differences show.
        noise: the noise that a fit starts from, with the stated errors in its floor.
    """

    y: Rows
    scale: Scalar
    jacobian: Rows
    size: Rows
    log_jacobian: Scalar
    sigma: Rows
    accuracy: Rows
    scatter: Rows
    noise: Noise


class Problem(NamedTuple):
    """`spaces` has the linear space and the logarithm along the first axis of each leaf."""

    nodes: Nodes
    differences: Differences
    spaces: Space
    stated: Stated

    @staticmethod
    def of(columns: Columns, stated: Stated, nodes: Nodes) -> "Problem":
        t_ant = columns.t_ant
        log_nu = jnp.log(columns.nu)
        differences = Differences.on(nodes)
        peak = jnp.where(t_ant.any(), abs(t_ant).max(), 1)
        rounding = rounding_variance(columns.nu, t_ant / peak)
        positive = jnp.where(t_ant > 0, t_ant, peak)

        def space_of(inputs: tuple[Rows, Rows, Array]) -> Space:
            values, jacobian, is_logarithm = inputs
            scale = jnp.where(values.any(), abs(values).max(), 1)
            y = values / scale
            # In the far Wien tail a zero's Jacobian is e^700, whose square would overflow.
            jacobian = jnp.clip(jacobian / scale, TINY, 1 / TINY)
            sizes = despiked(abs(t_ant) / peak * jacobian, log_nu)
            possible = ~is_logarithm | jnp.all(t_ant > 0)
            noise = estimate_noise(nodes, differences, y, sizes, jacobian, rounding * jacobian**2)
            sigma = jacobian * columns.sigma / peak
            accuracy = jacobian * columns.accuracy / peak
            return Space(
                y=y,
                scale=scale,
                jacobian=jacobian,
                size=jnp.where(is_logarithm, 1 / scale, envelope(log_nu, sizes)),
                log_jacobian=jnp.where(possible, jnp.log(jacobian).sum(where=nodes.mask), -jnp.inf),
                sigma=sigma,
                accuracy=accuracy,
                scatter=jnp.sqrt(noise.variance()),
                noise=noise.plus(sigma).plus(accuracy),
            )

        values = jnp.stack([columns.excess, jnp.log(positive)])
        jacobians = jnp.stack([columns.jacobian * peak, peak / positive])
        spaces = lax.map(space_of, (values, jacobians, jnp.array([False, True])))
        return Problem(nodes, differences, spaces, stated)

    def space(self, index: Int[Array, ""] | int) -> Space:
        return jax.tree.map(lambda both: both[index], self.spaces)

    def is_short(self) -> Bool[Array, ""]:
        return self.nodes.mask.sum() <= _SHORT_ROWS

    def exceeds(self, error: Array, sigma: Float[Array, "... rows"]) -> Bool[Array, "..."]:
        """Whether an error is plainly larger than the table's σ."""
        return (error > EXCEEDS * sigma).mean(-1, where=self.nodes.mask) > _PLAIN_FRACTION

    def sigma_suffices(self) -> Bool[Array, ""]:
        """Whether the table has a σ that explains its scatter, in one space at least."""
        return self.stated.sigma & ~self.exceeds(self.spaces.scatter, self.spaces.sigma).all()

    def with_fixed_noise(self, error: Rows) -> "Problem":
        """The noise is then its floor and `error`, which is a fraction of the table's peak."""
        variances = self.spaces.noise.floor + (error * self.spaces.jacobian) ** 2
        return self._replace(spaces=self.spaces._replace(noise=Noise.fixed(variances)))
