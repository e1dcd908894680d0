"""Print the two tables of docs/methods.md: python benchmarks/method_errors.py"""

import sys
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
sys.path += [str(Path(__file__).resolve().parents[1] / name) for name in ("examples", "tests")]

import truth  # noqa: E402
from cases import Case, redshifts, white  # noqa: E402
from paper.backgrounds import LOG_GRID, dawn, sources  # noqa: E402
from truth import mp  # noqa: E402

import jboost  # noqa: E402
from jboost import methods, spectra  # noqa: E402

ELLS = np.array([1, 2, 4, 6])
FOR_FUNCTIONS = {
    "Exact()": "the integral",
    "SevenDirections()": "its own formula",
    "SevenDirections(compensated=False)": "its own formula",
    "Taylor()": "the integral",
}
FOR_TABLES = (
    "Direct()",
    "Direct(prefilter=0.1)",
    "RealSpace()",
    "Fourier()",
    "Fourier(sequential=False)",
    "Amplified()",
)
TABLES = {
    "EDGES": Case(spectra.Edges(), redshifts(), (60e6, 96e6), white(1e-3)),
    "Dawn": Case(dawn(), redshifts(), (45e6, 150e6), white(1e-3)),
    "Dawn, 4510 rows": Case(dawn(), redshifts(4510), (45e6, 150e6), white(1e-3)),
    "Sources": Case(sources(), LOG_GRID, (5e9, 5e11), white(2.5e-4), decades=True),
}


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def shown(error, digits):
    if 1e-3 <= error < 1e4:
        return f"{float(f'{error:.{digits}g}'):g}"
    mantissa, exponent = f"{error:.{digits - 1}e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def edges(nu):
    """`spectra.Edges()` in 60 digits."""
    tau = mp.mpf(6.5)
    b = 4 * ((nu - 78.3e6) / 20.7e6) ** 2 * mp.log(-mp.log((1 + mp.exp(-tau)) / 2) / tau)
    return -0.53 * mp.expm1(-tau * mp.exp(b)) / mp.expm1(-tau)


def functions():
    nu = np.linspace(50e6, 110e6, 13)
    answers = {
        "the integral": truth.multipoles(edges, nu),
        "its own formula": truth.seven_directions(edges, nu),
    }
    row("Method", "Compared with", "ℓ = 1", "2", "4", "6")
    row(*["---"] * 6)
    for call, answer in FOR_FUNCTIONS.items():
        found = jboost.boost(spectra.Edges(), nu, method=eval(call, vars(methods))).delta_a
        errors = truth.peak_error(found, answers[answer])[ELLS]
        row(f"`{call}`", answer, *(shown(error, 1) for error in errors))


def tables():
    answers = {name: case.truth() for name, case in TABLES.items()}
    row("Method", *TABLES)
    row(*["---"] * (1 + len(TABLES)))
    for call in FOR_TABLES:
        method = eval(call, vars(methods))
        errors = (case.score(method, answers[name])[0][ELLS - 1] for name, case in TABLES.items())
        row(f"`{call}`", *(", ".join(shown(error, 2) for error in each) for each in errors))


if __name__ == "__main__":
    functions()
    print()
    tables()
