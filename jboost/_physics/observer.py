"""The observer: its speed, the base that it measures against, and the quantity that it reports.

The *base* is the blackbody plus any reference spectrum. The *excess* is what a spectrum adds to the
base in the background's own frame. For the thermodynamic quantity it is a thermodynamic
temperature. For the other three, which are proportional to the occupation number η, it is an
antenna temperature. Either way the observer sees `scale(ν)` (ν/ν′) excess(ν′), so one method serves
every quantity.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jboost._numerics.jaxprs import Elementwise
from jboost._physics import harmonics, projection, quantities
from jboost._physics.constants import KELVIN_PER_HZ
from jboost._physics.harmonics import ROOT_4PI, Multipoles, SpectralFunction
from jboost._physics.panels import Panels
from jboost._support.arrays import Observed, Rows, Scalar
from jboost._support.compiling import compiled

# The lowest antenna temperature that a spectrum may have is never closer to zero than this, so that
# a spectrum of zero stays allowed where the blackbody has underflowed.
_SMALLEST_BASE = 1e-300

# A base below this many K is too small to divide by. The blackbody reaches it near 30 THz.
_SMALLEST_MONOPOLE = 1e-250

# A ratio is taken as zero if its denominator is below this.
_SMALLEST_DENOMINATOR = 1e-290


class Observer(eqx.Module):
    """The options of `boost`, after they have been checked.

    Attributes:
        beta: the speed, divided by c.
        t0: the blackbody's temperature in K.
        reference: the antenna temperature that the base has besides the blackbody, or None.
        panels: how to divide the range of w for the quadrature.
        lmax: the highest multipole.
        quantity: a key of `QUANTITY_UNITS`.
    """

    beta: Scalar
    t0: Scalar
    reference: SpectralFunction | None
    panels: Panels
    lmax: int = eqx.field(static=True)
    quantity: str = eqx.field(static=True)

    @property
    def thermodynamic(self) -> bool:
        return self.quantity == "thermodynamic"

    def base_temperature(self, nu: Array) -> Array:
        """The base's thermodynamic temperature in K."""
        if self.reference is None:
            return self.t0
        t_ant = Elementwise(self.reference)(nu)
        return self.t0 + quantities.thermodynamic_excess(t_ant, nu, self.t0)

    def excess(self, t_ant: Array, nu: Array) -> Array:
        """The excess in K of a spectrum whose antenna temperature at `nu` is `t_ant`."""
        if not self.thermodynamic:
            return t_ant
        return quantities.thermodynamic_excess(t_ant, nu, self.base_temperature(nu))

    def scale(self, nu: Array) -> Array:
        """The factor that turns an excess into the quantity's own unit."""
        return quantities.per_antenna(self.quantity, nu, self.t0)

    def base_antenna(self, nu: Array) -> Array:
        """The base's antenna temperature in K."""
        blackbody = quantities.blackbody_antenna(nu, self.t0)
        if self.reference is None:
            return blackbody
        return blackbody + Elementwise(self.reference)(nu)

    def lowest_antenna(self, nu: Array) -> Array:
        """The antenna temperature that a spectrum must exceed for its excess to exist.

        A thermodynamic temperature needs a positive total intensity. The bound is NaN where the
        base alone has no such temperature.
        """
        zero_or_nan = 0 * self.excess(jnp.zeros_like(nu), nu)
        if not self.thermodynamic:
            return -jnp.inf + zero_or_nan
        return -jnp.maximum(self.base_antenna(nu), _SMALLEST_BASE) + zero_or_nan

    def base(self, nu: Observed) -> Multipoles:
        """The base's exact multipoles, not yet multiplied by `scale`."""
        if self.thermodynamic and self.reference is None:
            return harmonics.blackbody(self.t0, self.beta, self.lmax)
        spectrum = self.base_temperature if self.thermodynamic else self.base_antenna
        multipoles = projection.exact(spectrum, nu, self.beta, self.lmax, self.panels)

        # Where the blackbody is too faint to divide by, Wien's law gives its monopole's ratio. That
        # grows as exp(βx), so it would swamp the spectrum's own ratio and then overflow. It is
        # therefore held at its value at the largest x, which is near 40 THz.
        x = jnp.minimum(KELVIN_PER_HZ * nu / self.t0, quantities.LARGEST_EXPONENT)
        from_wien = harmonics.wien_monopole_ratio(x, self.beta)
        from_division = _safe_ratio(multipoles.motion[0], multipoles.rest)
        too_faint = abs(multipoles.rest) < _SMALLEST_MONOPOLE
        return multipoles._replace(monopole_ratio=jnp.where(too_faint, from_wien, from_division))


class Excess(NamedTuple):
    """`Observer.excess` on fixed frequencies, with the base's part computed in advance.

    Attributes:
        base: the base's `quantities.BlackbodyTerms`, stacked. It is None if the excess is the
            antenna temperature itself.
    """

    base: Float[Array, "terms rows"] | None

    @staticmethod
    def of(nu: ArrayLike, observer: Observer) -> "Excess":
        if not observer.thermodynamic:
            return Excess(base=None)
        return Excess(base=_stacked_base_terms(nu, observer))

    def __call__(self, t_ant: Array) -> Array:
        if self.base is None:
            return t_ant
        return quantities.excess_over(t_ant, quantities.BlackbodyTerms(*self.base))


@compiled
def _stacked_base_terms(nu: Rows, observer: Observer) -> Float[Array, "terms rows"]:
    terms = quantities.blackbody_terms(nu, observer.base_temperature(nu))
    return jnp.stack(jnp.broadcast_arrays(*terms))


def delta_r(base: Multipoles, added: Multipoles) -> Float[Array, "*batch n"]:
    """ΔR = R − R_base, where R is the observed monopole divided by the one at rest.

    With m for `motion[0]` and r for `rest`, R = 1 + m/(√4π r). The difference between the R of the
    sum and that of the base is (m_added − r_added m_base/r_base)/(√4π (r_base + r_added)).
    """
    base_ratio = base.monopole_ratio
    if base_ratio is None:
        base_ratio = _safe_ratio(base.motion[0], base.rest)
    numerator = added.motion[..., 0, :] - added.rest * base_ratio
    return _safe_ratio(numerator, base.rest + added.rest) / ROOT_4PI


def _safe_ratio(numerator: Array, denominator: Array) -> Array:
    """The ratio, or zero where the denominator has underflowed."""
    underflowed = abs(denominator) < _SMALLEST_DENOMINATOR
    denominator = jnp.where(underflowed, 1, denominator)
    # A quotient's gradient holds 1/denominator², which may overflow. Scaling both parts by a
    # constant brings the denominator to 1, and changes neither the value nor the gradient.
    scale = lax.stop_gradient(1 / denominator)
    ratio = (numerator * scale) / (denominator * scale)
    return jnp.where(underflowed, 0, ratio)
