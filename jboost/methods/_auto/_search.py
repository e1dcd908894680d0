"""The search for the hyperparameters: which space, which noise, which decay, and any artefacts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int

from jboost._numerics import loops
from jboost._support.arrays import Rows, Scalar
from jboost.methods._auto._artefacts import Artefacts, find_artefacts, look_white
from jboost.methods._auto._likelihood import Trial, maximise
from jboost.methods._auto._problem import LOGARITHMIC, Problem
from jboost.methods._auto._rows import RowFlags, either
from jboost.methods._auto._starts import all_starts, cold_trial, with_more_decay, worth_trying

# The most steps from a cold start.
_COLD_STEPS = 48
# The most steps from a finished fit whose decay has been changed.
_WARM_STEPS = 14
# The final decay is set by a rule. The likelihood can only veto it, by falling by more than this.
_VETO = 15.0
# A model with fitted noise must gain this much in ln(likelihood) over an exact one.
_NOISE_COST = 8.0
# It must gain this much instead if the user stated the errors.
_NOISE_COST_IF_STATED = 20.0
# Few tables are wrong by this fraction of their peak, so larger residuals cost more again.
_LARGE_ERROR = 0.015
# A short table is ambiguous if the exact model is ahead by less than this, or behind by under
# `_NOISE_COST`.
_EXACT_LEAD = 24.0
# Ignore that ambiguity if the noise is under this fraction of the peak.
_HARMLESS_NOISE = 2e-4


class Candidate(NamedTuple):
    """A finished trial, and how it began.

    Attributes:
        score: ln of its posterior probability, up to a constant.
    """

    trial: Trial
    space: Int[Array, ""]
    exact: Bool[Array, ""]
    outliers: RowFlags
    score: Scalar


class Finalists(NamedTuple):
    """The best candidate with fitted noise, and the best exact one. Either may score −∞."""

    noisy: Candidate
    exact: Candidate

    def best(self) -> Candidate:
        return either(self.exact.score > self.noisy.score, self.exact, self.noisy)


class Findings(NamedTuple):
    """What the search returns. Errors are fractions of the table's peak.

    Attributes:
        white: whether the table's errors look like white noise.
        torn: whether a short table may as well be exact as noisy.
        possible_noise: its noise if it is the second.
    """

    best: Candidate
    artefacts: Artefacts
    white: Bool[Array, ""]
    torn: Bool[Array, ""]
    possible_noise: Rows


def search(problem: Problem) -> Findings:
    try_noisy = ~problem.sigma_suffices()
    try_exact = problem.is_short() | problem.sigma_suffices()
    finalists = fit_cold_starts(problem, try_noisy, try_exact)
    first = finalists.best()

    white = look_white(first.trial, problem.nodes.mask)
    artefacts = find_artefacts(problem, first.trial, first.space, first.exact, white)
    has_artefacts = artefacts.error.any()
    best = lax.cond(has_artefacts, lambda: refit(problem, first, artefacts), lambda: first)
    best = try_more_decay(problem, best)

    torn, possible_noise = _cannot_tell(problem, finalists, best)
    return Findings(best, artefacts, white & ~has_artefacts, torn & ~has_artefacts, possible_noise)


@jax.jit  # so that it is traced once for both of its uses
def fit_cold_starts(problem: Problem, noisy: Bool[Array, ""], exact: Bool[Array, ""]) -> Finalists:
    """Maximise the likelihood from each start, for whichever of the two models are wanted."""
    starts = all_starts()
    wanted = worth_trying(problem, noisy, exact)

    def begin(index: Int[Array, ""]) -> Candidate:
        start = jax.tree.map(lambda column: column[index], starts)
        trial, outliers = cold_trial(problem, start)
        return Candidate(trial, start.space, start.exact, outliers, trial.log_likelihood)

    def try_next(state: tuple[Array, Finalists]) -> tuple[Array, Finalists]:
        waiting, finalists = state
        index = waiting.argmax()
        new = _finished(problem, begin(index), _COLD_STEPS)
        best_noisy = ~new.exact & (new.score >= finalists.noisy.score)
        best_exact = new.exact & (new.score >= finalists.exact.score)
        finalists = Finalists(
            either(best_noisy, new, finalists.noisy), either(best_exact, new, finalists.exact)
        )
        return waiting.at[index].set(False), finalists

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(begin, 0))
    blank = blank._replace(score=jnp.full((), -np.inf, float))
    state = (wanted, Finalists(blank, blank))
    _, finalists = loops.while_loop(lambda state: state[0].any(), try_next, state)
    return finalists


def refit(problem: Problem, first: Candidate, artefacts: Artefacts) -> Candidate:
    """Fit again with the artefacts as noise, held fixed so that it cannot sink below them."""
    white_noise = jnp.sqrt(first.trial.noise.fitted_part()) / problem.space(first.space).jacobian
    noisier = problem.with_fixed_noise(jnp.hypot(white_noise, artefacts.error))
    return fit_cold_starts(noisier, ~first.exact, first.exact).best()


def try_more_decay(problem: Problem, best: Candidate) -> Candidate:
    start = best._replace(trial=with_more_decay(problem, best.trial))
    damped = _finished(problem, start, _WARM_STEPS)
    # A short table has chosen its decay already, so there the rule gets no advantage.
    allowed_loss = jnp.where(problem.is_short(), 0, _VETO)
    return either(damped.score + allowed_loss >= best.score, damped, best)


def _finished(problem: Problem, candidate: Candidate, most_steps: int) -> Candidate:
    trial = maximise(candidate.trial, problem.nodes, jnp.asarray(most_steps, int))
    return candidate._replace(trial=trial, score=score_of(problem, trial, candidate.space))


def score_of(problem: Problem, trial: Trial, space_index: Int[Array, ""]) -> Scalar:
    """The likelihood of the table itself, times the prior probability of the trial's noise."""
    space = problem.space(space_index)
    mask = problem.nodes.mask
    is_stated = problem.stated.sigma | problem.stated.accuracy
    mean_square = ((trial.residual / space.jacobian) ** 2).mean(where=mask)
    cost = jnp.where(is_stated, _NOISE_COST_IF_STATED, _NOISE_COST)
    cost += _NOISE_COST * jnp.log1p(mean_square / _LARGE_ERROR**2)
    score = trial.log_likelihood + space.log_jacobian - jnp.where(trial.noise.shape.any(), cost, 0)

    # A logarithm that leaves rows a factor of e below itself has lost them, and may go anywhere.
    lost_rows = (trial.residual < -space.size).sum(where=mask)
    is_lost = (space_index == LOGARITHMIC) & (lost_rows > 1)
    return jnp.where(is_lost | jnp.isnan(score), -jnp.inf, score)


def _cannot_tell(problem: Problem, finalists: Finalists, best: Candidate) -> tuple[Array, Rows]:
    """Whether the noisy and the exact model are close, and the noise that the first would have."""
    noisy, exact = finalists
    noisy_score = jnp.where(best.exact, noisy.score, best.score)
    exact_score = jnp.where(best.exact, best.score, exact.score)
    lead = noisy_score - exact_score
    noise = jnp.sqrt(noisy.trial.noise.variance()) / problem.space(noisy.space).jacobian

    is_close = (lead < _NOISE_COST) & (lead > -_EXACT_LEAD)
    matters = noise.mean(where=problem.nodes.mask) > _HARMLESS_NOISE
    is_stated = problem.stated.sigma | problem.stated.accuracy
    return is_close & matters & ~is_stated, noise
