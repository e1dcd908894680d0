"""The mean of a result or a sky over channels, by a given rule, with what is known of it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jboost._core.result import Result, Values
from jboost._physics.quantities import per_antenna
from jboost._support.arrays import Scalar
from jboost._support.compiling import compiled
from jboost.methods._base import TableMethod
from jboost.sky._bandpasses import Rule, normalised, weighted_sum
from jboost.sky._resolution import is_resolved
from jboost.sky._sky import Sky

# The fraction of a channel's weight that may lack a valid signal.
NEGLIGIBLE_WEIGHT = 1e-4

_FIELDS = ("delta_a", "a", "delta_r", "sigma", "valid", "beta", "t0")


class Verdict(NamedTuple):
    """What is known of each channel's mean. It is valid if it is both covered and resolved.

    Attributes:
        invalid_weight: the fraction of its weight that lies where the signal is not valid.
        covered: whether that fraction is negligible.
        resolved: whether the nodes resolve the signal. It is true where a channel is not covered,
            since that is the fault to report.
    """

    invalid_weight: Float[Array, "... channels"]
    covered: Bool[Array, "... channels"]
    resolved: Bool[Array, "... channels"]


def mean_of_result(
    rule: Rule, signal: Result, tolerance: float, dense_enough: Array | None = None
) -> tuple[Result, Verdict]:
    """`tolerance` is relative. No channel is resolved where `dense_enough` is false."""
    arrays = {name: getattr(signal, name) for name in _FIELDS}
    of_table = isinstance(signal.method, TableMethod)
    means, verdict = _mean_of_arrays(
        rule, arrays, tolerance, dense_enough, quantity=signal.quantity, of_table=of_table
    )
    return dataclasses.replace(signal, **means)._with_axis(signal._axis()), verdict


@compiled
def _mean_of_arrays(
    rule: Rule,
    arrays: Values,
    tolerance: float,
    dense_enough: Array | None,
    quantity: str,
    of_table: bool,
) -> tuple[Values, Verdict]:
    averager = _Averager(rule, arrays["valid"], quantity, arrays["t0"])
    sigma = None if arrays["sigma"] is None else averager.mean(arrays["sigma"], signed=False)
    resolved = jnp.ones_like(averager.covered)
    for name in ("delta_a", "a"):
        resolved &= averager.resolves(arrays[name], arrays["beta"], tolerance, sigma, of_table)
    if dense_enough is not None:
        resolved &= dense_enough
    means = {
        "nu": weighted_sum(rule.nodes, rule.weights),
        "delta_a": averager.mean(arrays["delta_a"]),
        "a": averager.mean(arrays["a"]),
        "delta_r": averager.mean(arrays["delta_r"][..., None, :])[..., 0, :],
        "sigma": sigma,
        "valid": averager.covered & resolved,
    }
    return means, Verdict(averager.invalid_weight, averager.covered, resolved)


@compiled
def mean_of_sky(rule: Rule, sky: Sky, tolerance: float) -> tuple[Sky, Verdict]:
    averager = _Averager(rule, sky.valid, sky.quantity, sky.t0)
    resolved = jnp.ones_like(averager.covered)
    for pattern in sky._patterns:
        resolved &= averager.resolves(pattern.a, pattern.speed.max(), tolerance)
    mean = dataclasses.replace(
        sky._transformed(averager.mean),
        nu=weighted_sum(rule.nodes, rule.weights),
        valid=averager.covered & resolved,
    )
    return mean, Verdict(averager.invalid_weight, averager.covered, resolved)


class _Averager:
    """Takes the means of signals that share a quantity and a `valid`."""

    def __init__(self, rule: Rule, valid: Array, quantity: str, t0: Scalar) -> None:
        nodes = rule.nodes
        to_intensity = per_antenna("intensity", nodes, t0) / per_antenna(quantity, nodes, t0)
        self._rule = rule._replace(weights=normalised(rule.weights * to_intensity))
        self._valid = rule.by_channel(valid)
        self.invalid_weight = weighted_sum(~self._valid * 1.0, normalised(abs(rule.weights)))
        self.covered = self.invalid_weight <= NEGLIGIBLE_WEIGHT

    def mean(self, values: Float[Array, "... ells n"], signed: bool = True) -> Array:
        """Invalid nodes are left out of a channel that is covered. Any other keeps them all."""
        weights = self._rule.weights if signed else abs(self._rule.weights)
        values = self._rule.by_channel(values)
        valid = self._valid[..., None, :, :]
        covered = self.covered[..., None, :]
        valid_weight = jnp.where(covered, weighted_sum(valid * 1.0, self._rule.weights), 1)
        of_valid = weighted_sum(jnp.where(valid, values, 0), weights) / valid_weight
        return jnp.where(covered, of_valid, weighted_sum(values, weights))

    def resolves(
        self,
        a: Float[Array, "... ells n"],
        beta: Scalar,
        tolerance: float,
        sigma: Array | None = None,
        of_table: bool = False,
    ) -> Bool[Array, "... channels"]:
        """`Verdict.resolved` for these multipoles."""
        nodes, weights, panel_nodes = self._rule
        has_weight = weights != 0
        if len(nodes) == 1:  # which all the channels share
            has_weight = has_weight.any(axis=0, keepdims=True)
        rule = Rule(lax.stop_gradient(nodes), lax.stop_gradient(weights), panel_nodes)
        a = rule.by_channel(lax.stop_gradient(a))
        resolved = is_resolved(a, self._valid & has_weight, rule, beta, tolerance, sigma, of_table)
        return resolved | ~self.covered
