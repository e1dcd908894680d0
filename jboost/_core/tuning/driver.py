"""`tune`: check what was asked, search, and test on fresh noise."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Unpack

import equinox as eqx
import jax
import numpy as np
import optax
from jax import Array
from tqdm import tqdm

from jboost._core import arguments
from jboost._core.boost import TuneOptions
from jboost._core.tuning import search, settings
from jboost._core.tuning.loss import Loss
from jboost._core.tuning.mocks import TEST_BATCHES, Bench
from jboost._core.tuning.space import Space, is_width
from jboost._core.tuning.tuned import Tuned
from jboost._core.tuning.weights import Floats
from jboost._inputs import checks
from jboost._inputs.checks import Number, Numbers
from jboost._support.errors import Argument, warn
from jboost._support.limits import MAX_LMAX
from jboost.methods._base import Method, TableMethod
from jboost.spectra._noise import noise_levels

MOST_DRAWS, MOST_STARTS, MOST_STEPS, LARGEST_SEED = 4096, 16, 1_000_000, 2**63 - 1


def tune(
    method: Method,
    reference_spectrum: Callable[[Array], Numbers] | Sequence[Callable[[Array], Numbers]],
    grid: Numbers,
    *,
    r_err: Number = 0.0,
    a_err: Number = 0.0,
    ells: int | Iterable[int] = settings.DEFAULT_ELLS,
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
    """Find the smoothing that recovers Δa_ℓ0 best from noisy tables of a known spectrum.

    The spectrum is tabulated on `grid` with the noise of `spectra.add_noise`, and the method's
    result is compared with `Exact`'s. The loss is the geometric mean, over `ells` and the
    references, of rms(error)/rms(truth) in the band. In a band wider than a decade, both are first
    divided by the truth's running rms. Rows where the given method is not valid do not count.

    Args:
        method: where to start. Its `sigma_g`, `f` and `prefilter` are tuned, in the shapes given,
            so six values tune each derivative order apart. `prefilter=None` stays off.
        reference_spectrum: a JAX function that resembles the real table, or a list of them.
        grid: the real table's frequencies in Hz.
        r_err: the table's relative error.
        a_err: its absolute error in K.
        ells: the multipoles to tune for. The default is 1 to 4, or to `lmax` if that is lower.
        band: the lowest and highest frequency that matter, in Hz. The default is the whole grid.
        fixed: names of parameters to leave as they are.
        bounds: ranges by name, such as `{"sigma_g": (0.05, 0.2)}`. By default f runs from 2/rows
            to 4, and σ_G from a quarter of a row to twice the window.
        optimiser: an optax optimiser, which acts on the parameters' logarithms. Default: Adam.
        starts: how many descents: from the given values, then from the best of a coarse scan.
        steps: the most steps that a descent may take. It stops sooner once 15 steps have gained
            less than 0.01%, and no trial step downhill gains 0.5%.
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
        >>> bool(tuned.error_after[1] < tuned.error_before[1] / 2)
        True
    """
    grid = checks.grid(grid, "grid")
    lmax = checks.whole_number(lmax, "lmax", 0, MAX_LMAX)
    arguments.require_rows(grid, arguments.checked_method(method, TableMethod, lmax))
    space = Space(method, grid, (fixed,) if isinstance(fixed, str) else tuple(fixed), bounds or {})
    ells = settings.multipoles(ells, lmax)
    relative, absolute = noise_levels(r_err, a_err)
    starts = checks.whole_number(starts, "starts", 1, MOST_STARTS)
    steps = checks.whole_number(steps, "steps", 1, MOST_STEPS)
    draws = checks.whole_number(draws, "draws", 1, MOST_DRAWS)
    seed = checks.whole_number(seed, "seed", 0, LARGEST_SEED)
    optimiser = settings.optimiser(optimiser, space)
    spectra, nu = (
        settings.references(reference_spectrum),
        settings.rows_in(band, np.asarray(grid)),
    )
    arguments.require_room(len(spectra) * draws * TEST_BATCHES, lmax, len(grid))

    with tqdm(total=starts, desc="tuning", unit="start", leave=False, disable=not progress) as bar:
        bench = Bench(spectra, grid, jax.device_put(nu), lmax, options)
        training, *tests = bench.tables(seed, draws, relative, absolute)
        first = Loss.of(space, bench.mocks(training, nu > 0), ells).score(space.given)
        if not np.isfinite(first.log_loss):
            bench.refuse(training, method)
        settings.require_valid_rows(first.valid, method)
        loss = Loss.of(space, bench.mocks(training, first.valid, float(absolute)), ells)
        descents = []
        for start in search.starting_points(loss, space, starts):
            descents.append(search.descend(loss, space, start, optimiser, steps))
            bar.set_postfix(loss=np.exp(min(each.log_losses.min() for each in descents)))
            bar.update()
        descent = search.tidy(loss, space, min(descents, key=lambda each: each.log_losses.min()))

    point = descent.points[-1]
    _warn_of_trouble(space, descent, loss.score(point).valid[first.valid])
    return Tuned(
        method=space.method_at(point),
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


def _warn_of_trouble(space: Space, descent: search.Descent, still_valid: np.ndarray) -> None:
    if not descent.converged:
        cause = f"tuning has not converged in {len(descent.points) - 2} steps: allow more "
        warn(cause, Argument("steps"), ", or give an optimiser that takes longer ones")
    point, owners = descent.points[-1], space.spread(np.array(space.names))
    for side, (word, edge) in enumerate((("lower", space.lower), ("upper", space.upper))):
        for name in dict.fromkeys(owners[point == edge].tolist()):
            if is_width(space.method, name) != (word == "upper"):
                cure = "the table wants less smoothing, so drop this filter or move the bound"
            elif is_width(space.method, name):
                cure = "the table wants more smoothing, so widen the window or move the bound"
            else:
                cure = "the table wants more smoothing, so check its noise or move the bound"
            bound = space.bounds[name][side]
            warn(Argument(name), f" ended at its {word} bound, {bound:.3g}: {cure}")
    if still_valid.mean() < 0.5:
        warn(
            "the tuned filter reaches the table's ends from most of the band, so most rows will "
            "not be valid: give a longer grid, or tune for lower multipoles"
        )
