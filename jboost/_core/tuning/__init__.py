"""`tune`, which chooses a method's smoothing by trying it on noisy tables of known spectra.

`space.py` lists the free parameters, `loss.py` measures the error, and `search.py` minimises it.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np
import optax
from jax import Array
from tqdm import tqdm

from jboost._core import validation
from jboost._core.boost import TuneOptions
from jboost._core.tuning.loss import TEST_BATCHES, Loss, References, noisy_tables
from jboost._core.tuning.search import Descent, checked_optimiser, minimise
from jboost._core.tuning.space import Space, is_width
from jboost._inputs import checks
from jboost._inputs.checks import Number, Numbers
from jboost._inputs.function import UserFunction
from jboost._inputs.table import Table
from jboost._support.arrays import Flags, Floats
from jboost._support.errors import Argument, JboostError, warn
from jboost._support.limits import MAX_LMAX
from jboost._support.showing import brief, fields_repr
from jboost.methods._base import Method, TableMethod
from jboost.spectra._base import noise_levels

MAX_DRAWS = 4096
MAX_STARTS = 16
MAX_STEPS = 1_000_000
MAX_SEED = 2**63 - 1
DEFAULT_ELLS = (1, 2, 3, 4)


@dataclass(frozen=True, eq=False)
class Tuned:
    """What `tune` returns: a tuned method, how much better it is, and how it was found.

    Attributes:
        method: the method with its tuned values, for `boost`, `prepare` or `save_method`.
        error_before: the given method's rms relative error at every ℓ, `(lmax + 1,)`, on
            noise that it was not trained on. Over several references it is the geometric mean.
        error_after: the tuned method's error on the same noise, `(lmax + 1,)`.
        ells: the multipoles that were tuned for.
        band: the lowest and highest frequency that counted, in Hz.
        history: the loss at each step of the best descent, ending with the loss of `method`. The
            loss is the geometric mean of the errors at `ells`, on the training noise.
        path: the free parameters at each of those steps, by name.
        bounds: the range that each parameter was kept in, by name.
        converged: false if the descent ran out of steps, or stalled where a step still improves.

    Examples:
        The loss is higher on either side of the tuned value.

        >>> import numpy as np
        >>> from jboost import methods, spectra, tune
        >>> tuned = tune(
        ...     methods.Direct(prefilter=0.5), spectra.Edges(), np.linspace(50e6, 110e6, 301),
        ...     r_err=1e-2, lmax=1, starts=1, draws=2,
        ... )
        >>> best = tuned.method.prefilter
        >>> tuned.loss(prefilter=best / 2) > tuned.loss() < tuned.loss(prefilter=best * 2)
        True
    """

    method: Method
    error_before: Floats
    error_after: Floats
    ells: tuple[int, ...]
    band: tuple[float, float]
    history: Floats
    path: dict[str, Floats]
    bounds: dict[str, tuple[float, float]]
    converged: bool
    _loss: Loss
    _space: Space

    def loss(self, **parameters: Numbers) -> float:
        """The training loss of the tuned method, with some of its free parameters changed.

        Args:
            **parameters: new values by name, such as `sigma_g=0.1`.

        Returns:
            The geometric mean of the rms relative errors at `ells`, as one number with no unit. It
            is infinite where the method breaks down.
        """
        changes = {}
        for name, given in parameters.items():
            checks.one_of(name, "free parameter", self._space.names)
            value = checks.real_numbers(given, name)
            checks.require_all(value, lambda v: v > 0, name, "give a positive number")
            if value.size != 1 and value.shape != np.shape(getattr(self.method, name)):
                raise JboostError(Argument(name), f" has shape {value.shape}: give one number")
            changes[name] = value
        point = self._space.point(self.method, changes)
        return float(np.exp(self._loss.score(point).log_loss))

    def __repr__(self) -> str:
        def listed(errors: Floats) -> str:
            return "[" + ", ".join(f"{error:.3g}" for error in errors) + "]"

        return fields_repr(
            self,
            method=repr(self.method),
            error_before=listed(self.error_before),
            error_after=listed(self.error_after),
            ells=repr(self.ells),
            band=brief(np.array(self.band), "Hz"),
            converged=repr(self.converged),
        )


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
            so six values tune each derivative order separately. `prefilter=None` stays off.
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
        starts: the number of descents. The first is from the given values, and the others are from
            the best points of a coarse scan.
        steps: the most steps that a descent may take. It stops sooner once 15 steps have cut
            the loss by less than 0.01%, and no trial step downhill cuts it by 0.5%.
        draws: the number of noisy tables of each reference to train on. The errors are then
            measured on four times as many new ones.
        seed: the seed of the noise. The same seed gives the same result.
        progress: show a progress bar on standard error.
        lmax: the highest multipole whose error is reported.
        **options: `beta`, `quantity`, `t0` and `reference`, as for `boost`.

    Returns:
        A `Tuned`. Its `method` holds the tuned values. Its `error_before` and `error_after` are rms
        relative errors, with no unit, `(lmax + 1,)`.

    Warns:
        JboostWarning: if a parameter ends at a bound, or the descent does not converge.

    Examples:
        >>> import numpy as np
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
    table_method = validation.checked_method(method, TableMethod, lmax)
    validation.require_rows(grid, table_method)
    fixed_names = (fixed,) if isinstance(fixed, str) else tuple(fixed)
    space = Space(method, grid, fixed_names, bounds or {})
    ells = _checked_ells(ells, lmax)
    r_err, a_err = noise_levels(r_err, a_err)
    starts = checks.whole_number(starts, "starts", 1, MAX_STARTS)
    steps = checks.whole_number(steps, "steps", 1, MAX_STEPS)
    draws = checks.whole_number(draws, "draws", 1, MAX_DRAWS)
    seed = checks.whole_number(seed, "seed", 0, MAX_SEED)
    optimiser = checked_optimiser(optimiser, space)
    spectra = _checked_spectra(reference_spectrum)
    nu = _rows_in_band(band, np.asarray(grid))
    validation.require_room(len(spectra) * draws * TEST_BATCHES, lmax, len(grid))

    with tqdm(total=starts, desc="tuning", unit="start", leave=False, disable=not progress) as bar:
        references = References(spectra, grid=grid, nu=nu, lmax=lmax, options=options)
        training, *tests = noisy_tables(np.int64(seed), references.clean, draws, r_err, a_err)
        counted = _rows_valid_at_start(references, training, space, ells)
        mocks = references.mocks(training, counted, float(a_err))
        loss = Loss.of(space, mocks, ells)
        descent = minimise(loss, space, optimiser, starts=starts, steps=steps, bar=bar)

    best = descent.points[-1]
    _warn_if_not_converged(descent)
    _warn_of_bounds(space, best)
    _warn_if_mostly_invalid(loss.score(best).valid[counted])
    return Tuned(
        method=replace(method, **space.values(best)),
        error_before=_test_errors(loss, space.given, tests),
        error_after=_test_errors(loss, best, tests),
        ells=ells,
        band=(float(nu[counted].min()), float(nu[counted].max())),
        history=np.exp(descent.log_losses),
        path=space.values(descent.points),
        bounds=space.bounds,
        converged=descent.converged,
        _loss=loss,
        _space=space,
    )


def _rows_valid_at_start(
    references: References, training: Array, space: Space, ells: tuple[int, ...]
) -> Flags:
    """The rows of the band where the user's own method is valid. Only these count in the loss."""
    every_row = np.ones(len(references.nu), dtype=bool)
    loss = Loss.of(space, references.mocks(training, every_row), ells)
    score = loss.score(space.given)
    if not np.isfinite(score.log_loss):
        # `boost` raises an error that says why.
        references.boost(Table(references.grid, training), method=space.method)
    if not score.valid.any():
        raise JboostError(
            f"the whole band is too near an end or a gap of the grid for this "
            f"{type(space.method).__name__}: start from less smoothing, or move the band"
        )
    return score.valid


def _test_errors(loss: Loss, point: Floats, tests: list[Array]) -> Floats:
    """The rms relative error at each ℓ on the `tests`, as a geometric mean over the references.

    Each test batch has the shape of the training batch, so nothing new is compiled.
    """
    mean_squares = []
    for tables in tests:
        score = loss.with_tables(tables).score(point)
        mean_squares.append(np.exp(2 * score.log_errors))
    log_rms = np.log(np.mean(mean_squares, axis=0)) / 2
    return np.exp(log_rms.mean(axis=0))


def _warn_if_not_converged(descent: Descent) -> None:
    if descent.converged:
        return
    # Neither the starting point nor the tidied one at the end is a step.
    steps = len(descent.points) - 2
    warn(
        f"tuning has not converged in {steps} steps: allow more ",
        Argument("steps"),
        ", or give an optimiser that takes longer ones",
    )


def _warn_of_bounds(space: Space, point: Floats) -> None:
    """Warn once of each parameter that has a value at its lower bound, and then at its upper."""
    name_of_value = space.repeat(np.array(space.names))
    for side, edge in (("lower", space.lower), ("upper", space.upper)):
        at_this_bound = name_of_value[point == edge]
        for name in space.names:
            if name in at_this_bound:
                _warn_of_bound(space, name, side)


def _warn_of_bound(space: Space, name: str, side: str) -> None:
    lower, upper = space.bounds[name]
    bound = lower if side == "lower" else upper
    width = is_width(space.method, name)
    if width and side == "upper":
        remedy = "the table wants more smoothing, so widen the window or move the bound"
    elif not width and side == "lower":
        remedy = "the table wants more smoothing, so check its noise or move the bound"
    else:
        remedy = "the table wants less smoothing, so drop this filter or move the bound"
    warn(Argument(name), f" ended at its {side} bound, {bound:.3g}: {remedy}")


def _warn_if_mostly_invalid(still_valid: Flags) -> None:
    if still_valid.mean() < 0.5:
        warn(
            "the tuned filter reaches the table's ends from most of the band, so most rows will "
            "not be valid: give a longer grid, or tune for lower multipoles"
        )


def _checked_ells(ells: int | Iterable[int], lmax: int) -> tuple[int, ...]:
    """The multipoles to tune for, in rising order and without repeats."""
    if ells is DEFAULT_ELLS:
        if lmax == 0:
            return (0,)
        return tuple(ell for ell in DEFAULT_ELLS if ell <= lmax)

    if hasattr(ells, "shape"):
        listed = checks.real_numbers(ells, "ells").ravel().tolist()
    elif isinstance(ells, Iterable):
        listed = list(ells)
    else:
        listed = [ells]
    if not listed:
        raise JboostError(Argument("ells"), " is empty: name the multipoles to tune for")
    unique = {checks.whole_number(ell, "a value in ells", 0, lmax) for ell in listed}
    return tuple(sorted(unique))


def _checked_spectra(given: object) -> list[UserFunction]:
    """One reference spectrum or several, as a list of functions."""
    spectra: list = list(given) if isinstance(given, list | tuple) else [given]
    if any(isinstance(spectrum, Table) for spectrum in spectra):
        raise JboostError(
            "a Table cannot be the reference, since its true multipoles are unknown: give a "
            "function that resembles it, such as spectra.Gaussian, and table.nu as the grid"
        )
    if not spectra or not all(callable(spectrum) for spectrum in spectra):
        raise JboostError("the reference is no spectrum: give a JAX function, or a list of them")
    return spectra


def _rows_in_band(band: Numbers | None, grid: Floats) -> Floats:
    """The grid's frequencies that lie inside the band."""
    if band is None:
        return grid
    edges = np.asarray(checks.as_float64(band, "band", "Hz"))
    if edges.shape != (2,):
        raise JboostError(Argument("band"), f" has shape {edges.shape}: give its two ends, in Hz")
    low = edges.min()
    high = edges.max()
    inside = grid[(grid >= low) & (grid <= high)]
    if inside.size == 0:
        raise JboostError(
            f"the band from {low:.6g} to {high:.6g} Hz holds no row of the grid: "
            f"choose one between {grid.min():.6g} and {grid.max():.6g} Hz"
        )
    return inside
