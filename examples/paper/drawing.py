"""Panels in the paper's manner: solid where a value is positive, dotted where it is negative."""

import numpy as np
from matplotlib.figure import Figure

# Colour and width. Each line is thinner than the one beneath it, since many methods agree.
LINES = (("#E69F00", 2.0), ("#0072B2", 1.2), ("#009E73", 0.9))


def panels(rows, columns, height=1.9, **options):
    figure = Figure(figsize=(4.8 * columns, 1.0 + height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def frequency_axis(axes, band):
    """Label the axis, and return its unit in Hz."""
    wide = band[1] > 20 * band[0]
    hertz, unit = (1e9, "GHz") if band[0] > 1e9 else (1e6, "MHz")
    axes.set(xscale="log" if wide else "linear", xlim=np.array(band) / hertz)
    axes.set_xlabel(f"ν [{unit}]")
    return hertz


def signed(axes, band, nu, curves, valid=True):
    """|values| of each curve, by label. One labelled "ideal" is black, and sets the range."""
    x = np.asarray(nu) / frequency_axis(axes, band)
    shown = np.asarray((nu >= band[0]) & (nu <= band[1]) & valid)
    others = iter(LINES)
    for label, values in curves.items():
        colour, width = ("black", 0.8) if label == "ideal" else next(others)
        for rows, style, key in ((shown, ":", None), (shown & (values > 0), "-", label)):
            size = np.where(rows, abs(values), np.nan)
            axes.plot(x, size, style, color=colour, linewidth=width, label=key)
    sizes = abs(np.array(curves.get("ideal", [*curves.values()])))[..., shown]
    largest = max(np.quantile(abs(np.array(each))[shown], 0.95) for each in curves.values())
    low = max(np.quantile(sizes, 0.02), 1e-3 * np.quantile(sizes, 0.7))
    axes.set(yscale="log", ylim=(low / 3, 3 * max(largest, sizes.max())))


def multipoles(columns, ells):
    """A column for each (case, names of methods), with the ideal; a row for each ℓ."""
    figure, grid = panels(len(ells), len(columns))
    for column, (case, names) in zip(grid.T, columns, strict=True):
        results = {name: case.boost(name) for name in names} | {"ideal": case.ideal()}
        stack(column, case.title, case.band, results, ells)
    return figure


def stack(column, title, band, results, ells):
    """One column of panels, over the rows where every result is valid."""
    nu = next(iter(results.values())).nu
    valid = np.all([result.valid for result in results.values()], axis=0)
    for axes, ell in zip(column, ells, strict=True):
        curves = {label: np.asarray(result.delta_a)[ell] for label, result in results.items()}
        signed(axes, band, nu, curves, valid)
        axes.set_ylabel(rf"$|\Delta a_{{{ell},0}}|$ [K]")
        if ell != ells[-1]:
            axes.set_xlabel("")
    legend(column[0], title)


def legend(axes, title):
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
    axes.legend(title=title, fontsize=8, ncols=2, frameon=False, **place)
