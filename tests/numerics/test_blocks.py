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
            return (q**3).sum() + (r**3).sum()

        return jax.jit(jax.value_and_grad(loss))(MATRICES)

    for ours, theirs in zip(slope(blocks.qr), slope(jax.numpy.linalg.qr), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)
