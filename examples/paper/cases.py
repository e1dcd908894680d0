"""The paper's methods by name, and the tables that it tries them on."""

import dataclasses
import time

import jax
import numpy as np
from paper import backgrounds

import jboost
from jboost import methods, spectra

METHODS = {
    "interpolation": methods.Direct(scheme="interpolation"),
    "derivative": methods.Direct(scheme="derivative"),
    "pre-filter, interpolation": methods.Direct(scheme="interpolation", prefilter=0.1),
    "pre-filter, derivative": methods.Direct(scheme="derivative", prefilter=0.1),
    "real space": methods.RealSpace(),
    "real space, no pre-filter": methods.RealSpace(prefilter=None),
    "Fourier, sequential": methods.Fourier(),
    "Fourier, at once": methods.Fourier(sequential=False),
    "amplified, interpolation": methods.Amplified(),
    "amplified, derivative": methods.Amplified(scheme="derivative"),
    "amplified, no pre-filter": methods.Amplified(prefilter=None),
}


@dataclasses.dataclass
class Case:
    title: str
    table: jboost.Table
    band: tuple  # what is shown, in Hz
    spectrum: object = None  # the analytic truth, if there is one

    def boost(self, name):
        return jboost.boost(self.table, method=METHODS[name])

    def ideal(self):
        """For a table with no formula, the paper takes a log-log polynomial as the truth."""
        if self.spectrum is None:
            return jboost.boost(self.table, method=methods.LogPolynomial())
        return jboost.boost(self.spectrum, self.table.nu)

    def seconds(self, names, repeats=50):
        """Each method's time for one table, with the work on the grid, once it is compiled."""
        best = dict.fromkeys(names, np.inf)
        for name in [*names] * repeats:  # in turn, so that other load slows them all alike
            start = time.perf_counter()
            jax.block_until_ready(self.boost(name))
            best[name] = min(best[name], time.perf_counter() - start)
        return best


def sources(r_err=2.5e-4):
    title = "source background (stand-in)"
    return _noisy(title, backgrounds.sources(), backgrounds.LOG_GRID, (5e9, 5e11), r_err, 0)


def edges(r_err=1e-3, a_err=0):
    grid = backgrounds.REDSHIFT_GRID
    return _noisy("EDGES", backgrounds.edges(), grid, (55e6, 105e6), r_err, a_err)


def columns(table, titles, band):
    """A case for each table of a batch."""
    rows = np.atleast_2d(table.t_ant)
    return [
        Case(title, jboost.Table(table.nu, t_ant), band)
        for title, t_ant in zip(titles, rows, strict=False)
    ]


def _noisy(title, spectrum, grid, band, r_err, a_err):
    t_ant = spectra.add_noise(jax.random.key(0), spectrum(grid), r_err=r_err, a_err=a_err)
    noise = f"a_err = {a_err * 1e3:g} mK" if a_err else f"r_err = {r_err:g}"
    return Case(f"{title}, {noise}", jboost.Table(grid, t_ant), band, spectrum)
