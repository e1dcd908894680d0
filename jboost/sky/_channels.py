"""An instrument's channels, and how `Channels.boost` chooses its nodes."""

import dataclasses
from typing import NamedTuple, Unpack, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jboost._core.boost import BoostOptions, boost_with_warnings
from jboost._core.result import Result
from jboost._inputs import checks
from jboost._inputs.breaks import Breaks
from jboost._inputs.checks import Numbers
from jboost._inputs.function import UserFunction
from jboost._inputs.table import Table
from jboost._numerics import legendre
from jboost._physics.constants import BETA, DEFAULT_QUANTITY
from jboost._support.arrays import Flags, Scalar
from jboost._support.compiling import compiled, concrete, standard_promotion, tracing
from jboost._support.errors import JboostError, Option, Part, warn
from jboost._support.showing import brief, fields_repr
from jboost.methods._base import Method
from jboost.methods._functions import MOST_REFINEMENT, Exact
from jboost.sky import _bandpasses
from jboost.sky._bandpasses import Bands, Rule, ahead_of_time, normalised, weighted_sum
from jboost.sky._means import NEGLIGIBLE_WEIGHT, Verdict, mean_of_result, mean_of_sky
from jboost.sky._sky import Sky, require_same
from jboost.spectra._base import bandwidth

MAX_NODES = 4096
# A larger negative fraction of a transmission is no noise, but decibels or the wrong column.
MOST_NEGATIVE_WEIGHT = 0.1

# The relative error that a valid mean may have from `average`.
_AVERAGE_TOLERANCE = 1e-2
# The relative error that a valid mean may have from `boost`.
_BOOST_TOLERANCE = 1e-3
# `boost` tries again this many times where a channel is not valid.
_RETRIES = 2
# Each retry multiplies the nodes, or `Exact`'s `refine`, by this.
_FINER = 4
# In a compiled call, `boost` doubles the nodes of a band that has at most this many panels.
_MOST_PANELS_DOUBLED = 32
# No retry makes an array of more values than this.
_MOST_VALUES = 2**25


class Channels(eqx.Module):
    """The bandpasses of an instrument, as `top_hat` and `bandpass` make them.

    `boost` gives a spectrum's mean multipoles in each channel, and chooses its own frequencies.
    `average` takes a signal that you have already found at the frequencies `nu`.

    Examples:
        >>> channels = top_hat([70e6, 80e6], 5e6)
        >>> channels.centre.round().tolist(), channels.nu.shape
        ([70000000.0, 80000000.0], (32,))
    """

    # Channels that share their nodes have one row of them.
    _nodes: Float[Array, "#channels k"]
    # Each row sums to 1.
    _weights: Float[Array, "channels k"]
    _left_out: Array | float = 0.0
    # What `boost` needs to choose other nodes.
    _bands: Bands | None = None
    # The nodes in each Gauss–Legendre panel.
    _panel_nodes: int = eqx.field(static=True, default=1)

    def __repr__(self) -> str:
        return fields_repr(self, centre=brief(self.centre, "Hz"), nu=brief(self.nu, "Hz"))

    @property
    def nu(self) -> Array:
        """The frequencies in Hz at which `average` needs the signal, `(n,)`."""
        return self._nodes.ravel()

    @property
    def centre(self) -> Array:
        r"""Each channel's mean frequency $\int \tau\nu\,d\nu / \int \tau\,d\nu$ in Hz."""
        return weighted_sum(self._nodes, self._weights)

    @property
    def left_out(self) -> Array:
        """The fraction of each channel's weight that `bandpass` and `within` have cut off."""
        return jnp.broadcast_to(self._left_out, len(self._weights))

    def within(self, nu: Numbers) -> "Channels":
        """The same channels without the wings that reach past a table.

        Args:
            nu: the table's frequencies in Hz, or only its two ends.

        Returns:
            Channels whose `left_out` states the fraction of each one's weight that was cut off.

        Raises:
            JboostError: if that is more than 1e-4.

        Examples:
            >>> band = bandpass([60e6, 70e6, 80e6, 90e6, 99e6], [0, 1, 1e-5, 1e-5, 0])
            >>> print(f"{band.within([50e6, 90e6]).left_out[0]:.1e}")
            4.5e-06
        """
        rows = checks.frequencies(nu)
        inside, outside_weight = _within(self, rows)
        lost = concrete(outside_weight)
        if lost is not None and lost.max() > NEGLIGIBLE_WEIGHT:
            raise JboostError(
                f"{lost.max():.2g} of the weight of the channel at "
                f"{self.centre[lost.argmax()]:.6g} Hz lies outside {rows.min():.6g} to "
                f"{rows.max():.6g} Hz, and at most {NEGLIGIBLE_WEIGHT:g} may: give a wider table"
            )
        return inside

    def boost(self, spectrum: Table | UserFunction, **options: Unpack[BoostOptions]) -> Result:
        """The mean multipoles of a spectrum in each channel, on nodes that are chosen to suit it.

        The nodes find any feature wider than 0.1% of the frequency, and their panels end where the
        method's `breaks` enter and leave the Doppler range. A mean is within 1e-3, or else the
        channel is not valid and a warning says why. Before that, more nodes are tried, unless JAX
        is compiling the call. Wings that reach past a table are cut off, as by `within`.

        Args:
            spectrum: a function or a `Table`, as for `jboost.boost`.
            **options: `method`, `beta`, `lmax`, `quantity`, `t0` and `reference`, as for
                `jboost.boost`. `quantity` must be "intensity", "antenna" or "linearised".

        Returns:
            A `Result` at `self.centre`, averaged as by `average`. Its `delta_a` is
            `(..., lmax + 1, channels)`, in the quantity's unit.

        Examples:
            A spectrum that ends inside a channel has a spike in its dipole, which is counted.

            >>> from jboost import methods
            >>> edge = lambda nu: jnp.where(nu < 100e9, (nu / 100e9) ** -2, 0.0)
            >>> out = top_hat(100e9, 4e9).boost(
            ...     edge, method=methods.Exact(breaks=[100e9]), lmax=1, quantity="intensity"
            ... )
            >>> round(float(out.amplitude[1, 0] / out.amplitude[0, 0]), 3), out.valid.tolist()
            (0.065, [True])
        """
        for name in options:
            checks.one_of(name, "option", tuple(BoostOptions.__annotations__))
        _require_linear(options.get("quantity", DEFAULT_QUANTITY))
        rule = "give v/c, between -1 and 1"
        beta = checks.scalar(options.get("beta", BETA), lambda v: abs(v) < 1, "beta", rule)
        method = options.get("method")
        if method is None and not isinstance(spectrum, Table):
            method = Exact()
        bands = self._bands
        if bands is None:
            raise JboostError("these channels have no bandpass: make them with top_hat or bandpass")
        # A compiled call cannot try again, so it starts with twice the nodes unless they are many.
        doubles = _is_compiling() and len(bands.fractions) - 1 <= _MOST_PANELS_DOUBLED
        attempt = _Attempt(method, _breaks_of(method), splits=2 if doubles else 1)

        for retries_left in range(_RETRIES, -1, -1):
            fine = _on_fine_rule(bands, attempt, beta, spectrum)
            options["method"] = attempt.method
            signal, warnings = boost_with_warnings(spectrum, fine.nu, **options)
            dense_enough = _bandpasses.finds_narrow_features(bands, attempt.splits)
            mean, verdict = mean_of_result(fine._rule, signal, _BOOST_TOLERANCE, dense_enough)
            better = _next_attempt(attempt, signal, verdict) if retries_left else None
            if better is None:
                break
            attempt = better

        for warning in warnings:
            warn(*warning)
        centre = self.centre
        _warn_of_left_out(verdict, fine._left_out)
        _warn_if_false(verdict.covered, centre, *_NOT_COVERED)
        _warn_if_false(verdict.resolved, centre, *_NOT_RESOLVED_BY_BOOST)
        return dataclasses.replace(mean, nu=centre)._with_axis(signal._axis())

    @overload
    def average(self, signal: Result) -> Result: ...
    @overload
    def average(self, signal: Sky) -> Sky: ...
    @overload
    def average(self, signal: Numbers) -> Array: ...
    @standard_promotion()
    def average(self, signal: Result | Sky | Numbers) -> Result | Sky | Array:
        r"""Each channel's mean, $\int \tau I\,d\nu / \int \tau\,d\nu$, for a transmission $\tau$.

        Antenna and linearised temperatures are averaged as the intensities that they stand for,
        and divided by the mean intensity of 1 K. Thermodynamic temperatures are refused.

        The values of a `Result` or a `Sky` must show that the nodes give each mean to 1%. If they
        do not, the channel is not valid, and a warning says so. A line that falls between the
        nodes cannot be seen, so use `boost` for a spectrum that may have one.

        Args:
            signal: a `Result` or a `Sky` at `self.nu`, or intensities in Jy/sr with `self.nu` on
                the last axis, such as a prepared operator gives. Bare intensities are not checked.

        Returns:
            The same kind of thing in the same unit, with `self.centre` in place of `self.nu`. Up
            to 1e-4 of a valid channel's weight may lie where the signal is not valid. That part is
            left out, and a warning states it. `sigma` takes the errors in a channel as fully
            correlated, which gives an upper limit.

        Examples:
            >>> channel = top_hat(2e9, 2e9)
            >>> round(float(channel.average((channel.nu / 1e9) ** 2)[0]), 6)  # 26/6
            4.333333
        """
        if not isinstance(signal, Result | Sky):
            intensity = checks.as_float64(signal, "signal", "Jy/sr")
            if intensity.shape[-1:] != self.nu.shape:
                raise JboostError(
                    f"signal has shape {intensity.shape}: put the {self.nu.size} frequencies "
                    "of channels.nu on the last axis"
                )
            return weighted_sum(self._rule.by_channel(intensity), self._weights)

        require_same(signal.nu, self.nu, "the signal is at other frequencies: use nu=channels.nu")
        _require_linear(signal.quantity)
        mean: Result | Sky
        if isinstance(signal, Sky):
            mean, verdict = mean_of_sky(self._rule, signal, _AVERAGE_TOLERANCE)
        else:
            mean, verdict = mean_of_result(self._rule, signal, _AVERAGE_TOLERANCE)
        _warn_of_left_out(verdict)
        _warn_if_false(verdict.resolved, mean.nu, *_NOT_RESOLVED_BY_AVERAGE)
        return mean

    @property
    def _rule(self) -> Rule:
        return Rule(self._nodes, self._weights, self._panel_nodes)


def _require_linear(quantity: str) -> None:
    if quantity == "thermodynamic":
        raise JboostError(
            "thermodynamic temperature is not linear in intensity, so it has no channel average: "
            "use ",
            Option("quantity", "intensity"),
            ", antenna or linearised",
        )


# Cutting off wings


@compiled
def _within(channels: Channels, rows: Array) -> tuple[Channels, Array]:
    """The channels between the ends of `rows`, and the fraction of their weight that is outside."""
    ends = jnp.stack([rows.min(), rows.max()])
    outside = (channels._nodes < ends[0]) | (channels._nodes > ends[1])
    outside_weight = weighted_sum(outside * 1.0, normalised(abs(channels._weights)))
    inside = _without(channels, outside, ends)

    if (bands := channels._bands) is not None:
        low, high = bands.limits.T
        low = jnp.where((channels._nodes < ends[0]).any(axis=-1), jnp.maximum(low, ends[0]), low)
        high = jnp.where((channels._nodes > ends[1]).any(axis=-1), jnp.minimum(high, ends[1]), high)
        bands = dataclasses.replace(bands, limits=jnp.stack([low, high], axis=1))
    return dataclasses.replace(inside, _bands=bands), outside_weight


def _without(channels: Channels, cut: Array, ends: Float[Array, "2"]) -> Channels:
    """The nodes that are cut stay, between the `ends` and with no weight, so no shape changes."""
    weights = normalised(channels._weights)
    return dataclasses.replace(
        channels,
        _nodes=jnp.clip(channels._nodes, ends[0], ends[1]),
        _weights=normalised(jnp.where(cut, 0, weights)),
        _left_out=channels._left_out + abs(jnp.where(cut, weights, 0).sum(axis=-1)),
    )


@compiled
def _without_wings(channels: Channels, is_faint: Array) -> Channels:
    lowest = channels._nodes.min(where=~is_faint, initial=np.inf)
    highest = channels._nodes.max(where=~is_faint, initial=0)
    return _without(channels, is_faint, jnp.stack([lowest, highest]))


# Choosing the nodes for `boost`


class _Attempt(NamedTuple):
    """One try of `Channels.boost`. `breaks` and `splits` are as for `fine_rule`."""

    method: Method | None
    breaks: Breaks | None
    splits: int


def _on_fine_rule(bands: Bands, attempt: _Attempt, beta: Scalar, spectrum: object) -> Channels:
    rule = _bandpasses.fine_rule(bands, attempt.breaks, beta, attempt.splits)
    fine = Channels(rule.nodes, rule.weights, _panel_nodes=rule.panel_nodes)
    if not isinstance(spectrum, Table):
        return fine
    with ahead_of_time(fine, spectrum.nu):
        return fine.within(spectrum.nu)


def _is_compiling() -> bool:
    """Only inside `jit`, or a loop of JAX's, does an operation on constants give a tracer."""
    return tracing(lax.add(0.0, 0.0))


def _breaks_of(method: Method | None) -> Breaks | None:
    """Those of every table, if the method holds a fit for each of a batch."""
    breaks = getattr(method, "breaks", None)
    if breaks is None:
        return None
    hertz = concrete(breaks)
    return breaks.ravel() if hertz is None else np.unique(hertz[np.isfinite(hertz)])


def _next_attempt(attempt: _Attempt, signal: Result, verdict: Verdict) -> _Attempt | None:
    """One that may make more channels valid, or None if there is no need or no way."""
    covered = concrete(verdict.covered)
    resolved = concrete(verdict.resolved)
    if covered is None or resolved is None:
        return None
    method, breaks, splits = attempt

    needs_nodes = not resolved.all()
    if not covered.all() and type(method) is Exact and _FINER * method.refine <= MOST_REFINEMENT:
        method = Exact(_FINER * method.refine, method.breaks)
        needs_nodes = True  # A feature that is too narrow for `Exact` is too narrow for the panels.
    if needs_nodes and _FINER * signal.delta_a.size <= _MOST_VALUES:
        splits *= _FINER
    # A fit may have found breaks in one table. Those of a batch could be too many to follow.
    if not (covered.all() and resolved.all()) and signal.valid.ndim == 1:
        found = _breaks_of(signal.method)
        if found is not None and len(found) > (0 if breaks is None else len(breaks)):
            breaks = found

    is_same = method is attempt.method and breaks is attempt.breaks and splits == attempt.splits
    return None if is_same else _Attempt(method, breaks, splits)


# Warnings

_NOT_COVERED: tuple[Part, ...] = (
    "part of the band lies where the signal is not valid",
    "give a table that reaches well past the band and has no gap in it, and declare each step or "
    "corner with ",
    Option("breaks"),
)
_NOT_RESOLVED_BY_BOOST: tuple[Part, ...] = (
    "the nodes do not resolve the signal",
    "declare each step or corner with ",
    Option("breaks"),
    ", smooth a noisy table more, or give the channels more nodes",
)
_NOT_RESOLVED_BY_AVERAGE: tuple[Part, ...] = (
    "the nodes do not resolve the signal",
    "use channels.boost(spectrum), which chooses its own, or raise ",
    Option("nodes"),
)


def _warn_if_false(flags: Array, centre: Array, cause: Part, *remedy: Part) -> None:
    host: Flags | None = concrete(flags)
    if host is None or host.all():
        return
    failed = np.flatnonzero(~host.reshape(-1, len(centre)).all(axis=0))
    hertz = concrete(centre)
    where = "" if hertz is None else f", first at {hertz[failed[0]]:.6g} Hz"
    warn(
        f"the mean is not valid in {failed.size} of {len(centre)} channels{where}, since ",
        cause,
        ": ",
        *remedy,
    )


def _warn_of_left_out(verdict: Verdict, outside_table: Array | float = 0.0) -> None:
    invalid = concrete(verdict.invalid_weight)
    outside = concrete(outside_table)
    if invalid is None or outside is None:
        return
    left_out = np.where(invalid <= NEGLIGIBLE_WEIGHT, invalid + outside, 0)
    if left_out.any():
        warn(
            f"the average leaves out up to {left_out.max():.2g} of a channel's weight, which lies "
            "where the signal is not valid"
        )


# Making channels


@standard_promotion()
def top_hat(centre: Numbers, width: Numbers, *, nodes: int = 16) -> Channels:
    """Channels that transmit evenly from centre − width/2 to centre + width/2.

    Args:
        centre: one frequency in Hz, or one for each channel.
        width: the full width in Hz: one for all, or one for each. Zero gives the centre's value.
        nodes: the Gauss–Legendre nodes in a channel for `average`, and the fewest for `boost`.

    Returns:
        `Channels`, with one channel for each centre.

    Examples:
        >>> top_hat(70e6, 2e6, nodes=2).nu.round(-3).tolist()
        [69423000.0, 70577000.0]
    """
    centre = checks.frequencies(centre, "centre")
    width = checks.as_float64(bandwidth(width), "width")
    if width.shape not in ((), (1,), centre.shape):
        raise JboostError(f"width has shape {width.shape}: give one width, or one a channel")
    checks.require_all(width, lambda v: v >= 0, "width", "give a width in Hz, not negative")
    with jax.ensure_compile_time_eval():
        lowest = centre - width / 2
    rule = "narrow the channel, or raise its centre"
    checks.require_all(lowest, lambda v: v > 0, "centre − width/2", rule)
    count = checks.whole_number(nodes, "nodes", 1, MAX_NODES)

    positions, weights = legendre.gauss_on_unit_interval(count)
    frequencies = centre[:, None] + width[..., None] * (positions - 0.5)
    return Channels(
        frequencies,
        jnp.broadcast_to(weights, frequencies.shape),
        _bands=_bandpasses.top_hat_bands(centre, width, count),
        _panel_nodes=count,
    )


@standard_promotion()
def bandpass(nu: Numbers, transmission: Numbers, *, nodes: int = 16) -> Channels:
    """Channels with a tabulated transmission, linear between rows and zero outside them.

    Every row counts, but a long table needs the signal at only a few hundred frequencies. Wings
    that together hold under 1e-9 of the weight are cut off, as `Channels.left_out` states.

    Args:
        nu: frequencies in Hz, `(rows,)`, ascending or descending.
        transmission: τ, the response to specific intensity, in any normalisation: `(rows,)`, or
            `(channels, rows)`. Divide a response to antenna temperature by ν² first. Noise below
            zero is kept as measured.
        nodes: about the fewest frequencies to use.

    Returns:
        `Channels`, with one channel for each row of `transmission`.

    Examples:
        >>> bandpass([60e6, 70e6, 110e6], [0, 1, 0]).centre.round().tolist()
        [80000000.0]
    """
    nu = checks.grid(nu)
    tau = checks.as_float64(transmission, "transmission")
    if nu.size < 2 or tau.ndim > 2 or tau.shape[-1:] != nu.shape or not tau.size:
        raise JboostError(
            f"transmission has shape {tau.shape} and nu has {nu.size} rows: "
            "give two or more rows, with one value for each on the last axis"
        )
    _require_transmission(nu, tau)
    fewest = checks.whole_number(nodes, "nodes", 1, MAX_NODES)
    with jax.ensure_compile_time_eval():
        tau = jnp.atleast_2d(tau)

    rule, is_faint = _bandpasses.coarse_rule(nu, tau, fewest)
    channels = Channels(rule.nodes, rule.weights, _panel_nodes=rule.panel_nodes)
    bands = _bandpasses.tabulated_bands(nu, tau, fewest)
    return dataclasses.replace(_without_wings(channels, is_faint), _bands=bands)


def _require_transmission(nu: Array, tau: Array) -> None:
    checks.require_finite(tau, "transmission")
    rows = concrete(nu)
    values = concrete(tau)
    if rows is None or values is None:
        return
    rule = "a channel must transmit somewhere, so give linear values and not decibels"
    checks.require_all(values.max(axis=-1), lambda v: v > 0, "the peak transmission", rule)
    negative = np.trapezoid(np.maximum(-values, 0), rows) / np.trapezoid(abs(values), rows)
    if negative.max() > MOST_NEGATIVE_WEIGHT:
        raise JboostError(
            f"{negative.max():.0%} of the transmission is negative, which is more than noise: "
            "give linear values and not decibels, or set those rows to zero"
        )
