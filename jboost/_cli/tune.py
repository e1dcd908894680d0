"""Find the smoothing that suits a table's grid and noise, and save the method.

examples:
  jboost tune signal.txt --x z --unit mK --r-err 1e-3 -o tuned.json --plot loss.png
  jboost tune signal.txt --x z --unit mK --a-err 0.1mK --ells 2 --band 60MHz,96MHz \\
      --spectrum gaussian:amplitude=150mK,centre=80MHz --method fourier -o tuned.json
  jboost run signal.txt --x z --unit mK --method tuned.json -o out.csv
"""

import argparse
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from jboost._cli import console, options, reading, values
from jboost._support.errors import JboostError, warn

if TYPE_CHECKING:
    from jboost._core.tuning import Tuned
    from jboost._inputs.checks import Number
    from jboost._inputs.table import Table
    from jboost.methods._base import Method
    from jboost.spectra import Spectrum

_DEFAULT_METHOD = "real-space"
_PAPERS_DEGREE = 9
_POOR_FIT = 10  # in units of the noise

_SEARCH = {
    "starts": "descents, from different points (default: 4)",
    "steps": "the most steps in a descent (default: 300)",
    "draws": "noisy tables to train on (default: 16)",
    "seed": "of the noise (default: 0)",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help=f"the table whose grid is tuned for: {reading.TABLE_HELP}")
    add("-o", "--output", metavar="JSON", help="the tuned method, for --method to use")
    add("--plot", metavar="FIG", help="the loss over the parameters, as .png, .pdf or .svg")
    add = parser.add_argument_group("what to tune for").add_argument
    add("--r-err", metavar="R", type=float, help="the table's relative error")
    add("--a-err", metavar="T", help="its absolute error, in K or with a unit, as 0.1mK")
    add(
        "--spectrum",
        metavar="NAME",
        action="append",
        help=f"a known spectrum that resembles the table: {values.SPECTRUM_HELP}; repeat it for "
        "several (default: a log-log polynomial through a table that is positive, else edges)",
    )
    add("--ells", metavar="L", type=values.multipoles, help="as 2 or 1,2 (default: 1-4)")
    add("--band", metavar="LOW,HIGH", help="in Hz or as 60MHz,96MHz (default: the whole table)")
    add = parser.add_argument_group("the search").add_argument
    add("--fixed", metavar="NAME", action="append", help="hold sigma-g, f or prefilter as given")
    add("--bounds", metavar="NAME=LOW,HIGH", action="append", help="as sigma-g=0.05,0.2")
    for keyword, text in _SEARCH.items():
        add(options.flag(keyword), metavar="N", type=int, help=text)
    reading.add_arguments(parser)
    options.add_physics(parser)
    options.add_method(parser, _DEFAULT_METHOD, accuracy=False)


def run(args: argparse.Namespace) -> int:
    from jboost._cli.choose import choose_methods
    from jboost._cli.outputs import Inputs, check_figure
    from jboost._core.tuning import tune
    from jboost._io.atomic import ending
    from jboost._io.storing.methods import save_method

    if args.r_err is None and args.a_err is None:
        raise JboostError("the table's noise is not known: give --r-err, --a-err or both")
    method = choose_methods([args.method or _DEFAULT_METHOD], options.method_parameters(args))[0]
    if args.output:
        ending(args.output, (".json",))
    check_figure(args.plot)
    Inputs(args.file, args.method).check_outputs([args.output, args.plot])
    noise = {"r_err": args.r_err or 0.0, "a_err": values.number(args.a_err or "0", "--a-err")}
    references = [values.named_spectrum(text, args.t0) for text in args.spectrum or ()]
    table = values.one_table(args)

    tuned = tune(
        method,
        references or _papers_reference(table, **noise),
        table.nu,
        progress=sys.stderr.isatty(),
        **noise | _search(args) | options.physics(args),
    )
    if args.output:
        save_method(tuned.method, args.output)
    print("\n".join(_report(method, tuned, args.quantity)))
    if args.plot:
        from jboost._io.plots.tuning import plot_tuning

        plot_tuning(tuned, args.plot)
    return 0


def _search(args: argparse.Namespace) -> dict[str, Any]:
    keywords = {key: getattr(args, key) for key in _SEARCH if getattr(args, key) is not None}
    if args.ells:
        keywords["ells"] = args.ells
    keywords["fixed"] = [n for text in args.fixed or () for n in text.replace("-", "_").split(",")]
    if args.band:
        keywords["band"] = [values.number(end, "--band") for end in args.band.split(",")]
    keywords["bounds"] = {
        name.replace("-", "_"): [values.number(end, "--bounds") for end in ends.split(",")]
        for name, _, ends in (text.partition("=") for text in args.bounds or ())
    }
    return keywords


def _papers_reference(table: "Table", r_err: "Number", a_err: "Number") -> "Spectrum":
    """A polynomial for a smooth background, and the EDGES profile for a 21-cm signal."""
    import numpy as np

    from jboost import spectra
    from jboost._physics.constants import T0
    from jboost._physics.quantities import per_antenna
    from jboost.spectra._noise import noise_levels

    nu, t_ant = np.asarray(table.nu), np.asarray(table.t_ant)
    if not (t_ant > 0).all():
        edges = spectra.Edges()
        if not nu.min() < edges.centre < nu.max():
            raise JboostError("no default spectrum resembles this table: name one with --spectrum")
        console.say("reference: the EDGES profile; --spectrum names one more like the table")
        return edges
    pivot, degree = np.sqrt(nu[0] * nu[-1]), min(_PAPERS_DEGREE, len(nu) - 1)
    intensity = t_ant * per_antenna("intensity", table.nu, T0)
    fit = np.polynomial.Polynomial.fit(np.log10(nu / pivot), np.log10(intensity), degree)
    polynomial = spectra.LogPolynomial(fit.convert().coef, pivot)
    console.say(f"reference: a log-log polynomial of degree {degree} through the table")
    relative, absolute = noise_levels(r_err, a_err)
    misfit = abs(polynomial(nu) - t_ant) > _POOR_FIT * (relative * t_ant + absolute)
    if misfit.mean() > 0.25:
        warn("the polynomial misses the table by far more than its noise: use --spectrum")
    return polynomial


def _report(given: "Method", tuned: "Tuned", quantity: str) -> list[str]:
    import numpy as np

    def shown(method: "Method", name: str) -> str:
        return ",".join(f"{value:.4g}" for value in np.ravel(getattr(method, name)))

    def row(label: str, cells: Iterable[str]) -> str:
        return f"{label:8}" + "".join(f"{cell:>10}" for cell in cells)

    ells = range(len(tuned.error_after))
    return [
        *(f"{name}: {shown(given, name)} -> {shown(tuned.method, name)}" for name in tuned.path),
        f"rms relative error of the reference's {quantity} delta_a on fresh noise, from "
        f"{tuned.band[0]:.4g} to {tuned.band[1]:.4g} Hz (* tuned for)",
        row("", (f"{'*' * (ell in tuned.ells)}l={ell}" for ell in ells)),
        row("before", (f"{error:.3g}" for error in tuned.error_before)),
        row("after", (f"{error:.3g}" for error in tuned.error_after)),
    ]
