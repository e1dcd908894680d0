"""The smoother against dense Gaussian-process regression in 110 digits."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from jboost._numerics import spline

mp = mpmath.mp.clone()
mp.dps = 110
P, NODES, BLOCKS = spline.ORDER, 32, 4
AT = np.linspace(0.02, 0.98, 9)
GRIDS = {
    "even": np.linspace(0, 1, NODES),
    "uneven": np.r_[0, np.sort(np.random.default_rng(0).uniform(size=NODES - 2)), 1],
}


def prior_on(x, decay, noise, restarts=(True, False, False, False)):
    """A prior whose cut-off is near one radian a node."""
    cutoff_squared = NODES**2 + np.repeat(decay, spline.BLOCK) ** 2
    log_power = np.log(noise**2 / NODES) + P * np.log(cutoff_squared) + 3 * x
    start = np.tile([-1.0, 9.0], (BLOCKS, 1))
    return spline.Prior(x, log_power, np.asarray(decay), np.array(restarts), start)


def exact(values):
    return np.array([mp.mpf(value) for value in np.ravel(values)]).reshape(np.shape(values))


def transition(decay, step):
    """From g, g′, g″ … to the same a step later. e^(λx) g is a polynomial of degree p − 1."""

    def product_rule(rate):
        return np.array(
            [[mp.binomial(n, k) * rate ** max(n - k, 0) for k in range(P)] for n in range(P)]
        )

    taylor = [
        [step ** (k - n) / mp.factorial(k - n) if k >= n else 0 for k in range(P)] for n in range(P)
    ]
    return mp.exp(-decay * step) * product_rule(-decay) @ np.array(taylor) @ product_rule(decay)


def stationary_root(log_variance, decay):
    """A root of the covariance of g, g′, g″ …, from the moments of Matérn's spectrum."""

    def entry(i, j):
        moment = mp.beta(mp.mpf(i + j + 1) / 2, P - mp.mpf(i + j + 1) / 2) * decay ** (i + j)
        return 0 if (i + j) % 2 else (-1) ** ((i - j) // 2) * moment / mp.pi

    covariance = mp.matrix([[entry(i, j) for j in range(P)] for i in range(P)])
    return np.array(mp.cholesky(covariance).tolist()) * mp.exp(log_variance / 2)


def dense(prior):
    """f at the nodes, and f and f⁗ at AT, as sums of independent unit Gaussians."""
    x, decay = exact(prior.x), exact(prior.decay)
    width = NODES + BLOCKS * (P + 2)
    at_nodes, values, fourths = [], [], []
    for node in range(NODES):
        block = node // spline.BLOCK
        if node % spline.BLOCK == 0 and prior.restarts[block]:
            first = NODES + block * (P + 2)
            state = exact(np.zeros((P, width)))
            state[:, first : first + P] = stationary_root(*exact(prior.start[block]))
            offset, slope = 10 * exact(np.eye(2, width, first + P))
        else:
            for point in exact(AT[(prior.x[node - 1] < AT) & (prior.x[node] >= AT)]):
                there = transition(decay[block], point - x[node - 1])[[0, 4]] @ state
                values.append(there[0] + offset + slope * (point - 0.5))
                fourths.append(there[1])
            state = transition(decay[block], x[node] - x[node - 1]) @ state
            share = (x[min(node + 1, NODES - 1)] - x[node - 1]) / 2
            state[-1, node] = mp.exp(mp.mpf(prior.log_power[node]) / 2) * mp.sqrt(share)
        at_nodes.append(state[0] + offset + slope * (x[node] - 0.5))
    return np.array(at_nodes), np.array(values), np.array(fourths)


@jax.jit
def posterior(prior, weights, y):
    factors = spline.factor(prior, spline.design_of(prior), weights)
    solution = spline.solve(factors, weights * y)
    block = spline.block_of(prior.x, AT)
    rows = spline.derivatives(prior, AT, block)
    return {
        "curve": jnp.einsum("nkc,nc->kn", rows, solution.coefficients[block]),
        "sigma": jnp.linalg.norm(rows @ spline.covariance_roots(factors)[block], axis=-1).T,
        "residual": solution.sources.errors / weights,
        "leverage": spline.variances(factors).errors,
        "log_likelihood": spline.log_likelihood(factors, solution),
    }


def assert_right(prior, noise):
    y = np.sin(9 * prior.x) + noise * np.random.default_rng(1).normal(size=NODES)
    found = posterior(prior, np.full(NODES, 1 / noise), y)

    at_nodes, values, fourths = dense(prior)
    covariance = mp.matrix((at_nodes @ at_nodes.T).tolist()) + mp.mpf(noise) ** 2 * mp.eye(NODES)
    precision = np.array((covariance**-1).tolist())
    pull = precision @ exact(y)
    for order, rows, tolerance in ((0, values, 1e-10), (4, fourths, 1e-7)):
        cross = rows @ at_nodes.T
        mean = (cross @ pull).astype(float)
        variance = (rows**2).sum(1) - ((cross @ precision) * cross).sum(1)
        assert abs(found["curve"][order] - mean).max() < tolerance * abs(mean).max()
        np.testing.assert_allclose(found["sigma"][order], variance.astype(float) ** 0.5, rtol=1e-3)

    leverage = 1 - noise**2 * np.diag(precision)
    log_likelihood = -(exact(y) @ pull + mp.log(mp.det(covariance / noise**2))) / 2
    np.testing.assert_allclose(found["residual"], (noise**2 * pull).astype(float), atol=1e-10)
    np.testing.assert_allclose(found["leverage"], leverage.astype(float), atol=1e-6)
    np.testing.assert_allclose(found["log_likelihood"], float(log_likelihood), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize(
    "decay_in_blocks",
    [(3, 3, 3, 3), (24, 24, 24, 24), (6, 12, 24, 16)],
    ids=str,
)
def test_the_posterior_at_any_decay(grid, decay_in_blocks):
    x = GRIDS[grid]
    decay = np.array(decay_in_blocks) / np.asarray(spline.block_lengths(x))
    assert_right(prior_on(x, decay, 1e-3), 1e-3)


def test_a_restart_forgets_what_came_before():
    x = GRIDS["even"].copy()
    x[15:17] = 0.49, 0.495  # so that no point of AT lies between the pieces
    assert_right(prior_on(x, np.full(BLOCKS, 20.0), 1e-3, (True, False, True, False)), 1e-3)


def test_blocks_without_data_at_the_end_can_be_skipped():
    x = np.minimum(np.arange(NODES) / 15, 1)
    prior, weights = prior_on(x, np.full(BLOCKS, 5.0), 1e-2), 100.0 * (np.arange(NODES) < 16)

    @jax.jit
    def summary(prior, count):
        factors = spline.factor(prior, spline.design_of(prior), weights, count)
        solution = spline.solve(factors, weights * np.sin(5 * x), count)
        impulses = spline.variances(factors, count).impulses
        return spline.log_likelihood(factors, solution), solution.sources.errors, impulses

    for skipping, whole in zip(summary(prior, 2), summary(prior, None), strict=True):
        np.testing.assert_allclose(skipping, whole, atol=1e-10)


def test_the_gradient_by_the_prior_agrees_with_a_difference():
    x = GRIDS["uneven"]
    prior = prior_on(x, np.array([10.0, 40, 20, 30]), 1e-2)

    @jax.jit
    def score(rise):
        raised = prior._replace(log_power=prior.log_power + rise * x, decay=prior.decay + rise)
        found = posterior(raised, np.full(NODES, 100.0), np.sin(25 * x))
        return jnp.stack([found["curve"][1, 4], found["sigma"][1, 4], found["log_likelihood"]])

    difference = (score(1e-4) - score(-1e-4)) / 2e-4
    np.testing.assert_allclose(jax.jacrev(score)(0.0), difference, rtol=1e-5)
