"""The parameters that `tune` may change, as one vector, and the bounds that it keeps them in."""

from collections.abc import Collection, Mapping
from typing import cast

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jboost._inputs import checks
from jboost._support.arrays import Floats
from jboost._support.compiling import compiled, concrete
from jboost._support.errors import Argument, JboostError, MethodName, Option
from jboost.methods._base import Method
from jboost.methods._grid import smoothing_axis
from jboost.methods._linear import LinearMethod

SMOOTHING_PARAMETERS = ("sigma_g", "f", "prefilter")

# The upper bound of a Fourier filter's f, at which the filter hardly acts. Values above 0.6 are
# allowed because the filter then sharpens a little, which can lower the error.
_LARGEST_F = 4.0

# The lower bound of f is 2/rows, which leaves about two modes. A short table may go down to this.
_SMALLEST_F_OF_SHORT_TABLE = 0.05

# The lower bound of σ_G, in rows. A narrower Gaussian changes nothing.
_NARROWEST_ROWS = 0.25

_smoothing_axis = compiled(smoothing_axis)


class Space:
    """The free parameters of a method.

    A *point* is a vector that holds the logarithm of every free value, in the order of `names`. A
    parameter has either one value, or one for each derivative order.

    Attributes:
        method: the method that the user gave.
        names: its free parameters.
        sizes: the number of values in each.
        bounds: the lowest and the highest value of each, by name.
        lower: the lower bounds, as a point.
        upper: the upper bounds, as a point.
        given: the method's own values, as a point. It may lie outside the bounds.
    """

    def __init__(
        self,
        method: Method,
        grid: Array,
        fixed: Collection[str],
        bounds: Mapping[str, tuple[float, float]],
    ) -> None:
        self.method = method
        self.names = _free_names(method, fixed, bounds)
        self.sizes = [np.size(getattr(method, name)) for name in self.names]

        steps = abs(np.diff(np.asarray(_smoothing_axis(grid), dtype=np.float64)))
        self.bounds: dict[str, tuple[float, float]] = {}
        for name in self.names:
            if name in bounds:
                self.bounds[name] = _checked_bounds(name, bounds[name])
            else:
                self.bounds[name] = _default_bounds(method, name, steps)

        log_bounds = np.log(list(self.bounds.values()))
        self.lower = self.repeat(log_bounds[:, 0])
        self.upper = self.repeat(log_bounds[:, 1])
        self.given = self.point(method, changes={})

    def repeat(self, per_name: np.ndarray) -> np.ndarray:
        """From an entry for each parameter, on the last axis, to an entry for each free value."""
        return np.repeat(per_name, self.sizes, axis=-1)

    def clip(self, point: Floats) -> Floats:
        """The nearest point within the bounds."""
        return np.clip(point, self.lower, self.upper)

    def point(self, method: Method, changes: Mapping[str, ArrayLike]) -> Floats:
        """The point of `method`, with the parameters in `changes` replaced."""
        parts = []
        for name, size in zip(self.names, self.sizes, strict=True):
            value = changes.get(name, getattr(method, name))
            parts.append(np.broadcast_to(value, size))
        return np.log(np.concatenate(parts))

    def values(self, points: Floats) -> dict[str, Floats]:
        """The parameters at `points` `(..., size)`, each in the shape that the method gives it."""
        values = {}
        start = 0
        for name, size in zip(self.names, self.sizes, strict=True):
            own = slice(start, start + size)
            start += size
            original = getattr(self.method, name)
            # exp(ln x) may differ from x in its last digit. A value that has not moved must not.
            unmoved = points[..., own] == self.given[own]
            value = np.where(unmoved, original, np.exp(points[..., own]))
            values[name] = value.reshape(points.shape[:-1] + np.shape(original))
        return values


def is_width(method: Method, name: str) -> bool:
    """Whether the parameter is a σ_G, which smooths more as it grows. An f smooths less."""
    if name == "prefilter":
        return getattr(method, "prefilter_kind", None) == "real-space"
    return name == "sigma_g"


def _free_names(method: Method, fixed: Collection[str], bounds: Collection[str]) -> tuple[str, ...]:
    """The smoothing parameters that the method has and that are not `fixed`."""
    kind = type(method).__name__
    present = [name for name in SMOOTHING_PARAMETERS if getattr(method, name, None) is not None]
    if not present:
        cause = f"{kind} has no smoothing parameter to tune: "
        if hasattr(method, "prefilter"):
            example = Option("prefilter", 0.1)
            raise JboostError(cause, "give it a pre-filter to start from, as in ", example)
        others = (MethodName("RealSpace"), " or ", MethodName("Fourier"))
        raise JboostError(cause, "use it as it is, or tune ", *others)

    for name in (*fixed, *bounds):
        checks.one_of(name, f"parameter of this {kind}", present)
    for name in present:
        if concrete(getattr(method, name)) is None:
            raise JboostError("tune cannot be traced: call it outside jit, vmap and grad")

    free = tuple(name for name in present if name not in fixed)
    if not free:
        raise JboostError(f"every parameter is fixed: free one of {', '.join(present)}")
    return free


def _default_bounds(method: Method, name: str, steps: Floats) -> tuple[float, float]:
    """The range between a filter that does nothing and one that can do no more.

    `steps` are the grid's steps in the coordinate of σ_G.
    """
    if not is_width(method, name):
        return min(2 / len(steps), _SMALLEST_F_OF_SHORT_TABLE), _LARGEST_F

    # Quantiles keep a few odd steps, such as gaps, from setting the bounds.
    shortest, longest = np.quantile(steps, [0.02, 0.98])
    # A Gaussian twice as wide as the running mean's window is nearly flat across it.
    window = getattr(method, "window", None) or cast(LinearMethod, method).stencil
    return float(_NARROWEST_ROWS * shortest), float(2 * window * longest)


def _checked_bounds(name: str, given: object) -> tuple[float, float]:
    pair = np.asarray(checks.as_float64(given, f"the range of {name}"))
    if pair.shape != (2,) or not 0 < pair[0] < pair[1] < np.inf:
        raise JboostError(
            "the bounds of ", Argument(name), f" are {given}: give two positive numbers, rising"
        )
    return float(pair[0]), float(pair[1])
