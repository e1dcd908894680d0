"""What `tune` returns."""

from dataclasses import dataclass, field

import numpy as np

from jboost._core.tuning.loss import Loss
from jboost._core.tuning.space import Space
from jboost._core.tuning.weights import Floats
from jboost._inputs import checks
from jboost._inputs.checks import Numbers
from jboost._support.errors import Argument, JboostError
from jboost.methods._base import Method


@dataclass(frozen=True, eq=False)
class Tuned:
    """A tuned method, how much better it is, and how it was found.

    Attributes:
        method: the method with its tuned values, for `boost`, `prepare` or `save_method`.
        error_before: the given method's rms relative error of Δa_ℓ0 at every ℓ, `(lmax + 1,)`, on
            noise that it was not trained on. Over several references it is the geometric mean.
        error_after: the tuned method's, on the same noise.
        ells: the multipoles that were tuned for.
        band: the lowest and highest frequency that counted, in Hz.
        history: the loss at each step of the descent that won, ending with that of `method`. The
            loss is the geometric mean of the errors at `ells`, on the training noise.
        path: the free parameters at each of those steps, by name.
        bounds: the range that each was kept in, by name.
        converged: false if the descent ran out of steps, or rested where a step still gains.

    Examples:
        >>> import jboost
        >>> tuned = jboost.tune(
        ...     jboost.methods.Direct(prefilter=0.5), jboost.spectra.Edges(),
        ...     np.linspace(50e6, 110e6, 301), r_err=1e-2, lmax=1, starts=1, draws=2,
        ... )
        >>> tuned.converged, tuned.loss() < tuned.loss(prefilter=0.5)
        (True, True)
    """

    method: Method
    error_before: Floats
    error_after: Floats
    ells: tuple[int, ...]
    band: tuple[float, float]
    history: Floats = field(repr=False)
    path: dict[str, Floats] = field(repr=False)
    bounds: dict[str, tuple[float, float]]
    converged: bool
    _loss: Loss = field(repr=False)
    _space: Space = field(repr=False)

    def loss(self, **parameters: Numbers) -> float:
        """The training loss of the tuned method with some of its free parameters changed."""
        changes = {}
        for name, given in parameters.items():
            checks.one_of(name, "free parameter", self._space.names)
            changes[name] = value = checks.real_numbers(given, name)
            checks.require_all(value, lambda v: v > 0, name, "give a positive number")
            if value.size != 1 and value.shape != self.path[name].shape[1:]:
                raise JboostError(Argument(name), f" has shape {value.shape}: give one number")
        return float(np.exp(self._loss.score(self._space.point(changes, self.method)).log_loss))
