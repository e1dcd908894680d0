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

# A limit may lie beyond an end of the table by this fraction, as `logspace`'s rounding can make it.
_ROUNDING = 1e-12

# Below this |x|, (eˣ − 1)/x comes from its series, whose derivatives are accurate through zero.
_SERIES_LIMIT = 1e-3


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

    Returns:
        A `Table` at `nu`. Its `t_ant` is the background's antenna temperature in K, `(..., n)`.

    Examples:
        Counts of 1000/S from 0.1 to 1.1 Jy add up to 1000 Jy/sr, or 32.5 mK at 1 GHz.

        >>> import numpy as np
        >>> flux = np.array([0.1, 0.5, 1.1])
        >>> round(1e3 * float(from_counts(1e9, flux, 1000 / flux).t_ant[0]), 1)
        32.5
    """
    nu = checks.grid(nu)
    flux = _checked_flux(flux)
    counts = _checked_counts(counts, flux, nu)
    lower = flux[:1] if s_min is None else _checked_limit(s_min, "s_min", flux, nu)
    upper = flux[-1:] if s_max is None else _checked_limit(s_max, "s_max", flux, nu)
    checks.require_all(upper - lower, lambda v: v >= 0, "s_max − s_min", "swap the limits")
    return Table(nu, _antenna_temperature(nu, flux, counts, lower, upper))


def _checked_flux(given: Numbers) -> Float[Array, "rows"]:
    flux = checks.as_float64(given, "flux", "Jy")
    if flux.ndim != 1 or flux.size < 2:
        raise JboostError(
            Argument("flux"), f" has shape {flux.shape}: give a flat list of two or more, in Jy"
        )
    checks.require_all(flux, lambda v: v > 0, "flux", "give positive flux densities, in Jy")
    remedy = "flux must ascend, so sort the rows and merge repeats"
    checks.require_all(flux, lambda v: np.diff(v, prepend=0) > 0, "flux", remedy)
    return flux


def _checked_counts(given: Numbers, flux: Array, nu: Array) -> Float[Array, "... n rows"]:
    counts = checks.as_float64(given, "counts", "1/(Jy sr)")
    checks.require_all(counts, lambda v: v >= 0, "counts", "give finite dN/dS, not negative")
    counts = jnp.atleast_2d(counts)
    if counts.shape[-2:] != (nu.size, flux.size):
        raise JboostError(
            Argument("counts"),
            f" has shape {counts.shape}: give ({nu.size}, {flux.size}), "
            "a row for each frequency and a column for each flux density",
        )
    return counts


def _checked_limit(given: Numbers, name: str, flux: Array, nu: Array) -> Float[Array, "#n"]:
    limit = checks.as_float64(given, name, "Jy")
    if limit.shape not in ((), nu.shape):
        raise JboostError(
            Argument(name), f" has shape {limit.shape}: give one value, or one a frequency"
        )
    host = concrete(flux)
    if host is not None:
        lowest = host[0] * (1 - _ROUNDING)
        highest = host[-1] * (1 + _ROUNDING)
        remedy = (
            f"the counts cover {host[0]:.6g} to {host[-1]:.6g} Jy, so choose a limit in between"
        )
        checks.require_all(limit, lambda v: (v >= lowest) & (v <= highest), name, remedy)
    return jnp.atleast_1d(limit)


@compiled
def _antenna_temperature(
    nu: Array, flux: Array, counts: Float[Array, "... n rows"], lower: Array, upper: Array
) -> Float[Array, "... n"]:
    # The intensity ∫ S n dS is ∫ S² n d(ln S).
    integrand = flux**2 * counts
    intensity = _integral_up_to(upper, flux, integrand) - _integral_up_to(lower, flux, integrand)
    return intensity / per_antenna("intensity", nu, T0)


def _integral_up_to(
    limit: Float[Array, "#n"], flux: Float[Array, "rows"], integrand: Float[Array, "... n rows"]
) -> Float[Array, "... n"]:
    """The integral over ln S, from the first row to `limit`."""
    log_flux = jnp.log(flux)
    widths = jnp.diff(log_flux)
    fraction = _fraction_below(jnp.log(limit)[:, None], log_flux)

    # On each interval, find the integrand's mean over the part that lies below the limit. A power
    # law needs positive counts at both ends. A straight line serves where it does not have them.
    left = integrand[..., :-1]
    right = integrand[..., 1:]
    both_positive = (left > 0) & (right > 0)
    log_left = jnp.log(jnp.where(both_positive, left, 1.0))
    log_right = jnp.log(jnp.where(both_positive, right, 1.0))
    power_law_mean = left * _exprel((log_right - log_left) * fraction)
    linear_mean = left + (right - left) * fraction / 2
    mean = jnp.where(both_positive, power_law_mean, linear_mean)
    return jnp.sum(mean * fraction * widths, axis=-1)


def _fraction_below(
    log_limit: Float[Array, "#n 1"], log_flux: Float[Array, "rows"]
) -> Float[Array, "#n rows-1"]:
    """The fraction of each interval of ln S that lies below the limit.

    Exactly one interval's fraction depends on the limit. So the gradient is right even if the limit
    lies on a row.
    """
    widths = jnp.diff(log_flux)
    rows_below = jnp.sum(log_flux <= log_limit, axis=-1, keepdims=True)
    cut_interval = jnp.clip(rows_below - 1, 0, widths.size - 1)
    interval = jnp.arange(widths.size)
    whole_or_none = jnp.where(interval < cut_interval, 1.0, 0.0)
    partial = (log_limit - log_flux[:-1]) / widths
    return jnp.where(interval == cut_interval, partial, whole_or_none)


def _exprel(x: Array) -> Array:
    """(eˣ − 1)/x, which is the mean of the exponential between 0 and x."""
    is_small = jnp.abs(x) < _SERIES_LIMIT
    series = 1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5)))
    safe_x = jnp.where(is_small, 1.0, x)
    return jnp.where(is_small, series, jnp.expm1(safe_x) / safe_x)
