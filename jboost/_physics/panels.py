"""Quadrature over w in as many panels as the speed needs, whether or not that is known yet."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboost._support.compiling import concrete

_PANEL_RAPIDITY = 0.02
_MOST_PANELS = math.ceil(math.atanh(0.9) / _PANEL_RAPIDITY)
# Below this speed the rounding of a difference of two values, ε/β, is past 1e-12 of the dipole.
_CREEP = 2e-4

Sums = TypeVar("Sums")


class Panels(eqx.Module):
    """How finely to cut the range of w: one panel for each 0.02 of rapidity, times `refine`.

    Attributes:
        most: the most panels that the speed may need, before `refine`.
        creeping: whether the speed is known to be too low for a dipole from values alone.
    """

    most: int = eqx.field(static=True)
    refine: int = eqx.field(static=True, default=1)
    creeping: bool = eqx.field(static=True, default=False)

    @staticmethod
    def enough_for(beta: Array) -> "Panels":
        speed = concrete(beta)
        if speed is None:
            return _panels(_MOST_PANELS, False)
        slow = math.atanh(abs(speed)) <= _PANEL_RAPIDITY
        return _panels(1 if slow else _MOST_PANELS, bool(abs(speed) < _CREEP))

    def needed(self, beta: Array) -> Array:
        """One count for a whole `vmap`, or the skipped panels would all be computed."""
        count = jnp.ceil(jnp.arctanh(abs(lax.stop_gradient(beta))) / _PANEL_RAPIDITY).astype(int)
        return self.refine * eqxi.unvmap_max(jnp.clip(count, 1, self.most))

    def total(
        self, panel: Callable[[Array, Array], Sums], edges: Array, nodes: int, beta: Array
    ) -> Sums:
        """The sum of `panel(w, weights)` over the panels, for Gauss–Legendre between `edges`."""
        points, weights = np.polynomial.legendre.leggauss(nodes)

        def between(low: Array, high: Array) -> Sums:
            half = (high - low)[:, None] / 2
            return panel((low[:, None] + half * (points + 1)).ravel(), (half * weights).ravel())

        if self.most * self.refine == 1:
            return between(edges[:-1], edges[1:])
        count = self.needed(beta)

        @jax.jit  # traced once, for its types and for the loop
        def one(index: Array) -> Sums:
            return between(*(_cut(edges, beta, (index + k) / count) for k in (0, 1)))

        @jax.checkpoint
        def add(so_far: Sums, index: Array) -> tuple[Sums, None]:
            return lax.cond(
                index < count, lambda: jax.tree.map(jnp.add, so_far, one(index)), lambda: so_far
            ), None

        indices = jnp.arange(self.most * self.refine)
        return lax.scan(add, zeros_like(one, indices[0]), indices)[0]


@functools.cache  # a module takes a tenth as long to make as a small job takes to run
def _panels(most: int, creeping: bool) -> Panels:
    return Panels(most, creeping=creeping)


def zeros_like(function: Callable[..., Sums], argument: object) -> Sums:
    """Only the types of this call are used. Under `shard_map` they say which devices differ."""
    return jax.tree.map(jnp.zeros_like, function(argument))


def _cut(edges: Array, beta: Array, share: Array) -> Array:
    """The w that lies `share` of the way along each interval, evenly in ln ν′."""
    span = jnp.diff(jnp.log1p(-lax.stop_gradient(beta * edges)))
    span = jnp.where(abs(span) < 1e-9, 1e-9, span)
    return edges[:-1] + jnp.diff(edges) * (jnp.expm1(share * span) / jnp.expm1(span))
