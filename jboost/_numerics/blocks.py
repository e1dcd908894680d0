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
def qr(a: Float[Array, "m n"]) -> tuple[Float[Array, "m m"], Float[Array, "n n"]]:
    """The complete Q and the square R of one tall matrix. Under `vmap` they are taken in turn."""
    q, r = sequential_vmap(lambda a: tuple(jnp.linalg.qr(a, mode="complete")))(a)
    return q, r[: a.shape[1]]


@qr.defjvp
def _qr_tangent(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Solve dA = dQ R + Q dR, where Qᵀ dQ is skew and dR is upper triangular.

    The last m − n columns of Q are any basis of what A does not span. The tangent does not rotate
    them among themselves, so it is right for every result that does not depend on that basis.
    """
    q, r = qr(*primals)
    rows, columns = primals[0].shape
    rotated = q.T @ tangents[0] @ upper_inverse(r)
    below_diagonal = jnp.pad(jnp.tril(rotated, -1), ((0, 0), (0, rows - columns)))
    skew = below_diagonal - below_diagonal.T
    upper = (rotated - skew[:, :columns])[:columns]
    return (q, r), (q @ skew, upper @ r)


def upper_inverse(r: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The inverse of upper triangular matrices, by back substitution."""
    identity = jnp.eye(r.shape[-1])

    def solve_row(inverse: Array, row: Array) -> tuple[Array, None]:
        known = (r[..., row, :, None] * inverse).sum(-2)
        solved = (identity[row] - known) / r[..., row, row, None]
        return inverse.at[..., row, :].set(solved), None

    rows = jnp.arange(len(identity))
    inverse, _ = lax.scan(solve_row, jnp.zeros_like(r), rows, reverse=True)
    return inverse


def cholesky(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The lower triangular root of positive definite matrices."""
    rows = jnp.arange(a.shape[-1])

    def take_column(rest: Array, index: Array) -> tuple[Array, Array]:
        pivot = rest[..., index, index, None]
        column = jnp.where(rows >= index, rest[..., index], 0) * lax.rsqrt(pivot)
        return rest - column[..., None] * column[..., None, :], column

    _, columns = lax.scan(take_column, a, rows)
    return jnp.moveaxis(columns, 0, -1)
