"""A measured dipole, and below it the monopole that it gives."""

import math

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from jboost._core.inverse import Monopole
from jboost._io.atomic import FilePath
from jboost._io.plots.style import COLOURS, GREY, frequency_axis, new_figure, plain

Floats = NDArray[np.float64]

_GAP = 3  # a step this many times its neighbours' is drawn as a break
_PREFIXES = {-3: "n", -2: "µ", -1: "m", 0: ""}


def plot_monopole(
    found: Monopole,
    dipole: Floats,
    sigma: Floats | None,
    unit: str,
    anchor: list[float] | None,
    title: str,
    path: FilePath,
) -> None:
    order = np.argsort(found.nu)
    nu = np.asarray(found.nu)[order]
    steps = np.diff(np.log(nu))
    beside = np.minimum(np.r_[np.inf, steps[:-1]], np.r_[steps[1:], np.inf])
    breaks = np.flatnonzero((steps > _GAP * beside) & (steps > _GAP * np.median(steps))) + 1

    def broken(values: object) -> Floats:
        return np.insert(np.asarray(values, float)[order], breaks, np.nan)

    with new_figure(path, 6.4, 5.6) as figure:
        above, below = figure.subplots(2, sharex=True, height_ratios=(1, 2))
        hertz = frequency_axis([below], nu)
        x = broken(found.nu) / hertz

        scale = _label(above, r"dipole, $\Delta a_{10}$", dipole, unit)
        errors = None if sigma is None else broken(sigma) / scale
        above.errorbar(x, broken(dipole) / scale, errors, fmt=".", ms=3, color="black", ecolor=GREY)
        above.set_title(plain(title))

        scale = _label(below, r"monopole, $T_\mathrm{ant}$", np.asarray(found.t_ant), "K")
        t_ant = broken(found.t_ant) / scale
        below.plot(x, t_ant, color=COLOURS[0], label="from the dipole")
        for width in () if found.sigma is None else (1, 2):
            half = width * broken(found.sigma) / scale
            look = {"color": COLOURS[0], "alpha": 0.3 / width, "linewidth": 0}
            below.fill_between(x, t_ant - half, t_ant + half, label=rf"$\pm{width}\sigma$", **look)
        if anchor is None:
            mode = broken(found.null_mode)
            shown = 0.2 * np.nanmax(abs(t_ant)) * mode / np.nanmax(mode)
            below.plot(
                x, shown, "--", color=COLOURS[1], label="no anchor: add any multiple of this"
            )
        else:
            at, (level, *error) = anchor[0] / hertz, [value / scale for value in anchor[1:]]
            below.errorbar(
                at, level, error or None, fmt="o", color=COLOURS[1], label="anchor", clip_on=False
            )
        below.legend()


def _label(axes: Axes, name: str, values: Floats, unit: str) -> float:
    """Label the axis in a unit that suits the values, and return that unit."""
    power = min(max(math.floor(math.log10(abs(values).max() or 1) / 3), -3), 0)
    axes.set_ylabel(f"{name} [{_PREFIXES[power]}{unit}]")
    axes.axhline(0, color=GREY, linewidth=0.5, zorder=0)
    return 1000.0**power
