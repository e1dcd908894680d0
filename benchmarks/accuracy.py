"""Print the accuracy tables of the README and docs/auto.md.

python benchmarks/accuracy.py [headline] [noise] [codes]
"""

import sys

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

from cases import CASES  # noqa: E402
from families import KINDS, draw  # noqa: E402

from jboost import JboostError, methods  # noqa: E402

PAPER = [
    methods.Direct(),
    methods.Direct(prefilter=0.1),
    methods.RealSpace(),
    methods.Fourier(),
    methods.Fourier(sequential=False),
    methods.Amplified(),
]
SHOWN = [0, 1, 3, 5]
# Lower seeds were looked at while `Auto` was designed, and these were not.
SEEDS = range(200, 212)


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


def headline():
    header("The table's errors", "Method", "ℓ = 1", "2", "4", "6")
    for name in ("EDGES, z, r=1e-3", "history, z, interpolated"):
        for method in (methods.Direct(), methods.RealSpace(), methods.Auto()):
            errors = CASES[name].score(method, CASES[name].truth())[0]
            row(name, type(method).__name__, *errors[SHOWN])


def noise():
    header("Table", "ℓ = 1", "2", "4", "6", "within 2σ", "σ/error", "the paper's best, ℓ = 2")
    for name, case in CASES.items():
        truth = case.truth()
        errors, covered, ratio = case.score(methods.Auto(), truth)
        row(name, *errors[SHOWN], f"{covered:.0%}", f"{ratio:.1f}", papers_best(case, truth)[1])


def codes():
    header("Errors", "ℓ = 2", "4", "6", "worst, ℓ = 4", "within 2σ", "the paper's best, ℓ = 4")
    for kind in KINDS:
        errors, covered, best = [], [], []
        for case in (draw(kind, seed) for seed in SEEDS):
            truth = case.truth()
            error, share, _ = case.score(methods.Auto(), truth, [0])
            errors.append(error)
            covered.append(share)
            best.append(papers_best(case, truth, [0])[3])
        typical, worst = np.median(errors, axis=0)[SHOWN[1:]], np.max(errors, axis=0)[3]
        row(kind, *typical, worst, f"{np.mean(covered):.0%}", np.median(best))


if __name__ == "__main__":
    tables = {table.__name__: table for table in (headline, noise, codes)}
    for name in sys.argv[1:] or tables:
        tables[name]()
