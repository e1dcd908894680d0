"""`Direct` and `Amplified`, which boost the polynomial through the rows around each frequency."""

from typing import ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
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
    """What the two methods share.

    Every step is linear in the table. So it is applied to the weights of the stencil's rows, in
    place of their values, and the result is one stencil that gives the multipoles.
    """

    scheme: eqx.AbstractVar[str]

    def _check(self) -> None:
        super()._check()
        checks.one_of(self.scheme, "scheme", ("derivative", "interpolation"))

    def _order(self) -> int:
        return PAPER_ORDER if self.scheme == "derivative" else self.stencil - 1

    def _series(
        self, grid: Rows, nu: Observed, rows: Int[Array, "size n"], beta: Scalar
    ) -> Float[Array, "orders size n"]:
        """The weights of `rows` in each Taylor coefficient of the sky about w = 0.

        The interpolation scheme keeps every coefficient, so its series is the polynomial itself.
        The seven directions are then combined term by term, with exact weights. Evaluating the
        polynomial in each direction first would lose the high multipoles to cancellation.
        """
        gamma = lorentz_factor(beta)
        rest_frequency = gamma * nu  # at w = 0
        weights = _linear.field_expansion(grid, rest_frequency, rows, self._order()).weights
        return times_powers(weights, -beta) / gamma

    @staticmethod
    def _project(terms: Float[Array, "orders ..."], beta: Scalar, lmax: int) -> tuple[Array, Array]:
        """The `rest` and `motion` that the seven directions give for a series in w."""
        moments = harmonics.seven_moments(lmax, order=len(terms) - 1)
        return harmonics.from_series(terms, moments, beta)


class Direct(_PolynomialMethod):
    r"""The paper's direct formulas, on the polynomial through the nearest rows.

    With $w$ the cosine from the velocity and $T^{(k)}$ the sky's derivatives at $w = 0$, the dipole
    is $a_{10} = \sqrt{4\pi/3}\,(T^{(1)} + T^{(3)}/10 + T^{(5)}/280)$, and the other multipoles are
    like it. Nothing damps the table's errors, and they grow with each further $\ell$.

    Args:
        scheme: "derivative" uses its first six derivatives at $w = 0$, and "interpolation" its
            values in the seven directions.
        prefilter: the parameter of a filter that first smooths the table itself, or None.
        prefilter_kind: "fourier", where `prefilter` is the $f$ of `Fourier`, or "real-space", where
            it is the $\sigma_G$ of `RealSpace`.
        stencil: how many rows the polynomial passes through: odd, from 7 to 25. The paper's `n_ds`.

    Examples:
        A flat spectrum of 1 K has a dipole of $\sqrt{4\pi/3}\,\beta$ K.

        >>> import numpy as np
        >>> import jboost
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
        rest, motion = self._project(terms, beta, observer.lmax)
        return OneStencil.of(rows, rest, motion)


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

    Examples:
        The dipole of $T \propto \nu^{-2}$ has the amplitude $3 \beta T$.

        >>> import numpy as np
        >>> import jboost
        >>> nu = np.geomspace(1e8, 2e8, 101)
        >>> table = jboost.Table(nu, (nu / 1.5e8) ** -2)
        >>> out = jboost.boost(table, [1.5e8], method=Amplified(), beta=1e-3, lmax=1)
        >>> round(1e3 * float(out.amplitude[1, 0]), 1)
        3.0
    """

    # This is stricter than the other methods' tolerance. Scaling a multipole as its leading order
    # neglects the next term of the series, and this keeps that term to about 1%.
    _tolerance: ClassVar[float] = 5e-5
    scheme: Scheme = eqx.field(static=True, default="interpolation")
    prefilter: Smoothing | None = eqx.field(converter=leaf, default=0.1)
    prefilter_kind: FilterKind = eqx.field(static=True, default="fourier", kw_only=True)
    stencil: int = eqx.field(static=True, default=9, kw_only=True)

    def _formula(self, grid: Rows, nu: Observed, observer: Observer) -> Formula:
        centres = stencils.nearest_row(grid, nu)
        rows = stencils.rows_around(centres, self.stencil, grid)
        beta_a = _amplified_speed(grid, nu, rows)
        terms = self._series(grid, nu, rows, beta_a)
        rest, motion = self._project(terms, beta_a, observer.lmax)

        # Each order of the series scales back to the true speed by one more power of this factor.
        beta = observer.beta
        factor = beta * lorentz_factor(beta) / (beta_a * lorentz_factor(beta_a))
        if self.scheme == "derivative":
            _, motion = self._project(times_powers(terms, factor), beta, observer.lmax)
        else:
            motion = _scale_by_leading_order(motion, factor)
        return OneStencil.of(rows, rest, motion)


def _amplified_speed(grid: Rows, nu: Observed, rows: Int[Array, "size n"]) -> Observed:
    """β_a, the speed at which the Doppler range of each frequency reaches its stencil's top row."""
    highest = grid[rows[-1]]
    # At the table's upper end that row is ν itself. Shifting by at least a step keeps β_a positive.
    one_step = highest / grid[rows[-2]]
    shift = jnp.maximum(highest / nu, one_step)
    return (shift**2 - 1) / (shift**2 + 1)


def _scale_by_leading_order(
    motion: Float[Array, "ells size n"], factor: Observed
) -> Float[Array, "ells size n"]:
    """Each multipole times `factor` to the power of its leading order in β."""
    scaled = []
    for ell, multipole in enumerate(motion):
        # What the motion adds to the monopole is of second order.
        order = 2 if ell == 0 else ell
        scaled.append(multipole * factor**order)
    return jnp.stack(scaled)
