"""Who looks, at what base, and in which quantity."""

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
from jboost._physics.projection import Panels
from jboost._support.arrays import Observed, Rows, Scalar
from jboost._support.compiling import compiled


class Observer(eqx.Module):
    """The options of `boost`, checked.

    Methods work on the *excess*: what a spectrum adds to the base (blackbody plus reference) in the
    rest frame, in T_th for the thermodynamic quantity and in T_ant for the three that are linear in
    η. Either way the observer sees `scale(ν)` (ν/ν′) excess(ν′).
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
        """The base's T_th."""
        if self.reference is None:
            return self.t0
        return self.t0 + quantities.thermodynamic_excess(
            Elementwise(self.reference)(nu), nu, self.t0
        )

    def excess(self, t_ant: Array, nu: Array) -> Array:
        if not self.thermodynamic:
            return t_ant
        return quantities.thermodynamic_excess(t_ant, nu, self.base_temperature(nu))

    def scale(self, nu: Array) -> Array:
        return quantities.per_antenna(self.quantity, nu, self.t0)

    def base_antenna(self, nu: Array) -> Array:
        blackbody = quantities.blackbody_antenna(nu, self.t0)
        return blackbody if self.reference is None else blackbody + Elementwise(self.reference)(nu)

    def lowest_antenna(self, nu: Array) -> Array:
        """What a spectrum must exceed for its excess to exist. NaN where the base's does not."""
        bound = -jnp.maximum(self.base_antenna(nu), 1e-300) if self.thermodynamic else -jnp.inf
        return bound + 0 * self.excess(jnp.zeros_like(nu), nu)

    def base(self, nu: Observed) -> Multipoles:
        """The exact multipoles of the blackbody and the reference, before `scale`."""
        if self.thermodynamic and self.reference is None:
            return harmonics.blackbody(self.t0, self.beta, self.lmax)
        spectrum = self.base_temperature if self.thermodynamic else self.base_antenna
        found = projection.exact(spectrum, nu, self.beta, self.lmax, self.panels)
        # Above 30 THz the blackbody's η is too small to divide by. Its ratio grows as exp(βx), and
        # would swamp the spectrum's own and then overflow, so it is held where η ends, at 40 THz.
        x = jnp.minimum(KELVIN_PER_HZ * nu / self.t0, quantities.LARGEST_EXPONENT)
        wien = harmonics.wien_share(x, self.beta)
        share = jnp.where(abs(found.rest) < 1e-250, wien, _ratio(found.motion[0], found.rest))
        return found._replace(share=share)


class Excess(NamedTuple):
    """`Observer.excess` with the base worked out. With no `base` it changes nothing."""

    base: Float[Array, "terms rows"] | None

    @staticmethod
    def of(nu: ArrayLike, observer: Observer) -> "Excess":
        return Excess(_base(nu, observer) if observer.thermodynamic else None)

    def __call__(self, t_ant: Array) -> Array:
        return t_ant if self.base is None else quantities.excess_over(t_ant, self.base)


@compiled
def _base(nu: Rows, observer: Observer) -> Float[Array, "terms rows"]:
    terms = quantities.blackbody_terms(nu, observer.base_temperature(nu))
    return jnp.stack(jnp.broadcast_arrays(*terms))


def delta_r(base: Multipoles, added: Multipoles) -> Float[Array, "*batch n"]:
    """R − R_base, where R is the observed monopole over the intrinsic one."""
    base_share = _ratio(base.motion[0], base.rest) if base.share is None else base.share
    change = added.motion[..., 0, :] - added.rest * base_share
    return _ratio(change, base.rest + added.rest) / ROOT_4PI


def _ratio(top: Array, bottom: Array) -> Array:
    """Zero where the spectrum has underflowed, and with no 1/bottom² in its gradient."""
    gone = abs(bottom) < 1e-290
    bottom = jnp.where(gone, 1, bottom)
    scale = lax.stop_gradient(1 / bottom)
    return jnp.where(gone, 0, (top * scale) / (bottom * scale))
