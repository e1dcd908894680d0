"""The horizontal axis of a figure: its coordinate, its limits, and a redshift scale on top."""

import functools
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from jboost._inputs import checks
from jboost._inputs.axis import Axis
from jboost._inputs.checks import Numbers
from jboost._io.plots.style import plain
from jboost._io.reading.units import parse_axis
from jboost._support.arrays import Flags, Floats
from jboost._support.errors import JboostError, Option
from jboost._support.showing import brief, frequency_unit, unit_symbol

# An axis is logarithmic if its ends differ by more than this factor.
_WIDE = 20
# If they differ by less than this factor, powers of ten alone would be too few ticks.
_FEW_DECADES = 200
_SYMBOLS = {
    "frequency": r"$\nu$",
    "wavelength": r"$\lambda$",
    "wavenumber": "wavenumber",
    "energy": "$E$",
}
_REDSHIFT = "redshift $z$"
# Round redshifts, in the order in which they are offered a tick.
_ROUND_REDSHIFTS = [
    digits * 10.0**power
    for digits in (1, 2, 5, 3, 1.5, 7, 4, 6, 8, 1.2, 2.5, 9)
    for power in range(-1, 5)
]
# Ticks of redshift are at least this fraction of the panel's width apart.
_TICK_SPACING = 0.075


@dataclass(frozen=True)
class View:
    """What a figure shows along its width.

    Attributes:
        axis: the coordinate along the bottom.
        low: the lowest frequency shown, in Hz.
        high: the highest.
        rest_frequency: that of the redshift scale along the top, in Hz, if there is one.
    """

    axis: Axis
    low: float
    high: float
    rest_frequency: float | None = None

    @classmethod
    def of(
        cls,
        nu: Floats,
        own_axes: Collection[Axis] = (),
        x: str | None = None,
        band: Numbers | None = None,
    ) -> Self:
        """The view of these frequencies, whose tables were given along `own_axes`.

        `x` and `band` are the user's, as `plot` takes them.
        """
        low, high = (nu.min(), nu.max()) if band is None else checked_band(band)
        if not ((low <= nu) & (nu <= high)).any():
            raise JboostError(
                f"the band from {brief(low, 'Hz')} to {brief(high, 'Hz')} holds none of the rows, "
                f"which run from {brief(nu.min(), 'Hz')} to {brief(nu.max(), 'Hz')}: give ",
                Option("band"),
                " in Hz, or with a unit",
            )

        lines = {axis.rest_frequency for axis in own_axes if axis.rest_frequency}
        line = min(lines) if len(lines) == 1 else None
        axis = _default_axis(own_axes, low, high) if x is None else parse_axis(x, line)
        on_top = None if axis.kind == "redshift" else line
        return cls(axis, float(low), float(high), on_top)

    def holds(self, nu: Floats) -> Flags:
        return (self.low <= nu) & (nu <= self.high)

    def label(self, lowest_panels: Iterable[Axes]) -> None:
        """Give the bottom panels their scale, limits and label."""
        ends = np.sort(self.axis.from_hertz([self.low, self.high]))
        is_log = ends[0] > 0 and is_wide(np.array([self.low, self.high]))
        if self.axis.kind == "redshift":
            label = _REDSHIFT
        else:
            label = f"{_SYMBOLS[self.axis.kind]} [{plain(unit_symbol(self.axis.unit))}]"
        for axes in lowest_panels:
            axes.set_xscale("log" if is_log else "linear")
            if is_log and ends[1] < _FEW_DECADES * ends[0]:
                axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                axes.xaxis.set_major_formatter("{x:g}")
                axes.xaxis.set_minor_formatter(NullFormatter())
            axes.set_xlabel(label)
            axes.tick_params(labelbottom=True)
            if ends[0] < ends[1]:
                axes.set_xlim(ends[0], ends[1])

    def add_redshift_scale(self, axes: Axes) -> None:
        """Along the top of a panel that has its limits."""
        assert self.rest_frequency is not None
        redshift = Axis.redshift(self.rest_frequency)
        # These are partials of a module's function, so that the figure can be pickled.
        to_redshift = functools.partial(_convert, self.axis, redshift)
        from_redshift = functools.partial(_convert, redshift, self.axis)
        top = axes.secondary_xaxis("top", functions=(to_redshift, from_redshift))

        low, high = np.sort(to_redshift(axes.get_xlim()))
        to_panel = axes.transScale + axes.transLimits
        ticks: list[float] = []
        places: list[float] = []  # from 0 at the panel's left edge to 1 at its right
        for z in [0, *_ROUND_REDSHIFTS, *MaxNLocator(5).tick_values(low, high)]:
            place = to_panel.transform([from_redshift(z), 1])[0]
            if low <= z <= high and all(abs(place - other) > _TICK_SPACING for other in places):
                ticks.append(z)
                places.append(place)

        ticks.sort()
        top.set_xticks(ticks, [f"{z:g}" for z in ticks])
        top.minorticks_off()
        top.set_xlabel(_REDSHIFT)
        axes.tick_params(which="both", top=False)


def is_wide(nu: Floats) -> bool:
    """Whether the frequencies need a logarithmic axis."""
    return bool(nu.max() > _WIDE * nu.min())


def checked_band(band: Numbers) -> tuple[float, float]:
    """The lower and the upper end in Hz. They may come in either order, as wavelengths do."""
    ends = np.asarray(checks.real_numbers(band, "band", "Hz"), np.float64)
    is_pair = ends.shape == (2,) and ends[0] != ends[1]
    if not (is_pair and np.isfinite(ends).all() and (ends > 0).all()):
        raise JboostError(
            "the band needs two different, positive ends: give ",
            Option("band"),
            " in Hz, or with a unit",
        )
    return float(ends.min()), float(ends.max())


def _default_axis(own_axes: Collection[Axis], low: float, high: float) -> Axis:
    """The tables' own, unless they differ. Redshifts and plain Hz get a multiple of Hz instead."""
    if len(own_axes) == 1:
        (own,) = own_axes
        if own.kind != "redshift" and own.unit != "Hz":
            return own
    # The half keeps a band around 1 GHz in MHz, which spares its ticks a decimal point.
    unit, size = frequency_unit(np.sqrt(low) * np.sqrt(high) / 2)
    return Axis("frequency", unit, size)


def _convert(source: Axis, target: Axis, values: Any) -> Any:
    """matplotlib also tries values that stand for no frequency, and needs a finite answer."""
    hertz = np.clip(source.to_hertz(values), 1e-30, 1e60)
    return target.from_hertz(hertz)
