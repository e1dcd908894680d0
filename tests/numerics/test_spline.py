import jax
import numpy as np
from truth import mp

from jboost._numerics import spline


def test_the_smoother_is_the_gaussian_process_that_it_claims_to_be():
    """Against dense algebra in 60 digits, on the prior written as a sum of responses."""
    rng = np.random.default_rng(0)
    x = np.r_[0, np.sort(rng.uniform(size=22)), 1]
    y, noise, decay, p = np.sin(9 * x) + 0.01 * rng.normal(size=24), 0.01, 3.0, spline.ORDER
    prior = spline.Prior(x, 58 + 3 * x, np.full(24 // spline.BLOCK, decay), np.array([16.0, decay]))

    @jax.jit
    def posterior(prior):
        weights = np.full(24, 1 / noise)
        factors = spline.factor(prior, weights)
        residual, variance, log_likelihood = spline.smooth(
            prior, spline.design_of(prior), weights, y
        )
        log_determinant = -log_likelihood - (jax.numpy.concatenate(residual) ** 2).sum() / 2
        block, rows = spline.derivatives(prior, factors.r, jax.numpy.array([0.6]))
        slope = rows[0, 1] @ spline.solve(factors.q, weights * y)[block[0]]
        return (
            residual.data,
            variance.data,
            log_determinant,
            slope,
            prior.scales()[:, : spline.BLOCK],
        )

    residual, leverage, log_determinant, slope, impulses = posterior(prior)

    def design(at):
        lags = [max(at - mp.mpf(node), 0) for node in x]
        responses = [h ** (p - 1) * mp.exp(-decay * h) / mp.factorial(p - 1) for h in lags]
        kicks = [r * s for r, s in zip(responses, impulses.ravel().tolist(), strict=True)]
        # The stationary covariance of the first state is a scaled Pascal matrix.
        free = [(2 * decay * at) ** k * mp.exp(-decay * at) / mp.factorial(k) for k in range(p)]
        start = [mp.fdot(free, [mp.binomial(p - 1 - k, m) for k in range(p)]) for m in range(p)]
        return [
            *kicks[1:],
            *(term * mp.exp(8) / 2 ** (p - 1) for term in start),
            10,
            10 * (at - 0.5),
        ]

    a = mp.matrix([design(mp.mpf(at)) for at in x]) / noise
    information = a.T * a + mp.eye(a.cols)
    estimator = information**-1 * a.T
    unknowns = estimator * mp.matrix(y.tolist()) / noise
    fitted = np.array((a * unknowns).tolist(), float)[:, 0]
    np.testing.assert_allclose(residual, y / noise - fitted, atol=1e-6)
    np.testing.assert_allclose(
        leverage, np.diag(np.array((a * estimator).tolist(), float)), atol=1e-7
    )
    np.testing.assert_allclose(log_determinant, float(mp.log(mp.det(information)) / 2), atol=1e-6)
    expected = mp.diff(lambda at: mp.fdot(design(at), unknowns), 0.6)
    np.testing.assert_allclose(slope, float(expected), rtol=1e-7)
