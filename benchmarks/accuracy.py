"""Print the accuracy tables of the docs: python benchmarks/accuracy.py"""

import jax

jax.config.update("jax_enable_x64", True)

from cases import CASES  # noqa: E402

from jboost import methods  # noqa: E402

PAPER = {
    "Direct()": methods.Direct(),
    "Direct(prefilter=0.1)": methods.Direct(prefilter=0.1),
    "RealSpace()": methods.RealSpace(),
    "Fourier()": methods.Fourier(),
    "Fourier(sequential=False)": methods.Fourier(sequential=False),
    "Amplified()": methods.Amplified(),
}


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def main():
    row("Table", "ℓ = 1", "2", "4", "6", "within 2σ", "σ/error", "best paper method, ℓ = 2")
    row(*["---"] * 8)
    for name, case in CASES.items():
        truth = case.truth()
        errors, covered, ratio = case.score(methods.Auto(), truth)
        best = min(case.score(method, truth)[0][1] for method in PAPER.values())
        figures = [f"{error:.2g}" for error in errors[[0, 1, 3, 5]]]
        row(name, *figures, f"{covered:.0%}", f"{ratio:.1f}", f"{best:.2g}")


if __name__ == "__main__":
    main()
