"""The multipole spectra, a panel for each ℓ."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jboost._core.result import Result
from jboost._inputs import checks
from jboost._inputs.checks import Numbers
from jboost._io.files import FilePath
from jboost._io.plots import style
from jboost._io.plots.curves import MEMBERS, Curve, Sample
from jboost._io.plots.limits import limits, needs_log
from jboost._io.plots.style import COLOURS, GREY, plain
from jboost._io.plots.view import View
from jboost._support.arrays import Flags, Floats
from jboost._support.errors import JboostError

# The name and the unit of each quantity, as a figure prints them.
_QUANTITIES = {
    "thermodynamic": ("thermodynamic temperature", "K"),
    "antenna": ("antenna temperature", "K"),
    "linearised": ("linearised temperature", r"K$_\mathrm{CMB}$"),
    "intensity": ("intensity", r"Jy sr$^{-1}$"),
}
_BAND_STYLE: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}
_MEMBER_STYLE: dict[str, Any] = {"color": "0.25", "linewidth": 0.6}
_BREAK_STYLE: dict[str, Any] = {"linestyle": "--", "linewidth": 0.7, "alpha": 0.7, "zorder": 1.2}
# A curve with fewer rows than this in view gets a dot at each.
_FEW_ROWS = 30
# The scale is chosen by a vote of at most this many tables of each sample.
_VOTERS = 200


def plot(
    result: Result | Mapping[str, Result],
    path: FilePath | None = None,
    *,
    title: str | None = None,
    amplitude: bool = False,
    scale: Literal["auto", "linear", "log"] = "auto",
    x: str | None = None,
    band: Numbers | None = None,
) -> Figure:
    r"""Draw $\Delta a_{\ell 0}$ for each $\ell$, and $\Delta R$.

    Rows that are not valid are grey, a band shows ±σ where the method gives it, and dashed lines
    mark the method's breaks. For `Auto`, a last panel shows the residuals of the fit. With `lmax=1`
    there is only the dipole under its monopole, in type that suits a talk. A batch of over 20
    tables is drawn as its median and percentiles.

    Args:
        result: a result, which may be a batch, or several by name to draw them together.
        path: where to save the figure, as .png, .pdf, .svg or .jpg.
        title: plain text to stand above it.
        amplitude: draw `result.amplitude`, the coefficient of $P_\ell$, instead.
        scale: "linear" draws signed values, in a unit that suits each panel. "log" draws their
            size, dotted where negative. "auto" is linear unless the spectrum spans decades.
        x: the horizontal axis: "z", or a unit of frequency, wavelength, wavenumber or energy, such
            as "keV". The default is the unit that the table was given in. A table that was given
            by redshift has frequency along the bottom, and redshift along the top.
        band: the two ends of the range to show, in Hz or as Quantities, whatever `x` is. The
            vertical limits and the scale suit the rows inside it.

    Returns:
        The matplotlib figure, to adjust or show. Its `axes` are the panels, in reading order.

    Examples:
        >>> import jboost
        >>> out = jboost.boost(jboost.spectra.Edges(), np.linspace(5e7, 1.1e8, 200), lmax=2)
        >>> len(plot(out, title="EDGES").axes)
        4
        >>> plot(out, x="GHz", band=(60e6, 90e6)).axes[0].get_xlim() == (0.06, 0.09)
        True
    """
    results = dict(result) if isinstance(result, Mapping) else {"": result}
    drawable = [isinstance(each, Result) and each.valid.size for each in results.values()]
    if not results or not all(drawable):
        raise JboostError("there is no result to plot: give what boost returned, or a dict of them")
    if len({(each.quantity, each.lmax) for each in results.values()}) > 1:
        raise JboostError("the results differ in quantity or lmax: plot them apart")

    # Each result is a sample of its own if there are colours enough. Otherwise they are pooled.
    if len(results) <= len(COLOURS):
        samples = [Sample(amplitude, str(name)) for name in results]
        for sample, (name, each) in zip(samples, results.items(), strict=True):
            sample.add(each, _labels(name, each))
    else:
        samples = [Sample(amplitude)]
        for name, each in results.items():
            samples[0].add(each, _labels(name, each))
    return draw(samples, path, title, scale, x=x, band=band)


def _labels(name: str, result: Result) -> list[str]:
    batch = result.valid.shape[:-1]
    if not batch:
        return [str(name)]
    return [f"{name} table {index + 1}".strip() for index in range(math.prod(batch))]


def draw(
    samples: list[Sample],
    path: FilePath | None,
    title: str | None,
    scale: str,
    *,
    x: str | None = None,
    band: Numbers | None = None,
) -> Figure:
    """The figure of `plot`, for tables that may have been gathered a few at a time."""
    nu = np.concatenate([curve.nu for sample in samples for curve in sample.kept])
    own_axes = {axis for sample in samples for axis in sample.axes}
    view = View.of(nu, own_axes, x, band)
    log = _is_log(scale, samples, view)
    curves = [curve for sample in samples for curve in sample.curves(log)]

    result = samples[0].last
    has_residuals = any(curve.fit is not None for curve in curves)
    layout = _layout(result.lmax, has_residuals)
    names = _panel_names(result, samples[0].amplitude)[: layout.panels]

    with style.new_figure(path, layout.width, layout.height, layout.points) as figure:
        panels = _add_panels(figure, layout, view)
        for number, name in enumerate(names):
            axes = panels[number]
            _draw_panel(axes, curves, number, view, log, name)
            has_redshifts = view.rest_frequency is not None and number < layout.columns
            if has_redshifts:
                view.add_redshift_scale(axes)
            if layout.for_talk:
                _name_at_the_side(axes, number, samples[0].amplitude)
            else:
                axes.set_title(name.title, loc="left", y=1, pad=18 if has_redshifts else 4)
        if len(panels) > len(names):
            _draw_residuals(panels[-1], curves, view)
        for axes in panels:
            _mark_breaks(axes, curves, view)

        figure.suptitle(_heading(samples, title), size="medium")
        figure.align_ylabels()
        _add_legend(figure, curves, view, dotted=log and _has_negative(curves, len(names), view))
    return figure


def _is_log(scale: str, samples: list[Sample], view: View) -> bool:
    if checks.one_of(scale, "scale", ("auto", "linear", "log")) != "auto":
        return scale == "log"
    votes = [needs_log(curve, view) for sample in samples for curve in sample.kept[:_VOTERS]]
    return votes.count(True) > len(votes) / 2


class _Layout(NamedTuple):
    """The grid of panels, the figure's size in inches, and the size of its type in points."""

    panels: int
    rows: int
    columns: int
    width: float
    height: float
    points: float
    for_talk: bool = False


def _layout(lmax: int, has_residuals: bool) -> _Layout:
    if lmax == 1:
        return _Layout(panels=2, rows=2, columns=1, width=9, height=6.4, points=15, for_talk=True)
    panels = lmax + 3 if has_residuals else lmax + 2
    columns = 2 if panels <= 12 else 4
    rows = math.ceil(panels / columns)
    return _Layout(panels, rows, columns, width=3.7 * columns, height=1 + 1.8 * rows, points=9)


def _add_panels(figure: Figure, layout: _Layout, view: View) -> list[Axes]:
    """The panels in reading order. The last takes whatever is left of the bottom row."""
    cells = np.arange(layout.rows * layout.columns).reshape(layout.rows, layout.columns)
    mosaic = np.minimum(cells, layout.panels - 1).tolist()
    heights = (1, 1.8) if layout.for_talk else None
    panels = list(figure.subplot_mosaic(mosaic, sharex=True, height_ratios=heights).values())

    first_of_bottom_row = mosaic[-1][0]
    view.label(panels[first_of_bottom_row:])
    if layout.panels < cells.size:
        # The ticks of a wide last panel do not line up with the panels above it.
        for axes in panels:
            axes.tick_params(labelbottom=True)
    return panels


class _PanelName(NamedTuple):
    title: str
    symbol: str
    unit: str


def _panel_names(result: Result, amplitude: bool) -> list[_PanelName]:
    _, unit = _QUANTITIES[result.quantity]
    names = []
    for ell in range(result.lmax + 1):
        symbol = f"amplitude$_{{{ell}}}$" if amplitude else rf"$\Delta a_{{{ell},0}}$"
        names.append(_PanelName(rf"$\ell = {ell}$", symbol, unit))
    return [*names, _PanelName("monopole ratio", r"$\Delta R$", "")]


def _name_at_the_side(axes: Axes, ell: int, amplitude: bool) -> None:
    """In large type there is no room for a title, and a long label needs two lines."""
    label = axes.get_ylabel()
    if amplitude:
        label = label.replace(" [", "\n[")
    axes.set_ylabel(f"{('monopole', 'dipole')[ell]}\n{label}")


def _heading(samples: list[Sample], title: str | None) -> str:
    result = samples[0].last
    quantity, _ = _QUANTITIES[result.quantity]
    settings = [quantity, rf"$\beta$ = {float(result.beta):.6g}"]
    methods = {name for sample in samples for name in sample.methods}
    if len(methods) == 1:
        settings += methods
    heading = ",  ".join(settings)
    return f"{plain(title)}\n{heading}" if title else heading


def _draw_panel(
    axes: Axes, curves: list[Curve], number: int, view: View, log: bool, name: _PanelName
) -> None:
    """Draw row `number` of each curve's values."""
    span = limits(curves, number, view, log)
    unit, unit_size = name.unit, 1.0
    if span is not None and not log:
        unit, unit_size = style.short_unit(max(-span[0], span[1]), unit)
    symbol = f"|{name.symbol}|" if log else name.symbol
    axes.set_ylabel(f"{symbol} [{unit}]" if unit else symbol)
    if span is None:
        axes.text(0.5, 0.5, "zero", ha="center", va="center", transform=axes.transAxes)
        axes.set_yticks([])
        return

    low, high = span
    axes.set(yscale="log" if log else "linear", ylim=(low / unit_size, high / unit_size))
    axes.tick_params(axis="y", which="minor", labelleft=log and high < 10 * low)
    if low < 0 < high:
        axes.axhline(0, color="black", linewidth=0.4, zorder=1)

    panel = _Panel(axes, number, view, log, low=low, high=high, unit_size=unit_size)
    for index, curve in enumerate(curves):
        # The first curve stays on top: in a comparison it is the one to judge the others by.
        zorder = 2.4 - 0.2 * index / len(curves)
        panel.draw_with_bands(curve, _with_neighbours(~curve.valid), GREY, zorder=1.5)
        panel.draw_with_bands(curve, curve.valid, _colour(index), zorder)
        for member in curve.members:
            panel.draw_line(member, member.valid, zorder=1.8, **_MEMBER_STYLE)


@dataclass(frozen=True)
class _Panel:
    """A panel with its limits, which are in the result's unit. It shows `unit_size` as 1."""

    axes: Axes
    number: int
    view: View
    log: bool
    low: float
    high: float
    unit_size: float

    def draw_with_bands(self, curve: Curve, rows: Flags, colour: str, zorder: float) -> None:
        self.draw_line(curve, rows, color=colour, zorder=zorder)
        values = curve.values[self.number]
        x = self.view.axis.from_hertz(curve.nu)
        for band in curve.bands(self.number, abs(values) if self.log else values):
            lower, upper = self._height(band)
            self.axes.fill_between(x, lower, upper, where=rows, color=colour, **_BAND_STYLE)

    def draw_line(self, curve: Curve, rows: Flags, **look: Any) -> None:
        """On a logarithmic scale it is the size of the values, dotted where they are negative."""
        values = curve.values[self.number]
        x = self.view.axis.from_hertz(curve.nu)
        y = self._height(abs(values) if self.log else values)
        marker = "." if self.view.holds(curve.nu).sum() < _FEW_ROWS else ""
        if self.log:
            stretches = {"-": rows & (values >= 0), ":": rows & _with_neighbours(values < 0)}
        else:
            stretches = {"-": rows}
        for linestyle, shown in stretches.items():
            self.axes.plot(
                x, np.where(shown, y, np.nan), linestyle=linestyle, marker=marker, **look
            )

    def _height(self, values: Floats) -> Floats:
        """Clipped far outside the panel, so that a zero or a huge value does not break the line."""
        if self.log:
            lowest, highest = self.low / 100, self.high * 100
        else:
            reach = 100 * (self.high - self.low)
            lowest, highest = self.low - reach, self.high + reach
        return np.clip(values, lowest, highest) / self.unit_size


def _colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def _with_neighbours(rows: Flags) -> Flags:
    """The rows and their neighbours, so that one stretch of a line meets the next."""
    padded = np.pad(rows, 1)
    return rows | padded[2:] | padded[:-2]


def _draw_residuals(axes: Axes, curves: list[Curve], view: View) -> None:
    """What was taken for noise, as dots, under a line at the error that was assumed."""
    fits = {index: curve.fit for index, curve in enumerate(curves) if curve.fit is not None}
    units = dict.fromkeys("relative" if fit.logarithmic else "K" for fit in fits.values())
    axes.set(yscale="log", ylabel=f"|table − fit| [{' or '.join(units)}]")
    axes.set_title("residuals; line: the error assumed", loc="left", pad=4)

    noises = []
    for index, fit in fits.items():
        nu = np.asarray(fit.nu)
        noise = np.asarray(fit.noise)
        x = view.axis.from_hertz(nu)
        colour = _colour(index)
        axes.plot(x, abs(fit.residual), ".", color=colour, markersize=2, alpha=0.6)
        axes.plot(x, noise, color="black" if len(fits) == 1 else colour, linewidth=0.9)
        # The view may lie between two of the table's rows.
        noises += [noise[view.holds(nu)], np.interp([view.low, view.high], nu, noise)]

    in_view = np.concatenate(noises)
    lowest = np.quantile(in_view, 0.03)
    highest = in_view.max()
    # The errors in K follow a spectrum down through many decades, but not into an underflow.
    axes.set_ylim(max(lowest / 30, 1e-30 * highest), 3 * highest)


def _mark_breaks(axes: Axes, curves: list[Curve], view: View) -> None:
    for index, curve in enumerate(curves):
        colour = _colour(index) if len(curves) > 1 else COLOURS[1]
        for x in view.axis.from_hertz(curve.breaks[view.holds(curve.breaks)]):
            axes.axvline(x, color=colour, **_BREAK_STYLE)


def _has_negative(curves: list[Curve], panels: int, view: View) -> bool:
    shown = (curve.values[:panels, curve.valid & view.holds(curve.nu)] for curve in curves)
    return any((values < 0).any() for values in shown)


def _add_legend(figure: Figure, curves: list[Curve], view: View, dotted: bool) -> None:
    """A key to whatever the figure shows, and to nothing else."""
    keys: list[tuple[str, Any]] = []
    band = Patch(color=COLOURS[0], **_BAND_STYLE)
    if dotted:
        keys.append(("positive", Line2D([], [], color="black")))
        keys.append(("negative", Line2D([], [], color="black", linestyle=":")))
    if not all(curve.valid[view.holds(curve.nu)].all() for curve in curves):
        keys.append(("not valid", Line2D([], [], color=GREY)))
    if any(view.holds(curve.breaks).any() for curve in curves):
        colour = "black" if len(curves) > 1 else COLOURS[1]
        keys.append(("break", Line2D([], [], color=colour, **_BREAK_STYLE)))
    if any(curve.sigma is not None for curve in curves):
        keys.append((r"$\pm\sigma$", band))

    has_median = any(curve.members for curve in curves)
    if has_median:
        keys.append(("95%", band))
        keys.append(("68%", (band, band)))
        keys.append((f"{MEMBERS} of them", Line2D([], [], **_MEMBER_STYLE)))
    # With more curves than colours, a colour would not name a curve.
    if has_median or 1 < len(curves) <= len(COLOURS):
        for curve, colour in zip(curves, COLOURS, strict=False):
            keys.append((plain(curve.label, 20), Line2D([], [], color=colour)))

    if keys:
        labels, handles = zip(*keys, strict=True)
        columns = 5 if max(map(len, labels)) <= 14 else 3
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, columnspacing=1.2)
