"""The multipole spectra, a panel for each ℓ."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from jboost._core.result import Result
from jboost._io.atomic import FilePath
from jboost._io.plots.style import COLOURS, GREY, frequency_axis, new_figure, plain
from jboost._physics.harmonics import norms
from jboost._support.errors import JboostError
from jboost.methods import Auto

MOST_CURVES = 50
_QUANTITIES = {
    "thermodynamic": ("thermodynamic temperature", "K"),
    "antenna": ("antenna temperature", "K"),
    "linearised": ("linearised temperature", r"K$_\mathrm{CMB}$"),
    "intensity": ("intensity", r"Jy sr$^{-1}$"),
}
_BAND_OPACITY = 0.22


class _Curve(NamedTuple):
    """One table's result by rising frequency. `values` holds each Δa_ℓ0, then ΔR.

    `fit` is the `Auto` that was applied to this table alone, if there is one.
    """

    label: str
    nu: NDArray[np.float64]
    values: NDArray[np.float64]
    sigma: NDArray[np.float64] | None
    valid: NDArray[np.bool_]
    fit: Auto | None


def plot(
    result: Result | Mapping[str, Result],
    path: FilePath | None = None,
    *,
    title: str | None = None,
    amplitude: bool = False,
) -> Figure:
    """Draw |Δa_ℓ0| for each ℓ, and |ΔR|: solid where positive and dotted where negative.

    Rows that are not valid are grey, and a band shows ±σ where the method gives it. For
    `Auto`, a last panel shows the table less the fit, and the error that the fit assumed.

    Args:
        result: a result, which may be a batch, or several by name to draw them together.
        path: where to save the figure, as .png, .pdf, .svg or .jpg.
        title: plain text to stand above it.
        amplitude: draw √((2ℓ + 1)/4π) Δa_ℓ0, the coefficient of P_ℓ, instead.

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
    first = _first_of_alike(list(results.values()))
    curves = [
        curve for name, each in results.items() for curve in _curves(str(name), each, amplitude)
    ]
    quantity, unit = _QUANTITIES[first.quantity]
    symbol = r"|amplitude$_{{{}}}$|" if amplitude else r"$|\Delta a_{{{},0}}|$"
    names = [f"{symbol.format(ell)} [{unit}]" for ell in range(first.lmax + 1)]
    names += [r"$|\Delta R|$"] + ["|table − fit|"] * any(c.fit is not None for c in curves)
    columns = 2 if len(names) <= 12 else 4
    rows = math.ceil(len(names) / columns)

    with new_figure(path, 3.6 * columns, 0.9 + 1.75 * rows) as figure:
        # The last panel takes whatever is left of the bottom row.
        places = np.minimum(np.arange(rows * columns), len(names) - 1).reshape(rows, columns)
        panels = list(figure.subplot_mosaic(places.tolist(), sharex=True).values())
        hertz = frequency_axis(panels[places[-1, 0] :], np.concatenate([c.nu for c in curves]))
        for at, (axes, name) in enumerate(zip(panels, names, strict=True)):
            axes.set_ylabel(name)
            if len(names) % columns:  # a wide last panel's ticks do not serve those above it
                axes.tick_params(labelbottom=True)
            if at > first.lmax + 1:
                _draw_residuals(axes, curves, hertz)
                continue
            axes.set_title(
                f"$\\ell = {at}$" if at <= first.lmax else "monopole ratio", loc="left", pad=3
            )
            _draw_panel(axes, curves, at, hertz)
        how = [quantity, rf"$\beta$ = {float(first.beta):.6g}"]
        how += [type(first.method).__name__] * (len(results) == 1)
        figure.suptitle((f"{plain(title)}\n" if title else "") + ",  ".join(how), fontsize=9.5)
        figure.align_ylabels()
        _add_legend(figure, curves)
    return figure


def _first_of_alike(results: list[Result]) -> Result:
    if not results or not all(isinstance(each, Result) for each in results):
        raise JboostError("there is no result to plot: give what boost returned, or a dict of them")
    if any(each.nu.ndim > 1 for each in results):
        raise JboostError("the result is a stack from jax.vmap: plot its parts one at a time")
    if len({(each.quantity, each.lmax) for each in results}) > 1:
        raise JboostError("the results differ in quantity or lmax: plot them apart")
    count = sum(math.prod(each.valid.shape[:-1]) for each in results)
    if not 0 < count <= MOST_CURVES:
        raise JboostError(f"cannot draw {count} tables in one figure: give 1 to {MOST_CURVES}")
    return results[0]


def _curves(name: str, result: Result, amplitude: bool) -> Iterator[_Curve]:
    nu = np.asarray(result.nu)
    rising = np.argsort(nu)
    scale = norms(result.lmax)[:, None] ** amplitude
    values = np.concatenate(
        [scale * np.asarray(result.delta_a), np.asarray(result.delta_r)[..., None, :]], axis=-2
    )
    for number, table in enumerate(np.ndindex(values.shape[:-2]), 1):
        yield _Curve(
            f"{name} table {number}".strip() if table else name,
            nu[rising],
            values[table][:, rising],
            None if result.sigma is None else scale * np.asarray(result.sigma)[table][:, rising],
            np.asarray(result.valid)[table][rising],
            _own_fit(result, table),
        )


def _own_fit(result: Result, table: tuple[int, ...]) -> Auto | None:
    fit = result.method
    if not isinstance(fit, Auto) or fit.residual is None or len(fit._batch_shape()) != len(table):
        return None
    own: Auto = jax.tree.map(lambda leaf: np.asarray(leaf)[table], fit)
    return own


def _draw_residuals(axes: Axes, curves: list[_Curve], hertz: float) -> None:
    """What was taken for noise, as dots, under a line at the error that was assumed."""
    fits = [(number, curve.fit) for number, curve in enumerate(curves) if curve.fit is not None]
    units = dict.fromkeys("relative" if fit.logarithmic else "K" for _, fit in fits)
    axes.set(yscale="log", ylabel=f"{axes.get_ylabel()} [{' or '.join(units)}]")
    axes.set_title("taken for noise; line: the error assumed", loc="left", pad=3)
    for number, fit in fits:
        colour, x = COLOURS[number % len(COLOURS)], fit.nu / hertz
        axes.plot(x, abs(fit.residual), ".", color=colour, markersize=2, alpha=0.6)
        axes.plot(x, fit.noise, color="black" if len(fits) == 1 else colour, linewidth=0.9)
    noises = np.concatenate([fit.noise for _, fit in fits])
    axes.set_ylim(max(np.quantile(noises, 0.03) / 30, 1e-12 * noises.max()), 3 * noises.max())


def _draw_panel(axes: Axes, curves: list[_Curve], at: int, hertz: float) -> None:
    limits = _limits(curves, at)
    if limits is None:
        axes.text(0.5, 0.5, "zero", ha="center", va="center", transform=axes.transAxes)
        axes.set_yticks([])
        return
    axes.set(yscale="log", ylim=limits)
    axes.tick_params(axis="y", which="minor", labelleft=limits[1] < 10 * limits[0])
    for number, curve in enumerate(curves):
        x, values = curve.nu / hertz, curve.values[at]
        colour = COLOURS[number % len(COLOURS)]
        # The first curve stays on top: in a comparison it is the one to judge the others by.
        depth = 2.4 - number / (5 * MOST_CURVES)
        # Clipped, so that a zero or a wild end runs off the panel instead of breaking the line.
        size = np.clip(np.abs(values), limits[0] / 100, limits[1] * 100)
        for rows, shade, z in ((_widened(~curve.valid), GREY, 1.5), (curve.valid, colour, depth)):
            for sign, style in ((values >= 0, "-"), (_widened(values < 0), ":")):
                shown = rows & sign
                marker = "." if len(x) < 30 else ""
                axes.plot(x, np.where(shown, size, np.nan), style + marker, color=shade, zorder=z)
        if curve.sigma is not None and at < len(curve.sigma):
            low, high = np.maximum(size - curve.sigma[at], limits[0]), size + curve.sigma[at]
            for rows, shade in ((_widened(~curve.valid), GREY), (curve.valid, colour)):
                axes.fill_between(x, low, high, rows, color=shade, alpha=_BAND_OPACITY, linewidth=0)


def _widened(rows: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The rows and their neighbours, so that one stretch of a line meets the next."""
    padded = np.pad(rows, 1)
    return rows | padded[2:] | padded[:-2]


def _limits(curves: list[_Curve], at: int) -> tuple[float, float] | None:
    """A range for the valid rows, which the dips at changes of sign and dying tails do not set."""
    lows, highs = [], []
    for curve in curves:
        size = np.abs(curve.values[at][curve.valid if curve.valid.any() else slice(None)])
        size = size[(size > 1e-300) & (size < 1e300)]
        if size.size:
            highs.append(size.max())
            lows.append(
                max(np.quantile(size, 0.03), 1e-3 * np.quantile(size, 0.4), 1e-12 * highs[-1])
            )
    return (min(lows) / 2, max(highs) * 2) if highs else None


def _add_legend(figure: Figure, curves: list[_Curve]) -> None:
    keys: dict[str, Artist] = {
        "positive": Line2D([], [], color="black"),
        "negative": Line2D([], [], color="black", linestyle=":"),
    }
    if not all(curve.valid.all() for curve in curves):
        keys["not valid"] = Line2D([], [], color=GREY)
    if any(curve.sigma is not None for curve in curves):
        keys[r"$\pm\sigma$"] = Patch(color=COLOURS[0], alpha=_BAND_OPACITY, linewidth=0)
    labels, handles = list(keys), list(keys.values())
    if 1 < len(curves) <= len(COLOURS):  # with more, the colours repeat and would name nothing
        labels += [plain(curve.label, 20) for curve in curves]
        handles += [Line2D([], [], color=colour) for colour in COLOURS[: len(curves)]]
    figure.legend(handles, labels, loc="outside lower center", ncols=5, columnspacing=1.2)
