"""The figures of `jboost invert`, `jboost map` and `jboost tune`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from jboost._core.inverse import Monopole
from jboost._core.tuning import Tuned
from jboost._core.tuning.loss import is_width
from jboost._io.files import FilePath
from jboost._io.plots.style import COLOURS, GREY, frequency_axis, new_figure, plain, short_unit
from jboost._support.arrays import Floats
from jboost.sky import Sky, direction

_GAP = 3  # a step this many times its neighbours' is drawn as a break
_MERIDIANS = np.arange(-120, 121, 60)
_SIDE = 21
_DEPTH = 30  # the colours span this factor above the least loss


def plot_monopole(
    found: Monopole,
    dipole: Floats,
    sigma: Floats | None,
    unit: str,
    anchor: list[float] | None,
    title: str,
    path: FilePath,
) -> None:
    """A measured dipole, and below it the monopole that it gives."""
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

        scale = _label_in_unit(above, r"dipole, $\Delta a_{10}$", dipole, unit)
        errors = None if sigma is None else broken(sigma) / scale
        above.errorbar(x, broken(dipole) / scale, errors, fmt=".", ms=3, color="black", ecolor=GREY)
        above.set_title(plain(title))

        scale = _label_in_unit(below, r"monopole, $T_\mathrm{ant}$", np.asarray(found.t_ant), "K")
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


def _label_in_unit(axes: Axes, name: str, values: Floats, unit: str) -> float:
    """Label the axis in a unit that suits the values, and return that unit."""
    unit, size = short_unit(abs(values).max(), unit)
    axes.set_ylabel(f"{name} [{unit}]")
    axes.axhline(0, color=GREY, linewidth=0.5, zorder=0)
    return size


def plot_sky(sky: Sky, velocity: Floats, ells: list[int], path: FilePath) -> None:
    """A Mollweide picture, whose longitude rises to the left. A cross marks the motion."""
    across, lat = np.linspace(-180, 180, 481), np.linspace(-90, 90, 241)
    # Apart from the monopole, whose rounding errors and digits would drown the rest.
    pattern = np.asarray(sky.without(0).at(direction(-across, lat[:, None]))[0])
    mean = float(sky.alm()[0, 0].real) / np.sqrt(4 * np.pi)
    limit = float(abs(pattern).max()) or 1.0

    with new_figure(path, 7.2, 4.8) as figure:
        axes = figure.add_subplot(projection="mollweide")
        x, y = np.radians(across), np.radians(lat)
        mesh = axes.pcolormesh(
            x, y, pattern, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True
        )
        if velocity.any():
            vx, vy, vz = velocity
            axes.plot(-np.arctan2(vy, vx), np.arctan2(vz, np.hypot(vx, vy)), "+", color="gold")
        axes.set_xticks(np.radians(_MERIDIANS), [f"{-tick % 360}°" for tick in _MERIDIANS])
        axes.set_yticks(np.radians([-60, -30, 0, 30, 60]))
        axes.grid(color="black", alpha=0.25, linewidth=0.5)
        label = f"{sky.quantity} [{sky.unit}]"
        figure.colorbar(mesh, orientation="horizontal", shrink=0.6, aspect=30, label=label)
        unbroken = len(ells) > 2 and ells[-1] - ells[0] == len(ells) - 1
        shown = f"{ells[0]} to {ells[-1]}" if unbroken else ", ".join(map(str, ells))
        about = [
            EngFormatter("Hz")(float(sky.nu[0])),
            rf"$\ell$ = {shown}",
            "with the CMB" if sky.blackbody else "above the CMB",
            f"{sky.frame} frame",
            *["not valid"] * (not sky.valid.all()),
        ]
        offset = f"\ncolours are about a mean of {mean:.6g} {sky.unit}" * (0 in ells)
        axes.set_title(",  ".join(about) + offset, pad=12)


def plot_tuning(tuned: Tuned, path: FilePath) -> None:
    """The loss over the tuned parameters, with the path that the descent took.

    A parameter with a value for each order is drawn as their geometric mean, in fixed ratios.
    """
    names = list(tuned.path)[::-1]
    steps = [_level(tuned.path[name]) for name in names]
    axis = [np.geomspace(*tuned.bounds[name], _SIDE * (3 - len(names))) for name in names]

    def loss(*levels: float) -> float:
        rescaled = zip(names, levels, steps, strict=True)
        return tuned.loss(**{n: tuned.path[n][-1] * level / own[-1] for n, level, own in rescaled})

    surface = np.ma.masked_invalid(np.vectorize(loss)(*np.meshgrid(*axis)))
    with new_figure(path, 8.4, 3.7) as figure:
        landscape, history = figure.subplots(1, 2, width_ratios=(1.5, 1))
        landscape.set(xscale="log", yscale="log", xlabel=_label(tuned, names[0]))
        if len(names) == 2:
            _contours(landscape, axis, surface, tuned.history[-1])
            landscape.set_ylabel(_label(tuned, names[1]))
            _path(landscape, *steps)
        else:
            landscape.plot(axis[0], surface, color=COLOURS[0])
            landscape.set_ylabel("loss")
            _path(landscape, steps[0], tuned.history)
        history.plot(tuned.history, color=COLOURS[1])
        steep = tuned.history.max() > 10 * tuned.history.min()
        history.set(xlabel="step", ylabel="loss", yscale="log" if steep else "linear")
        ells = ", ".join(map(str, tuned.ells))
        figure.suptitle(rf"{type(tuned.method).__name__}: relative error at $\ell$ = {ells}")


def _contours(axes: Axes, axis: list[Floats], surface: Floats, least: float) -> None:
    low = min(least, surface.min())
    # Dense near the minimum, where the loss is flat.
    levels = low * _DEPTH ** (np.linspace(0, 1, 16) ** 2)
    filled = axes.contourf(*axis, surface, levels, norm=LogNorm(), cmap="Blues", extend="max")
    axes.contour(*axis, surface, levels, colors="black", linewidths=0.3, alpha=0.4)
    ticks = LogLocator(subs=(1, 2, 5))
    bar = axes.figure.colorbar(
        filled, label="loss", ticks=ticks, format="%g", spacing="proportional"
    )
    bar.ax.yaxis.set_minor_formatter(NullFormatter())


def _path(axes: Axes, x: Floats, y: Floats) -> None:
    axes.plot(x, y, ".-", color=COLOURS[1], markersize=3, clip_on=False)
    axes.plot(x[0], y[0], "o", color=COLOURS[1], fillstyle="none", label="start", clip_on=False)
    axes.plot(x[-1], y[-1], "*", color="black", markersize=9, label="tuned", clip_on=False)
    axes.legend(frameon=True)


def _level(path: Floats) -> Floats:
    return np.exp(np.log(path).reshape(len(path), -1).mean(axis=1))


def _label(tuned: Tuned, name: str) -> str:
    symbol = r"$\sigma_G$" if is_width(tuned.method, name) else "$f$"
    return f"{symbol} of the {'pre-filter' if name == 'prefilter' else 'derivatives'}"
