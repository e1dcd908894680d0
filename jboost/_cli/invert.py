"""Recover the monopole's spectrum from a dipole's, with its errors.

examples:
  jboost invert dipole.txt --x MHz --unit uK --sigma 30uK --anchor 50MHz,0mK,20mK --plot t.png
  jboost invert result.csv -o monopole.npz

A spectrum that is proportional to frequency has no dipole, so only --anchor can fix that part.
"""

import argparse
import sys

from jboost._cli import console, reading, values
from jboost._physics.constants import BETA, QUANTITY_UNITS, T0
from jboost._support.errors import JboostError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help=f"a result of `jboost run`, or a table: {reading.TABLE_HELP}")
    add(
        "-o",
        "--output",
        metavar="OUT",
        help="a .csv file, or .npz with the covariance too (default: CSV on standard output)",
    )
    add("--plot", metavar="FIG", help="the monopole with its band, as .png, .pdf or .svg")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add = parser.add_argument_group("the dipole").add_argument
    add(
        "--anchor",
        metavar="NU,T[,SIGMA]",
        help="the monopole's antenna temperature above the CMB at one frequency, and its error, "
        "as 50MHz,0mK,20mK",
    )
    add("--sigma", help="one error for every channel, as 30uK, in place of the file's")
    add("--amplitude", action="store_true", help="the table holds the dipole's amplitude, not a_10")
    add("--beta", type=float, help=f"observer's speed over c (default: a result's own, or {BETA})")
    add("--t0", metavar="T", type=float, help=f"of the CMB, in K (default: a result's, or {T0})")
    reading.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from jboost._cli.dipoles import read_dipole
    from jboost._cli.outputs import Inputs, check_figure
    from jboost._core.inverse import invert
    from jboost._io.atomic import ending
    from jboost._io.storing import monopoles

    to_file = args.output not in (None, "-")
    if to_file:
        ending(args.output, monopoles.ENDINGS)
    check_figure(args.plot)
    Inputs(args.file, args.axis).check_outputs([args.output, args.plot])
    anchor = _anchor(args.anchor) if args.anchor else None

    dipole = read_dipole(args)
    say = (lambda _: None) if args.quiet else console.say
    say(f"{args.file}: {dipole.understood}")
    nu, delta_a_10, sigma, quantity, beta, t0, _ = dipole
    found = invert(nu, delta_a_10, sigma, anchor=anchor, beta=beta, quantity=quantity, t0=t0)
    if anchor is None:
        console.report(
            "with no --anchor, any multiple of the null mode, T proportional to nu, may be added: "
            "this is the solution with the least of it",
            "warning",
        )
    about: dict[str, object] = {"anchor": anchor, "beta": beta, "quantity": quantity, "t0": t0}
    if to_file:
        monopoles.save_monopole(found, about, args.output)
    else:
        sys.stdout.writelines(monopoles.csv_text(found, about))
        sys.stdout.flush()
    if args.plot:
        from jboost._io.plots.monopole import plot_monopole

        unit = QUANTITY_UNITS[quantity]
        plot_monopole(found, delta_a_10, sigma, unit, anchor, args.file, args.plot)

    peak = abs(found.t_ant).argmax()
    error = "" if found.sigma is None else f" +- {found.sigma[peak]:.2g}"
    say(f"the monopole's peak is {found.t_ant[peak]:.4g}{error} K at {found.nu[peak]:.6g} Hz")
    if sigma is None:
        say("the dipole has no errors: give --sigma or --sigma-column for a band")
    return 0


def _anchor(text: str) -> list[float]:
    """In Hz and K."""
    from jboost._inputs import checks

    parts = text.split(",")
    if len(parts) not in (2, 3):
        raise JboostError(f"--anchor is {text!r}: give NU,T or NU,T,SIGMA, as 50MHz,0mK,20mK")
    return [
        float(checks.in_unit(values.number(part, "--anchor"), unit, "--anchor"))
        for part, unit in zip(parts, ("Hz", "K", "K"), strict=False)
    ]
