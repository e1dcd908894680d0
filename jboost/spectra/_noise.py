"""The paper's model of a table's inaccuracy."""

import jax
from jax import Array

from jboost._inputs import checks
from jboost._inputs.checks import Number, Numbers
from jboost._inputs.table import Table
from jboost._support.errors import JboostError


def add_noise(key: Array, t_ant: Numbers, *, r_err: Number = 0.0, a_err: Number = 0.0) -> Array:
    """$T (1 + r G_1) + a G_2$, with unit Gaussians $G_1$ and $G_2$ drawn afresh for each entry.

    Args:
        key: a JAX random key. The same key gives the same noise.
        t_ant: antenna temperatures in K, of any shape.
        r_err: $r$, the relative error.
        a_err: $a$, the absolute error, in K.

    Examples:
        >>> import numpy as np
        >>> noisy = add_noise(jax.random.key(0), np.ones(10_000), r_err=0.01)
        >>> round(float(noisy.std()), 3)
        0.01
    """
    if isinstance(t_ant, Table):
        raise JboostError("add_noise takes an array, not a Table: pass table.t_ant")
    values = checks.as_float64(checks.in_unit(t_ant, "K", "t_ant"), "t_ant")
    checks.require_finite(values, "t_ant")
    relative, absolute = noise_levels(r_err, a_err)
    try:
        g1, g2 = jax.random.normal(key, (2, *values.shape), values.dtype)
    except (TypeError, ValueError):
        raise JboostError("key is not one random key: pass jax.random.key(seed) first") from None
    return values * (1 + relative * g1) + absolute * g2


def noise_levels(r_err: Number, a_err: Number) -> tuple[Array, Array]:
    rule = "give a finite error that is not negative"
    return (
        checks.scalar(r_err, lambda v: v >= 0, "r_err", rule),
        checks.scalar(checks.in_unit(a_err, "K", "a_err"), lambda v: v >= 0, "a_err", rule),
    )
