"""`LogPolynomial`, which fits a smooth background with one polynomial in ln ν and ln T."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jboost._inputs import checks
from jboost._numerics import loops, padding
from jboost._physics import projection
from jboost._physics.harmonics import Multipoles
from jboost._physics.observer import Observer
from jboost._support.arrays import Observed, Rows
from jboost._support.compiling import concrete
from jboost._support.errors import JboostError, MethodName
from jboost.methods._base import Plan, TableMethod
from jboost.methods._grid import covered

_HIGHEST_DEGREE = 60

# The table spans x from −1 to 1. The polynomial is held constant beyond this |x|, since it would
# overflow far outside the table. No such frequency is valid.
_FURTHEST_X = 1.1


class _PolynomialPlan(Plan):
    """The least-squares fit on one grid.

    Attributes:
        ends: the table's lowest and highest frequency.
        pseudoinverse: the matrix that takes ln |T_ant| to the Chebyshev coefficients.
        nu: the observed frequencies.
        observer: the options of `boost`.
    """

    ends: Float[Array, "2"]
    pseudoinverse: Float[Array, "degrees rows"]
    nu: Observed
    observer: Observer

    def __call__(self, t_ant: Rows) -> Multipoles:
        observer = self.observer
        sign = jnp.sign(t_ant[0])
        coefficients = self.pseudoinverse @ jnp.log(sign * t_ant)
        degree = len(coefficients) - 1

        def fitted_excess(nu: Array) -> Array:
            x = jnp.clip(_chebyshev_coordinate(nu, self.ends), -_FURTHEST_X, _FURTHEST_X)
            log_t_ant = coefficients @ _chebyshev_basis(x, degree)
            return observer.excess(sign * jnp.exp(log_t_ant), nu)

        multipoles = projection.exact(
            fitted_excess, self.nu, observer.beta, observer.lmax, observer.panels
        )
        return multipoles._replace(valid=self.valid & multipoles.valid)


class LogPolynomial(TableMethod):
    r"""Fit $\ln \lvert T_\mathrm{ant} \rvert$ with a polynomial in $\ln\nu$, and boost that fit.

    The fit is unweighted, in Chebyshev polynomials and by QR, so high degrees are well conditioned.
    It is boosted as `Exact` would. The table must keep one sign.

    Args:
        degree: the polynomial's degree, from 0 to 60.

    Examples:
        A power law is a polynomial of degree 1. The dipole of $T \propto \nu^{-2}$ has the
        amplitude $3 \beta T$.

        >>> import numpy as np
        >>> import jboost
        >>> nu = np.geomspace(1e8, 2e8, 11)
        >>> table = jboost.Table(nu, (nu / 1.5e8) ** -2)
        >>> out = jboost.boost(table, [1.5e8], method=LogPolynomial(1), beta=1e-3, lmax=1)
        >>> round(1e3 * float(out.amplitude[1, 0]), 3)
        3.0
    """

    degree: int = eqx.field(static=True, default=9)

    def _check(self) -> None:
        checks.whole_number(self.degree, "degree", 0, _HIGHEST_DEGREE)

    def _fewest_rows(self) -> int:
        return max(self.degree + 1, 2)

    def _padded_rows(self, rows: int) -> int:
        return padding.size_for(rows)

    def _check_values(self, t_ant: Float[Array, "... rows"] | np.ndarray) -> None:
        host = concrete(t_ant)
        if host is None:
            return
        signs = np.sign(host)
        if np.any(signs * signs[..., :1] <= 0):
            raise JboostError(
                "LogPolynomial takes the logarithm, but the table has a zero or changes sign: use ",
                MethodName("Auto"),
                " or ",
                MethodName("RealSpace"),
            )

    def _plan(self, grid: Rows, nu: Observed, observer: Observer) -> Plan:
        ends = jnp.stack([grid[0], grid[-1]])
        basis = _chebyshev_basis(_chebyshev_coordinate(grid, ends), self.degree)
        return _PolynomialPlan(
            ends=ends,
            pseudoinverse=_pseudoinverse(basis * padding.mask(grid)),
            nu=nu,
            observer=observer,
            valid=covered(grid, nu, observer.beta),
        )


def _pseudoinverse(basis: Float[Array, "degrees rows"]) -> Float[Array, "degrees rows"]:
    """The matrix that takes values on the rows to their least-squares coefficients in `basis`.

    If basisᵀ = QR, that matrix is R⁻¹Qᵀ. LAPACK's QR can deadlock when a user maps it over several
    grids, so Q comes from Gram–Schmidt instead. With each vector orthogonalised twice, that is as
    accurate as Householder's method.

    The identity is appended to the basis, and goes through the same row operations. Those turn the
    basis into Qᵀ, and therefore turn the identity into the transpose of R⁻¹.
    """
    count, rows = basis.shape
    augmented = jnp.concatenate([basis, jnp.eye(count)], axis=1)

    def orthonormalise(finished: Array, index: Array) -> tuple[Array, None]:
        vector = augmented[index]
        for _ in range(2):
            # The vectors that are not finished yet are zero, and so have no overlap.
            overlaps = finished[:, :rows] @ vector[:rows]
            vector = vector - overlaps @ finished
        vector = vector / jnp.linalg.norm(vector[:rows])
        return finished.at[index].set(vector), None

    finished, _ = loops.scan(orthonormalise, jnp.zeros_like(augmented), jnp.arange(count))
    q_transpose = finished[:, :rows]
    r_inverse = finished[:, rows:].T
    return r_inverse @ q_transpose


def _chebyshev_coordinate(nu: Array, ends: Float[Array, "2"]) -> Array:
    """ln ν, shifted and scaled to run from −1 to 1 between the table's ends."""
    return 2 * jnp.log(nu / ends[0]) / jnp.log(ends[1] / ends[0]) - 1


def _chebyshev_basis(x: Array, degree: int) -> Array:
    """T_0(x) to T_degree(x) along a new first axis, from T_k+2 = 2x T_k+1 − T_k."""

    def advance(pair: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], Array]:
        current, following = pair
        after_that = 2 * x * following - current
        return (following, after_that), current

    _, basis = loops.scan(advance, (jnp.ones_like(x), x), jnp.arange(degree + 1))
    return basis
