import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jboost._numerics.batches import map_chunks


@pytest.mark.parametrize("count", [5, 24, 37])
@pytest.mark.parametrize("out_axis", [0, 1, -1])
def test_chunks_give_what_the_whole_batch_gives_and_so_do_their_gradients(count, out_axis):
    batch = np.random.default_rng(0).normal(size=(count, 2, 3))

    def squares(x):
        assert len(x) <= 8
        return jnp.moveaxis(x**2, 0, out_axis)

    found = map_chunks(squares, batch, 4, out_axis)
    np.testing.assert_allclose(found, np.moveaxis(batch**2, 0, out_axis))
    gradient = jax.grad(lambda x: map_chunks(squares, x, 4, out_axis).sum())(batch)
    np.testing.assert_allclose(gradient, 2 * batch)
