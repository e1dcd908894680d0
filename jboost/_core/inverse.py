"""From the dipole's spectrum back to the monopole's.

Let S be the *excess*: the temperature that a background adds to the CMB. It is a thermodynamic
temperature if that is the dipole's quantity, and an antenna temperature otherwise. `quantities.py`
defines both. At the frequency ν the observer sees (ν/ν′) S(ν′), where ν′ is the Doppler-shifted
frequency in the background's frame. To first order in β, the dipole's amplitude is therefore

    D = β (S − ν dS/dν) = −βν² d(S/ν)/dν.

With x = ν/ν₀, integrating from a frequency ν₀ gives

    S(ν)/ν = S(ν₀)/ν₀ − 1/(βν₀²) ∫ νD/x³ dx.

The first term is the null mode, which only an anchor can fix. The second is linear in the dipole,
so the dipole's covariance goes through the same map. `Antiderivative` takes that integral, and its
weights include the factor 1/x³.

It is νD that is interpolated between the channels. For the CMB's distortions it is nearer to a
polynomial than D times any other power of ν, on grids that are even in ν or in ln ν.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jboost._core.convert import convert, in_quantity
from jboost._core.validation import require_inside
from jboost._inputs import checks
from jboost._inputs.checks import Number, Numbers
from jboost._numerics.antiderivative import Antiderivative
from jboost._numerics.batches import map_leading_axes
from jboost._physics.constants import BETA, QUANTITY_UNITS, T0
from jboost._physics.quantities import antenna_excess, per_antenna, thermodynamic_excess
from jboost._support.compiling import compiled, concrete
from jboost._support.errors import Argument, JboostError, warn
from jboost._support.limits import require_within
from jboost._support.showing import brief_repr

# The most channels without errors. At this limit a call stays under 4 GB.
MAX_CHANNELS = 2_000_000

# The most channels with errors. At this limit a call stays under 4 GB too.
MAX_COVARIANCE_ROWS = 10_000

# How many values of a covariance are integrated together. Each needs about a dozen copies.
_VALUES_AT_ONCE = 2**20

# Warn above this speed, where the next order in β is about 1e-3 of a 21-cm trough.
_FASTEST_BETA = 0.01

# Warn if the interpolation's error exceeds this fraction of the monopole's peak, plus 2σ.
_INTERPOLATION_TOLERANCE = 3e-3

# Two channels are the same if their frequencies differ by less than this fraction.
_SAME_FREQUENCY = 1e-13

# How far a correlation matrix may differ from its transpose.
_SYMMETRY_TOLERANCE = 1e-6

# This is added to a correlation matrix's diagonal, so that one of low rank counts as positive.
# Its zero eigenvalues may be rounded to either sign.
_JITTER = 1e-9


class Monopole(eqx.Module):
    r"""What `invert` returns: the background's own spectrum, as `boost` takes it.

    Attributes:
        nu: frequencies in Hz, `(n,)`, in the order given.
        t_ant: the antenna temperature that the background adds to the CMB, in K, `(n,)`.
        covariance: the covariance of `t_ant` in K², `(n, n)`, or None if no error was given.
        null_mode: the change of `t_ant` that has no dipole, as a unit vector, `(n,)`. It is
            $T \propto \nu$, in thermodynamic temperature if that is the dipole's quantity.
        anchored: whether an anchor fixed the null mode. If not, the true spectrum is `t_ant` plus
            an unknown multiple of `null_mode`, which is projected out of `t_ant` and `covariance`.

    Examples:
        A flat spectrum of 1 K has a dipole of $\sqrt{4\pi/3}\,\beta$ K at every frequency.

        >>> import numpy as np
        >>> import jboost
        >>> nu = np.linspace(50e6, 110e6, 61)
        >>> dipole = np.full(61, np.sqrt(4 * np.pi / 3) * 1e-3)
        >>> found = jboost.invert(nu, dipole, 30e-6, anchor=(50e6, 1.0), beta=1e-3)
        >>> round(float(found.t_ant[-1]), 3), found.covariance.shape, found.anchored
        (1.0, (61, 61), True)
    """

    nu: Array
    t_ant: Array
    covariance: Array | None
    null_mode: Array
    anchored: bool = eqx.field(static=True)

    @property
    def sigma(self) -> Array | None:
        """The 1σ error of `t_ant` in K, `(n,)`, or None. Neighbours are strongly correlated."""
        if self.covariance is None:
            return None
        variance = jnp.diagonal(self.covariance, axis1=-2, axis2=-1)
        # The variance is zero at an exact anchor, where the square root's gradient is infinite.
        is_exact = variance <= 0
        safe_variance = jnp.where(is_exact, 1, variance)
        return jnp.where(is_exact, 0, jnp.sqrt(safe_variance))

    def __repr__(self) -> str:
        return brief_repr(self, nu="Hz", t_ant="K", covariance="K²")


class _Anchor(NamedTuple):
    """The antenna temperature in K at one frequency in Hz, and its 1σ error if it has one."""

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
    $\sum T^2$, and its `anchored` is false. For a thermodynamic dipole, that sum is least only to
    first order in the signal.

    `invert` works under `jit`, `vmap` and `grad`. It cannot check values that JAX is tracing, so it
    then gives no warnings about them.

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

    Returns:
        A `Monopole`. Its `t_ant` is the antenna temperature in K at each of `nu`, `(n,)`. Its
        `covariance` is in K², `(n, n)`, or is None if neither the dipole nor the anchor has errors.

    Warns:
        JboostWarning: if the channels are too far apart for the dipole's features, or if `beta` is
            too large for the first order.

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
    nu = _checked_channels(nu)
    t0 = checks.positive(t0, "t0", "K")
    dipole = _checked_dipole(delta_a_10, nu, quantity)
    known_point = None if anchor is None else _checked_anchor(anchor, nu, quantity, t0)

    anchor_has_error = known_point is not None and known_point.sigma is not None
    if sigma is not None or anchor_has_error:
        remedy = "average neighbouring channels, or give no errors"
        require_within(MAX_COVARIANCE_ROWS, "the covariance", nu.size, "channels", remedy)
    errors = None if sigma is None else _checked_errors(sigma, nu.size, quantity)
    beta = _checked_speed(beta)

    monopole, interpolation_error = _solve(
        nu, dipole, errors=errors, anchor=known_point, beta=beta, t0=t0, quantity=quantity
    )
    _check_result(monopole, interpolation_error)
    return monopole


class _Integral(NamedTuple):
    """The linear map from Δa₁₀ to the excess S: the second term in this module's docstring.

    Attributes:
        nu: the channels' frequencies, in the user's order.
        order: the indices that sort them.
        factor: what turns Δa₁₀ into the numerator of the integrand, −νD/(βν₀²).
        rule: the integral from ν₀, on the sorted channels.
        null_weights: the weights with which the mean of S/ν is taken out, to remove the null mode.
            If they are None, S is left at zero at ν₀.
    """

    nu: Float[Array, "n"]
    order: Int[Array, "n"]
    factor: Float[Array, "n"]
    rule: Antiderivative
    null_weights: Float[Array, "n"] | None

    def __call__(self, dipole: Float[Array, "n"]) -> Float[Array, "n"]:
        numerator = (self.factor * dipole)[self.order]
        users_order = jnp.argsort(self.order)
        excess_over_nu = self.rule(numerator)[users_order]
        if self.null_weights is not None:
            mean = self.null_weights @ excess_over_nu / self.null_weights.sum()
            excess_over_nu = excess_over_nu - mean
        return self.nu * excess_over_nu


@compiled
def _solve(
    nu: Float[Array, "n"],
    dipole: Float[Array, "n"],
    errors: Float[Array, "n"] | Float[Array, "n n"] | None,
    anchor: _Anchor | None,
    beta: Array,
    t0: Array,
    quantity: str,
) -> tuple[Monopole, Float[Array, "n"]]:
    """The monopole, and an estimate in K of the error that interpolating the dipole leaves."""
    integral, other_integral = _integrals(nu, anchor, beta, t0, quantity)
    excess = integral(dipole)
    excess_error = excess - other_integral(dipole)
    covariance = None if errors is None else _propagate(errors, integral)

    if anchor is not None:
        anchor_excess, anchor_sigma = _anchor_term(anchor, nu, t0, quantity)
        excess = excess + anchor_excess
        if anchor_sigma is not None:
            anchor_covariance = jnp.outer(anchor_sigma, anchor_sigma)
            covariance = anchor_covariance if covariance is None else anchor_covariance + covariance

    # Errors go from S to the antenna temperature to first order, through the slope dT_ant/dS.
    t_ant, slope = _antenna_and_slope(excess, nu, t0, quantity)
    if covariance is not None:
        # The mean with the transpose removes the asymmetry that rounding leaves.
        covariance = jnp.outer(slope, slope) * (covariance + covariance.T) / 2
    null_mode = slope * nu

    monopole = Monopole(
        nu=nu,
        t_ant=t_ant,
        covariance=covariance,
        null_mode=null_mode / jnp.linalg.norm(null_mode),
        anchored=anchor is not None,
    )
    return monopole, slope * excess_error


def _integrals(
    nu: Float[Array, "n"], anchor: _Anchor | None, beta: Array, t0: Array, quantity: str
) -> tuple[_Integral, _Integral]:
    """The map from the dipole to S, and a second one that interpolates at another order."""
    if anchor is None:
        nu_0 = nu.max()
        # Adding C to S/ν adds C ν dT_ant/dS to T_ant. So Σ T_ant² is least if the mean of S/ν,
        # with these weights, is zero.
        _, slope_at_zero = _antenna_and_slope(jnp.zeros_like(nu), nu, t0, quantity)
        null_weights = (nu * slope_at_zero) ** 2
    else:
        nu_0 = anchor.nu
        null_weights = None

    order = jnp.argsort(nu)
    x = nu[order] / nu_0
    # Δa₁₀ times √(3/4π) is the amplitude. Dividing by `quantity_per_excess` then gives D in the
    # unit of S. That divisor is 1 if the quantity is the thermodynamic or the antenna temperature.
    amplitude_per_a_10 = np.sqrt(3 / (4 * np.pi))
    quantity_per_excess = per_antenna(quantity, nu, t0)
    factor = -amplitude_per_a_10 * nu / (beta * nu_0**2 * quantity_per_excess)
    integral = _Integral(
        nu=nu, order=order, factor=factor, rule=Antiderivative.of(x), null_weights=null_weights
    )
    return integral, integral._replace(rule=Antiderivative.of(x, other_order=True))


def _propagate(
    errors: Float[Array, "n"] | Float[Array, "n n"], integral: _Integral
) -> Float[Array, "n n"]:
    """The covariance L C Lᵀ of S, where L is `integral` and C is the dipole's covariance.

    L is never formed as a matrix. It is applied to the rows of C, and then to the columns of that
    product, a few at a time to bound the memory.
    """
    channels = jnp.arange(len(errors))
    chunk = max(1, _VALUES_AT_ONCE // len(errors))

    def integrate_each(vector: Callable[[Array], Array]) -> Float[Array, "n n"]:
        return map_leading_axes(lambda i: integral(vector(i)), channels, axes=1, chunk=chunk)

    def covariance_row(i: Array) -> Float[Array, "n"]:
        if errors.ndim == 2:
            return errors[i]
        return jnp.where(channels == i, errors**2, 0)

    product = integrate_each(covariance_row)
    return integrate_each(lambda j: product[:, j])


def _anchor_term(
    anchor: _Anchor, nu: Float[Array, "n"], t0: Array, quantity: str
) -> tuple[Float[Array, "n"], Float[Array, "n"] | None]:
    """The term S(ν₀) ν/ν₀ of the excess, and its 1σ error, which all the channels share."""
    if quantity == "thermodynamic":
        excess_at_anchor = thermodynamic_excess(anchor.t_ant, anchor.nu, t0)
    else:
        excess_at_anchor = anchor.t_ant
    term = excess_at_anchor * nu / anchor.nu
    if anchor.sigma is None:
        return term, None

    _, slope = _antenna_and_slope(excess_at_anchor, anchor.nu, t0, quantity)
    sigma_at_anchor = anchor.sigma / slope
    return term, sigma_at_anchor * nu / anchor.nu


def _antenna_and_slope(excess: Array, nu: Array, t0: Array, quantity: str) -> tuple[Array, Array]:
    """The antenna temperature of the excess S, and its derivative dT_ant/dS."""
    ones = jnp.ones_like(excess)
    if quantity != "thermodynamic":
        return excess, ones
    return jax.jvp(lambda s: antenna_excess(s, nu, t0), (excess,), (ones,))


def _checked_channels(nu: Numbers) -> Array:
    """Two or more different frequencies in Hz, in any order."""
    hertz = checks.frequencies(nu)
    require_within(MAX_CHANNELS, Argument("nu"), hertz.size, "channels", "average neighbours")
    if hertz.size < 2:
        raise JboostError("the dipole at one frequency gives no spectrum: give two or more")

    host = concrete(hertz)
    if host is not None:
        rising = np.sort(host)
        is_repeat = np.diff(rising) < _SAME_FREQUENCY * rising[1:]
        if is_repeat.any():
            repeated = rising[1:][is_repeat][0]
            raise JboostError(f"nu holds {repeated:.6g} Hz twice: average the repeats")
    return hertz


def _checked_dipole(delta_a_10: Numbers, nu: Array, quantity: str) -> Array:
    dipole = in_quantity(delta_a_10, quantity, "delta_a_10")
    if dipole.shape != nu.shape:
        raise JboostError(
            f"delta_a_10 has shape {dipole.shape} but nu has {nu.size} frequencies: give one "
            "value for each, such as result.delta_a[1], and use jax.vmap for a batch"
        )
    checks.require_finite(dipole, "delta_a_10")
    return dipole


def _checked_speed(beta: Number) -> Array:
    remedy = "an observer at rest sees no dipole, so give v/c between -1 and 1, other than 0"
    speed: Array = checks.scalar(beta, lambda v: (abs(v) < 1) & (v != 0), "beta", remedy)
    host = concrete(speed)
    if host is not None and abs(host) > _FASTEST_BETA:
        # The next order smooths a feature of relative width w by about (β/w)²/10.
        narrowest = 3 * abs(host)
        warn(
            Argument("beta"),
            f" is {host:.3g}, and the inverse is of first order in it: features narrower than "
            f"{narrowest:.0%} of their frequency come out smoothed by 1% or more",
        )
    return speed


def _checked_errors(sigma: Numbers, count: int, quantity: str) -> Array | np.ndarray:
    """1σ errors `(n,)`, or a covariance `(n, n)`. A covariance may be large, and is not copied."""
    is_matrix = _is_matrix(sigma)
    if quantity == "intensity":
        unit = "Jy2 / sr2" if is_matrix else "Jy/sr"
    else:
        unit = "K2" if is_matrix else "K"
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

    host = concrete(errors)
    if host is not None:
        _require_covariance(host)
    return errors.astype(float, copy=False)


def _is_matrix(sigma: Numbers) -> bool:
    """Whether `sigma` has two axes. Making an array of it to find out would drop its units."""
    if isinstance(sigma, list | tuple):
        return len(sigma) > 0 and np.ndim(sigma[0]) == 1
    return getattr(sigma, "ndim", 0) == 2


def _require_covariance(matrix: np.ndarray) -> None:
    """Refuse a matrix unless it is symmetric and positive semidefinite, with positive variances."""
    import scipy.linalg  # It is slow to import, and only a covariance needs it.

    checks.require_finite(matrix, "sigma", "give a finite covariance")
    remedy = "the covariance is not positive, so give variances above zero"
    checks.require_all(matrix.diagonal(), lambda v: v > 0, "the diagonal of sigma", remedy)

    sigma = np.sqrt(matrix.diagonal(), dtype=float)
    correlation = matrix / sigma / sigma[:, None]
    if (correlation - correlation.T).max() > _SYMMETRY_TOLERANCE:
        raise JboostError("sigma is a matrix but is not symmetric: give the covariance itself")

    np.fill_diagonal(correlation, 1 + _JITTER)
    try:
        # SciPy's Cholesky factorisation can work in place, and NumPy's cannot.
        scipy.linalg.cho_factor(correlation.T, overwrite_a=True)
    except np.linalg.LinAlgError:
        raise JboostError(
            "the covariance is not positive: some combination of channels has a negative "
            "variance, so check how sigma was estimated"
        ) from None


def _checked_anchor(anchor: Sequence[Number], nu: Array, quantity: str, t0: Array) -> _Anchor:
    is_flat_list = hasattr(anchor, "__len__") and getattr(anchor, "ndim", 1) == 1
    if not is_flat_list or len(anchor) not in (2, 3):
        raise JboostError(
            Argument("anchor"),
            " needs two or three numbers: give a frequency, the antenna temperature there, and "
            "any error of it",
        )

    frequency = checks.finite(anchor[0], "the anchor's frequency", "Hz")
    t_ant = checks.finite(anchor[1], "the anchor's temperature", "K")
    require_inside(frequency, nu, "the band", "the anchor's frequency")
    if quantity == "thermodynamic":
        # `convert` refuses an antenna temperature that has no thermodynamic one.
        convert(t_ant, frequency, "antenna", quantity, t0=t0)

    sigma = None
    if len(anchor) == 3:
        sigma = checks.finite(anchor[2], "the anchor's error", "K")
        checks.require_all(sigma, lambda v: v >= 0, "the anchor's error", "give one of 0 or more")
    return _Anchor(nu=frequency, t_ant=t_ant, sigma=sigma)


def _check_result(monopole: Monopole, interpolation_error: Array) -> None:
    """Refuse a monopole that is not finite, and warn if the channels do not resolve the dipole."""
    nu = concrete(monopole.nu)
    t_ant = concrete(monopole.t_ant)
    error = concrete(interpolation_error)
    if nu is None or t_ant is None or error is None:
        return

    sigma = None if monopole.covariance is None else concrete(monopole.sigma)
    if sigma is None:
        sigma = np.zeros_like(t_ant)
    if not np.isfinite(t_ant).all() or not np.isfinite(sigma).all():
        raise JboostError(
            "the monopole is not finite, as happens to temperatures on the CMB's scale far into "
            "its Wien tail: check the dipole's unit, or give it as an intensity"
        )

    peak = abs(t_ant).max()
    tolerance = _INTERPOLATION_TOLERANCE * peak + 2 * sigma
    if (abs(error) > tolerance).any():
        low, high = _worst_interval(nu, error)
        warn(
            f"the channels are too far apart for this dipole, most of all from {low:.6g} "
            f"to {high:.6g} Hz: the monopole may be off by {abs(error).max() / peak:.1%} "
            "of its peak or more, which its covariance does not hold"
        )


def _worst_interval(nu: np.ndarray, error: np.ndarray) -> tuple[float, float]:
    """The two neighbouring frequencies between which the integral gains the most error."""
    order = np.argsort(nu)
    rising = nu[order]
    # It is T/ν that is integrated, so each interval adds its own step to the error of T/ν.
    gained = abs(np.diff(error[order] / rising))
    worst = np.argmax(gained)
    return rising[worst], rising[worst + 1]
