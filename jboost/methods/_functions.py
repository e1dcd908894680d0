"""Methods for spectra given as JAX functions."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jboost._inputs import checks
from jboost._inputs.breaks import checked_breaks, require_breaks
from jboost._numerics.jaxprs import Elementwise
from jboost._physics import harmonics, projection, value_sums
from jboost._physics.harmonics import Multipoles, SpectralFunction, sky_series, sky_values
from jboost._physics.observer import Observer
from jboost._physics.panels import Panels
from jboost._support.arrays import Observed
from jboost.methods._base import PAPER_ORDER, FunctionMethod, require_switch

MOST_REFINEMENT = 4096


class Exact(FunctionMethod):
    r"""The projection on $Y_{\ell 0}$, with no truncation: the default for functions.

    With $T(w)$ the sky at the cosine $w$ from the velocity, Rodrigues' formula gives
    $a_{\ell 0} = \frac{\sqrt{\pi(2\ell+1)}}{2^\ell \ell!} \int (1 - w^2)^\ell T^{(\ell)}(w)\,dw$.
    JAX takes the derivatives, so nothing cancels, and the error is below 1e-10 of each multipole's
    peak, or else that of the function itself. With `lmax=1` the values of a float64 function are
    enough, which is several times quicker.

    Where the Doppler range holds one of the `breaks`, the sky is integrated piece by piece between
    the directions that see them. Where it holds a step or a corner that is not declared, or a
    feature narrower than the nodes resolve, `valid` is false and `boost` warns.

    Args:
        refine: multiplies the number of quadrature nodes.
        breaks: the rest frequencies at which the spectrum or the reference has a step or a corner,
            in Hz or as astropy Quantities. JAX may trace them, and the gradient then includes
            their motion. They are kept as an array in Hz, or as None if there are none.

    Examples:
        A line 20 kHz wide needs more nodes.

        >>> from jboost import boost, spectra
        >>> line = spectra.Gaussian(centre=80e6, width=2e4)
        >>> boost(line, [80e6], lmax=1, method=Exact(refine=16)).valid.tolist()
        [True]

        At the edge of a step of 1 K, the dipole is 3/4 K at any low speed.

        >>> step = lambda nu: jnp.where(nu < 100e9, 1.0, 0.0)
        >>> out = boost(step, [100e9], lmax=1, method=Exact(breaks=[100e9]), quantity="antenna")
        >>> round(float(out.amplitude[1, 0]), 2)
        0.75
    """

    refine: int = eqx.field(static=True, default=1)
    breaks: Any = eqx.field(default=None, converter=checked_breaks)

    def _check(self) -> None:
        checks.whole_number(self.refine, "refine", 1, MOST_REFINEMENT)
        if self.breaks is not None:
            require_breaks(self.breaks)

    def _panels(self, observer: Observer) -> Panels:
        return dataclasses.replace(observer.panels, refine=self.refine, breaks=self.breaks)

    def _multipoles(self, excess: SpectralFunction, nu: Observed, observer: Observer) -> Multipoles:
        panels = self._panels(observer)
        if observer.lmax == 1 and not panels.creeping:
            function = Elementwise(excess)
            if function.precision.full:
                return value_sums.from_values(function, nu, observer.beta, 1, panels)
        return projection.exact(excess, nu, observer.beta, observer.lmax, panels)


class FromValues(Exact):
    """What `Exact` falls back on when a function has no series, and JAX is tracing it."""

    def _multipoles(self, excess: SpectralFunction, nu: Observed, observer: Observer) -> Multipoles:
        function = Elementwise(excess)
        panels = self._panels(observer)
        return value_sums.from_values(function, nu, observer.beta, observer.lmax, panels)


class SevenDirections(FunctionMethod):
    r"""The paper's solution from the sky at $w = 0, \pm 1/2, \pm\sqrt{2}/2, \pm 1$ (its Table 1).

    $a_{\ell 0} = \sum_i d_{\ell i} T(w_i)$, exact for a sky with no multipole above $\ell = 6$.

    Args:
        compensated: carry the differences between directions as integrals of derivatives, which
            gives what the paper gets from quadruple precision. If false, sum seven float64 values.

    Examples:
        >>> from jboost import boost, spectra
        >>> out = boost(spectra.Edges(), [70e6], lmax=1, method=SevenDirections(compensated=False))
        >>> round(1e3 * float(out.delta_a[1, 0]), 3)  # mK
        9.704
    """

    _highest_ell: ClassVar[int] = PAPER_ORDER
    compensated: bool = eqx.field(static=True, default=True)

    def _check(self) -> None:
        require_switch(self.compensated, "compensated")

    def _multipoles(self, excess: SpectralFunction, nu: Observed, observer: Observer) -> Multipoles:
        if self.compensated:
            return projection.seven(excess, nu, observer.beta, observer.lmax, observer.panels)
        function = Elementwise(excess)
        rest = function(nu)
        sky = sky_values(function, nu, observer.beta, jnp.asarray(harmonics.SEVEN_COSINES))
        motion = jnp.dot(harmonics.seven_weights(observer.lmax), sky - rest)
        return Multipoles(rest, motion, jnp.ones(nu.shape, bool))


class Taylor(FunctionMethod):
    r"""The paper's $a_{00}$ to $a_{60}$ from the first six derivatives in $w$ at $w = 0$.

    $a_{\ell 0} = 2\pi \sum_{k \le 6} \frac{T^{(k)}(0)}{k!} \int w^k Y_{\ell 0}(w)\,dw$.
    `valid` is false where the series does not follow the function's values, as at a corner. It does
    not judge the truncation.

    Args:
        leading_only: keep only $T^{(\ell)}$ in $a_{\ell 0}$, as in the paper's Appendix E.

    Examples:
        >>> from jboost import boost, spectra
        >>> out = boost(spectra.Edges(), [70e6], lmax=1, method=Taylor())
        >>> round(1e3 * float(out.delta_a[1, 0]), 3)  # mK
        9.704
    """

    _highest_ell: ClassVar[int] = PAPER_ORDER
    leading_only: bool = eqx.field(static=True, default=False)

    def _check(self) -> None:
        require_switch(self.leading_only, "leading_only")

    def _multipoles(self, excess: SpectralFunction, nu: Observed, observer: Observer) -> Multipoles:
        function = Elementwise(excess)
        terms = sky_series(function, nu, observer.beta, jnp.zeros(()), PAPER_ORDER)
        moments = harmonics.legendre_moments(observer.lmax, PAPER_ORDER)
        if self.leading_only:
            moments = moments * np.eye(*moments.shape)
        rest, motion = harmonics.from_series(terms, moments, observer.beta)
        valid = projection.series_follows_values(terms, function, nu, observer.beta)
        return Multipoles(rest, motion, valid)
