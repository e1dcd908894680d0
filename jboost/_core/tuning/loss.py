"""The loss: a method's error on noisy mock tables of the reference spectra."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import NDArray

from jboost._core import arguments
from jboost._core.boost import TuneOptions, boost
from jboost._core.operator import plain_form
from jboost._core.tuning.space import Space
from jboost._inputs import checks
from jboost._inputs.checks import Numbers
from jboost._inputs.function import pointwise
from jboost._inputs.table import Table
from jboost._numerics.jaxprs import Elementwise
from jboost._physics.observer import Observer
from jboost._support.arrays import Floats
from jboost._support.compiling import compiled
from jboost._support.errors import Argument, JboostError
from jboost.methods._base import Method
from jboost.spectra import add_noise

TEST_BATCHES = 4
WIDE_BAND = 10.0
# The running mean falls no faster than this power of ν, so a dying tail is not taken for signal.
STEEPEST = 5.0


class Mocks(NamedTuple):
    grid: Float[Array, "rows"]
    nu: Float[Array, "n"]  # the band's rows
    tables: Float[Array, "references draws rows"]
    truth: Float[Array, "references ells n"]
    scales: Float[Array, "references ells n"]  # zero on rows that do not count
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
        self._observer = arguments.checked_observer(nu, lmax=lmax, grid=grid, **options)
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


@compiled
def _tabulate(spectrum: Callable[[Array], Array], grid: Array) -> Array:
    return Elementwise(spectrum)(grid)


@compiled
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
        log_errors, valid = self.mocks.log_errors(method)
        return log_errors.mean(0) @ self.ell_weights, (log_errors, valid)

    def score(self, point: Floats) -> Score:
        """On the host. A point where the method breaks down is infinitely bad."""
        score: Score = jax.device_get(_score(self, jnp.asarray(point), small=True))
        if np.isfinite(score.log_loss) and np.isfinite(score.gradient).all():
            return score
        return score._replace(log_loss=np.inf)


# Lighter optimisation compiles in two thirds of the time, and runs no slower.
@partial(compiled, loops=True)
def _score(loss: Loss, point: Array) -> Score:
    def along(tangent: Array) -> Score:
        value, slope, details = jax.jvp(loss, (point,), (tangent,), has_aux=True)
        return Score(value, slope, *details)

    # Forward mode: the parameters are few, and a stencil's transpose is slow to compile.
    axes = Score._make([None, 0, None, None])
    return jax.vmap(along, out_axes=axes)(jnp.eye(len(point)))


def row_scales(nu: Floats, truth: Floats, t_ant: Floats, a_err: float) -> Floats:
    """s such that Σ (s Δ)² is the squared relative error of Δ, for `truth` `(lmax + 1, n)`.

    Within a decade every row counts alike. Across more, every decade does: rows are divided by
    the truth's running rms, and those where the signal is below `a_err` fade out.
    """
    peak = abs(truth).max(axis=-1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        shape = truth / peak
        scales = np.ones_like(shape)
        if nu.max() > WIDE_BAND * nu.min():
            log_nu = np.log(nu)
            widths = abs(np.gradient(log_nu))
            detected = np.where(t_ant == 0, 0, abs(t_ant) / np.hypot(t_ant, a_err))
            log_power = 2 * np.log(abs(shape)) + np.log(widths)
            running = _log_running_sum(log_power, log_nu) - _log_running_sum(np.log(widths), log_nu)
            scales = np.sqrt(widths) * detected * np.exp(-running / 2)
        return scales / (np.linalg.norm(scales * shape, axis=-1, keepdims=True) * peak)


def _log_running_sum(log_values: Floats, log_nu: Floats) -> Floats:
    """ln Σ_j v_j exp(−2 STEEPEST |ln ν_j − ln ν_i|), in one pass each way."""
    distance = 2 * STEEPEST * abs(log_nu - log_nu[0])
    before = np.logaddexp.accumulate(log_values + distance, axis=-1) - distance
    after = np.logaddexp.accumulate((log_values - distance)[..., ::-1], axis=-1)[..., ::-1]
    return np.logaddexp(before, after + distance)
