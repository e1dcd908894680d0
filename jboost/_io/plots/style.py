"""The look of every figure, and how one is saved. The user's settings are left alone."""

import io
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from jboost._io.atomic import FilePath, atomic_write, ending
from jboost._physics.quantities import frequency_unit

PLOT_ENDINGS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#B4B4B4"

_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.linewidth": 0.7,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-3, 4),
    "lines.linewidth": 1.2,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "legend.frameon": False,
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
def new_figure(path: FilePath | None, width: float, height: float) -> Iterator[Figure]:
    """A figure of this size in inches to draw on, saved to `path`, if any, after the block."""
    suffix = None if path is None else ending(path, PLOT_ENDINGS)
    with matplotlib.rc_context(_STYLE):
        figure = _Figure(figsize=(width, height), layout="constrained")
        yield figure
        if path is not None and suffix is not None:
            with atomic_write(path) as stream, warnings.catch_warnings():
                # A name in a script that the font lacks shows as boxes, which says as much.
                warnings.filterwarnings("ignore", "Glyph .* missing")
                figure.savefig(stream, format=suffix[1:])


def frequency_axis(lowest_panels: Iterable[Axes], nu: NDArray[np.float64]) -> float:
    """Label the frequency axis in a unit that suits `nu`, and return that unit in Hz."""
    low, high = nu.min(), nu.max()
    unit, hertz = frequency_unit(np.sqrt(low) * np.sqrt(high) / 2)
    for axes in lowest_panels:
        axes.set_xscale("log" if high > 20 * low else "linear")
        axes.set_xlabel(rf"$\nu$ [{unit}]")
        axes.tick_params(labelbottom=True)
        if high > low:
            axes.set_xlim(low / hertz, high / hertz)
    return hertz


def plain(text: str, longest: int = 90) -> str:
    """A user's text as one short line that matplotlib does not take for TeX."""
    line = "".join(letter if letter.isprintable() else " " for letter in text)
    if len(line) > longest:
        line = "…" + line[1 - longest :]
    return line.replace("$", r"\$")
