"""The look of every figure, and how one is saved. The user's settings are left alone."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from jboost._io.files import FilePath, atomic_write, ending

PLOT_ENDINGS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#B4B4B4"
# The SI prefixes, by their power of 1000.
_PREFIXES = dict(enumerate(["a", "f", "p", "n", "µ", "m", "", "k", "M", "G"], start=-6))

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
            # pyplot adopts only the figures that it makes, so it is handed a maker of this one.
            this_figure: Any = lambda *_, **__: self  # noqa: E731
            pyplot.figure(FigureClass=this_figure)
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
    sizes = {
        "font.size": points,
        "xtick.labelsize": points,
        "ytick.labelsize": points,
        "legend.fontsize": min(points, 13),
        "lines.linewidth": points / 7,
    }
    with matplotlib.rc_context(_STYLE | sizes):
        figure = _Figure(figsize=(width, height), layout="constrained")
        yield figure
        if path is not None and suffix is not None:
            with atomic_write(path) as stream, warnings.catch_warnings():
                # A name in a script that the font lacks shows as boxes, which says as much.
                warnings.filterwarnings("ignore", "Glyph .* missing")
                figure.savefig(stream, format=suffix[1:])


def short_unit(peak: float, unit: str) -> tuple[str, float]:
    """The multiple of `unit` in which `peak` is from 1 to 1000: its name and its size."""
    power = math.floor(math.log10(peak) / 3) if peak > 0 else 0
    size = 1000.0**power
    if power == 0 or (unit and power in _PREFIXES):
        return _PREFIXES[power] + unit, size
    return f"$10^{{{3 * power}}}$ {unit}".strip(), size


def plain(text: str, longest: int = 90) -> str:
    """A user's text as one short line that matplotlib does not take for TeX."""
    line = "".join(letter if letter.isprintable() else " " for letter in text)
    if len(line) > longest:
        line = "…" + line[1 - longest :]
    return line.replace("$", r"\$")
