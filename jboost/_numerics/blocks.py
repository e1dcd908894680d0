"""Factor and invert small matrices without a batched call to LAPACK.

jaxlib shares such a batch among XLA's threads and waits for them, so two calls at once can wait
on each other for ever.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Float


@jax.custom_jvp
def qr(a: Float[Array, "m n"]) -> tuple[Float[Array, "m n"], Float[Array, "n n"]]:
    """The thin QR of one matrix of full rank. Under `vmap` they are taken in turn."""
    q, r = sequential_vmap(lambda a: tuple(jnp.linalg.qr(a)))(a)
    return q, r


@qr.defjvp
def _qr_tangent(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """From dA = dQ R + Q dR, where Qᵀ dQ is skew and dR is upper triangular."""
    q, r = qr(*primals)
    whole = tangents[0] @ upper_inverse(r)
    within = q.T @ whole
    below = jnp.tril(within, -1)
    upper = within - (below - below.T)
    return (q, r), (whole - q @ upper, upper @ r)


def upper_inverse(r: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The inverse of upper triangular matrices, by back substitution."""
    identity = jnp.eye(r.shape[-1])

    def solve_row(inverse: Array, i: Array) -> tuple[Array, None]:
        rest = identity[i] - jnp.einsum("...j,...jk->...k", r[..., i, :], inverse)
        return inverse.at[..., i, :].set(rest / r[..., i, i, None]), None

    return lax.scan(solve_row, jnp.zeros_like(r), jnp.arange(len(identity)), reverse=True)[0]


def cholesky(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The lower triangular root of positive definite matrices."""
    rows = jnp.arange(a.shape[-1])

    def take_column(rest: Array, j: Array) -> tuple[Array, Array]:
        column = jnp.where(rows >= j, rest[..., j], 0) * lax.rsqrt(rest[..., j, j, None])
        return rest - column[..., None] * column[..., None, :], column

    return jnp.moveaxis(lax.scan(take_column, a, rows)[1], 0, -1)
