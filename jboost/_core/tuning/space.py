"""A method's free smoothing parameters as one vector of logarithms, within bounds."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import cast

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jboost._inputs import checks
from jboost._support.arrays import Floats
from jboost._support.compiling import compiled, concrete
from jboost._support.errors import Argument, JboostError, MethodName, Option, Part
from jboost.methods._base import Method
from jboost.methods._grid import smoothing_axis
from jboost.methods._linear import LinearMethod

SMOOTHING = ("sigma_g", "f", "prefilter")
# Past f = 0.6 the Fourier filter sharpens a little, which can pay; here it hardly acts.
WIDEST_F = 4.0
# A Gaussian narrower than this many rows changes nothing.
NARROWEST = 0.25

_smoothing_axis = compiled(smoothing_axis)


class Space:
    """A point holds ln of each free value, in the order of `names`."""

    def __init__(
        self,
        method: Method,
        grid: Array,
        fixed: Collection[str],
        bounds: Mapping[str, tuple[float, float]],
    ) -> None:
        self.method = method
        self.names = _free_names(method, fixed, bounds)
        steps = np.asarray(abs(np.diff(_smoothing_axis(grid))), float)
        self.bounds = {
            name: _checked(name, bounds[name]) if name in bounds else _useful(method, name, steps)
            for name in self.names
        }
        self.sizes = [np.size(getattr(method, name)) for name in self.names]
        self.lower, self.upper = self.spread(np.log(list(self.bounds.values()))).T
        self.given = self.point({})

    def spread(self, per_name: Floats) -> Floats:
        """From a value for each name to one for each derivative order of each name."""
        return np.repeat(per_name, self.sizes, axis=0)

    def point(self, changes: Mapping[str, ArrayLike], method: Method | None = None) -> Floats:
        """The point of `method` with these `changes`."""
        values = (changes.get(n, getattr(method or self.method, n)) for n in self.names)
        parts = [np.broadcast_to(v, size) for v, size in zip(values, self.sizes, strict=True)]
        return np.log(np.concatenate(parts))

    def values(self, points: Floats) -> dict[str, Floats]:
        """The parameters at `points` `(..., size)`, each in the shape that the method has."""
        # A value that has not moved keeps its last digit.
        parts = np.split(np.exp(points), np.cumsum(self.sizes)[:-1], axis=-1)
        unmoved = np.split(points == self.given, np.cumsum(self.sizes)[:-1], axis=-1)
        return {
            name: np.where(same, given, part).reshape((*points.shape[:-1], *np.shape(given)))
            for name, part, same in zip(self.names, parts, unmoved, strict=True)
            for given in [getattr(self.method, name)]
        }

    def method_at(self, point: Floats) -> Method:
        method: Method = dataclasses.replace(self.method, **self.values(point))
        return method


def _free_names(method: Method, fixed: Collection[str], bounds: Collection[str]) -> tuple[str, ...]:
    kind = type(method).__name__
    present = [name for name in SMOOTHING if getattr(method, name, None) is not None]
    if not present:
        remedy: tuple[Part, ...] = (
            ("give it a pre-filter to start from, as in ", Option("prefilter", 0.1))
            if hasattr(method, "prefilter")
            else (
                "use it as it is, or tune ",
                MethodName("RealSpace"),
                " or ",
                MethodName("Fourier"),
            )
        )
        raise JboostError(f"{kind} has no smoothing parameter to tune: ", *remedy)
    for name in (*fixed, *bounds):
        checks.one_of(name, f"parameter of this {kind}", present)
    for name in present:
        if concrete(getattr(method, name)) is None:
            raise JboostError("tune cannot be traced: call it outside jit, vmap and grad")
    free = tuple(name for name in present if name not in fixed)
    if not free:
        raise JboostError(f"every parameter is fixed: free one of {', '.join(present)}")
    return free


def is_width(method: Method, name: str) -> bool:
    """Whether the parameter is a σ_G, which smooths more as it grows, rather than an f."""
    in_real_space = getattr(method, "prefilter_kind", None) == "real-space"
    return name == "sigma_g" or (name == "prefilter" and in_real_space)


def _useful(method: Method, name: str, steps: Floats) -> tuple[float, float]:
    """From where the filter does nothing to where it can do no more."""
    if not is_width(method, name):
        return min(2 / len(steps), 0.05), WIDEST_F
    shortest, longest = np.quantile(steps, [0.02, 0.98])
    window = getattr(method, "window", None) or cast(LinearMethod, method).stencil
    return float(NARROWEST * shortest), float(2 * window * longest)


def _checked(name: str, given: object) -> tuple[float, float]:
    pair = np.asarray(checks.as_float64(given, f"the range of {name}"))
    if pair.shape != (2,) or not 0 < pair[0] < pair[1] < np.inf:
        raise JboostError(
            "the bounds of ", Argument(name), f" are {given}: give two positive numbers, rising"
        )
    return float(pair[0]), float(pair[1])
