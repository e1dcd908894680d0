"""The look of every figure, and how one is saved. The user's settings are left alone."""

import functools
import io
import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jboost._io.files import FilePath, atomic_write, ending
from jboost._physics.quantities import frequency_unit
from jboost._support.arrays import Floats

PLOT_ENDINGS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#B4B4B4"
_PREFIXES = dict(enumerate([*"afpnµm", "", *"kMG"], -6))  # by the power of 1000
# In the order in which they get a place on the axis.
_REDSHIFTS = [
    factor * 10.0**n for factor in (1, 2, 5, 3, 1.5, 7, 4, 6, 8, 1.2, 2.5, 9) for n in range(-1, 5)
]

_STYLE: Any = {
    "axes.titlesize": "medium",
    "axes.linewidth": 0.7,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-3, 4),
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "legend.frameon": False,
    "legend.handlelength": 1.5,
    "text.usetex": False,
    "text.parse_math": True,
    "pdf.fonttype": 42,
    "savefig.dpi": 170,
    "agg.path.chunksize": 10_000,
}


class _Figure(Figure):
    """A figure that pyplot learns of only when it is shown, so that a loop keeps none alive."""

    def show(self, warn: bool = True) -> None:
        from matplotlib import pyplot

        if self.canvas.manager is None:
            adopt: Any = lambda *_, **__: self  # noqa: E731
            pyplot.figure(FigureClass=adopt)
        pyplot.show()

    def _repr_png_(self) -> bytes:
        """For a notebook that has not imported pyplot."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


@contextmanager
def new_figure(
    path: FilePath | None, width: float, height: float, points: float = 9
) -> Iterator[Figure]:
    """A figure of this size in inches and type in points, saved to any `path` after the block."""
    suffix = None if path is None else ending(path, PLOT_ENDINGS)
    sizes = dict.fromkeys(("font.size", "xtick.labelsize", "ytick.labelsize"), points)
    with matplotlib.rc_context(
        _STYLE | sizes | {"lines.linewidth": points / 7, "legend.fontsize": min(points, 13)}
    ):
        figure = _Figure(figsize=(width, height), layout="constrained")
        yield figure
        if path is not None and suffix is not None:
            with atomic_write(path) as stream, warnings.catch_warnings():
                # A name in a script that the font lacks shows as boxes, which says as much.
                warnings.filterwarnings("ignore", "Glyph .* missing")
                figure.savefig(stream, format=suffix[1:])


def is_wide(nu: Floats) -> bool:
    """Whether the frequencies need a logarithmic axis."""
    return bool(nu.max() > 20 * nu.min())


def frequency_axis(lowest_panels: Iterable[Axes], nu: Floats) -> float:
    """Label the frequency axis in a unit that suits `nu`, and return that unit in Hz."""
    low, high = nu.min(), nu.max()
    unit, hertz = frequency_unit(np.sqrt(low) * np.sqrt(high) / 2)
    for axes in lowest_panels:
        axes.set_xscale("log" if is_wide(nu) else "linear")
        axes.set_xlabel(rf"$\nu$ [{unit}]")
        axes.tick_params(labelbottom=True)
        if high > low:
            axes.set_xlim(low / hertz, high / hertz)
    return hertz


def redshift_axis(axes: Axes, line: float) -> None:
    """Along the top, for a line whose rest frequency is in the unit of the frequency axis."""
    to_z = functools.partial(_redshift, line)
    top = axes.secondary_xaxis("top", functions=(to_z, functools.partial(_frequency, line)))
    ticks: dict[float, float] = {}  # each one's place, from 0 to 1
    low, high = to_z(np.array(axes.get_xlim()))[::-1]
    for z in [0, *_REDSHIFTS, *MaxNLocator(5).tick_values(low, high)]:
        place = (axes.transScale + axes.transLimits).transform([_frequency(line, z), 1])[0]
        if low <= z <= high and all(abs(place - other) > 0.075 for other in ticks.values()):
            ticks[z] = place
    top.set_xticks(sorted(ticks), [f"{z:g}" for z in sorted(ticks)])
    top.minorticks_off()
    top.set_xlabel("redshift $z$")
    axes.tick_params(which="both", top=False)


def _redshift(line: float, nu: Any) -> Any:
    return line / np.maximum(nu, 1e-12 * line) - 1


def _frequency(line: float, z: Any) -> Any:
    return line / np.maximum(1 + z, 1e-12)


def short_unit(peak: float, unit: str) -> tuple[str, float]:
    """The multiple of `unit` in which `peak` is from 1 to 1000: its name and its size."""
    power = math.floor(math.log10(peak) / 3) if peak > 0 else 0
    if power and not (unit and power in _PREFIXES):
        return f"$10^{{{3 * power}}}$ {unit}".strip(), 1000.0**power
    return _PREFIXES[power] + unit, 1000.0**power


def plain(text: str, longest: int = 90) -> str:
    """A user's text as one short line that matplotlib does not take for TeX."""
    line = "".join(letter if letter.isprintable() else " " for letter in text)
    if len(line) > longest:
        line = "…" + line[1 - longest :]
    return line.replace("$", r"\$")
