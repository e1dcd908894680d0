"""Choosing a method's smoothing: a coarse scan, gradient descents, and a last tidying."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from tqdm import tqdm

from jboost._core import validation
from jboost._core.boost import TuneOptions
from jboost._core.tuning.loss import TEST_BATCHES, Bench, Loss, Score, Space, is_width, noisy_tables
from jboost._inputs import checks
from jboost._inputs.checks import Number, Numbers
from jboost._inputs.function import UserFunction
from jboost._inputs.table import Table
from jboost._support.arrays import Flags, Floats
from jboost._support.compiling import compiled
from jboost._support.errors import Argument, JboostError, warn
from jboost._support.limits import MAX_LMAX
from jboost.methods._base import Method, TableMethod
from jboost.spectra._base import noise_levels

MOST_DRAWS, MOST_STARTS, MOST_STEPS, LARGEST_SEED = 4096, 16, 1_000_000, 2**63 - 1
DEFAULT_ELLS = (1, 2, 3, 4)

SCAN_SIDE = {1: 16, 2: 8}
# A descent is at rest when so many steps have not lowered the loss by this share.
PATIENCE, TOLERANCE = 15, 1e-4
# An improvement of less than this share moves no value: other multipoles may pay for it.
NEGLIGIBLE = 5e-3
# Steps in the logarithms by which a descent that has come to rest is tested.
PROBES = (0.02, 0.1, 0.5)

# Adam's steps do not shrink with the gradient, so it crosses plateaus. Short memories and a falling
# rate suit a loss that has no sampling noise.
DEFAULT_OPTIMISER = optax.adam(optax.exponential_decay(0.15, 60, 0.3), b1=0.6, b2=0.9, eps=1e-12)


class Descent(NamedTuple):
    points: Floats  # (steps, size)
    log_losses: Floats
    converged: bool


@dataclass(frozen=True, eq=False)
class Tuned:
    """A tuned method, how much better it is, and how it was found.

    Attributes:
        method: the method with its tuned values, for `boost`, `prepare` or `save_method`.
        error_before: the given method's rms relative error at every ℓ, `(lmax + 1,)`, on
            noise that it was not trained on. Over several references it is the geometric mean.
        error_after: the tuned method's, on the same noise.
        ells: the multipoles that were tuned for.
        band: the lowest and highest frequency that counted, in Hz.
        history: the loss at each step of the descent that won, ending with that of `method`. The
            loss is the geometric mean of the errors at `ells`, on the training noise.
        path: the free parameters at each of those steps, by name.
        bounds: the range that each was kept in, by name.
        converged: false if the descent ran out of steps, or rested where a step still improves.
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


def tune(
    method: Method,
    reference_spectrum: UserFunction | Sequence[UserFunction],
    grid: Numbers,
    *,
    r_err: Number = 0.0,
    a_err: Number = 0.0,
    ells: int | Iterable[int] = DEFAULT_ELLS,
    band: Numbers | None = None,
    fixed: str | Iterable[str] = (),
    bounds: Mapping[str, tuple[float, float]] | None = None,
    optimiser: optax.GradientTransformation | None = None,
    starts: int = 4,
    steps: int = 300,
    draws: int = 16,
    seed: int = 0,
    progress: bool = False,
    lmax: int = 6,
    **options: Unpack[TuneOptions],
) -> Tuned:
    r"""Find the smoothing that best recovers $\Delta a_{\ell 0}$ from noisy mock tables.

    A known spectrum is tabulated on `grid` with the noise of `spectra.add_noise`, and the method's
    result is compared with `Exact`'s. The loss is the geometric mean, over `ells` and the
    references, of rms(error)/rms(truth) in the band. In a band wider than a decade, both are first
    divided by the truth's running rms. Rows where the given method is not valid do not count.

    Args:
        method: where to start. Its `sigma_g`, `f` and `prefilter` are tuned, in the shapes given,
            so six values tune each derivative order apart. `prefilter=None` stays off.
        reference_spectrum: a JAX function that resembles the actual table, or a list of them.
        grid: the actual table's frequencies in Hz.
        r_err: the table's relative error.
        a_err: its absolute error in K.
        ells: the multipoles to tune for. The default is 1 to 4, or to `lmax` if that is lower.
        band: the lowest and highest frequency that matter, in Hz. The default is the whole grid.
        fixed: names of parameters to leave as they are.
        bounds: ranges by name, such as `{"sigma_g": (0.05, 0.2)}`. By default $f$ runs from
            2/rows to 4, and $\sigma_G$ from a quarter of a row to twice the window.
        optimiser: an optax optimiser, which acts on the parameters' logarithms. Default: Adam.
        starts: how many descents: from the given values, then from the best of a coarse scan.
        steps: the most steps that a descent may take. It stops sooner once 15 steps have cut
            the loss by less than 0.01%, and no trial step downhill cuts it by 0.5%.
        draws: noisy tables to train on for each reference. The test uses four times as many.
        seed: of the noise. The same seed gives the same result.
        progress: show a progress bar on standard error.
        lmax: the highest multipole whose error is reported.
        **options: `beta`, `quantity`, `t0` and `reference`, as for `boost`.

    Warns:
        JboostWarning: if a parameter ends at a bound, or the descent does not converge.

    Examples:
        >>> from jboost import methods, spectra
        >>> tuned = tune(
        ...     methods.Direct(prefilter=0.5), spectra.Edges(), np.linspace(50e6, 110e6, 301),
        ...     r_err=1e-2, lmax=1, starts=1, draws=2,
        ... )
        >>> bool(tuned.error_after[1] < tuned.error_before[1] / 2), tuned.converged
        (True, True)
    """
    grid = checks.grid(grid, "grid")
    lmax = checks.whole_number(lmax, "lmax", 0, MAX_LMAX)
    validation.require_rows(grid, validation.checked_method(method, TableMethod, lmax))
    space = Space(method, grid, (fixed,) if isinstance(fixed, str) else tuple(fixed), bounds or {})
    ells = _multipoles(ells, lmax)
    relative, absolute = noise_levels(r_err, a_err)
    starts = checks.whole_number(starts, "starts", 1, MOST_STARTS)
    steps = checks.whole_number(steps, "steps", 1, MOST_STEPS)
    draws = checks.whole_number(draws, "draws", 1, MOST_DRAWS)
    seed = checks.whole_number(seed, "seed", 0, LARGEST_SEED)
    optimiser = _checked_optimiser(optimiser, space)
    spectra, nu = _references(reference_spectrum), _rows_in(band, np.asarray(grid))
    validation.require_room(len(spectra) * draws * TEST_BATCHES, lmax, len(grid))

    with tqdm(total=starts, desc="tuning", unit="start", leave=False, disable=not progress) as bar:
        bench = Bench(spectra, grid, jax.device_put(nu), lmax, options)
        training, *tests = noisy_tables(np.int64(seed), bench.clean, draws, relative, absolute)
        first = Loss.of(space, bench.mocks(training, nu > 0), ells).score(space.given)
        if not np.isfinite(first.log_loss):
            bench.boost(Table(grid, training), method=method)  # which says why
        if not first.valid.any():
            raise JboostError(
                f"the whole band is too near an end or a gap of the grid for this "
                f"{type(method).__name__}: start from less smoothing, or move the band"
            )
        loss = Loss.of(space, bench.mocks(training, first.valid, float(absolute)), ells)
        descents = []
        for start in starting_points(loss, space, starts):
            descents.append(descend(loss, space, start, optimiser, steps))
            bar.set_postfix(loss=np.exp(min(each.log_losses.min() for each in descents)))
            bar.update()
        descent = tidy(loss, space, min(descents, key=lambda each: each.log_losses.min()))

    point = descent.points[-1]
    _warn_of_trouble(space, descent, loss.score(point).valid[first.valid])
    return Tuned(
        method=replace(method, **space.values(point)),
        error_before=_fresh_errors(loss, space.given, tests),
        error_after=_fresh_errors(loss, point, tests),
        ells=ells,
        band=(float(nu[first.valid].min()), float(nu[first.valid].max())),
        history=np.exp(descent.log_losses),
        path=space.values(descent.points),
        bounds=space.bounds,
        converged=descent.converged,
        _loss=loss,
        _space=space,
    )


def _fresh_errors(loss: Loss, point: Floats, tests: list[Array]) -> Floats:
    """In batches of the training's shape, which need no new compilation."""
    losses = (eqx.tree_at(lambda old: old.mocks.tables, loss, tables) for tables in tests)
    variance = np.mean([np.exp(2 * each.score(point).log_errors) for each in losses], axis=0)
    return np.exp(np.log(variance).mean(0) / 2)


def _warn_of_trouble(space: Space, descent: Descent, still_valid: np.ndarray) -> None:
    if not descent.converged:
        cause = f"tuning has not converged in {len(descent.points) - 2} steps: allow more "
        warn(cause, Argument("steps"), ", or give an optimiser that takes longer ones")
    point, owners = descent.points[-1], space.spread(np.array(space.names))
    for side, (which, edge) in enumerate((("lower", space.lower), ("upper", space.upper))):
        for name in dict.fromkeys(owners[point == edge].tolist()):
            if is_width(space.method, name) != (which == "upper"):
                remedy = "the table wants less smoothing, so drop this filter or move the bound"
            elif is_width(space.method, name):
                remedy = "the table wants more smoothing, so widen the window or move the bound"
            else:
                remedy = "the table wants more smoothing, so check its noise or move the bound"
            bound = space.bounds[name][side]
            warn(Argument(name), f" ended at its {which} bound, {bound:.3g}: {remedy}")
    if still_valid.mean() < 0.5:
        warn(
            "the tuned filter reaches the table's ends from most of the band, so most rows will "
            "not be valid: give a longer grid, or tune for lower multipoles"
        )


def _multipoles(ells: int | Iterable[int], lmax: int) -> tuple[int, ...]:
    if ells is DEFAULT_ELLS:
        return DEFAULT_ELLS[:lmax] or (0,)
    given = checks.real_numbers(ells, "ells").ravel().tolist() if hasattr(ells, "shape") else ells
    listed = list(given) if isinstance(given, Iterable) else [given]
    if not listed:
        raise JboostError(Argument("ells"), " is empty: name the multipoles to tune for")
    return tuple(sorted({checks.whole_number(ell, "a value in ells", 0, lmax) for ell in listed}))


def _checked_optimiser(
    given: optax.GradientTransformation | None, space: Space
) -> optax.GradientTransformation:
    if given is None:
        return DEFAULT_OPTIMISER
    if not (hasattr(given, "init") and hasattr(given, "update")):
        raise JboostError(f"optimiser is {given!r}: give one from optax, such as optax.adam(0.1)")
    point, bounds = space.given, (space.lower, space.upper)
    try:  # to trace one step on a simple loss
        score, state = Score(np.float64(0), point, point, point > 0), given.init(jnp.asarray(point))
        eqx.filter_eval_shape(_step, given, state, point, score, lambda x: (x @ x, None), *bounds)
    except Exception as error:  # an optimiser is the user's code, and may raise anything
        cause = str(error).strip().partition("\n")[0][:100]
        raise JboostError(
            f"tune cannot drive this optimiser ({type(error).__name__}: {cause}): give one that "
            "needs only a vector, its loss and its gradient, such as optax.adam(0.1)"
        ) from error
    return given


def _references(given: object) -> list[UserFunction]:
    spectra: list = list(given) if isinstance(given, list | tuple) else [given]
    if any(isinstance(each, Table) for each in spectra):
        raise JboostError(
            "a Table cannot be the reference, since its true multipoles are unknown: give a "
            "function that resembles it, such as spectra.Gaussian, and table.nu as the grid"
        )
    if not spectra or not all(map(callable, spectra)):
        raise JboostError("the reference is no spectrum: give a JAX function, or a list of them")
    return spectra


def _rows_in(band: Numbers | None, grid: Floats) -> Floats:
    """The grid's frequencies inside the band."""
    if band is None:
        return grid
    edges = np.asarray(checks.as_float64(band, "band", "Hz"))
    if edges.shape != (2,):
        raise JboostError(Argument("band"), f" has shape {edges.shape}: give its two ends, in Hz")
    inside = grid[(grid >= edges.min()) & (grid <= edges.max())]
    if not inside.size:
        raise JboostError(
            f"the band from {edges.min():.6g} to {edges.max():.6g} Hz holds no row of the grid: "
            f"choose one between {grid.min():.6g} and {grid.max():.6g} Hz"
        )
    return inside


def starting_points(loss: Loss, space: Space, count: int) -> list[Floats]:
    """The given point, then the best of a lattice that are not neighbours of each other."""
    side = SCAN_SIDE[len(space.names)]
    cells = np.array(list(itertools.product(range(side), repeat=len(space.names))))
    points = space.lower + (space.upper - space.lower) * (space.spread(cells.T).T + 0.5) / side
    chosen: list[int] = []
    if count > 1:
        for index in np.argsort([loss.score(point).log_loss for point in points], kind="stable"):
            if all(abs(cells[index] - cells[other]).max() > 1 for other in chosen):
                chosen.append(index)
    return [np.clip(space.given, space.lower, space.upper), *points[chosen[: count - 1]]]


def descend(
    loss: Loss, space: Space, start: Floats, optimiser: optax.GradientTransformation, steps: int
) -> Descent:
    points, log_losses, next_test = [start], [], PATIENCE
    state = optimiser.init(jnp.asarray(start))
    while True:
        score = loss.score(points[-1])
        log_losses.append(score.log_loss)
        earlier = min(log_losses[:-PATIENCE], default=np.inf)
        converged = False
        if len(points) > next_test and earlier - TOLERANCE < min(log_losses):
            converged = _is_least(loss, space, points[np.argmin(log_losses)])
            next_test = len(points) + PATIENCE
        if converged or len(points) > steps or not np.isfinite(score.log_loss):
            return Descent(np.array(points), np.array(log_losses), converged)
        point, state = _step(optimiser, state, points[-1], score, loss, space.lower, space.upper)
        points.append(np.asarray(point))


def _is_least(loss: Loss, space: Space, point: Floats) -> bool:
    """Whether no step downhill helps much. An optimiser may also rest because it is slow."""
    score = loss.score(point)
    gradient = np.where(_held(point, score.gradient, space.lower, space.upper), 0, score.gradient)
    downhill = -gradient / (np.linalg.norm(gradient) or 1)
    trials = (np.clip(point + step * downhill, space.lower, space.upper) for step in PROBES)
    return all(loss.score(trial).log_loss > score.log_loss - NEGLIGIBLE for trial in trials)


def _held(point: Floats, gradient: Floats, lower: Floats, upper: Floats) -> Flags:
    """The values that press on their bounds, and would mislead a line"""
    return ((point <= lower) & (gradient > 0)) | ((point >= upper) & (gradient < 0))


def tidy(loss: Loss, space: Space, descent: Descent) -> Descent:
    """End on the best point, with no value left at an arbitrary place on a plateau.

    A value that makes next to no difference goes back to the one given. Failing that, one that
    is better still at a bound goes there.
    """
    points, log_losses = list(descent.points), list(descent.log_losses)
    point, least = points[np.argmin(log_losses)], min(log_losses)
    given = np.clip(space.given, space.lower, space.upper)
    as_good = least + NEGLIGIBLE
    for index in reversed(range(len(point))):
        for target, limit in ((given, as_good), (space.lower, least), (space.upper, least)):
            trial = np.where(np.arange(len(point)) == index, target, point)
            value = loss.score(trial).log_loss
            if value <= limit:
                point, least = trial, value
                break
    return Descent(np.array([*points, point]), np.array([*log_losses, least]), descent.converged)


@compiled
def _step(
    optimiser: optax.GradientTransformation,
    state: optax.OptState,
    point: Floats,
    score: Score,
    loss: Callable[[Array], tuple[Array, object]],
    lower: Floats,
    upper: Floats,
) -> tuple[Array, optax.OptState]:
    def inside(trial: Array) -> Array:
        return jnp.where(trial < lower, lower, jnp.where(trial > upper, upper, trial))

    gradient = jnp.where(_held(point, score.gradient, lower, upper), 0.0, score.gradient)
    update, state = optax.with_extra_args_support(optimiser).update(
        gradient,
        state,
        point,
        value=score.log_loss,
        grad=gradient,
        value_fn=lambda trial: loss(inside(trial))[0],
    )
    if jnp.shape(update) != point.shape:
        raise ValueError(f"its step has shape {jnp.shape(update)}")
    return inside(point + update), state
