import jax
import numpy as np

from jboost._numerics import blocks

MATRICES = np.random.default_rng(0).normal(size=(3, 9, 6))


def test_the_root_and_the_inverse_agree_with_numpy():
    positive = MATRICES.swapaxes(1, 2) @ MATRICES
    root = np.linalg.cholesky(positive)
    np.testing.assert_allclose(blocks.cholesky(positive), root, atol=1e-13)
    upper = root.swapaxes(1, 2)
    np.testing.assert_allclose(
        jax.jit(blocks.upper_inverse)(upper), np.linalg.inv(upper), atol=1e-13
    )


def test_the_qr_and_its_gradient_agree_with_jax():
    def slope(qr):
        def loss(a):
            q, r = jax.vmap(qr)(a)
            # Any basis will do for the last three columns, so only their projector is scored.
            rest = q[..., 6:] @ q[..., 6:].mT
            return (q[..., :6] ** 3).sum() + (rest**3).sum() + (r**3).sum()

        return jax.jit(jax.value_and_grad(loss))(MATRICES)

    def by_jax(a):
        q, r = jax.numpy.linalg.qr(a)
        return jax.numpy.concatenate([q, jax.numpy.eye(9) - q @ q.T], axis=1), r

    for ours, theirs in zip(slope(blocks.qr), slope(by_jax), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)
