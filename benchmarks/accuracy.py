"""Print the accuracy tables of the README and docs/auto.md, and draw that page's picture.

python benchmarks/accuracy.py [headline] [noise] [codes]

The picture is drawn when the last two have both run.
"""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline, make_smoothing_spline

jax.config.update("jax_enable_x64", True)

from cases import CASES, DAWN, Case, by_quadrature, history, white  # noqa: E402
from families import KINDS, draw  # noqa: E402

from jboost import JboostError, JboostWarning, methods  # noqa: E402

PAPER = [
    methods.Direct(),
    methods.Direct(prefilter=0.1),
    methods.RealSpace(),
    methods.Fourier(),
    methods.Fourier(sequential=False),
    methods.Amplified(),
]
SHOWN = [0, 1, 3, 5]
SEEDS = range(200, 212)
SHORT = Case(history, np.geomspace(36e6, 230e6, 20), DAWN, white())
PICTURE = Path(__file__).resolve().parents[1] / "docs" / "pictures" / "accuracy.png"


def row(*cells):
    cells = [cell if isinstance(cell, str) else f"{cell:.2g}" for cell in cells]
    print("| " + " | ".join(cells) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def papers_best(case, truth, seeds=range(3)):
    """At each ℓ, the least error among the paper's methods that take the grid."""
    errors = []
    for method in PAPER:
        try:
            errors.append(case.score(method, truth, seeds)[0])
        except JboostError:
            continue
    return np.min(errors, axis=0)


def best_spline(case):
    """At ℓ = 1, 2 and 4, the lesser error of SciPy's interpolating and smoothing cubic splines."""

    def error(make, table):
        spline = make(np.log(case.nu), np.asarray(table.t_ant))
        found = by_quadrature(lambda nu: spline(np.log(nu)), case.nu[case.rows], 4)[1:]
        return np.linalg.norm(found - truth, axis=1) / np.linalg.norm(truth, axis=1)

    truth, tables = case.truth()[:4], [case.table(seed) for seed in range(3)]
    errors = [[error(make, t) for t in tables] for make in (CubicSpline, make_smoothing_spline)]
    return np.median(errors, axis=1).min(0)


def headline():
    header("Table", "Method", "ℓ = 1", "2", "4")
    named = {name: CASES[name] for name in ("EDGES, z, r=1e-3", "history, z, interpolated")}
    for name, case in (named | {"history, 20 exact rows": SHORT}).items():
        row(name, "SciPy's spline", *best_spline(case)[SHOWN[:3]])
        for method in (methods.RealSpace(), methods.Auto()):
            row(name, type(method).__name__, *case.score(method, case.truth())[0][SHOWN[:3]])


def noise():
    header("Table", "ℓ = 1", "2", "4", "6", "within 2σ", "σ/error", "the paper's best, ℓ = 2")
    pairs = []
    for name, case in CASES.items():
        truth = case.truth()
        errors, covered, ratio = case.score(methods.Auto(), truth)
        best = papers_best(case, truth)
        row(name, *errors[SHOWN], f"{covered:.0%}", f"{ratio:.1f}", best[1])
        pairs.append([best, errors])
    return pairs


def codes():
    header("Errors", "ℓ = 2", "4", "6", "worst, ℓ = 4", "within 2σ", "the paper's best, ℓ = 4")
    pairs = []
    for kind in KINDS:
        errors, covered, best = [], [], []
        for case in (draw(kind, seed) for seed in SEEDS):
            truth = case.truth()
            error, share, _ = case.score(methods.Auto(), truth, [0])
            errors.append(error)
            covered.append(share)
            best.append(papers_best(case, truth, [0]))
        pairs.append(np.median([best, errors], axis=1))
        (best, typical), worst = pairs[-1], np.max(errors, axis=0)[3]
        row(kind, *typical[SHOWN[1:]], worst, f"{np.mean(covered):.0%}", best[3])
    return pairs


def draw_picture(with_noise, from_codes):
    figure, limits = Figure(figsize=(7.2, 3.7), layout="constrained"), (5e-6, 10)
    for axes, ell in zip(figure.subplots(1, 2, sharey=True), (2, 4), strict=True):
        for pairs, marker, label in (
            (with_noise, "o", "noisy tables"),
            (from_codes, "^", "tables from codes"),
        ):
            errors = np.minimum(np.array(pairs)[..., ell - 1].T, 0.9 * limits[1])
            axes.loglog(*errors, marker, markersize=5, alpha=0.8, label=label)
        axes.plot(limits, limits, color="grey", linewidth=0.8, label="no better")
        axes.set(xlim=(1e-4, limits[1]), ylim=limits, title=f"ℓ = {ell}")
        axes.set_xlabel("error of the paper's best method")
    figure.axes[0].set_ylabel("error of Auto")
    figure.axes[0].legend(frameon=False, loc="upper left")
    figure.savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    warnings.simplefilter("ignore", JboostWarning)
    tables = {table.__name__: table for table in (headline, noise, codes)}
    found = {name: tables[name]() for name in sys.argv[1:] or tables}
    if {"noise", "codes"} <= found.keys():
        draw_picture(found["noise"], found["codes"])
