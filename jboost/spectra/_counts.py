"""The background of sources too faint to be removed, from their number counts."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jboost._inputs import checks
from jboost._inputs.checks import Numbers
from jboost._inputs.table import Table
from jboost._physics.constants import T0
from jboost._physics.quantities import per_antenna
from jboost._support.compiling import compiled, concrete
from jboost._support.errors import Argument, JboostError

# Lets a limit pass that equals an end of the table but for rounding, as with `logspace`.
ROUNDING = 1e-12


def from_counts(
    nu: Numbers,
    flux: Numbers,
    counts: Numbers,
    *,
    s_min: Numbers | None = None,
    s_max: Numbers | None = None,
) -> Table:
    r"""The background $I(\nu) = \int S\,n_\nu(S)\,dS$ from `s_min` to `s_max`, as a table.

    Between two rows the counts are a power law, which is integrated exactly. Next to a row of zero
    counts, $S^2 n$ is linear in $\ln S$ instead. The counts are never extrapolated.

    The cut is in the sources' frame, as in the paper. A survey cuts on observed flux, so its dipole
    is $\beta I\,(3 - \partial \ln I/\partial \ln\nu - \partial \ln I/\partial \ln S_{\max})$.
    `boost` leaves out the last term, often several per cent; the manual's "Spectra" adds it.

    Args:
        nu: frequencies in Hz, `(n,)`, or one frequency.
        flux: flux densities S in Jy, `(rows,)`, ascending.
        counts: differential counts dN/dS in Jy⁻¹ sr⁻¹, `(..., n, rows)`. For one frequency,
            `(rows,)` will do.
        s_min: the faintest source in Jy: one value, or one for each frequency. Default: `flux[0]`.
        s_max: the brightest source in Jy, likewise. Default: `flux[-1]`.

    Examples:
        Counts of 1000/S from 0.1 to 1.1 Jy add up to 1000 Jy/sr, or 32.5 mK at 1 GHz.

        >>> flux = np.array([0.1, 0.5, 1.1])
        >>> round(1e3 * float(from_counts(1e9, flux, 1000 / flux).t_ant[0]), 1)
        32.5
    """
    nu = checks.grid(nu)
    flux = checks.as_float64(flux, "flux", "Jy")
    if flux.ndim != 1 or flux.size < 2:
        raise JboostError(
            Argument("flux"), f" has shape {flux.shape}: give a flat list of two or more, in Jy"
        )
    checks.require_all(flux, lambda v: v > 0, "flux", "give positive flux densities, in Jy")
    rule = "flux must ascend, so sort the rows and merge repeats"
    checks.require_all(flux, lambda v: np.diff(v, prepend=0) > 0, "flux", rule)
    counts = checks.as_float64(counts, "counts", "1/(Jy sr)")
    checks.require_all(counts, lambda v: v >= 0, "counts", "give finite dN/dS, not negative")
    counts = jnp.atleast_2d(counts)
    if counts.shape[-2:] != (nu.size, flux.size):
        raise JboostError(
            Argument("counts"),
            f" has shape {counts.shape}: give ({nu.size}, {flux.size}), "
            "a row for each frequency and a column for each flux density",
        )
    lower = flux[:1] if s_min is None else _limit(s_min, "s_min", flux, nu)
    upper = flux[-1:] if s_max is None else _limit(s_max, "s_max", flux, nu)
    checks.require_all(upper - lower, lambda v: v >= 0, "s_max − s_min", "swap the limits")

    return Table(nu, _antenna(nu, flux, counts, lower, upper))


@compiled
def _antenna(
    nu: Array, flux: Array, counts: Float[Array, "... n rows"], lower: Array, upper: Array
) -> Float[Array, "... n"]:
    per_log_flux = flux**2 * counts
    intensity = _below(upper, flux, per_log_flux) - _below(lower, flux, per_log_flux)
    return intensity / per_antenna("intensity", nu, T0)


def _limit(value: Numbers, name: str, flux: Array, nu: Array) -> Array:
    limit = checks.as_float64(value, name, "Jy")
    if limit.shape not in ((), nu.shape):
        raise JboostError(
            Argument(name), f" has shape {limit.shape}: give one value, or one a frequency"
        )
    host = concrete(flux)
    if host is not None:
        least, most = host[0] * (1 - ROUNDING), host[-1] * (1 + ROUNDING)
        rule = f"the counts cover {host[0]:.6g} to {host[-1]:.6g} Jy, so choose a limit in between"
        checks.require_all(limit, lambda v: (v >= least) & (v <= most), name, rule)
    return jnp.atleast_1d(limit)


def _below(limit: Array, flux: Array, per_log_flux: Array) -> Array:
    """The integral from the first row to `limit`."""
    log_flux, log_limit = jnp.log(flux), jnp.log(limit)[:, None]
    step = jnp.diff(log_flux)
    # Exactly one interval moves with the limit, so the gradient is right on a row too.
    last = jnp.clip(jnp.sum(log_flux <= log_limit, axis=-1, keepdims=True) - 1, 0, step.size - 1)
    interval = jnp.arange(step.size)
    share = jnp.where(interval == last, (log_limit - log_flux[:-1]) / step, interval < last)

    left, right = per_log_flux[..., :-1], per_log_flux[..., 1:]
    filled = (left > 0) & (right > 0)
    rise = jnp.log(jnp.where(filled, right, 1.0)) - jnp.log(jnp.where(filled, left, 1.0))
    mean = jnp.where(filled, left * _mean_of_exp(rise * share), left + (right - left) * share / 2)
    return jnp.sum(mean * share * step, axis=-1)


def _mean_of_exp(x: Array) -> Array:
    """(eˣ − 1)/x, smooth through zero."""
    small = jnp.abs(x) < 1e-3
    safe = jnp.where(small, 1.0, x)
    series = 1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5)))
    return jnp.where(small, series, jnp.expm1(safe) / safe)
