"""The paper's smoothing beside the tuned one and a dense grid search, on fresh noise.

    python benchmarks/tuning.py [--method real-space|fourier] [--side 41]

Each tuning starts with nothing compiled, so its time includes compilation.
"""

import argparse
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jboost
from jboost import methods

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
from paper.backgrounds import LOG_GRID, REDSHIFT_GRID, dawn, edges, sources

CASES = {
    "edges": (edges, REDSHIFT_GRID, 1e-3, (60e6, 96e6)),
    "dawn": (dawn, REDSHIFT_GRID, 1e-3, (45e6, 150e6)),
    "sources": (sources, LOG_GRID, 2.5e-4, (5e9, 5e11)),
}
METHODS = {"real-space": (methods.RealSpace, "sigma_g"), "fourier": (methods.Fourier, "f")}
ELLS, DRAWS = (1, 2, 4), 32


def scorer(kind, name, spectrum, grid, r_err, band):
    """Errors at each ℓ on noise that `tune` never sees, by a measure written apart from its own."""
    nu = grid[(grid > band[0]) & (grid < band[1])]
    truth = np.asarray(jboost.boost(spectrum(), nu).delta_a)
    noise = np.random.default_rng(2024).normal(size=(DRAWS, len(grid)))
    tables = spectrum()(grid) * (1 + r_err * noise)
    scale = 1.0
    if band[1] > 10 * band[0]:
        kernel = np.exp(-0.5 * (np.log10(nu[:, None] / nu) / 0.047) ** 2)
        scale = np.sqrt(truth**2 @ kernel)

    @jax.jit
    def errors(value, prefilter):
        found = jboost.prepare(grid, nu, method=kind(**{name: value}, prefilter=prefilter))(tables)
        misfit = (((found - truth) / scale) ** 2).sum(-1).mean(0)
        return (misfit / ((truth / scale) ** 2).sum(-1)) ** 0.5

    return errors


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--method", choices=METHODS, default="real-space")
    parser.add_argument("--side", type=int, default=41, help="of the grid search")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    kind, name = METHODS[args.method]

    print(f"| Table | ℓ | Default's error | {name} | prefilter | Error | Grid search | s | CPU s |")
    print("|---" * 9 + "|")
    for label, (spectrum, grid, r_err, band) in CASES.items():
        rows = []
        for ell in ELLS:
            jax.clear_caches()
            wall, cpu = time.perf_counter(), time.process_time()
            tuned = jboost.tune(kind(), spectrum(), grid, r_err=r_err, ells=ell, band=band)
            rows.append((ell, tuned, time.perf_counter() - wall, time.process_time() - cpu))
        errors = scorer(kind, name, spectrum, grid, r_err, band)
        values, prefilters = (
            np.geomspace(low / 2, high * 2, args.side) for low, high in tuned.bounds.values()
        )
        searched = np.nanmin([errors(v, p) for v in values for p in prefilters], axis=0)
        default = errors(getattr(kind(), name), kind().prefilter)
        for ell, tuned, wall, cpu in rows:
            value, prefilter = getattr(tuned.method, name), tuned.method.prefilter
            figures = (default[ell], value, prefilter, errors(value, prefilter)[ell], searched[ell])
            cells = " | ".join(f"{figure:.3g}" for figure in figures)
            print(f"| {label} | {ell} | {cells} | {wall:.0f} | {cpu:.0f} |", flush=True)


if __name__ == "__main__":
    main()
