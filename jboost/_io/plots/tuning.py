"""The loss over the tuned parameters, with the path that the descent took."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator, NullFormatter

from jboost._core.tuning import Tuned
from jboost._core.tuning.space import is_width
from jboost._core.tuning.weights import Floats
from jboost._io.atomic import FilePath
from jboost._io.plots.style import COLOURS, new_figure

_SIDE = 21
_DEPTH = 30  # the colours span this factor above the least loss


def plot_tuning(tuned: Tuned, path: FilePath) -> None:
    """A parameter with a value for each order is drawn as their geometric mean, in fixed ratios."""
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
