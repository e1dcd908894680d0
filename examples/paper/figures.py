"""The paper's figures. Each function takes the tabulated inputs, and returns a figure."""

import numpy as np
from paper.cases import edges, sources
from paper.drawing import frequency_axis, legend, multipoles, panels, signed, stack

import jboost
from jboost import methods

DIRECT = ("interpolation", "derivative")
PREFILTERED = ("pre-filter, interpolation", "pre-filter, derivative")
FOURIER = ("Fourier, at once", "Fourier, sequential", "real space")
AMPLIFIED = ("amplified, derivative", "amplified, interpolation", "real space")
BEST = ("amplified, interpolation", "real space")
BEST_ALONE = ("amplified, no pre-filter", "real space, no pre-filter")
REAL_SPACE = ("real space, no pre-filter", "real space")
TO_4, TO_6 = range(1, 5), range(1, 7)


def monopoles(inputs):
    figure, ((left, right),) = panels(1, 2, height=3.5)
    for axes, cases in ((left, inputs.sources), (right, [*inputs.models, edges(0)])):
        hertz = frequency_axis(axes, cases[0].band)
        for case in cases:
            axes.plot(case.table.nu / hertz, case.table.t_ant, label=case.title, linewidth=1)
        axes.set_ylabel("antenna temperature [K]")
        legend(axes, None)
    left.set_yscale("log")
    return figure


def fit_residuals(inputs):
    """How far the log-log polynomial, which stands for the truth, is from its tables."""
    figure, ((axes,),) = panels(1, 1, height=3.5)
    for case, colour in ((inputs.sources[0], "#E69F00"), (inputs.sources[-1], "#0072B2")):
        at_rest = {"beta": 0.0, "lmax": 0, "quantity": "antenna"}
        fit = jboost.boost(case.table, method=methods.LogPolynomial(), **at_rest).delta_a[0]
        x, t_ant = case.table.nu / frequency_axis(axes, case.band), case.table.t_ant
        axes.plot(x, t_ant, color=colour, label=case.title)
        axes.plot(x, abs(fit / np.sqrt(4 * np.pi) - t_ant), color=colour, linewidth=0.6)
    axes.set(yscale="log", ylabel="the table, and |fit − table| below it [K]")
    legend(axes, None)
    return figure


def smoothing(_):
    """What the pre-filter does to a few rows, as seen by an observer at rest."""
    figure, (row,) = panels(1, 2, height=3.5)
    for axes, case, middle in zip(row, (sources(), edges()), (100e9, 78e6), strict=True):
        nu, clean = case.table.nu, case.spectrum(case.table.nu)
        rows = np.argmin(abs(nu - middle)) + np.arange(-8, 9)
        hertz = frequency_axis(axes, (nu[rows[0]], nu[rows[-1]]))
        method = methods.Direct(prefilter=0.1)
        at_rest = jboost.prepare(nu, method=method, beta=0.0, lmax=0, quantity="antenna")
        curves = {
            "noisy": case.table.t_ant,
            "noisy, pre-filtered": at_rest(case.table.t_ant)[0] / np.sqrt(4 * np.pi),
            "clean, pre-filtered": at_rest(clean)[0] / np.sqrt(4 * np.pi),
        }
        for label, t_ant in curves.items():
            axes.plot(nu[rows] / hertz, 100 * (t_ant[rows] / clean[rows] - 1), ".-", label=label)
        axes.set_ylabel("difference from the clean table [%]")
        legend(axes, case.title)
    return figure


def delta_r(_):
    figure, (row,) = panels(1, 2, height=3.5)
    for axes, case in zip(row, (sources(), edges()), strict=True):
        results = {name: case.boost(name) for name in (DIRECT[0], PREFILTERED[0])}
        curves = {name: each.delta_r for name, each in (results | {"ideal": case.ideal()}).items()}
        signed(axes, case.band, case.table.nu, curves)
        axes.set_ylabel(r"$|\Delta R|$")
        legend(axes, case.title)
    return figure


def six_models(inputs):
    across = min(len(inputs.models), 3)
    figure, grid = panels(8 if len(inputs.models) > across else 4, across)
    for column, case in zip([*grid[:4].T, *grid[4:].T], inputs.models, strict=False):
        stack(column, case.title, case.band, {name: case.boost(name) for name in BEST}, TO_4)
    return figure


def higher_derivatives(_):
    case = edges(0)
    whole, leading = (
        jboost.boost(case.spectrum, case.table.nu, lmax=1, method=method).delta_a[1]
        for method in (methods.Taylor(), methods.Taylor(leading_only=True))
    )
    figure, ((axes,),) = panels(1, 1, height=3.5)
    with np.errstate(invalid="ignore"):  # far from the trough both underflow
        share = 100 * (1 - np.asarray(leading) / np.asarray(whole))
    signed(axes, case.band, case.table.nu, {"derivatives above the first": share})
    axes.set_ylabel(r"share of $\Delta a_{1,0}$ [%]")
    legend(axes, "EDGES")
    return figure


FIGURES = {
    "monopoles": monopoles,
    "fit-residuals": fit_residuals,
    "instability": lambda _: multipoles([(sources(), DIRECT), (edges(), DIRECT)], TO_4),
    "smoothing": smoothing,
    "delta-r": delta_r,
    "prefilter": lambda _: multipoles([(sources(), PREFILTERED), (edges(), PREFILTERED)], TO_4),
    "filters-sources": lambda _: multipoles([(sources(), FOURIER), (sources(), AMPLIFIED)], TO_6),
    "filters-edges": lambda _: multipoles([(edges(), FOURIER), (edges(), AMPLIFIED)], TO_6),
    "tabulated-sources": lambda inputs: multipoles(
        [(case, ["real space"]) for case in inputs.sources[:2]], TO_4
    ),
    "six-models": six_models,
    "appendix-a": lambda inputs: multipoles([(inputs.sources[-1], DIRECT)], TO_4),
    "appendix-b": lambda _: multipoles([(edges(0, a_err=1e-4), DIRECT)], (1, 2, 3)),
    "appendix-c-large": lambda _: multipoles([(sources(2.5e-3), (DIRECT[0], *REAL_SPACE))], TO_4),
    "appendix-c-small": lambda _: multipoles([(sources(2.5e-5), REAL_SPACE)], (5, 6)),
    "appendix-d-large": lambda _: multipoles(
        [(edges(1e-2), (DIRECT[0], *names)) for names in (BEST_ALONE, BEST)], (1, 2)
    ),
    "appendix-d-small": lambda _: multipoles(
        [(edges(1e-4), names) for names in (BEST_ALONE, BEST)], (1, 2, 5, 6)
    ),
    "appendix-e": higher_derivatives,
}
