"""The multipole spectra, a panel for each ℓ."""

import math
import random
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jboost._core.result import Result, own_fits
from jboost._inputs import checks
from jboost._io.files import FilePath
from jboost._io.plots import style
from jboost._io.plots.style import COLOURS, GREY, plain
from jboost._physics.harmonics import norms
from jboost._support.arrays import Flags, Floats
from jboost._support.errors import JboostError
from jboost.methods import Auto

_MOST_CURVES = 20  # more are drawn as their median and percentiles, with a few members
_MEMBERS = 5
_BAND: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}
_MEMBER: dict[str, Any] = {"color": "0.25", "linewidth": 0.6}
_QUANTITIES = {
    "thermodynamic": ("thermodynamic temperature", "K"),
    "antenna": ("antenna temperature", "K"),
    "linearised": ("linearised temperature", r"K$_\mathrm{CMB}$"),
    "intensity": ("intensity", r"Jy sr$^{-1}$"),
}


def plot(
    result: Result | Mapping[str, Result],
    path: FilePath | None = None,
    *,
    title: str | None = None,
    amplitude: bool = False,
    scale: Literal["auto", "linear", "log"] = "auto",
) -> Figure:
    r"""Draw $\Delta a_{\ell 0}$ for each $\ell$, and $\Delta R$.

    Rows that are not valid are grey, and a band shows ±σ where the method gives it. For `Auto`, a
    last panel shows the residuals of the fit. With `lmax=1` there is only the dipole under its
    monopole, in type that suits a talk. A batch of over 20 tables is drawn as its median and
    percentiles, and a table that was read by redshift gets that axis on top.

    Args:
        result: a result, which may be a batch, or several by name to draw them together.
        path: where to save the figure, as .png, .pdf, .svg or .jpg.
        title: plain text to stand above it.
        amplitude: draw `result.amplitude`, the coefficient of $P_\ell$, instead.
        scale: "linear" draws signed values, in a unit that suits each panel. "log" draws their
            size, dotted where negative. "auto" is linear unless the spectrum spans decades.

    Returns:
        The matplotlib figure, to adjust or show.

    Examples:
        >>> import jboost
        >>> nu = np.linspace(5e7, 1.1e8, 200)
        >>> figure = plot(jboost.boost(jboost.spectra.Edges(), nu, lmax=2), title="EDGES")
        >>> len(figure.axes)
        4
    """
    results = dict(result) if isinstance(result, Mapping) else {"": result}
    if not results or not all(isinstance(r, Result) and r.valid.size for r in results.values()):
        raise JboostError("there is no result to plot: give what boost returned, or a dict of them")
    if any(each.nu.ndim > 1 for each in results.values()):
        raise JboostError("the result is a stack from jax.vmap: plot one part of it, as result[0]")
    if len({(each.quantity, each.lmax) for each in results.values()}) > 1:
        raise JboostError("the results differ in quantity or lmax: plot them apart")
    samples: list[Sample] = []
    for name, each in results.items():
        apart = len(results) <= len(COLOURS)
        if apart or not samples:
            samples.append(Sample(amplitude, str(name) * apart))
        numbers = range(1, math.prod(each.valid.shape[:-1]) + 1)
        labels = [f"{name} table {number}".strip() for number in numbers]
        samples[-1].add(each, labels if each.valid.ndim > 1 else [str(name)])
    return draw(samples, path, title, scale)


class _Curve(NamedTuple):
    """One table's result by rising frequency, or the median of many."""

    label: str
    nu: Floats
    values: Floats  # each Δa_ℓ0, then ΔR
    valid: Flags
    sigma: Floats | None = None
    fit: Auto | None = None  # if it was applied to this table alone
    percentiles: Sequence[Floats] = ()  # the lower and upper edge of each band
    members: Sequence["_Curve"] = ()

    def bands(self, at: int, centre: Floats) -> list[Floats]:
        if self.sigma is not None and at < len(self.sigma):
            return [np.stack([centre - self.sigma[at], centre + self.sigma[at]])]
        return [edges[:, at] for edges in self.percentiles]


class Sample:
    """The tables to draw. Past `most_values`, it keeps a uniform random sample of them."""

    def __init__(self, amplitude: bool, name: str = "", most_values: float = math.inf) -> None:
        self.amplitude, self._name, self._most_values = amplitude, name, most_values
        self._count, self._random = 0, random.Random(0)
        self.kept: list[_Curve] = []
        self.methods: set[str] = set()
        self.lines: set[float | None] = set()

    def add(self, result: Result, labels: Sequence[str]) -> None:
        self.last = result
        self.methods.add(type(result.method).__name__)
        self.lines.add(result._rest_frequency())
        rising, factor = np.argsort(result.nu), norms(result.lmax)[:, None] ** self.amplitude
        nu, delta_a, delta_r, valid = map(
            np.asarray, (result.nu[rising], result.delta_a, result.delta_r, result.valid)
        )
        room = max(self._most_values / ((result.lmax + 2) * len(nu)), 2 * _MOST_CURVES)
        for label, at in zip(labels, np.ndindex(valid.shape[:-1]), strict=True):
            self._count += 1
            # Reservoir sampling: the new table takes a random place, if that is one that is kept.
            place = len(self.kept) if len(self.kept) < room else self._random.randrange(self._count)
            if place < room:
                values = np.vstack([factor * delta_a[at], delta_r[at]])[:, rising]
                curve = _Curve(label, nu, values, valid[at][rising])
                if self._count <= _MOST_CURVES and result.sigma is not None:
                    sigma = factor * np.asarray(result.sigma)[at][:, rising]
                    fit = result[at].method if at else result.method
                    is_own = not at or own_fits(result.method)
                    curve = curve._replace(sigma=sigma)
                    if is_own and isinstance(fit, Auto) and fit.residual is not None:
                        curve = curve._replace(fit=fit)
                self.kept[place : place + 1] = [curve]

    def curves(self, log: bool) -> list[_Curve]:
        """Each table, or else the median of those that are valid at each frequency."""
        if self._count <= _MOST_CURVES:
            return self.kept
        nu = max((curve.nu for curve in self.kept), key=len)
        values, valid = map(np.array, zip(*(_on_grid(nu, c) for c in self.kept), strict=True))
        enough = valid.mean(axis=0) >= 0.5
        np.copyto(values, np.nan, where=(enough & ~valid)[:, None])
        median = np.nanmedian(values, axis=0)
        levels = np.nanpercentile(abs(values) if log else values, [50, 2.5, 97.5, 16, 84], axis=0)
        places = np.linspace(0, len(self.kept) - 1, _MEMBERS).astype(int)
        members = [self.kept[place]._replace(sigma=None) for place in places]
        label = f"{self._name} median of {self._count}".strip()
        curve = _Curve(label, nu, np.copysign(levels[0], median), enough, members=members)
        return [curve._replace(percentiles=np.split(levels[1:], 2))]


def _on_grid(nu: Floats, curve: _Curve) -> tuple[Floats, Flags]:
    if np.array_equal(nu, curve.nu):
        return curve.values, curve.valid
    values = np.array([np.interp(nu, curve.nu, row) for row in curve.values])
    return values, np.interp(nu, curve.nu, curve.valid, 0, 0) == 1


def draw(samples: list[Sample], path: FilePath | None, title: str | None, scale: str) -> Figure:
    log = checks.one_of(scale, "scale", ("auto", "linear", "log")) == "log"
    if scale == "auto":
        log = bool(np.mean([_spans_decades(c) for each in samples for c in each.kept[:200]]) > 0.5)
    curves, result = [curve for each in samples for curve in each.curves(log)], samples[0].last
    quantity, unit = _QUANTITIES[result.quantity]
    symbol = r"amplitude$_{{{}}}$" if samples[0].amplitude else r"$\Delta a_{{{},0}}$"
    labels = [(symbol.format(ell), unit) for ell in range(result.lmax + 1)] + [(r"$\Delta R$", "")]
    for_talk = result.lmax == 1
    count = 2 if for_talk else len(labels) + any(curve.fit is not None for curve in curves)
    columns = 1 if for_talk else 2 if count <= 12 else 4
    rows = math.ceil(count / columns)
    size = (9, 6.4, 15) if for_talk else (3.7 * columns, 1.0 + 1.8 * rows, 9)

    with style.new_figure(path, *size) as figure:
        # The last panel takes whatever is left of the bottom row.
        places = np.minimum(np.arange(rows * columns), count - 1).reshape(rows, columns)
        heights = (1, 1.8) if for_talk else None
        panels = [
            *figure.subplot_mosaic(places.tolist(), sharex=True, height_ratios=heights).values()
        ]
        nu = np.concatenate([curve.nu for curve in curves])
        hertz = style.frequency_axis(panels[places[-1, 0] :], nu)
        lines = {line for each in samples for line in each.lines if line}
        for at, (axes, label) in enumerate(zip(panels, labels, strict=False)):
            _draw_panel(axes, curves, at, hertz, log, *label)
            if on_top := len(lines) == 1 and at < columns:
                style.redshift_axis(axes, min(lines) / hertz)
            if for_talk:
                name = axes.get_ylabel().replace(" [", "\n[" if samples[0].amplitude else " [")
                axes.set_ylabel(f"{('monopole', 'dipole')[at]}\n{name}")
                continue
            name = rf"$\ell = {at}$" if at <= result.lmax else "monopole ratio"
            axes.set_title(name, loc="left", y=1, pad=18 if on_top else 4)
            if count % columns:  # a wide last panel's ticks do not serve those above it
                axes.tick_params(labelbottom=True)
        if count > len(labels):
            _draw_residuals(panels[-1], curves, hertz)
        method, *others = {name for each in samples for name in each.methods}
        how = [quantity, rf"$\beta$ = {float(result.beta):.6g}"] + [method] * (not others)
        figure.suptitle((f"{plain(title)}\n" if title else "") + ",  ".join(how), size="medium")
        figure.align_ylabels()
        has_negative = any((curve.values[:count, curve.valid] < 0).any() for curve in curves)
        _add_legend(figure, curves, log and has_negative)
    return figure


def _spans_decades(curve: _Curve) -> bool:
    """Whether a linear axis would hide a quarter of the monopole, other than a feature's tails."""
    rows = (curve.valid | ~curve.valid.any()) & (abs(curve.values[0]) > 0)
    nu, monopole = curve.nu[rows], curve.values[0, rows]
    if len(nu) < 2:
        return False
    size, is_wide = abs(monopole), style.is_wide(nu)
    has_tails = max(size[0], size[-1]) < size.max() / 2
    has_trough = monopole.min() < -size.max() / 10
    if sum([has_tails, has_trough, not is_wide]) > 1:  # a feature, such as a line, and no continuum
        return False
    widths = abs(np.gradient(np.log(nu) if is_wide else nu))
    return bool(widths[size < size.max() / 30].sum() > widths.sum() / 4)


def _draw_residuals(axes: Axes, curves: list[_Curve], hertz: float) -> None:
    """What was taken for noise, as dots, under a line at the error that was assumed."""
    fits = [(number, curve.fit) for number, curve in enumerate(curves) if curve.fit is not None]
    units = dict.fromkeys("relative" if fit.logarithmic else "K" for _, fit in fits)
    axes.set(yscale="log", ylabel=f"|table − fit| [{' or '.join(units)}]")
    axes.set_title("residuals; line: the error assumed", loc="left", pad=4)
    for number, fit in fits:
        colour, x = COLOURS[number % len(COLOURS)], fit.nu / hertz
        axes.plot(x, abs(fit.residual), ".", color=colour, markersize=2, alpha=0.6)
        axes.plot(x, fit.noise, color="black" if len(fits) == 1 else colour, linewidth=0.9)
    noises = np.concatenate([fit.noise for _, fit in fits])
    axes.set_ylim(max(np.quantile(noises, 0.03) / 30, 1e-12 * noises.max()), 3 * noises.max())


def _draw_panel(
    axes: Axes, curves: list[_Curve], at: int, hertz: float, log: bool, symbol: str, unit: str
) -> None:
    lows, highs = zip(*(_limits(curve, at, log) for curve in curves), strict=True)
    low, high = min(lows), max(highs)
    unit, per = (unit, 1.0) if log or low > high else style.short_unit(max(-low, high), unit)
    axes.set_ylabel((f"|{symbol}|" if log else symbol) + f" [{unit}]" * bool(unit))
    if not low < high:
        axes.text(0.5, 0.5, "zero", ha="center", va="center", transform=axes.transAxes)
        axes.set_yticks([])
        return
    axes.set(yscale="log" if log else "linear", ylim=(low / per, high / per))
    axes.tick_params(axis="y", which="minor", labelleft=log and high < 10 * low)
    if low < 0 < high:
        axes.axhline(0, color="black", linewidth=0.4, zorder=1)

    def clipped(values: Floats) -> Floats:
        """So that a zero or a huge value runs off the panel instead of breaking the line."""
        margin = 100 * (high - low)
        reach = (low / 100, high * 100) if log else (low - margin, high + margin)
        return np.clip(values, *reach) / per

    def trace(curve: _Curve, rows: Flags, **look: Any) -> None:
        values, marker = curve.values[at], "." if len(curve.nu) < 30 else ""
        signs = {"-": values >= 0, ":": _widened(values < 0)} if log else {"-": rows}
        for dashes, sign in signs.items():
            y = np.where(rows & sign, clipped(abs(values) if log else values), np.nan)
            axes.plot(curve.nu / hertz, y, linestyle=dashes, marker=marker, **look)

    for number, curve in enumerate(curves):
        colour = COLOURS[number % len(COLOURS)]
        # The first curve stays on top: in a comparison it is the one to judge the others by.
        depth = 2.4 - 0.2 * number / len(curves)
        for rows, shade, z in ((_widened(~curve.valid), GREY, 1.5), (curve.valid, colour, depth)):
            trace(curve, rows, color=shade, zorder=z)
            for band in curve.bands(at, abs(curve.values[at]) if log else curve.values[at]):
                edges = clipped(band)
                axes.fill_between(curve.nu / hertz, edges[0], edges[1], rows, color=shade, **_BAND)
        for member in curve.members:
            trace(member, member.valid, zorder=1.8, **_MEMBER)


def _widened(rows: Flags) -> Flags:
    """The rows and their neighbours, so that one stretch of a line meets the next."""
    padded = np.pad(rows, 1)
    return rows | padded[2:] | padded[:-2]


def _limits(curve: _Curve, at: int, log: bool) -> tuple[float, float]:
    """A range for the valid rows. Changes of sign and dying tails do not set a logarithmic one."""
    rows = curve.valid | ~curve.valid.any()
    values = curve.values[at]
    spread = [edges[:, at] for edges in curve.percentiles]
    if not log and curve.sigma is not None and at < len(curve.sigma):
        # A few rows with huge errors must not flatten the curve.
        error = np.minimum(curve.sigma[at], 2 * np.median(curve.sigma[at, rows]))
        spread = [values - error, values + error]
    values = np.vstack([values, *spread])[:, rows]
    values = values[(abs(values) < 1e300) & (abs(values) > 1e-300)]
    if not values.size:
        return math.inf, -math.inf
    if log:
        low, typical, high = np.quantile(abs(values), [0.03, 0.4, 1], method="lower")
        return max(low, 1e-3 * typical, 1e-12 * high) / 2, 2 * high
    low, high = min(values.min(), 0), max(values.max(), 0)
    return low - 0.07 * (high - low), high + 0.07 * (high - low)


def _add_legend(figure: Figure, curves: list[_Curve], dotted: bool) -> None:
    keys: list[tuple[str, Any]] = []
    if dotted:
        keys += [("positive", Line2D([], [], color="black"))]
        keys += [("negative", Line2D([], [], color="black", linestyle=":"))]
    if not all(curve.valid.all() for curve in curves):
        keys += [("not valid", Line2D([], [], color=GREY))]
    if any(curve.sigma is not None for curve in curves):
        keys += [(r"$\pm\sigma$", Patch(color=COLOURS[0], **_BAND))]
    if has_median := any(curve.members for curve in curves):
        band = Patch(color=COLOURS[0], **_BAND)
        keys += [("95%", band), ("68%", (band, band))]
        keys += [(f"{_MEMBERS} of them", Line2D([], [], **_MEMBER))]
    # With more curves the colours repeat, and would name nothing.
    if has_median or 1 < len(curves) <= len(COLOURS):
        named = zip(curves, COLOURS, strict=False)
        keys += [(plain(curve.label, 20), Line2D([], [], color=colour)) for curve, colour in named]
    if keys:
        labels, handles = zip(*keys, strict=True)
        columns = 5 if max(map(len, labels)) <= 14 else 3
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, columnspacing=1.2)
