"""Print the accuracy table of docs/auto.md: python benchmarks/accuracy.py"""

import math

import jax

jax.config.update("jax_enable_x64", True)

from cases import CASES  # noqa: E402

from jboost import JboostError, methods  # noqa: E402

PAPER = [
    methods.Direct(),
    methods.Direct(prefilter=0.1),
    methods.RealSpace(),
    methods.Fourier(),
    methods.Fourier(sequential=False),
    methods.Amplified(),
]


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def quadrupole_error(case, method, truth):
    try:
        return case.score(method, truth)[0][1]
    except JboostError:  # a grid that the method refuses
        return math.inf


def main():
    row("Table", "ℓ = 1", "2", "4", "6", "within 2σ", "σ/error", "best paper method, ℓ = 2")
    row(*["---"] * 8)
    for name, case in CASES.items():
        truth = case.truth()
        errors, covered, ratio = case.score(methods.Auto(), truth)
        best = min(quadrupole_error(case, method, truth) for method in PAPER)
        figures = [f"{error:.2g}" for error in errors[[0, 1, 3, 5]]]
        row(
            name,
            *figures,
            f"{covered:.0%}",
            f"{ratio:.1f}",
            f"{best:.2g}",
        )


if __name__ == "__main__":
    main()
