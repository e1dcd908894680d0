"""The loss as a function of a point, compiled once for every use."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jboost._core.tuning.mocks import Mocks
from jboost._core.tuning.space import Space
from jboost._core.tuning.weights import Floats
from jboost._support.compiling import in_plain_modes
from jboost.methods._base import Method


class Score(NamedTuple):
    """Arrays of JAX's while it is computed, and of NumPy's once `Loss.score` has returned it."""

    log_loss: float
    gradient: Floats
    log_errors: Floats  # (references, lmax + 1)
    valid: NDArray[np.bool_]


class Loss(eqx.Module):
    """ln of the geometric mean of the relative errors, so that a factor counts alike in each."""

    method: Method
    mocks: Mocks
    ell_weights: Floats
    names: tuple[str, ...] = eqx.field(static=True)

    @staticmethod
    def of(space: Space, mocks: Mocks, ells: tuple[int, ...]) -> "Loss":
        chosen = np.isin(np.arange(mocks.truth.shape[-2]), ells)
        return Loss(space.method, mocks, chosen / chosen.sum(), space.names)

    def __call__(self, point: Array) -> tuple[Array, tuple[Array, Array]]:
        leaves, start = [], 0
        for name in self.names:
            given = getattr(self.method, name)
            leaves.append(jnp.exp(point[start : start + given.size]).reshape(given.shape))
            start += given.size
        method = eqx.tree_at(lambda m: [getattr(m, n) for n in self.names], self.method, leaves)
        log_errors, valid = in_plain_modes(Mocks.log_errors)(self.mocks, method)
        return log_errors.mean(0) @ self.ell_weights, (log_errors, valid)

    def score(self, point: Floats) -> Score:
        """On the host. A point where the method breaks down is infinitely bad."""
        score: Score = jax.device_get(_score(self, jnp.asarray(point)))
        if np.isfinite(score.log_loss) and np.isfinite(score.gradient).all():
            return score
        return score._replace(log_loss=np.inf)


# Lighter optimisation compiles in two thirds of the time, and runs no slower.
@eqx.filter_jit(compiler_options={"xla_backend_optimization_level": 1})  # type: ignore[call-overload]
def _score(loss: Loss, point: Array) -> Score:
    def along(tangent: Array) -> Score:
        value, slope, details = jax.jvp(loss, (point,), (tangent,), has_aux=True)
        return Score(value, slope, *details)

    # Forward mode: the parameters are few, and a stencil's transpose is slow to compile.
    axes = Score._make([None, 0, None, None])
    return jax.vmap(along, out_axes=axes)(jnp.eye(len(point)))
