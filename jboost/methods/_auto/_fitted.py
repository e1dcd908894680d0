"""The numbers that a fit leaves, from which the spline of any table on its grid follows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jboost._numerics import padding
from jboost._numerics.spline import ORDER, Prior
from jboost.methods._auto._nodes import Nodes


class Fitted(NamedTuple):
    """The fields of `Auto`, which describes them."""

    nu: Array
    logarithmic: Array
    scale: Array
    noise: Array
    log_power: Array
    decay: Array
    start: Array
    margin: Array
    rough: Array
    artefacts: Array
    bias: Array
    doubt: Array
    white: Array

    def prior(self, nodes: Nodes, rise: Array | float = 0.0) -> Prior:
        """`rise` is added to ln(power): one number, or one for each row."""
        rise = jnp.broadcast_to(rise, self.log_power.shape)
        log_power = nodes.interpolate(self.log_power + rise)
        return Prior(nodes.x, log_power, self.decay, self.start.at[0].add(rise[0]))

    def finest_detail(self, nodes: Nodes) -> Array:
        """Half a period, in x, at the frequency where the prior's spectrum meets the noise's."""
        step = nodes.step()
        log_ratio = self.log_power - jnp.log(step) - 2 * jnp.log(self.noise / self.scale)
        return jnp.maximum(jnp.pi * jnp.exp(-log_ratio / (2 * ORDER)), step)

    def with_rows(self, rows: int) -> "Fitted":
        """Padded or cut."""
        resized = {name: padding.padded(getattr(self, name), rows) for name in ROW_FIELDS}
        return self._replace(**resized)


ROW_FIELDS = ("nu", "noise", "log_power", "rough", "artefacts", "bias", "doubt")
