"""A fit: everything that `Auto` has learned of one table, and the spline's prior that follows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jboost._numerics import spline
from jboost._support.arrays import Rows, Scalar
from jboost.methods._auto._nodes import Nodes
from jboost.methods._auto._pieces import Pieces
from jboost.methods._auto._rows import RowFlags, RowIndices


class Profile(NamedTuple):
    """The part of a fit that varies along the rows. Errors are in K, or relative in a logarithm.

    Attributes:
        noise: the 1σ error of each row.
        artefacts: the part of `noise`, in quadrature, that stands for artefacts.
        bias: the smooth error that no fit can see.
        flat_error: the error of T_ant on a flat row, which is always in K.
        log_power: ln q, the spectral density of the prior's white noise.
        decay: λ.
        rough: the rows at an outlier, or at a corner that is not a break.
        ambiguous: the rows whose wiggles may be either real or errors.
        rival_power: there, ln q of the model that was not taken, minus `log_power`.
    """

    noise: Rows
    artefacts: Rows
    bias: Rows
    flat_error: Rows
    log_power: Rows
    decay: Rows
    rough: RowFlags
    ambiguous: RowFlags
    rival_power: Rows

    def at(self, rows: RowIndices) -> "Profile":
        return Profile(*(values[rows] for values in self))


class Fit(NamedTuple):
    """A fit to one table.

    Attributes:
        nu: the table's frequencies, ascending and padded.
        logarithmic: whether the spline is fitted to ln T_ant.
        scale: the largest of the fitted values, which is the unit of the prior.
        starts: ln(variance) and λ of the state with which each spline begins.
        margin: the rise in ln q that σ allows for.
        white: whether the table's errors look like white noise.
        kept: whether the ambiguous wiggles were kept as real.
        positive: whether all the fitted rows were positive.
        most_decay: the most that λ times a block's length may be. Only old fits have a limit.
    """

    nu: Rows
    pieces: Pieces
    profile: Profile
    logarithmic: Bool[Array, ""]
    scale: Scalar
    starts: Float[Array, "splines 2"]
    margin: Scalar
    white: Bool[Array, ""]
    kept: Bool[Array, ""]
    positive: Bool[Array, ""]
    most_decay: Scalar


class Model(NamedTuple):
    """A fit as its splines see it. `nodes` and `profile` run along the fitted `rows` alone."""

    fit: Fit
    rows: RowIndices
    nodes: Nodes
    profile: Profile

    @staticmethod
    def of(fit: Fit) -> "Model":
        rows = fit.pieces.fitted_rows()
        nodes = Nodes.of(fit.nu[rows], fit.pieces.restarts(fit.nu), room=len(fit.starts) - 1)
        return Model(fit, rows, nodes, fit.profile.at(rows))

    def prior(self, rise: Rows) -> spline.Prior:
        """The prior, with `rise` added to ln q."""
        nodes = self.nodes
        decay = nodes.block_decay(self.profile.decay)
        lengths = spline.block_lengths(nodes.x)
        start = self.fit.starts[jnp.cumsum(nodes.restarts) - 1]
        return spline.Prior(
            x=nodes.x,
            log_power=nodes.interpolate(self.profile.log_power + rise),
            decay=jnp.minimum(decay, self.fit.most_decay / jnp.maximum(lengths, 1e-100)),
            restarts=nodes.restarts,
            start=start.at[:, 0].add(rise[nodes.first_rows()]),
        )

    def factors(self, prior: spline.Prior) -> spline.Factors:
        weights = self.nodes.scatter(self.fit.scale / self.profile.noise)
        return spline.factor(prior, spline.design_of(prior), weights)

    def finest_detail(self) -> Rows:
        """Half a period, in x, at the frequency where the prior's spectrum meets the noise's."""
        step = self.nodes.step
        variance = (self.profile.noise / self.fit.scale) ** 2
        cutoff = cutoff_of(self.profile.log_power, variance, step)
        return jnp.maximum(jnp.pi / cutoff, step)


def cutoff_of(log_power: Rows, variance: Rows, step: Rows) -> Rows:
    """√(k² + λ²) at the cut-off frequency k, where the spectrum q/(k² + λ²)ᵖ meets the noise's.

    White noise of variance v, on rows a step h apart, has the spectral density vh.
    """
    return jnp.exp((log_power - jnp.log(variance * step)) / (2 * spline.ORDER))


def log_power_for(cutoff: Rows, decay: Rows, variance: Rows, step: Rows) -> Rows:
    """The ln q that gives the cut-off frequency k: the inverse of `cutoff_of`."""
    return jnp.log(variance * step) + spline.ORDER * jnp.log(cutoff**2 + decay**2)
