"""Composite Gauss–Legendre quadrature over w, the cosine from the velocity."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jboost._support.arrays import Scalar
from jboost._support.compiling import concrete

# Any pytree of arrays that can be summed leaf by leaf.
Sums = TypeVar("Sums")
# The lower or the upper cosines of one panel in each interval.
Ends = Float[Array, "intervals ..."]

# Each panel covers this much rapidity, so it spans 4% in frequency.
_PANEL_RAPIDITY = 0.02
# Enough panels for β = 0.9. A faster observer gets wider ones.
_MOST_PANELS = math.ceil(math.atanh(0.9) / _PANEL_RAPIDITY)
# Below this speed, the rounding error ε/β of a difference of values exceeds 1e-12 of the dipole.
_CREEPING_SPEED = 2e-4


class Panels(eqx.Module):
    """How to divide the range of w: one panel for each 0.02 of rapidity, times `refine`.

    Attributes:
        most: the most panels that the speed may need, before `refine`. It fixes the length of the
            compiled loop, and the speed itself decides how many of its steps do any work.
        refine: multiplies the number of panels.
        creeping: whether the speed is known to be too low for a dipole from values alone.
        breaks: the rest frequencies in Hz at which the spectrum has a step or a corner.
    """

    most: int = eqx.field(static=True)
    refine: int = eqx.field(static=True, default=1)
    creeping: bool = eqx.field(static=True, default=False)
    breaks: Float[Array, "breaks"] | None = None

    @staticmethod
    def enough_for(beta: Scalar) -> "Panels":
        speed = concrete(beta)
        if speed is None:
            return _shared_panels(_MOST_PANELS, creeping=False)
        one_is_enough = math.atanh(abs(speed)) <= _PANEL_RAPIDITY
        most = 1 if one_is_enough else _MOST_PANELS
        return _shared_panels(most, creeping=bool(abs(speed) < _CREEPING_SPEED))

    def needed(self, beta: Scalar) -> Int[Array, ""]:
        """The number of panels. A whole `vmap` shares one count, or none could be skipped."""
        rapidity = jnp.arctanh(abs(lax.stop_gradient(beta)))
        count = jnp.ceil(rapidity / _PANEL_RAPIDITY).astype(int)
        return self.refine * eqxi.unvmap_max(jnp.clip(count, 1, self.most))

    def total(
        self, panel: Callable[[Ends, Ends], Sums], edges: Float[Array, "edges ..."], beta: Scalar
    ) -> Sums:
        """Divide each interval between `edges` into panels, and sum `panel(low, high)`."""
        most = self.most * self.refine
        if most == 1:
            return panel(edges[:-1], edges[1:])
        count = self.needed(beta)

        def one(index: Array) -> Sums:
            low = _part_way(edges, beta, index / count)
            high = _part_way(edges, beta, (index + 1) / count)
            return panel(low, high)

        return sum_of_first(one, count, most)

    def total_of_cheap(
        self, panel: Callable[[Ends, Ends], Sums], edges: Float[Array, "edges ..."], beta: Scalar
    ) -> Sums:
        """`total`, for a panel that is cheap enough to compile twice.

        In a sampler that varies β, skipping the idle panels one by one would be most of the work.
        So a speed that needs only one panel goes round the loop.
        """
        if self.most == 1 or self.refine > 1:
            return self.total(panel, edges, beta)
        return lax.cond(
            self.needed(beta) == 1,
            lambda: panel(edges[:-1], edges[1:]),
            lambda: self.total(panel, edges, beta),
        )


@functools.cache  # making a module takes a tenth as long as running a small job
def _shared_panels(most: int, creeping: bool) -> Panels:
    return Panels(most, creeping=creeping)


def _part_way(edges: Float[Array, "edges ..."], beta: Scalar, fraction: Array) -> Ends:
    """The cosine that lies `fraction` of the way along each interval, measured in ln ν′."""
    log_shift = jnp.log1p(-lax.stop_gradient(beta * edges))
    span = jnp.diff(log_shift, axis=0)
    span = jnp.where(abs(span) < 1e-9, 1e-9, span)
    fraction_in_w = jnp.expm1(fraction * span) / jnp.expm1(span)
    return edges[:-1] + jnp.diff(edges, axis=0) * fraction_in_w


def sum_of_first(term: Callable[[Array], Sums], count: Int[Array, ""], most: int) -> Sums:
    """The sum of `term(i)` for i below `count`, which may be traced and is at most `most`.

    Reverse-mode differentiation needs a loop of fixed length, so the later steps are skipped.
    """
    term = jax.jit(term)  # traced once, for its types and for the loop

    @jax.checkpoint
    def add(so_far: Sums, index: Array) -> tuple[Sums, None]:
        def with_term() -> Sums:
            return jax.tree.map(jnp.add, so_far, term(index))

        return lax.cond(index < count, with_term, lambda: so_far), None

    indices = jnp.arange(most)
    total, _ = lax.scan(add, zeros_like(term, indices[0]), indices)
    return total


def zeros_like(function: Callable[..., Sums], argument: object) -> Sums:
    """Zeros with the types of `function(argument)`, which under `shard_map` name the devices."""
    return jax.tree.map(jnp.zeros_like, function(argument))
