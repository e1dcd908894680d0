"""`jboost tune`: the smoothing that suits a table's grid and noise."""

import argparse
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from jboost import spectra
from jboost._cli import console, inputs, options
from jboost._cli.inputs import Inputs, choose_methods
from jboost._core.tuning import Tuned, tune
from jboost._inputs.checks import Number
from jboost._inputs.table import Table
from jboost._io.files import ending
from jboost._io.storing.methods import save_method
from jboost._physics.constants import T0
from jboost._physics.quantities import per_antenna
from jboost._support.errors import JboostError, warn
from jboost.methods._base import Method
from jboost.spectra import Spectrum
from jboost.spectra._base import noise_levels

# The degree of the polynomial that Trombetti et al. (2024) fit to a smooth background.
_PAPERS_DEGREE = 9
# The polynomial misses a row if it is off by this many times the noise.
_POOR_FIT = 10
# It is a poor reference if it misses over this fraction of the rows.
_MOST_MISSED = 0.25


def run(args: argparse.Namespace) -> int:
    if args.r_err is None and args.a_err is None:
        raise JboostError("the table's noise is not known: give --r-err, --a-err or both")
    name = args.method or options.TUNED_METHOD
    (method,) = choose_methods([name], options.method_parameters(args))
    if args.output:
        ending(args.output, (".json",))
    Inputs(args).check_outputs([args.output, args.plot])
    noise = {"r_err": args.r_err or 0.0, "a_err": options.number(args.a_err or "0", "--a-err")}
    references = [inputs.named_spectrum(text, args.t0) for text in args.spectrum or ()]
    table = inputs.one_table(args)

    tuned = tune(
        method,
        references or _papers_reference(table, **noise),
        table.nu,
        progress=sys.stderr.isatty(),
        **noise,
        **_search(args),
        **options.physics(args),
    )
    if args.output:
        save_method(tuned.method, args.output)
    print("\n".join(_report(method, tuned, args.quantity)))
    if args.plot:
        from jboost._io.plots.commands import plot_tuning

        plot_tuning(tuned, args.plot)
    return 0


def _search(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `tune` that say what to tune, and how."""
    keywords = {key: getattr(args, key) for key in options.SEARCH if getattr(args, key) is not None}
    if args.ells:
        keywords["ells"] = args.ells
    if args.band:
        keywords["band"] = [options.number(end, "--band") for end in args.band.split(",")]

    keywords["fixed"] = []
    for names in args.fixed or ():
        keywords["fixed"] += names.replace("-", "_").split(",")

    keywords["bounds"] = {}
    for text in args.bounds or ():
        name, _, ends = text.partition("=")
        bounds = [options.number(end, "--bounds") for end in ends.split(",")]
        keywords["bounds"][name.replace("-", "_")] = bounds
    return keywords


def _papers_reference(table: Table, r_err: Number, a_err: Number) -> Spectrum:
    """A polynomial for a smooth background, and the EDGES profile for a 21-cm signal."""
    nu = np.asarray(table.nu)
    t_ant = np.asarray(table.t_ant)
    if not (t_ant > 0).all():
        edges = spectra.Edges()
        if not nu.min() < edges.centre < nu.max():
            raise JboostError("no default spectrum resembles this table: name one with --spectrum")
        console.say("reference: the EDGES profile; --spectrum names one more like the table")
        return edges

    pivot = np.sqrt(nu[0] * nu[-1])
    degree = min(_PAPERS_DEGREE, len(nu) - 1)
    intensity = t_ant * per_antenna("intensity", table.nu, T0)
    fit = np.polynomial.Polynomial.fit(np.log10(nu / pivot), np.log10(intensity), degree)
    polynomial = spectra.LogPolynomial(fit.convert().coef, pivot)
    console.say(f"reference: a log-log polynomial of degree {degree} through the table")

    relative, absolute = noise_levels(r_err, a_err)
    misfit = abs(polynomial(nu) - t_ant) > _POOR_FIT * (relative * t_ant + absolute)
    if misfit.mean() > _MOST_MISSED:
        warn("the polynomial misses the table by far more than its noise: use --spectrum")
    return polynomial


def _report(given: Method, tuned: Tuned, quantity: str) -> list[str]:
    """The parameters and the errors, before and after."""

    def shown(method: Method, name: str) -> str:
        return ",".join(f"{value:.4g}" for value in np.ravel(getattr(method, name)))

    def row(label: str, cells: Iterable[str]) -> str:
        return f"{label:8}" + "".join(f"{cell:>10}" for cell in cells)

    ells = range(len(tuned.error_after))
    headings = [f"*l={ell}" if ell in tuned.ells else f"l={ell}" for ell in ells]
    return [
        *(f"{name}: {shown(given, name)} -> {shown(tuned.method, name)}" for name in tuned.path),
        f"rms relative error of the reference's {quantity} delta_a on fresh noise, from "
        f"{tuned.band[0]:.4g} to {tuned.band[1]:.4g} Hz (* tuned for)",
        row("", headings),
        row("before", (f"{error:.3g}" for error in tuned.error_before)),
        row("after", (f"{error:.3g}" for error in tuned.error_after)),
    ]
