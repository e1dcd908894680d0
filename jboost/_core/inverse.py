"""From the dipole's spectrum back to the monopole's.

Write S for the antenna temperature that a background adds or, in the thermodynamic quantity, for
the thermodynamic one. Either is seen as (ν/ν′) S(ν′), so its dipole is D = β (S − ν dS/dν) to first
order in β, and S/ν = constant − ∫ D/(βν²) dν. It is νD that is interpolated: of the powers of ν
times D, it is the nearest to a polynomial for the CMB's distortions, on grids even in ν or in ln ν.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jaxtyping import Float

from jboost._core.convert import convert, in_quantity
from jboost._core.validation import require_inside
from jboost._inputs import checks
from jboost._inputs.checks import Number, Numbers
from jboost._numerics.batches import map_leading_axes
from jboost._numerics.stencils import Antiderivative
from jboost._physics.constants import BETA, QUANTITY_UNITS, T0
from jboost._physics.harmonics import norms
from jboost._physics.quantities import antenna_excess, per_antenna, thermodynamic_excess
from jboost._support.compiling import compiled, concrete
from jboost._support.errors import Argument, JboostError, warn
from jboost._support.limits import require_within

# At each of these limits a call stays under 4 GB.
MAX_CHANNELS, MAX_COVARIANCE_ROWS = 2_000_000, 10_000
_VALUES_AT_ONCE = 2**20
_FASTEST = 0.01  # here the next order in β is about 1e-3 of a 21-cm trough
_NOTABLE_ERROR = 3e-3  # of the peak


class Monopole(eqx.Module):
    r"""What `invert` returns: the background's own spectrum, as `boost` takes it.

    Attributes:
        nu: frequencies in Hz, `(n,)`, in the order given.
        t_ant: the antenna temperature that the background adds to the CMB, in K, `(n,)`.
        covariance: that of `t_ant` in K², `(n, n)`, or None if no error was given.
        null_mode: the change of `t_ant` that has no dipole, as a unit vector, `(n,)`. It is
            $T \propto \nu$, in thermodynamic temperature if that is the dipole's quantity.
        anchored: whether an anchor fixed the null mode. If not, the true spectrum is `t_ant` plus
            an unknown multiple of `null_mode`, which is projected out of `t_ant` and `covariance`.
    """

    nu: Array
    t_ant: Array
    covariance: Array | None
    null_mode: Array
    anchored: bool = eqx.field(static=True)

    @property
    def sigma(self) -> Array | None:
        """The 1σ error of each `t_ant` in K. Neighbours' errors are strongly correlated."""
        if self.covariance is None:
            return None
        variance = jnp.diagonal(self.covariance, axis1=-2, axis2=-1)
        exact = variance <= 0  # as at an anchor, where the root's gradient would be infinite
        return jnp.where(exact, 0, jnp.sqrt(jnp.where(exact, 1, variance)))


class _Anchor(NamedTuple):
    nu: Array
    t_ant: Array
    sigma: Array | None


def invert(
    nu: Numbers,
    delta_a_10: Numbers,
    sigma: Numbers | None = None,
    *,
    anchor: Sequence[Number] | None = None,
    beta: Number = BETA,
    quantity: str = "thermodynamic",
    t0: Number = T0,
) -> Monopole:
    r"""The monopole's spectrum, with its covariance, from a measured dipole's.

    With the dipole's amplitude $D = \sqrt{3/4\pi}\,\Delta a_{10}$ in antenna temperature, an anchor
    at $\nu_0$, and to first order in $\beta$,

    $$
    \frac{T(\nu)}{\nu} = \frac{T(\nu_0)}{\nu_0} - \int_{\nu_0}^{\nu} \frac{D}{\beta\nu^2}\,d\nu.
    $$

    $T \propto \nu$ has no dipole, so without an anchor the result is the solution with the least
    $\sum T^2$, and its `anchored` is false. It works under `jit`, `vmap` and `grad`.

    Args:
        nu: frequencies in Hz, `(n,)`, in any order and at any spacing. Leave out bad channels: a
            gap is bridged by interpolation, and a warning says if that seems to matter.
        delta_a_10: the dipole that the background adds to the CMB's, as `Result.delta_a[1]`, in
            the quantity's unit. Multiply an amplitude by $\sqrt{4\pi/3} = 2.0467$ first.
        sigma: its 1σ error, as one number or one for each channel, or its covariance `(n, n)`.
        anchor: `(nu, t_ant)` or `(nu, t_ant, sigma)`: the antenna temperature in K that the
            background adds at one frequency within the band, and its independent error.
        beta: the observer's speed over c; by default the Sun's.
        quantity: of `delta_a_10`: "thermodynamic" (K), "antenna" (K), "linearised" (K_CMB) or
            "intensity" (Jy/sr).
        t0: the blackbody's temperature in K.

    Examples:
        >>> import numpy as np
        >>> import jboost
        >>> nu, trough = np.linspace(50e6, 110e6, 61), jboost.spectra.Edges()
        >>> dipole = jboost.boost(trough, nu, lmax=1).delta_a[1]
        >>> found = invert(nu, dipole, 30e-6, anchor=(50e6, 0.0))
        >>> print(f"{found.t_ant[28]:.3f} +- {found.sigma[28]:.3f} K, truly {trough(nu[28]):.3f}")
        -0.530 +- 0.001 K, truly -0.530
    """
    quantity = checks.one_of(quantity, "quantity", QUANTITY_UNITS)
    nu, kelvin = _channels(nu), checks.positive(t0, "t0", "K")
    dipole = in_quantity(delta_a_10, quantity, "delta_a_10")
    if dipole.shape != nu.shape:
        raise JboostError(
            f"delta_a_10 has shape {dipole.shape} but nu has {nu.size} frequencies: give one "
            "value for each, such as result.delta_a[1], and use jax.vmap for a batch"
        )
    checks.require_finite(dipole, "delta_a_10")
    fixed = None if anchor is None else _anchor(anchor, nu, quantity, kelvin)
    if sigma is not None or (fixed and fixed.sigma is not None):
        remedy = "average neighbouring channels, or give no errors"
        require_within(MAX_COVARIANCE_ROWS, "the covariance", nu.size, "channels", remedy)
    errors = None if sigma is None else _errors(sigma, nu.size, quantity)
    found, discrepancy = _solve(nu, dipole, errors, fixed, _speed(beta), kelvin, quantity)
    _validate(found, discrepancy)
    return found


@compiled
def _solve(
    nu: Float[Array, "n"],
    dipole: Float[Array, "n"],
    errors: Float[Array, "n"] | Float[Array, "n n"] | None,
    anchor: _Anchor | None,
    beta: Array,
    t0: Array,
    quantity: str,
) -> tuple[Monopole, Array]:
    """The result, and how far an integral by another rule falls from it."""
    thermodynamic = quantity == "thermodynamic"

    def antenna_and_slope(s: Array, nu: Array) -> tuple[Array, Array]:
        ones = jnp.ones_like(s)
        return jax.jvp(lambda s: antenna_excess(s, nu, t0) if thermodynamic else s, (s,), (ones,))

    order, start = jnp.argsort(nu), nu.max() if anchor is None else anchor.nu
    per_dipole = -norms(1)[1] * nu / (beta * start**2 * per_antenna(quantity, nu, t0))
    weights = (nu * antenna_and_slope(jnp.zeros_like(nu), nu)[1]) ** 2

    def integrate(dipole: Float[Array, "n"], rule: Antiderivative) -> Float[Array, "n"]:
        """The part of S that is linear in the dipole."""
        over_nu = rule((per_dipole * dipole)[order, None])[jnp.argsort(order), 0]
        if anchor is None:
            over_nu = over_nu - weights @ over_nu / weights.sum()
        return nu * over_nu

    def integrate_each(dipole_at: Callable[[Array], Array]) -> Float[Array, "n n"]:
        """A few at a time, since the rule holds a dozen copies of what it integrates."""
        chunk = max(1, _VALUES_AT_ONCE // len(nu))
        return map_leading_axes(lambda i: integrate(dipole_at(i), rule), index, 1, chunk)

    rule, other_rule = (Antiderivative.of(nu[order] / start, check) for check in (False, True))
    s, index, covariance = integrate(dipole, rule), jnp.arange(len(nu)), None
    discrepancy = s - integrate(dipole, other_rule)
    if errors is not None:
        half = integrate_each(lambda i: errors[i] if errors.ndim == 2 else errors**2 * (index == i))
        covariance = integrate_each(lambda j: half[:, j])
    if anchor is not None:
        level = thermodynamic_excess(anchor.t_ant, start, t0) if thermodynamic else anchor.t_ant
        s = s + level * nu / start
        if anchor.sigma is not None:
            moved = anchor.sigma / antenna_and_slope(level, start)[1] * nu / start
            covariance = jnp.outer(moved, moved) + (0 if covariance is None else covariance)

    t_ant, slope = antenna_and_slope(s, nu)
    if covariance is not None:
        covariance = jnp.outer(slope, slope) * (covariance + covariance.T) / 2
    null_mode = slope * nu / jnp.linalg.norm(slope * nu)
    return Monopole(nu, t_ant, covariance, null_mode, anchor is not None), slope * discrepancy


def _channels(nu: Numbers) -> Array:
    hertz = checks.frequencies(nu)
    require_within(MAX_CHANNELS, Argument("nu"), hertz.size, "channels", "average neighbours")
    if hertz.size < 2:
        raise JboostError("the dipole at one frequency gives no spectrum: give two or more")
    host = concrete(hertz)
    if host is not None:
        rising = np.sort(host)
        repeats = rising[1:][np.diff(rising) < 1e-13 * rising[1:]]
        if repeats.size:
            raise JboostError(f"nu holds {repeats[0]:.6g} Hz twice: average the repeats")
    return hertz


def _speed(beta: Number) -> Array:
    rule = "an observer at rest sees no dipole, so give v/c between -1 and 1, other than 0"
    speed: Array = checks.scalar(beta, lambda v: (abs(v) < 1) & (v != 0), "beta", rule)
    host = concrete(speed)
    if host is not None and abs(host) > _FASTEST:
        warn(
            Argument("beta"),
            f" is {host:.3g}, and the inverse is of first order in it: features narrower than "
            f"{3 * abs(host):.0%} of their frequency come out smoothed by 1% or more",
        )
    return speed


def _errors(sigma: Numbers, count: int, quantity: str) -> Array | np.ndarray:
    """1σ errors `(n,)`, or a covariance `(n, n)`, which is too large to copy without need."""
    is_matrix = getattr(sigma, "ndim", 0) == 2 or (
        isinstance(sigma, list | tuple) and bool(sigma) and np.ndim(sigma[0]) == 1
    )
    unit = (("K", "K2"), ("Jy/sr", "Jy2 / sr2"))[quantity == "intensity"][is_matrix]
    errors = checks.real_numbers(sigma, "sigma", unit)
    if errors.shape not in ((), (1,), (count,), (count, count)):
        raise JboostError(
            Argument("sigma"),
            f" has shape {errors.shape}: give one error, {count} errors, or a covariance of "
            f"{count} by {count}",
        )
    if not is_matrix:
        checks.require_all(errors, lambda v: v >= 0, "sigma", "give errors that are not negative")
        return jnp.broadcast_to(errors.astype(float), count)
    if (host := concrete(errors)) is not None:
        _require_covariance(host)
    return errors.astype(float, copy=False)


def _require_covariance(matrix: np.ndarray) -> None:
    checks.require_finite(matrix, "sigma", "give a finite covariance")
    rule = "the covariance is not positive, so give variances above zero"
    checks.require_all(matrix.diagonal(), lambda v: v > 0, "the diagonal of sigma", rule)
    spread = np.sqrt(matrix.diagonal(), dtype=float)
    correlation = matrix / spread / spread[:, None]
    if (correlation - correlation.T).max() > 1e-6:
        raise JboostError("sigma is a matrix but is not symmetric: give the covariance itself")
    # The margin lets a covariance of low rank pass, whose zero eigenvalues round either way.
    np.fill_diagonal(correlation, 1 + 1e-9)
    try:
        scipy.linalg.cho_factor(correlation.T, overwrite_a=True)  # in place, unlike NumPy's
    except np.linalg.LinAlgError:
        raise JboostError(
            "the covariance is not positive: some combination of channels has a negative "
            "variance, so check how sigma was estimated"
        ) from None


def _anchor(anchor: Sequence[Number], nu: Array, quantity: str, t0: Array) -> _Anchor:
    if (
        not hasattr(anchor, "__len__")
        or getattr(anchor, "ndim", 1) != 1
        or len(anchor) not in (2, 3)
    ):
        raise JboostError(
            Argument("anchor"),
            " needs two or three numbers: give a frequency, the antenna temperature there, and "
            "any error of it",
        )

    at = checks.finite(anchor[0], "the anchor's frequency", "Hz")
    t_ant = checks.finite(anchor[1], "the anchor's temperature", "K")
    require_inside(at, nu, "the band", "the anchor's frequency")
    if quantity == "thermodynamic":
        convert(t_ant, at, "antenna", quantity, t0=t0)  # refuses one that has no such temperature
    sigma = checks.finite(anchor[2], "the anchor's error", "K") if len(anchor) == 3 else None
    if sigma is not None:
        checks.require_all(sigma, lambda v: v >= 0, "the anchor's error", "give one of 0 or more")
    return _Anchor(at, t_ant, sigma)


def _validate(found: Monopole, discrepancy: Array) -> None:
    nu, t_ant, error = concrete(found.nu), concrete(found.t_ant), concrete(discrepancy)
    if nu is None or t_ant is None or error is None:
        return
    sigma = None if found.covariance is None else concrete(found.sigma)
    if not np.isfinite(t_ant).all() or (sigma is not None and not np.isfinite(sigma).all()):
        raise JboostError(
            "the monopole is not finite, as happens to temperatures on the CMB's scale far into "
            "its Wien tail: check the dipole's unit, or give it as an intensity"
        )
    peak = abs(t_ant).max()
    if (abs(error) > _NOTABLE_ERROR * peak + 2 * (0 if sigma is None else sigma)).any():
        order = np.argsort(nu)
        worst = order[np.argmax(abs(np.diff(error[order] / nu[order]))) + np.arange(2)]
        warn(
            f"the channels are too far apart for this dipole, most of all from {nu[worst[0]]:.6g} "
            f"to {nu[worst[1]]:.6g} Hz: the monopole may be off by {abs(error).max() / peak:.1%} "
            "of its peak or more, which its covariance does not hold"
        )
