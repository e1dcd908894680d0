"""Compute the multipole spectra of tabulated backgrounds.

examples:
  jboost run signal.txt --x z --unit mK -o out.csv --plot out.png
  jboost run firas.txt --x cm-1 --unit MJy/sr --includes-cmb 2.725 --quantity intensity
  jboost run signal.txt --x z --unit mK --method real-space --sigma-g 0.06 -o out.fits
  jboost run models.txt --x z --unit mK --y-column all -o results/
  jboost run training.npy --axis 5:50:0.1 --x z --unit mK --method real-space -o all.h5
  jboost run spectrum.txt --bandpass band.txt --bandpass-x GHz --quantity linearised
"""

import argparse

from jboost._cli import options, reading, values


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", metavar="FILE", nargs="+", help=reading.TABLE_HELP)
    add(
        "-o",
        "--output",
        metavar="OUT",
        help="a .csv, .ecsv, .fits, .npz or .h5 file; for a file per table, a folder/ or a name "
        "with {name} in it (default: CSV on standard output)",
    )
    add("--plot", metavar="FIG", help="a .png, .pdf or .svg figure; with {name}, one per table")
    add("--save-method", metavar="JSON", help="the method as fitted, for --method to use again")
    add(
        "--amplitude",
        action="store_true",
        help="also write, and draw, the coefficients of the Legendre polynomials, as papers quote",
    )
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    values.add_bandpass(parser)
    reading.add_arguments(parser)
    options.add_physics(parser)
    options.add_method(parser)


def run(args: argparse.Namespace) -> int:
    from jboost._cli.batch import Batch

    return Batch(args).run()
