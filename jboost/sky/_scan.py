"""An instrument's timeline: the checks, and the choice between values and multipoles."""

import math
from contextlib import suppress
from functools import partial
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jboost._core import arguments, review
from jboost._core.boost import SkyOptions, boost
from jboost._core.result import Result
from jboost._inputs import checks
from jboost._inputs.checks import Numbers
from jboost._inputs.function import UserFunction, pointwise
from jboost._inputs.table import Table
from jboost._numerics.programs import Elementwise, Untraceable
from jboost._physics.constants import T0
from jboost._physics.doppler import SpectralFunction
from jboost._physics.observer import Observer
from jboost._support.compiling import jit_by_size, known, tracing
from jboost._support.errors import JboostError, Option, warn
from jboost._support.limits import MAX_LMAX, MAX_OUTPUT_VALUES
from jboost.methods._auto._curve import curve_of
from jboost.sky import _timeline
from jboost.sky._frames import Directions, Vectors, directions, frame_name, require_directions
from jboost.sky._modes import broadcasting
from jboost.sky._motion import over_c, require_velocities
from jboost.sky._timeline import Samples

_USUAL_LMAX, _HIGHEST_UNASKED = 6, 12
_SLOWEST = 1e-8  # stands in for an observer at rest, whose multipoles say nothing of the gradient

_pencil = jit_by_size(_timeline.pencil, static_argnums=(4, 5))
_through_beam = jax.jit(_timeline.through_beam, static_argnames="motion_only")


@broadcasting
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
    """The timeline of an instrument, where each sample has its own pointing n and velocity β.

    Through a beam the signal is Σ b_ℓ a_ℓ0 Y_ℓ0(n·β/|β|). With no beam it is the sky along n, with
    no truncation in ℓ: the antenna temperature is (ν/ν′) T(ν′), where ν′ = γν(1 − β·n). It is
    differentiable in the spectrum, the pointings, the velocity and the beam.

    Args:
        spectrum: a function or a `Table`, as for `boost`.
        nu: observed frequencies in Hz, `(n,)`, or None for a table's own. A warning names those
            at which a table gives no valid result.
        pointings: vectors `(samples, 3)` of any length in `frame`, or a SkyCoord.
        velocity: the observer's velocity over c in `frame`, `(3,)` or `(samples, 3)`, or an
            astropy Quantity of speed. The default is `solar_velocity(frame)`.
        beam: b_ℓ from b_0 = 1, `(ells,)` or `(n, ells)`; see `gaussian_beam`, `tabulated_beam`.
        frame: "galactic", "equatorial" or "ecliptic".
        blackbody: give the whole signal instead of what the spectrum adds.
        motion_only: take off what an observer at rest would see.
        **options: `method`, `lmax`, `quantity`, `t0` and `reference`, as for `boost`. `lmax` ends
            the beam's sum, by default at ℓ = 12, or at 6 if a method is named. A table with a
            named method, or a function that JAX cannot trace, is summed to `lmax` with no beam too.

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
    towards = directions(pointings, "pointings", frame_name(frame))
    velocity = over_c(velocity, frame)
    table = spectrum if isinstance(spectrum, Table) else None
    if table is not None:
        nu = arguments.observed_frequencies(table.nu, nu)
    elif nu is None:
        raise JboostError("a function has no frequencies of its own: pass nu, in Hz")
    else:
        nu = checks.frequencies(nu)
    _require_samples(
        towards, velocity, nu.size * math.prod(table.t_ant.shape[:-1] if table else ())
    )
    samples = _timeline.samples_of(towards.reshape(-1, 3), velocity.reshape(-1, 3))
    fastest, sound = _survey(samples)
    if known(sound) is not None and not sound:
        require_directions(towards, "pointings")
        require_velocities(velocity)

    if beam is None and (table is None or options.get("method") is None):
        how = bool(blackbody), bool(motion_only)
        with suppress(Untraceable):  # `boost` samples such a function, and gives its multipoles
            return _along_pointings(spectrum, nu, samples, fastest, how, options)

    factors = jnp.ones((1, MAX_LMAX + 1)) if beam is None else _beam(beam, nu)
    lmax, order = _orders(factors.shape[-1], options)
    result = boost(spectrum, nu, beta=fastest, **_up_to(order, options))
    a = result.a if blackbody else result.delta_a
    if table is not None:
        _warn_if_spoilt(result)
    if "lmax" not in options and (factors.shape[-1] > order + 1 or velocity.size > 3):
        _warn_if_cut_short(a)
    signal: Array = _through_beam(
        a, fastest, factors[:, : lmax + 1], samples, motion_only=bool(motion_only)
    )
    return signal


def _require_samples(towards: Vectors, velocity: Vectors, spectra: int) -> None:
    counts = {towards.size // 3, velocity.size // 3}
    if towards.ndim > 2 or velocity.ndim > 2 or len(counts - {1}) > 1:
        raise JboostError(
            f"pointings has shape {towards.shape} and velocity has {velocity.shape}: give "
            "pointings as (samples, 3), and one velocity or one for each sample"
        )
    if spectra * max(counts) > MAX_OUTPUT_VALUES:
        raise JboostError(
            f"{spectra} timelines of {max(counts)} samples are past the limit of "
            f"{MAX_OUTPUT_VALUES} values: ask for fewer frequencies or samples at a time"
        )


@jax.jit
def _survey(samples: Samples) -> tuple[Array, Array]:
    """The highest speed, and whether every sample is sound: quicker than checking on the host."""
    along, squared = jax.lax.stop_gradient(samples)
    fastest = jnp.maximum(jnp.sqrt(squared.max()), _SLOWEST)
    return fastest, jnp.isfinite(along.sum()) & (fastest < 1)


def _beam(beam: Numbers, nu: Array) -> Array:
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


def _orders(ells: int, options: SkyOptions) -> tuple[int, int]:
    """The last multipole of the sum, and that of the series, which must also follow the speed."""
    if "lmax" in options:
        lmax = checks.whole_number(options["lmax"], "lmax", 0, MAX_LMAX)
        return lmax, max(lmax, min(lmax + 2, _USUAL_LMAX))
    highest = _HIGHEST_UNASKED if options.get("method") is None else _USUAL_LMAX
    lmax = min(ells - 1, highest)
    return lmax, max(lmax, _USUAL_LMAX)


def _up_to(lmax: int, options: SkyOptions) -> SkyOptions:
    return {**options, "lmax": lmax}


def _along_pointings(
    spectrum: Table | UserFunction,
    nu: Array,
    samples: Samples,
    fastest: Array,
    how: tuple[bool, bool],
    options: SkyOptions,
) -> Array:
    quantity, t0 = options.get("quantity", "thermodynamic"), options.get("t0", T0)
    observer = arguments.checked_observer(nu, fastest, 1, quantity, t0, options.get("reference"))

    def of_function(function: SpectralFunction) -> Array:
        signal: Array = _pencil(function, nu, samples, observer, *how, small=False)
        if not tracing(signal) and not np.isfinite(signal).all():
            _refuse(function, nu, samples.shifts(), signal, observer)
        return signal

    if spectrum is jnp.zeros_like:  # the CMB alone has no state, and tracing is a third of its cost
        return of_function(jax.tree_util.Partial(jnp.zeros_like))
    if not isinstance(spectrum, Table):
        return of_function(pointwise(spectrum, "spectrum"))
    if not tracing((spectrum, nu, observer)):
        _warn_if_spoilt(boost(spectrum, nu, beta=fastest, **_up_to(1, options)))
    antenna = arguments.checked_observer(nu, fastest, 1, "antenna", t0, None)

    def of_table(rows: tuple[Array, Array | None]) -> Array:
        return of_function(curve_of(Table(spectrum.nu, *rows), antenna))

    batch = spectrum.t_ant.shape[:-1]
    flat = jax.tree.map(lambda x: x.reshape(-1, len(spectrum.nu)), (spectrum.t_ant, spectrum.sigma))
    if batch and tracing(flat):
        signals = jax.lax.map(of_table, flat)
    else:
        tables = (
            jax.tree.map(partial(jnp.take, indices=i, axis=0), flat) for i in range(len(flat[0]))
        )
        signals = jnp.stack([of_table(rows) for rows in tables])
    return jnp.reshape(signals, batch + signals.shape[1:])


def _refuse(
    function: SpectralFunction, nu: Array, shifts: Array, signal: Array, observer: Observer
) -> None:
    sample = np.argmin(np.isfinite(signal).all(axis=0))
    seen = jnp.concatenate([nu * shifts[sample], nu])
    t_ant = Elementwise(function)(seen)
    checks.require_finite_spectrum(t_ant, seen)
    review.refuse_not_finite(t_ant, seen, observer)


def _warn_if_spoilt(result: Result) -> None:
    valid, nu = known(result.valid), known(result.nu)
    if valid is not None and nu is not None and valid.any() and not valid.all():
        spoilt = ~valid.reshape(-1, nu.size).all(axis=0)
        warn(
            f"the timeline is not valid at {spoilt.sum()} of {nu.size} frequencies, first at "
            f"{nu[spoilt][0]:.6g} Hz: keep further from the table's ends, gaps and corners"
        )


def _warn_if_cut_short(a: Array) -> None:
    host = known(a)
    if host is not None:
        sizes = abs(host).max(axis=-1)
        if (sizes[..., -1] > 1e-4 * sizes[..., 1:].max(axis=-1)).any():
            lmax = host.shape[-2] - 1
            warn(
                f"the multipoles have not died away by l = {lmax}, where the timeline's sum ends: "
                "raise it, as with ",
                Option("lmax", 2 * lmax),
            )
