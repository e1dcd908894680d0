"""Methods for spectra given as JAX functions."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jboost._inputs import checks
from jboost._numerics.jaxprs import Elementwise
from jboost._physics import harmonics, projection
from jboost._physics.harmonics import Multipoles, SpectralFunction, sky_series, sky_values
from jboost._physics.observer import Observer
from jboost._support.arrays import Observed
from jboost.methods._base import PAPER_ORDER, FunctionMethod, require_switch


class Exact(FunctionMethod):
    r"""The projection on $Y_{\ell 0}$, with no truncation: the default for functions.

    With $T(w)$ the sky at the cosine $w$ from the velocity, Rodrigues' formula gives
    $a_{\ell 0} = \frac{\sqrt{\pi(2\ell+1)}}{2^\ell \ell!} \int (1 - w^2)^\ell T^{(\ell)}(w)\,dw$.
    JAX takes the derivatives, so nothing cancels, and the error is below 1e-10 of each multipole's
    peak, or else that of the function itself. With `lmax=1` the values of a float64 function are
    enough, which is several times quicker.

    Where the function has a corner within the Doppler range, or a feature narrower than the nodes
    resolve, `valid` is false and `boost` warns.

    Args:
        refine: multiplies the number of quadrature nodes.

    Examples:
        A line 20 kHz wide needs more nodes.

        >>> from jboost import boost, spectra
        >>> line = spectra.Gaussian(centre=80e6, width=2e4)
        >>> boost(line, [80e6], lmax=1, method=Exact(refine=16)).valid.tolist()
        [True]
    """

    refine: int = eqx.field(static=True, default=1)

    def _check(self) -> None:
        checks.whole_number(self.refine, "refine", 1, 4096)

    def _multipoles(self, excess: SpectralFunction, nu: Observed, observer: Observer) -> Multipoles:
        panels = dataclasses.replace(observer.panels, refine=self.refine)
        if observer.lmax == 1 and not panels.creeping:
            function = Elementwise(excess)
            if function.precision.full:
                return projection.from_values(function, nu, observer.beta, 1, panels)
        return projection.exact(excess, nu, observer.beta, observer.lmax, panels)


class FromValues(Exact):
    """What `Exact` falls back on for a function that has no series, and is traced."""

    def _multipoles(self, excess: SpectralFunction, nu: Observed, observer: Observer) -> Multipoles:
        panels = dataclasses.replace(observer.panels, refine=self.refine)
        return projection.from_values(Elementwise(excess), nu, observer.beta, observer.lmax, panels)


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

    $a_{\ell 0} = 2\pi \sum_{k \le 6} \frac{T^{(k)}(0)}{k!} \int w^k Y_{\ell 0}(w)\,dw$, with no
    check of the truncation.

    Args:
        leading_only: keep only $T^{(\ell)}$ in $a_{\ell 0}$, as in the paper's Appendix E.
    """

    _highest_ell: ClassVar[int] = PAPER_ORDER
    leading_only: bool = eqx.field(static=True, default=False)

    def _check(self) -> None:
        require_switch(self.leading_only, "leading_only")

    def _multipoles(self, excess: SpectralFunction, nu: Observed, observer: Observer) -> Multipoles:
        terms = sky_series(Elementwise(excess), nu, observer.beta, jnp.zeros(()), PAPER_ORDER)
        moments = harmonics.legendre_moments(observer.lmax, PAPER_ORDER)
        if self.leading_only:
            moments = moments * np.eye(*moments.shape)
        rest, motion = harmonics.from_series(terms, moments, observer.beta)
        return Multipoles(rest, motion, jnp.ones(nu.shape, bool))
