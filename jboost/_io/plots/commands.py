"""The figures of `jboost invert`, `jboost map` and `jboost tune`."""

from collections.abc import Collection

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from jboost._core.inverse import Monopole
from jboost._core.tuning import Tuned
from jboost._core.tuning.space import is_width
from jboost._inputs.axis import Axis
from jboost._io.files import FilePath
from jboost._io.plots.style import COLOURS, GREY, new_figure, plain, short_unit
from jboost._io.plots.view import View
from jboost._support.arrays import Floats, Integers
from jboost.sky import Sky, direction

# A step between channels is drawn as a gap if it is this many times its neighbour and the median.
_GAP = 3
# The meridians that a map labels, in degrees from its centre.
_MERIDIANS = np.arange(-120, 121, 60)
# The loss is drawn at this many values of each parameter, by the number of parameters.
_LOSS_SAMPLES = {1: 42, 2: 21}
# The colours of the loss span this factor above its least value.
_LOSS_RANGE = 30


def plot_monopole(
    found: Monopole,
    path: FilePath,
    *,
    dipole: Floats,
    sigma: Floats | None,
    unit: str,
    anchor: list[float] | None,
    own_axes: Collection[Axis],
    title: str,
) -> None:
    """A measured dipole with its errors in `unit`, and below it the monopole that it gives."""
    rising = np.argsort(found.nu)
    nu = np.asarray(found.nu)[rising]
    gaps = _rows_after_gaps(nu)

    def with_gaps(values: object) -> Floats:
        """By rising frequency, with a NaN to break the line at each gap."""
        return np.insert(np.asarray(values, float)[rising], gaps, np.nan)

    view = View.of(nu, own_axes)
    x = view.axis.from_hertz(with_gaps(found.nu))
    with new_figure(path, 6.4, 5.6) as figure:
        above, below = figure.subplots(2, sharex=True, height_ratios=(1, 2))
        view.label([below])

        size = _label_in_unit(above, r"dipole, $\Delta a_{10}$", dipole, unit)
        errors = None if sigma is None else with_gaps(sigma) / size
        measured = with_gaps(dipole) / size
        above.errorbar(x, measured, errors, fmt=".", markersize=3, color="black", ecolor=GREY)
        above.set_title(plain(title))

        size = _label_in_unit(below, r"monopole, $T_\mathrm{ant}$", np.asarray(found.t_ant), "K")
        t_ant = with_gaps(found.t_ant) / size
        below.plot(x, t_ant, color=COLOURS[0], label="from the dipole")
        if found.sigma is not None:
            _draw_error_bands(below, x, t_ant, with_gaps(found.sigma) / size)
        if anchor is None:
            mode = with_gaps(found.null_mode)
            scaled_mode = 0.2 * np.nanmax(abs(t_ant)) * mode / np.nanmax(mode)
            label = "no anchor: add any multiple of this"
            below.plot(x, scaled_mode, "--", color=COLOURS[1], label=label)
        else:
            at = view.axis.from_hertz(anchor[0])
            level = anchor[1] / size
            error = anchor[2] / size if len(anchor) == 3 else None
            below.errorbar(
                at, level, error, fmt="o", color=COLOURS[1], label="anchor", clip_on=False
            )
        below.legend()


def _rows_after_gaps(nu: Floats) -> Integers:
    steps = np.diff(np.log(nu))
    step_before = np.append(np.inf, steps[:-1])
    step_after = np.append(steps[1:], np.inf)
    usual = np.maximum(np.minimum(step_before, step_after), np.median(steps))
    return np.flatnonzero(steps > _GAP * usual) + 1


def _draw_error_bands(axes: Axes, x: Floats, centre: Floats, sigma: Floats) -> None:
    for multiple in (1, 2):
        axes.fill_between(
            x,
            centre - multiple * sigma,
            centre + multiple * sigma,
            label=rf"$\pm{multiple}\sigma$",
            color=COLOURS[0],
            alpha=0.3 / multiple,
            linewidth=0,
        )


def _label_in_unit(axes: Axes, name: str, values: Floats, unit: str) -> float:
    """Label the axis in a multiple of `unit` that suits the values, and return its size."""
    unit, size = short_unit(abs(values).max(), unit)
    axes.set_ylabel(f"{name} [{unit}]")
    axes.axhline(0, color=GREY, linewidth=0.5, zorder=0)
    return size


def plot_sky(sky: Sky, velocity: Floats, ells: list[int], path: FilePath) -> None:
    """A Mollweide picture, whose longitude rises to the left. A cross marks the motion."""
    across = np.linspace(-180, 180, 481)
    latitude = np.linspace(-90, 90, 241)
    # The monopole is left to the title, since its rounding errors would drown the rest.
    pattern = np.asarray(sky.without(0).at(direction(-across, latitude[:, None]))[0])
    limit = float(abs(pattern).max()) or 1.0

    with new_figure(path, 7.2, 4.8) as figure:
        axes = figure.add_subplot(projection="mollweide")
        mesh = axes.pcolormesh(
            np.radians(across),
            np.radians(latitude),
            pattern,
            cmap="RdBu_r",
            vmin=-limit,
            vmax=limit,
            rasterized=True,
        )
        if velocity.any():
            vx, vy, vz = velocity
            axes.plot(-np.arctan2(vy, vx), np.arctan2(vz, np.hypot(vx, vy)), "+", color="gold")
        axes.set_xticks(np.radians(_MERIDIANS), [f"{-tick % 360}°" for tick in _MERIDIANS])
        axes.set_yticks(np.radians([-60, -30, 0, 30, 60]))
        axes.grid(color="black", alpha=0.25, linewidth=0.5)
        label = f"{sky.quantity} [{sky.unit}]"
        figure.colorbar(mesh, orientation="horizontal", shrink=0.6, aspect=30, label=label)
        axes.set_title(_sky_title(sky, ells), pad=12)


def _sky_title(sky: Sky, ells: list[int]) -> str:
    is_range = len(ells) > 2 and ells == list(range(ells[0], ells[-1] + 1))
    multipoles = f"{ells[0]} to {ells[-1]}" if is_range else ", ".join(map(str, ells))
    facts = [
        EngFormatter("Hz")(float(sky.nu[0])),
        rf"$\ell$ = {multipoles}",
        "with the CMB" if sky.blackbody else "above the CMB",
        f"{sky.frame} frame",
    ]
    if not sky.valid.all():
        facts.append("not valid")
    title = ",  ".join(facts)
    if 0 in ells:
        mean = float(sky.alm()[0, 0].real) / np.sqrt(4 * np.pi)
        title += f"\ncolours are about a mean of {mean:.6g} {sky.unit}"
    return title


def plot_tuning(tuned: Tuned, path: FilePath) -> None:
    """The loss over the tuned parameters, with the path that the descent took.

    A parameter with a value for each order is drawn as their geometric mean, in fixed ratios.
    """
    names = list(tuned.path)[::-1]
    descent = [_geometric_mean(tuned.path[name]) for name in names]
    grids = [np.geomspace(*tuned.bounds[name], _LOSS_SAMPLES[len(names)]) for name in names]

    def loss(*means: float) -> float:
        """With the tuned parameters scaled to have these geometric means."""
        parameters = {}
        for name, mean, steps in zip(names, means, descent, strict=True):
            parameters[name] = tuned.path[name][-1] * mean / steps[-1]
        return tuned.loss(**parameters)

    losses = np.ma.masked_invalid(np.vectorize(loss)(*np.meshgrid(*grids)))
    with new_figure(path, 8.4, 3.7) as figure:
        landscape, history = figure.subplots(1, 2, width_ratios=(1.5, 1))
        landscape.set(xscale="log", yscale="log", xlabel=_parameter_label(tuned, names[0]))
        if len(names) == 2:
            _draw_contours(landscape, grids, losses, tuned.history[-1])
            landscape.set_ylabel(_parameter_label(tuned, names[1]))
            _draw_descent(landscape, *descent)
        else:
            landscape.plot(grids[0], losses, color=COLOURS[0])
            landscape.set_ylabel("loss")
            _draw_descent(landscape, descent[0], tuned.history)

        history.plot(tuned.history, color=COLOURS[1])
        is_steep = tuned.history.max() > 10 * tuned.history.min()
        history.set(xlabel="step", ylabel="loss", yscale="log" if is_steep else "linear")
        ells = ", ".join(map(str, tuned.ells))
        figure.suptitle(rf"{type(tuned.method).__name__}: relative error at $\ell$ = {ells}")


def _draw_contours(axes: Axes, grids: list[Floats], losses: Floats, tuned_loss: float) -> None:
    least = min(tuned_loss, losses.min())
    # The levels are dense near the minimum, where the loss is flat.
    levels = least * _LOSS_RANGE ** (np.linspace(0, 1, 16) ** 2)
    filled = axes.contourf(*grids, losses, levels, norm=LogNorm(), cmap="Blues", extend="max")
    axes.contour(*grids, losses, levels, colors="black", linewidths=0.3, alpha=0.4)
    ticks = LogLocator(subs=(1, 2, 5))
    bar = axes.figure.colorbar(
        filled, label="loss", ticks=ticks, format="%g", spacing="proportional"
    )
    bar.ax.yaxis.set_minor_formatter(NullFormatter())


def _draw_descent(axes: Axes, x: Floats, y: Floats) -> None:
    axes.plot(x, y, ".-", color=COLOURS[1], markersize=3, clip_on=False)
    axes.plot(x[0], y[0], "o", color=COLOURS[1], fillstyle="none", label="start", clip_on=False)
    axes.plot(x[-1], y[-1], "*", color="black", markersize=9, label="tuned", clip_on=False)
    axes.legend(frameon=True)


def _geometric_mean(steps: Floats) -> Floats:
    """At each step, over the derivative orders, if the parameter has a value for each."""
    return np.exp(np.log(steps).reshape(len(steps), -1).mean(axis=1))


def _parameter_label(tuned: Tuned, name: str) -> str:
    symbol = r"$\sigma_G$" if is_width(tuned.method, name) else "$f$"
    filtered = "pre-filter" if name == "prefilter" else "derivatives"
    return f"{symbol} of the {filtered}"
