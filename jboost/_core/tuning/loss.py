"""The loss: a method's error on noisy mock tables, as a function of its free parameters."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from jboost._core import validation
from jboost._core.boost import TuneOptions, boost
from jboost._core.operator import plain_form
from jboost._inputs import checks
from jboost._inputs.function import UserFunction, pointwise
from jboost._numerics.jaxprs import Elementwise
from jboost._physics.observer import Observer
from jboost._support.arrays import Flags, Floats
from jboost._support.compiling import compiled, concrete
from jboost._support.errors import Argument, JboostError, MethodName, Option
from jboost.methods._base import Method
from jboost.methods._grid import smoothing_axis
from jboost.methods._linear import LinearMethod, LinearPlan
from jboost.spectra import add_noise

SMOOTHING = ("sigma_g", "f", "prefilter")
# Past f = 0.6 the Fourier filter sharpens a little, which can pay; here it hardly acts.
WIDEST_F = 4.0
# A Gaussian narrower than this many rows changes nothing.
NARROWEST = 0.25

_smoothing_axis = compiled(smoothing_axis)

TEST_BATCHES = 4
WIDE_BAND = 10.0
# The running mean falls no faster than this power of ν, so a dying tail is not taken for signal.
STEEPEST = 5.0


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


def _free_names(method: Method, fixed: Collection[str], bounds: Collection[str]) -> tuple[str, ...]:
    kind = type(method).__name__
    present = [name for name in SMOOTHING if getattr(method, name, None) is not None]
    if not present:
        cause = f"{kind} has no smoothing parameter to tune: "
        if hasattr(method, "prefilter"):
            example = Option("prefilter", 0.1)
            raise JboostError(cause, "give it a pre-filter to start from, as in ", example)
        others = MethodName("RealSpace"), " or ", MethodName("Fourier")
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


class Mocks(NamedTuple):
    grid: Float[Array, "rows"]
    nu: Float[Array, "n"]  # the band's rows
    tables: Float[Array, "references draws rows"]
    truth: Float[Array, "references ells n"]
    scales: Float[Array, "references ells n"]  # zero on rows that do not count
    observer: Observer


class Bench:
    """The references on a grid: tables to train on, and others to test on."""

    def __init__(
        self, spectra: list[UserFunction], grid: Array, nu: Array, lmax: int, options: TuneOptions
    ) -> None:
        self._grid, self._nu = grid, nu
        self.boost = partial(boost, nu=nu, lmax=lmax, **options)
        self._truth = np.stack([self.boost(each).delta_a for each in spectra])
        # Checked once, since a compiled loss would drop a unit and keep a reference's old state.
        self._observer = validation.checked_observer(nu, lmax=lmax, grid=grid, **options)
        self.clean = np.stack([_tabulate(pointwise(each, "spectrum"), grid) for each in spectra])
        rule = "give a reference spectrum that is finite on the whole grid"
        for t_ant in self.clean:
            checks.require_finite(t_ant, "spectrum(grid)", rule)

    def mocks(self, tables: Array, counted: Flags, a_err: float = 0.0) -> Mocks:
        """With only the `counted` rows of the band in the error."""
        nu, scales = np.asarray(self._nu), np.zeros_like(self._truth)
        in_band = self.clean[:, np.isin(self._grid, nu)]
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


@compiled
def _tabulate(spectrum: Callable[[Array], Array], grid: Array) -> Array:
    return Elementwise(spectrum)(grid)


@compiled
def noisy_tables(seed: np.int64, clean: Floats, draws: int, r_err: Array, a_err: Array) -> Array:
    """One batch to train on, then `TEST_BATCHES` more."""
    shape = (1 + TEST_BATCHES, len(clean), draws, clean.shape[-1])
    copies = jnp.broadcast_to(clean[:, None], shape)
    return add_noise(jax.random.key(seed), copies, r_err=r_err, a_err=a_err)


class Score(NamedTuple):
    """Arrays of JAX's while it is computed, and of NumPy's once `Loss.score` has returned it."""

    log_loss: float
    gradient: Floats
    log_errors: Floats  # ln of the rms relative errors, (references, lmax + 1)
    valid: Flags  # the rows that are clear of the ends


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
        grid, nu, tables, truth, scales, observer = self.mocks
        form, _ = plain_form(method, grid, nu, observer, small=True)
        misfit = (form(tables) - truth[:, None]) * scales[:, None]
        log_errors = jnp.log((misfit**2).sum(-1).mean(1) + np.finfo(float).tiny) / 2
        return log_errors.mean(0) @ self.ell_weights, (
            log_errors,
            cast(LinearPlan, form.plan).clear,
        )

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
