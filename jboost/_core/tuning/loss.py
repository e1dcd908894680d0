"""The loss: a method's error on noisy mock tables, as a function of its free parameters."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jboost._core import validation
from jboost._core.boost import TuneOptions, boost
from jboost._core.operator import plain_form
from jboost._core.tuning.space import Space
from jboost._inputs import checks
from jboost._inputs.function import UserFunction, pointwise, require_elementwise
from jboost._numerics.jaxprs import Elementwise
from jboost._physics.observer import Observer
from jboost._support.arrays import Flags, Floats
from jboost._support.compiling import compiled
from jboost._support.errors import Argument, JboostError
from jboost.methods._base import Method
from jboost.methods._linear import LinearPlan
from jboost.spectra import add_noise

# The test set is this many batches, each of the training set's size.
TEST_BATCHES = 4

# A band is wide if its highest frequency is more than this many times its lowest.
_WIDE_BAND = 10.0

# A signal's running rms falls no faster than this power of ν. A tail that dies faster then counts
# for little, where it would otherwise be scaled up to count like the signal.
_STEEPEST_SLOPE = 5.0


class Mocks(NamedTuple):
    """Noisy tables of known spectra, and the multipoles that a method should find in them.

    Attributes:
        grid: the tables' frequencies.
        nu: those of them that lie in the band.
        tables: the antenna temperatures, with noise.
        truth: the exact Δa_ℓ0 at `nu`.
        scales: the `row_scales` of the errors. They are zero on rows that do not count.
        observer: the options of `boost`.
    """

    grid: Float[Array, "rows"]
    nu: Float[Array, "n"]
    tables: Float[Array, "references draws rows"]
    truth: Float[Array, "references ells n"]
    scales: Float[Array, "references ells n"]
    observer: Observer


class References:
    """The known spectra: their tables without noise, and their exact multipoles in the band.

    Attributes:
        grid: the tables' frequencies.
        nu: those of them that lie in the band.
        boost: `jboost.boost` at `nu`, with the user's options.
        clean: the tables, `(references, rows)`.
    """

    def __init__(
        self, spectra: list[UserFunction], grid: Array, nu: Floats, lmax: int, options: TuneOptions
    ) -> None:
        self.grid = grid
        self.nu = jax.device_put(nu)
        self.boost = partial(boost, nu=self.nu, lmax=lmax, **options)
        self._truth = np.stack([self.boost(spectrum).delta_a for spectrum in spectra])
        # The options are converted here, outside the compiled loss. Inside it, a Quantity would
        # lose its unit, and a reference function would keep the state that it was compiled with.
        self._observer = validation.checked_observer(self.nu, lmax=lmax, grid=grid, **options)

        tables = []
        for spectrum in spectra:
            function = pointwise(spectrum, "spectrum")
            require_elementwise(function, grid)
            t_ant = _tabulate(function, grid)
            remedy = "give a reference spectrum that is finite on the whole grid"
            checks.require_finite(t_ant, "spectrum(grid)", remedy)
            tables.append(t_ant)
        self.clean = np.stack(tables)

    def mocks(self, tables: Array, counted: Flags, a_err: float = 0.0) -> Mocks:
        """Mocks of the noisy `tables`, whose errors count only on the band's `counted` rows."""
        nu = np.asarray(self.nu)
        clean_in_band = self.clean[:, np.isin(self.grid, nu)]
        scales = np.zeros_like(self._truth)
        for index, truth in enumerate(self._truth):
            t_ant = clean_in_band[index]
            own_scales = row_scales(nu[counted], truth[:, counted], t_ant[counted], a_err)
            scales[index][:, counted] = own_scales
        if not np.isfinite(scales).all():
            raise JboostError(
                "a reference spectrum has no signal in the band, so it has no relative error: "
                "choose a ",
                Argument("band"),
                " where it has, in Hz, and a ",
                Argument("beta"),
                " other than zero",
            )
        return Mocks(
            grid=self.grid,
            nu=self.nu,
            tables=tables,
            truth=jax.device_put(self._truth),
            scales=jax.device_put(scales),
            observer=self._observer,
        )


@compiled
def _tabulate(spectrum: Callable[[Array], Array], grid: Array) -> Array:
    return Elementwise(spectrum)(grid)


@compiled
def noisy_tables(
    seed: np.int64, clean: Floats, draws: int, r_err: Array, a_err: Array
) -> Float[Array, "batches references draws rows"]:
    """One batch of noisy copies of `clean` to train on, then `TEST_BATCHES` more to test on."""
    references, rows = clean.shape
    copies = jnp.broadcast_to(clean[:, None], (1 + TEST_BATCHES, references, draws, rows))
    return add_noise(jax.random.key(seed), copies, r_err=r_err, a_err=a_err)


class Score(NamedTuple):
    """The loss at one point. `Loss.score` returns it in NumPy's arrays.

    Attributes:
        log_loss: the logarithm of the loss.
        gradient: its gradient with respect to the point.
        log_errors: the logarithm of each rms relative error, `(references, lmax + 1)`.
        valid: the rows of the band that the filter leaves clear of the table's ends and gaps.
    """

    log_loss: float
    gradient: Floats
    log_errors: Floats
    valid: Flags


class Loss(eqx.Module):
    """The geometric mean of the relative errors, over the references and the chosen multipoles.

    In a geometric mean, halving any one error counts the same, however small it already is.

    Attributes:
        method: the method, which supplies the parameters that are not free.
        mocks: the tables to try it on.
        ell_weights: the weight of each multipole in the mean. They add up to 1.
        names: the free parameters, in the order in which a point holds them.
    """

    method: Method
    mocks: Mocks
    ell_weights: Floats
    names: tuple[str, ...] = eqx.field(static=True)

    @staticmethod
    def of(space: Space, mocks: Mocks, ells: tuple[int, ...]) -> "Loss":
        all_ells = np.arange(mocks.truth.shape[-2])
        is_chosen = np.isin(all_ells, ells)
        weights = is_chosen / is_chosen.sum()
        return Loss(method=space.method, mocks=mocks, ell_weights=weights, names=space.names)

    def __call__(self, point: Array) -> tuple[Array, tuple[Array, Array]]:
        """The `log_loss` of a `Score`, and then its `log_errors` and `valid`."""
        mocks = self.mocks
        method = self._method_at(point)
        operator, _ = plain_form(method, mocks.grid, mocks.nu, mocks.observer, small=True)

        errors = operator(mocks.tables) - mocks.truth[:, None]
        relative_errors = errors * mocks.scales[:, None]
        # Sum over the rows, then average over the draws.
        mean_square = (relative_errors**2).sum(axis=-1).mean(axis=1)
        log_errors = jnp.log(mean_square + np.finfo(float).tiny) / 2
        log_loss = log_errors.mean(axis=0) @ self.ell_weights

        valid = cast(LinearPlan, operator.plan).clear
        return log_loss, (log_errors, valid)

    def score(self, point: Floats) -> Score:
        """The loss and its gradient. A point where the method breaks down is infinitely bad."""
        score: Score = jax.device_get(_score(self, jnp.asarray(point), small=True))
        if np.isfinite(score.log_loss) and np.isfinite(score.gradient).all():
            return score
        return score._replace(log_loss=np.inf)

    def with_tables(self, tables: Array) -> "Loss":
        """The same loss on other noise."""
        return eqx.tree_at(lambda loss: loss.mocks.tables, self, tables)

    def _method_at(self, point: Array) -> Method:
        values = []
        start = 0
        for name in self.names:
            original = getattr(self.method, name)
            log_value = point[start : start + original.size]
            values.append(jnp.exp(log_value).reshape(original.shape))
            start += original.size

        def free_parameters(method: Method) -> list[Array]:
            return [getattr(method, name) for name in self.names]

        return eqx.tree_at(free_parameters, self.method, values)


# With XLA's lighter optimisation this compiles in two thirds of the time, and runs no slower.
@partial(compiled, loops=True)
def _score(loss: Loss, point: Array) -> Score:
    """Differentiates in forward mode. The parameters are few, and reverse mode compiles slowly."""

    def along(direction: Array) -> Score:
        log_loss, slope, (log_errors, valid) = jax.jvp(loss, (point,), (direction,), has_aux=True)
        return Score(log_loss=log_loss, gradient=slope, log_errors=log_errors, valid=valid)

    # Only the second field, the gradient, differs from one direction to the next.
    out_axes = Score._make([None, 0, None, None])
    return jax.vmap(along, out_axes=out_axes)(jnp.eye(len(point)))


def row_scales(nu: Floats, truth: Floats, t_ant: Floats, a_err: float) -> Floats:
    """The factors s for which Σ (s e)² is the squared relative size of an error e in `truth`.

    In a band of up to a decade, every row counts alike. In a wider one, every decade does. Each row
    is then weighted by its width in ln ν and divided by the truth's running rms, and rows fade out
    where the table `t_ant` is below its absolute error `a_err`.

    Returns:
        An array with the shape of `truth`, `(lmax + 1, n)`. It is not finite where a multipole has
        no signal.
    """
    peak = abs(truth).max(axis=-1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Dividing by the peak keeps the squares below from underflowing.
        signal = truth / peak
        if nu.max() > _WIDE_BAND * nu.min():
            scales = _wide_band_scales(nu, signal, t_ant, a_err)
        else:
            scales = np.ones_like(signal)
        size_of_truth = np.linalg.norm(scales * signal, axis=-1, keepdims=True) * peak
        return scales / size_of_truth


def _wide_band_scales(nu: Floats, signal: Floats, t_ant: Floats, a_err: float) -> Floats:
    log_nu = np.log(nu)
    widths = abs(np.gradient(log_nu))
    # This is 1 where the table is far above its absolute error, and falls to 0 below it.
    detected = np.where(t_ant == 0, 0, abs(t_ant) / np.hypot(t_ant, a_err))

    # The signal may span hundreds of decades, so its running mean square is formed in logarithms.
    log_weighted_squares = 2 * np.log(abs(signal)) + np.log(widths)
    log_sum_of_squares = _log_running_sum(log_weighted_squares, log_nu)
    log_sum_of_widths = _log_running_sum(np.log(widths), log_nu)
    log_mean_square = log_sum_of_squares - log_sum_of_widths
    return np.sqrt(widths) * detected * np.exp(-log_mean_square / 2)


def _log_running_sum(log_values: Floats, log_nu: Floats) -> Floats:
    """At each row i, ln Σ_j v_j exp(−|d_j − d_i|), where d = 2 `_STEEPEST_SLOPE` ln ν.

    The kernel factorises on either side of row i, so one cumulative sum each way gives every row.
    Row i itself is in both sums.
    """
    distance = 2 * _STEEPEST_SLOPE * abs(log_nu - log_nu[0])
    up_to_row = np.logaddexp.accumulate(log_values + distance, axis=-1) - distance
    backwards = (log_values - distance)[..., ::-1]
    from_row = np.logaddexp.accumulate(backwards, axis=-1)[..., ::-1] + distance
    return np.logaddexp(up_to_row, from_row)
