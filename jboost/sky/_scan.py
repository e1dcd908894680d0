"""Timelines: the signal at samples that each have their own pointing n and velocity β.

An isotropic background depends on both only through the shift ν′/ν = γ(1 − β·n). So a pencil beam
needs one value of the spectrum. And the multipoles at the highest speed, which give the signal as
a polynomial in the shift, serve every slower sample too. Only where the Doppler range holds a
break is the signal no polynomial, and each speed is boosted for itself.
"""

import math
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jboost._core import validation
from jboost._core.boost import SkyOptions, boost, boost_with_warnings
from jboost._core.result import Result
from jboost._inputs import checks
from jboost._inputs.breaks import in_doppler_range
from jboost._inputs.checks import Numbers
from jboost._inputs.function import UserFunction, pointwise, require_elementwise
from jboost._inputs.table import Table
from jboost._numerics.batches import each_table, map_chunks
from jboost._numerics.jaxprs import Elementwise, Untraceable
from jboost._physics.constants import DEFAULT_QUANTITY, T0
from jboost._physics.harmonics import SpectralFunction, lorentz_factor, norms
from jboost._physics.observer import Observer
from jboost._physics.quantities import thermodynamic_excess
from jboost._support.arrays import Integers
from jboost._support.compiling import compiled, concrete, standard_promotion, tracing
from jboost._support.errors import JboostError, warn
from jboost._support.limits import MAX_LMAX, MAX_OUTPUT_VALUES, require_within
from jboost.methods import Auto, Exact
from jboost.methods._auto._curve import curve_of
from jboost.methods._base import FunctionMethod, TableMethod
from jboost.sky import _coordinates, _harmonics
from jboost.sky._coordinates import Directions, Vectors
from jboost.sky._sky import warn_if_truncated

# The multipoles that are found even if the beam needs fewer, since slower samples need them.
_USUAL_LMAX = 6
# Where a beam's sum ends if neither `lmax` nor a method is given.
_DEFAULT_LMAX = 12
# The b_ℓ of a beam with no width.
_PENCIL = np.ones((1, MAX_LMAX + 1))
# This speed stands in for an observer at rest, whose multipoles say nothing of the gradient.
_SLOWEST = 1e-8
# Pieces of this size stay in the processor's cache, and bound what a costly spectrum holds at once.
_VALUES_AT_ONCE = 2**17
# NumPy's vectors go to the device in pieces of this many.
_ROWS_AT_ONCE = 2**18


class Samples(NamedTuple):
    """β·n and β² of each sample."""

    along: Float[Array, "samples"]
    squared: Float[Array, "samples"]

    def shifts(self) -> Array:
        """ν′/ν."""
        return (1 - self.along) * jax.lax.rsqrt(1 - self.squared)


class _Request(NamedTuple):
    """The signal that `scan` is asked for."""

    spectrum: Table | UserFunction
    nu: Array
    blackbody: bool
    motion_only: bool
    options: SkyOptions

    def multipoles(self, result: Result) -> Array:
        return result.a if self.blackbody else result.delta_a


@standard_promotion()
def scan(
    spectrum: Table | UserFunction,
    nu: Numbers | None,
    pointings: Directions,
    *,
    velocity: Numbers | None = None,
    beam: Numbers | None = None,
    frame: str = "galactic",
    blackbody: bool = False,
    motion_only: bool = False,
    **options: Unpack[SkyOptions],
) -> Array:
    r"""The timeline of an instrument, where each sample has its own pointing and velocity.

    Through a beam the signal is $\sum b_\ell a_{\ell 0} Y_{\ell 0}(n \cdot \hat\beta)$. With none,
    it is the whole sky along $n$, whose antenna temperature is $(\nu/\nu')\,T(\nu')$ at
    $\nu' = \gamma\nu(1 - \beta \cdot n)$. It has gradients in the spectrum and the geometry.

    Args:
        spectrum: a function or a `Table`, as for `boost`.
        nu: observed frequencies in Hz, `(n,)`, or None for a table's own. A warning names those
            at which a table gives no valid result.
        pointings: vectors `(samples, 3)` of any length in `frame`, or a SkyCoord.
        velocity: the observer's velocity over c in `frame`, `(3,)` or `(samples, 3)`, or an
            astropy Quantity of speed. The default is `solar_velocity(frame)`.
        beam: $b_\ell$ from $b_0 = 1$, `(ells,)` or `(n, ells)`; see `gaussian_beam`.
        frame: "galactic", "equatorial" or "ecliptic".
        blackbody: give the whole signal instead of what the spectrum adds.
        motion_only: take off what an observer at rest would see.
        **options: `method`, `lmax`, `quantity`, `t0` and `reference`, as for `boost`. `lmax` ends
            the beam's sum, by default at ℓ = 12, or at 6 if a method is named, and never past the
            method's last multipole; a warning says if the rest matter. A table with a named method,
            or a function that JAX cannot trace, is summed to `lmax` with no beam too.

    Returns:
        The signal in the quantity's unit, `(..., n, samples)`, after any axes of a batch of tables.

    Examples:
        >>> import jax.numpy as jnp
        >>> ahead_and_behind = [[0, 0, 1], [0, 0, -1]]
        >>> cmb = scan(jnp.zeros_like, [100e9], ahead_and_behind, velocity=[0, 0, 1e-3],
        ...            blackbody=True, motion_only=True)
        >>> print((1e3 * cmb).round(3))  # mK
        [[ 2.727 -2.724]]
    """
    if "beta" in options:
        raise JboostError("scan takes no beta: pass velocity=beta * sky.direction(lon, lat)")
    for name in options:
        checks.one_of(name, "option", tuple(SkyOptions.__annotations__))
    towards = _coordinates.directions(pointings, "pointings", _coordinates.frame_name(frame))
    velocity = _coordinates.over_c(velocity, frame)
    table = spectrum if isinstance(spectrum, Table) else None
    nu = validation.observed_frequencies(None if table is None else table.nu, nu)
    batch = () if table is None else table.t_ant.shape[:-1]
    _require_samples(towards, velocity, nu.size * math.prod(batch))
    b_ell: Any = _PENCIL if beam is None else _checked_beam(beam, nu)
    last_summed, last_found = _last_multipoles(b_ell.shape[-1], table is not None, options)
    request = _Request(spectrum, nu, bool(blackbody), bool(motion_only), options)

    samples = _samples_of(towards.reshape(-1, 3), velocity.reshape(-1, 3))
    fastest, all_usable = _fastest(samples)
    if concrete(all_usable) is not None and not all_usable:
        _coordinates.require_directions(towards, "pointings")
        _coordinates.require_velocities(velocity)

    if beam is None and (table is None or options.get("method") is None):
        with suppress(Untraceable):  # `boost` samples such a function, and gives its multipoles
            return _along_pointings(request, samples, fastest)

    result = _boosted(request, fastest, last_found)
    a = request.multipoles(result)
    at_break = _rows_at_breaks(request, fastest)
    one_velocity = velocity.size == 3
    if "lmax" not in options or last_summed > last_found:
        passed = jnp.abs(b_ell[:, last_found + 1 :]).max(initial=0)
        if not one_velocity:
            # The missing multipoles reach a slower sample's low ones, whatever the beam, unless
            # each speed is boosted for itself.
            passed = jnp.ones(nu.size).at[at_break].set(passed)
        warn_if_truncated(a, result.valid, passed)

    b_ell = b_ell[:, : min(last_summed, last_found) + 1]
    signal = _through_beam(a, fastest, b_ell, samples, request.motion_only)
    if at_break.size:
        # A table's fit is kept.
        near = request._replace(nu=nu[at_break], options=options | {"method": result.method})
        own_beam = b_ell if len(b_ell) == 1 else b_ell[at_break]
        exact = _at_own_speeds(near, own_beam, samples, one_velocity)
        signal = signal.at[..., at_break, :].set(exact)
    return signal


def _require_samples(towards: Vectors, velocity: Vectors, spectra: int) -> None:
    counts = {towards.size // 3, velocity.size // 3}
    if towards.ndim > 2 or velocity.ndim > 2 or len(counts - {1}) > 1:
        raise JboostError(
            f"pointings has shape {towards.shape} and velocity has {velocity.shape}: give "
            "pointings as (samples, 3), and one velocity or one for each sample"
        )
    subject = f"a set of {spectra} timelines of {max(counts)} samples"
    remedy = "ask for fewer frequencies or samples at a time"
    require_within(MAX_OUTPUT_VALUES, subject, spectra * max(counts), "values", remedy)


@compiled
def _fastest(samples: Samples) -> tuple[Array, Array]:
    """The highest speed, and whether every sample is usable: quicker than checking on the host."""
    along, squared = jax.lax.stop_gradient(samples)
    fastest = jnp.maximum(jnp.sqrt(squared.max()), _SLOWEST)
    return fastest, jnp.isfinite(along.sum()) & (fastest < 1)


def _checked_beam(beam: Numbers, nu: Array) -> Array:
    factors = checks.as_float64(beam, "beam")
    if not factors.ndim or not factors.size or factors.shape[:-1] not in ((), (1,), nu.shape):
        raise JboostError(
            f"beam has shape {factors.shape}: give b_l as (ells,) or ({nu.size}, ells), as "
            "sky.gaussian_beam and sky.tabulated_beam do"
        )
    checks.require_finite(factors, "beam")
    rule = "start the beam at l = 0, and divide it by b_0"
    checks.require_all(factors[..., 0], lambda v: abs(v - 1) < 1e-3, "the beam's b_0", rule)
    return jnp.atleast_2d(factors)


def _last_multipoles(beam_length: int, is_table: bool, options: SkyOptions) -> tuple[int, int]:
    """The last multipole that the beam's sum wants, and the last that is to be found.

    More may be found than are summed, since they carry the signal to slower samples. Fewer are
    found if the method stops short.
    """
    method = options.get("method")
    if method is None:
        limit = Auto._highest_ell if is_table else Exact._highest_ell
    else:
        kind: Any = TableMethod if is_table else FunctionMethod
        limit = validation.checked_method(method, kind, 0)._highest_ell

    if "lmax" in options:
        summed = checks.whole_number(options["lmax"], "lmax", 0, MAX_LMAX)
        needed = min(summed + 2, _USUAL_LMAX)
    else:
        summed = min(beam_length - 1, _DEFAULT_LMAX if method is None else _USUAL_LMAX)
        needed = _USUAL_LMAX
    return summed, min(max(summed, needed), limit)


def _boosted(request: _Request, beta: Array, lmax: int) -> Result:
    """`boost`, with a warning of what is not valid in a table, since a timeline has no `valid`."""
    nu = request.nu
    result = boost(request.spectrum, nu, beta=beta, **request.options | {"lmax": lmax})
    valid = concrete(result.valid)
    hertz = concrete(nu)
    if not isinstance(request.spectrum, Table) or valid is None or hertz is None:
        return result
    invalid = hertz[~valid.reshape(-1, nu.size).all(axis=0)]
    if invalid.size and valid.any():  # If nothing is valid, `boost` has said so.
        warn(
            f"the timeline is not valid at {invalid.size} of {nu.size} frequencies, first at "
            f"{invalid[0]:.6g} Hz: keep further from the table's ends, gaps and corners"
        )
    return result


def _rows_at_breaks(request: _Request, fastest: Array) -> Integers:
    """The frequencies at which some sample may see one of the method's breaks."""
    breaks = getattr(request.options.get("method"), "breaks", None)
    if breaks is None:
        return np.arange(0)
    if tracing((breaks, request.nu, fastest)):
        return np.arange(request.nu.size)
    is_seen = in_doppler_range(np.ravel(breaks), np.asarray(request.nu), float(fastest))
    return np.flatnonzero(is_seen)


def _at_own_speeds(
    request: _Request, beam: Float[Array, "#n ells"], samples: Samples, one_velocity: bool
) -> Float[Array, "... n samples"]:
    """Σ b_ℓ a_ℓ0 Y_ℓ0, with the multipoles found anew for each sample's speed."""
    lmax = beam.shape[-1] - 1
    options = request.options | {"lmax": lmax}

    def through_beam(speed: Array | float) -> Float[Array, "... ells n"]:
        result, _ = boost_with_warnings(request.spectrum, request.nu, beta=speed, **options)
        return request.multipoles(result) * beam.T

    def seen(piece: Samples) -> Array:
        speeds = jnp.sqrt(jnp.maximum(piece.squared, _SLOWEST**2))
        harmonics = _harmonics.zonal(piece.along / speeds, lmax)
        if one_velocity:
            return jnp.einsum("...ln,sl->...ns", through_beam(speeds[0]), harmonics)
        return jnp.einsum("s...ln,sl->...ns", jax.vmap(through_beam)(speeds), harmonics)

    if one_velocity:
        signal = seen(samples)
    else:
        # Each multipole takes a few values of the spectrum.
        signal = map_chunks(seen, samples, _chunk(4 * (lmax + 1) * request.nu.size), out_axis=-1)
    if request.motion_only:
        at_rest = through_beam(0.0)[..., 0, :] * norms(0)
        signal -= at_rest[..., None]
    return signal


def _chunk(values_per_sample: int) -> int:
    """How many samples to take at a time."""
    return math.ceil(_VALUES_AT_ONCE / values_per_sample)


def _along_pointings(request: _Request, samples: Samples, fastest: Array) -> Array:
    """The timeline of a pencil beam, from the spectrum's values alone."""
    spectrum, nu, blackbody, motion_only, options = request
    quantity = options.get("quantity", DEFAULT_QUANTITY)
    t0 = options.get("t0", T0)
    observer = validation.checked_observer(
        nu, beta=fastest, lmax=1, quantity=quantity, t0=t0, reference=options.get("reference")
    )

    def of_function(function: SpectralFunction) -> Array:
        signal = _pencil(function, nu, samples, observer, blackbody, motion_only, small=False)
        if not tracing(signal) and not np.isfinite(signal).all():
            first = np.argmin(np.isfinite(signal).all(axis=0))
            seen = jnp.concatenate([nu * samples.shifts()[first], nu])
            t_ant = Elementwise(function)(seen)
            checks.require_finite_spectrum(t_ant, seen)
            validation.refuse_not_finite(t_ant, seen, observer)
        return signal

    if spectrum is jnp.zeros_like:
        # The CMB alone has no state to trace, and tracing would be a third of its cost.
        return of_function(jax.tree_util.Partial(jnp.zeros_like))
    if not isinstance(spectrum, Table):
        function = pointwise(spectrum, "spectrum")
        require_elementwise(function, nu)
        signal = of_function(function)
        if validation.may_be_starlight(quantity, nu):
            _boosted(request, fastest, lmax=0)  # for its warning
        return signal

    validation.require_rows(spectrum.nu, Auto())
    if not tracing((spectrum, nu, observer)):
        _boosted(request, fastest, lmax=1)  # for its warnings
    antenna = validation.checked_observer(nu, beta=fastest, lmax=1, quantity="antenna", t0=t0)

    def of_table(columns: tuple[Array, Array | None], _: object) -> Array:
        return of_function(curve_of(Table(spectrum.nu, *columns), antenna))

    columns = (spectrum.t_ant, spectrum.sigma)
    shared = (spectrum.nu, nu, samples, observer)
    return each_table(of_table, columns, shared, spectrum.t_ant.ndim - 1)


def _samples_of(pointings: Vectors, velocity: Vectors) -> Samples:
    """From `(samples, 3)` or `(1, 3)`. NumPy's arrays go to the device a piece at a time."""
    count = max(len(pointings), len(velocity))
    given = (pointings, velocity)
    on_host = any(isinstance(x, np.ndarray) and len(x) > _ROWS_AT_ONCE for x in given)
    if not on_host or tracing(given):
        return _projected(*given)
    samples = Samples(jnp.empty(count), jnp.empty(count))
    for start in range(0, count, _ROWS_AT_ONCE):
        start = min(start, count - _ROWS_AT_ONCE)  # the last piece overlaps the one before
        piece = (x if len(x) == 1 else x[start : start + _ROWS_AT_ONCE] for x in given)
        # Waiting keeps one copy alive at a time.
        samples = jax.block_until_ready(_filled(samples, np.int64(start), *piece))
    return samples


@partial(compiled, donate=True)
def _filled(samples: Samples, start: Array, pointings: Array, velocity: Array) -> Samples:
    """`samples`, with one piece written into it from `start` on."""
    pairs = zip(samples, _projected(pointings, velocity), strict=True)
    return Samples(*(jax.lax.dynamic_update_slice(whole, part, (start,)) for whole, part in pairs))


@compiled
def _projected(pointings: Array, velocity: Array) -> Samples:
    def dot(one: Array, other: Array) -> Array:
        # Written out, since XLA's sum over so short an axis is many times slower.
        x, y, z = (one[:, i].astype(float) * other[:, i].astype(float) for i in range(3))
        return x + y + z

    along = dot(pointings, velocity) * jax.lax.rsqrt(dot(pointings, pointings))
    return Samples(*jnp.broadcast_arrays(along, dot(velocity, velocity)))


@compiled
def _pencil(
    spectrum: SpectralFunction,
    nu: Array,
    samples: Samples,
    observer: Observer,
    blackbody: bool,
    motion_only: bool,
) -> Float[Array, "n samples"]:
    """The sky along each pointing."""
    base = observer.base_temperature if observer.thermodynamic else observer.base_antenna

    def at_rest(frequencies: Array) -> Array:
        t_ant = Elementwise(spectrum)(frequencies)
        if observer.reference is None and observer.thermodynamic:
            excess = _thermodynamic_excess(t_ant, frequencies, observer.t0)
        else:
            excess = observer.excess(t_ant, frequencies)
        return excess + base(frequencies) if blackbody else excess

    nu = nu[:, None]
    still = at_rest(nu) if motion_only else 0

    def seen(piece: Samples) -> Array:
        shifts = piece.shifts()
        return observer.scale(nu) * (at_rest(nu * shifts) / shifts - still)

    return map_chunks(seen, samples, _chunk(nu.size), out_axis=-1)


@jax.custom_jvp
def _thermodynamic_excess(t_ant: Array, nu: Array, t0: Array) -> Array:
    """Spares the CMB alone the conversion, which would be most of its timeline's cost."""
    return jax.lax.cond(t_ant.any(), thermodynamic_excess, lambda zero, *_: zero, t_ant, nu, t0)


_thermodynamic_excess.defjvp(lambda values, steps: jax.jvp(thermodynamic_excess, values, steps))


@compiled
def _through_beam(
    a: Float[Array, "... orders n"],
    fastest: Float[Array, ""],
    beam: Float[Array, "#n ells"],
    samples: Samples,
    motion_only: bool,
) -> Float[Array, "... n samples"]:
    """Σ b_ℓ a_ℓ0 Y_ℓ0 at each sample's own speed, from a_ℓ0 at the speed `fastest`."""
    lmax = a.shape[-2] - 1
    ells = beam.shape[-1]
    # The amplitude of P_k times b_ℓ, for each frequency, with the pairs (k, ℓ) on one axis.
    weights = (a.mT * norms(lmax))[..., None] * beam[:, None, :]
    weights = weights.reshape(*weights.shape[:-2], -1)

    def terms(along: Array, squared: Array) -> Array:
        return _legendre_terms(along, squared, fastest, lmax)[:, :ells].ravel()

    still = terms(jnp.zeros(()), jnp.zeros(())) if motion_only else 0

    def seen(piece: Samples) -> Array:
        return weights @ (jax.vmap(terms)(*piece) - still).T

    values = max(weights.shape[-1], math.prod(weights.shape[:-1]))
    return map_chunks(seen, samples, _chunk(values), out_axis=-1)


def _legendre_terms(along: Array, squared: Array, fastest: Array, lmax: int) -> Array:
    """Entry (k, ℓ) is the part of P_k(w′) that is a multipole ℓ about this sample's velocity.

    The fastest observer sees this sample's shift at the cosine w′ = offset + V·n, where V is along
    β. The solid harmonics Q_ℓ = |V|^ℓ P_ℓ(V̂·n) are polynomials in V, and so are smooth at rest.
    They obey (2ℓ + 1) V·n Q_ℓ = (ℓ + 1) Q_ℓ₊₁ + ℓ V² Q_ℓ₋₁, which turns Bonnet's recurrence for
    P_k(w′) into one for its coefficients of Q_ℓ.
    """
    ratio = jax.lax.rsqrt(1 - squared) / lorentz_factor(fastest)
    # (1 − ratio)/fastest, without the subtraction.
    offset = (fastest - squared / fastest) / ((1 - squared) * (1 + ratio))
    v_along = ratio * along / fastest
    v_squared = (ratio / fastest) ** 2 * squared
    ell = np.arange(lmax + 1)

    def times_w(coefficients: Array) -> Array:
        """The coefficients of Q_ℓ in w′ times the sum that has these coefficients."""
        raised = jnp.pad((coefficients * (ell + 1) / (2 * ell + 1))[:-1], (1, 0))
        lowered = jnp.pad((coefficients * ell / (2 * ell + 1))[1:], (0, 1))
        return offset * coefficients + raised + v_squared * lowered

    def step(state: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        """Bonnet's recurrence, for p, the coefficients of P_k(w′), and for q, which is Q_k."""
        p_before, p, q_before, q = state
        p_next = ((2 * k + 1) * times_w(p) - k * p_before) / (k + 1)
        q_next = ((2 * k + 1) * v_along * q - k * v_squared * q_before) / (k + 1)
        return (p, p_next, q, q_next), (p, q)

    # Under `shard_map` the start must have the type of the later steps.
    zero = jnp.zeros_like(v_along + offset)
    p_0 = zero + np.eye(lmax + 1)[0]
    start: tuple[Array, ...] = (0 * p_0, p_0, zero, zero + 1)
    coefficients, solid_harmonics = jax.lax.scan(step, start, jnp.arange(lmax + 1.0))[1]
    return coefficients * solid_harmonics
