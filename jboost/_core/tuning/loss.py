"""The loss: a method's error on noisy mock tables of the reference spectra."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jboost._core import arguments
from jboost._core.boost import TuneOptions, boost
from jboost._core.operator import plain_form
from jboost._core.tuning.space import Space
from jboost._core.tuning.weights import Floats, row_scales
from jboost._inputs import checks
from jboost._inputs.checks import Numbers
from jboost._inputs.function import pointwise
from jboost._inputs.table import Table
from jboost._numerics.programs import Elementwise
from jboost._physics.constants import BETA, T0
from jboost._physics.observer import Observer
from jboost._support.compiling import in_plain_modes
from jboost._support.errors import Argument, JboostError
from jboost.methods._base import Method
from jboost.spectra import add_noise

TEST_BATCHES = 4


class Mocks(NamedTuple):
    grid: Array
    nu: Array  # the band's rows
    tables: Array  # (references, draws, rows)
    truth: Array  # (references, lmax + 1, n)
    scales: Array  # like `truth`; zero on rows that do not count
    observer: Observer

    def log_errors(self, method: Method) -> tuple[Array, Array]:
        """ln of the rms relative error `(references, lmax + 1)`, and the rows clear of ends."""
        form, _ = plain_form(method, self.grid, self.nu, self.observer, small=True)
        misfit = (form(self.tables) - self.truth[:, None]) * self.scales[:, None]
        return jnp.log((misfit**2).sum(-1).mean(1) + np.finfo(float).tiny) / 2, form.plan.clear


class Bench:
    """The references on a grid: tables to train on, and others to test on."""

    def __init__(
        self,
        spectra: Sequence[Callable[..., Numbers]],
        grid: Array,
        nu: Array,
        lmax: int,
        options: TuneOptions,
    ) -> None:
        self._grid, self._nu = grid, nu
        self._boost = partial(boost, nu=nu, lmax=lmax, **options)
        self._truth = np.stack([self._boost(each).delta_a for each in spectra])
        # Checked once, since a compiled loss would drop a unit and keep a reference's old state.
        usual: TuneOptions = {
            "beta": BETA,
            "quantity": "thermodynamic",
            "t0": T0,
            "reference": None,
        }
        self._observer = arguments.checked_observer(nu, lmax=lmax, grid=grid, **usual | options)
        self._clean = np.stack([_tabulate(pointwise(each, "spectrum"), grid) for each in spectra])
        rule = "give a reference spectrum that is finite on the whole grid"
        for t_ant in self._clean:
            checks.require_all(t_ant, lambda _: True, "spectrum(grid)", rule)

    def tables(self, seed: int, draws: int, r_err: Array, a_err: Array) -> Array:
        """One batch to train on, then `TEST_BATCHES` more."""
        return _draw(np.int64(seed), self._clean, draws, r_err, a_err)

    def mocks(self, tables: Array, counted: NDArray[np.bool_], a_err: float = 0.0) -> Mocks:
        """With only the `counted` rows of the band in the error."""
        nu, scales = np.asarray(self._nu), np.zeros_like(self._truth)
        in_band = self._clean[:, np.isin(self._grid, nu)]
        for scale, truth, t_ant in zip(scales, self._truth, in_band, strict=True):
            scale[:, counted] = row_scales(nu[counted], truth[:, counted], t_ant[counted], a_err)
        if not np.isfinite(scales).all():
            raise JboostError(
                "a reference spectrum has no signal in the band, so it has no relative error: "
                "choose a ",
                Argument("band"),
                " where it has, in Hz, and a ",
                Argument("beta"),
                " other than zero",
            )
        truth = jax.device_put(self._truth)
        return Mocks(self._grid, self._nu, tables, truth, jax.device_put(scales), self._observer)

    def refuse(self, tables: Array, method: Method) -> None:
        """Let `boost` say why the method gives no finite result on these tables."""
        self._boost(Table(self._grid, tables), method=method)


@jax.jit
def _tabulate(spectrum: Callable[[Array], Array], grid: Array) -> Array:
    return Elementwise(spectrum)(grid)


@eqx.filter_jit
def _draw(seed: np.int64, clean: Floats, draws: int, r_err: Array, a_err: Array) -> Array:
    shape = (1 + TEST_BATCHES, len(clean), draws, clean.shape[-1])
    copies = jnp.broadcast_to(clean[:, None], shape)
    return add_noise(jax.random.key(seed), copies, r_err=r_err, a_err=a_err)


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
