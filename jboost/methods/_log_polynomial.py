"""One polynomial in log-log, for smooth backgrounds."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jboost._inputs import checks
from jboost._numerics import padding
from jboost._physics import projection
from jboost._physics.harmonics import Multipoles
from jboost._physics.observer import Observer
from jboost._support.arrays import Observed, Rows
from jboost._support.compiling import concrete
from jboost._support.errors import JboostError, MethodName
from jboost.methods._base import Plan, TableMethod
from jboost.methods._grid import covered


class _PolynomialPlan(Plan):
    ends: Float[Array, "2"]
    solve: Float[Array, "degrees rows"]
    nu: Observed
    observer: Observer

    def __call__(self, t_ant: Rows) -> Multipoles:
        sign = jnp.sign(t_ant[0])
        coefficients = self.solve @ jnp.log(sign * t_ant)

        def excess(nu: Array) -> Array:
            # Far outside the table the polynomial would overflow. Such rows are not valid.
            x = jnp.clip(_scaled(nu, self.ends), -1.1, 1.1)
            log_t = coefficients @ _chebyshev(x, len(coefficients) - 1)
            return self.observer.excess(sign * jnp.exp(log_t), nu)

        observer = self.observer
        found = projection.exact(excess, self.nu, observer.beta, observer.lmax, observer.panels)
        return found._replace(valid=self.valid & found.valid)


class LogPolynomial(TableMethod):
    r"""Fit $\ln \lvert T_\mathrm{ant} \rvert$ with a polynomial in $\ln\nu$, and boost that fit.

    The fit is unweighted, in Chebyshev polynomials and by QR, so high degrees are well conditioned.
    It is boosted as `Exact` would. The table must keep one sign.

    Args:
        degree: the polynomial's degree.
    """

    degree: int = eqx.field(static=True, default=9)

    def _check(self) -> None:
        checks.whole_number(self.degree, "degree", 0, 60)

    def _fewest_rows(self) -> int:
        return max(self.degree + 1, 2)

    def _padded_rows(self, rows: int) -> int:
        return padding.size_for(rows)

    def _check_values(self, t_ant: Float[Array, "... rows"] | np.ndarray) -> None:
        host = concrete(t_ant)
        if host is not None and np.any(np.sign(host) * np.sign(host[..., :1]) <= 0):
            raise JboostError(
                "LogPolynomial takes the logarithm, but the table has a zero or changes sign: use ",
                MethodName("Auto"),
                " or ",
                MethodName("RealSpace"),
            )

    def _plan(self, grid: Rows, nu: Observed, observer: Observer) -> Plan:
        ends = jnp.stack([grid[0], grid[-1]])
        basis = _chebyshev(_scaled(grid, ends), self.degree)
        solve = _least_squares(basis * padding.mask(grid))
        valid = covered(grid, nu, observer.beta)
        return _PolynomialPlan(ends, solve, nu, observer, valid=valid)


def _least_squares(basis: Float[Array, "degrees rows"]) -> Float[Array, "degrees rows"]:
    """The matrix that takes values to their coefficients in `basis`.

    It is R⁻¹Qᵀ, by Gram–Schmidt taken twice, which is as accurate as Householder's QR. LAPACK's
    can deadlock when a user maps it over several grids.
    """
    count, rows = basis.shape
    # The identity goes through the same steps as the basis, and so becomes the transpose of R⁻¹.
    given = jnp.concatenate([basis, jnp.eye(count)], axis=1)

    def add(done: Array, index: Array) -> tuple[Array, None]:
        new = given[index]
        for _ in range(2):
            new -= (done[:, :rows] @ new[:rows]) @ done
        return done.at[index].set(new / jnp.linalg.norm(new[:rows])), None

    done = lax.scan(add, jnp.zeros_like(given), jnp.arange(count))[0]
    return done[:, rows:].T @ done[:, :rows]


def _scaled(nu: Observed, ends: Array) -> Array:
    return 2 * jnp.log(nu / ends[0]) / jnp.log(ends[1] / ends[0]) - 1


def _chebyshev(x: Array, degree: int) -> Array:
    def advance(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        now, following = pair
        return (following, 2 * x * following - now), now

    return lax.scan(advance, (jnp.ones_like(x), x), length=degree + 1)[1]
