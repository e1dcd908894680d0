"""Methods that take everything from one local polynomial."""

from typing import ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jboost._inputs import checks
from jboost._numerics import stencils
from jboost._physics import harmonics
from jboost._physics.harmonics import lorentz_factor
from jboost._physics.observer import Observer
from jboost._support.arrays import Observed, Rows, Scalar
from jboost.methods import _linear
from jboost.methods._base import PAPER_ORDER, Smoothing, leaf
from jboost.methods._linear import FilterKind, Formula, LinearMethod, OneStencil, times_powers

Scheme = Literal["derivative", "interpolation"]


class _PolynomialMethod(LinearMethod):
    scheme: eqx.AbstractVar[str]

    def _check(self) -> None:
        super()._check()
        checks.one_of(self.scheme, "scheme", ("derivative", "interpolation"))

    def _order(self) -> int:
        return PAPER_ORDER if self.scheme == "derivative" else self.stencil - 1

    def _series(
        self, grid: Rows, nu: Observed, rows: Int[Array, "size n"], beta: Scalar
    ) -> Float[Array, "orders size n"]:
        """Weights for the polynomial's Taylor coefficients in w.

        The interpolation scheme keeps them all, which is the polynomial itself. The seven
        directions then combine term by term, with exact weights, and nothing cancels.
        """
        gamma, order = lorentz_factor(beta), self._order()
        weights = _linear.field_expansion(grid, gamma * nu, rows, order).weights
        return times_powers(weights, -beta) / gamma

    @staticmethod
    def _project(terms: Float[Array, "orders ..."], beta: Scalar, lmax: int) -> tuple[Array, Array]:
        return harmonics.from_series(terms, harmonics.seven_moments(lmax, len(terms) - 1), beta)


class Direct(_PolynomialMethod):
    r"""The paper's direct formulas, on the polynomial through the nearest rows.

    With $w$ the cosine from the velocity and $T^{(k)}$ the sky's derivatives at $w = 0$, the dipole
    is $a_{10} = \sqrt{4\pi/3}\,(T^{(1)} + T^{(3)}/10 + T^{(5)}/280)$, and the other multipoles are
    like it. Nothing damps the table's errors, which each further $\ell$ multiplies.

    Args:
        scheme: "derivative" uses its first six derivatives at $w = 0$, and "interpolation" its
            values in the seven directions.
        prefilter: the parameter of a filter that first smooths the table itself, or None.
        prefilter_kind: "fourier", where `prefilter` is the $f$ of `Fourier`, or "real-space", where
            it is the $\sigma_G$ of `RealSpace`.
        stencil: how many rows the polynomial passes through: odd, from 7 to 25. The paper's `n_ds`.

    Examples:
        A flat spectrum of 1 K has a dipole of $\sqrt{4\pi/3}\,\beta$ K.

        >>> import jboost, numpy as np
        >>> table = jboost.Table(np.geomspace(1e8, 2e8, 101), np.ones(101))
        >>> out = jboost.boost(table, [1.5e8], method=Direct(), beta=1e-3, lmax=1)
        >>> round(1e3 * float(out.delta_a[1, 0]), 2)
        2.05
    """

    scheme: Scheme = eqx.field(static=True, default="derivative")
    prefilter: Smoothing | None = eqx.field(converter=leaf, default=None)
    prefilter_kind: FilterKind = eqx.field(static=True, default="fourier", kw_only=True)
    stencil: int = eqx.field(static=True, default=9, kw_only=True)

    def _formula(self, grid: Rows, nu: Observed, observer: Observer) -> Formula:
        beta = observer.beta
        centres = stencils.nearest_row(grid, lorentz_factor(beta) * nu)
        rows = stencils.rows_around(centres, self.stencil, grid)
        terms = self._series(grid, nu, rows, beta)
        return OneStencil.of(rows, *self._project(terms, beta, observer.lmax))


class Amplified(_PolynomialMethod):
    r"""Boost at the speed $\beta_a$ whose Doppler shift spans the stencil, then scale back.

    $\beta_a = (\nu_R^2 - \nu^2)/(\nu_R^2 + \nu^2)$, where $\nu_R$ is the stencil's highest
    frequency. The derivative of order $k$ scales back by $(\gamma\beta/\gamma_a\beta_a)^k$.

    Args:
        scheme: "interpolation" scales each $a_{\ell 0}$ as its leading order, and "derivative"
            scales each derivative as its own.
        prefilter: the pre-filter's $f$ or $\sigma_G$, as in `Direct`, or None for no pre-filter.
        prefilter_kind: "fourier" or "real-space", as in `Direct`.
        stencil: how many rows each finite difference uses.
    """

    # Scaling by the leading order leaves out the third term, which this keeps to about 1%.
    _tolerance: ClassVar[float] = 5e-5
    scheme: Scheme = eqx.field(static=True, default="interpolation")
    prefilter: Smoothing | None = eqx.field(converter=leaf, default=0.1)
    prefilter_kind: FilterKind = eqx.field(static=True, default="fourier", kw_only=True)
    stencil: int = eqx.field(static=True, default=9, kw_only=True)

    def _formula(self, grid: Rows, nu: Observed, observer: Observer) -> Formula:
        rows = stencils.rows_around(stencils.nearest_row(grid, nu), self.stencil, grid)
        # At the table's upper end ν_R is ν itself, and a step of the grid keeps β_a above zero.
        ratio = jnp.maximum(grid[rows[-1]] / nu, grid[rows[-1]] / grid[rows[-2]])
        fast = (ratio**2 - 1) / (ratio**2 + 1)
        terms = self._series(grid, nu, rows, fast)
        rest, motion = self._project(terms, fast, observer.lmax)

        beta = observer.beta
        back = beta * lorentz_factor(beta) / (fast * lorentz_factor(fast))
        if self.scheme == "derivative":
            _, motion = self._project(times_powers(terms, back), beta, observer.lmax)
        else:
            # The motion's part of the monopole is of second order.
            orders = np.r_[2, 1 : observer.lmax + 1].tolist()
            motion = jnp.stack([part * back**k for k, part in zip(orders, motion, strict=True)])
        return OneStencil.of(rows, rest, motion)
