"""The options that say how to read a table."""

import argparse
from typing import Any

from jboost._cli.options import flag
from jboost._io.source import TABLE_FORMATS
from jboost._physics.constants import NU21

TABLE_HELP = f"{TABLE_FORMATS}, or - for standard input"

# Keyword of `read_table`: what its value is called, its type and its help.
KEYWORDS: dict[str, tuple[str, type, str]] = {
    "x": (
        "UNIT",
        str,
        "z, 1+z, or a unit of frequency, wavelength, wavenumber or energy: MHz, um, cm-1, eV, "
        "'log10(GHz)' (default: from the header)",
    ),
    "unit": (
        "UNIT",
        str,
        "unit of the values: K or mK (antenna), K_th (thermodynamic), uK_CMB (linearised), MJy/sr, "
        "'1e-18 W/m2/Hz/sr', nW/m2/sr (nu I_nu), erg/cm3, eta, 'log10(K)' "
        "(default: from the header)",
    ),
    "axis": (
        "AXIS",
        str,
        "for a file that holds only spectra, all of which are read: a file, an array's name in the "
        "same file, or START:STOP:STEP with STOP included, as 5:50:0.1",
    ),
    "models": ("N", str, "which of the spectra to keep, counted from 1, such as 1-100,250"),
    "x_column": ("C", str, "the axis, by name or number from 1 (default: from the header, or 1)"),
    "y_column": (
        "C",
        str,
        "the values (default: from the header, or 2); several: 2,5 or 2-7 or all",
    ),
    "sigma_column": ("C", str, "1-sigma errors, or none (default: from the header)"),
    "sigma_unit": ("UNIT", str, "unit of the errors (default: from the header, or the values')"),
    "weight_column": (
        "C",
        str,
        "weights, where 0 means missing, or none (default: from the header)",
    ),
    "includes_cmb": ("T", float, "the values include a blackbody at T kelvin: take it off"),
    "rest_frequency": (
        "HZ",
        str,
        f"of a redshift axis, as 1420.4MHz (default: {NU21 / 1e6:.13g}MHz)",
    ),
    "missing": ("VALUE", float, "a number that stands for a missing value, such as -999"),
    "layout": ("LAYOUT", str, "columns or rows: how the data lie, where the file leaves it open"),
    "decimal": ("MARK", str, "point or comma: the decimal mark, where the file leaves it open"),
    "skip_lines": ("LINES", str, "lines of a text file to leave out, such as 1-3,57"),
    "hdu": (
        "HDU",
        str,
        "the FITS extension or VOTable table, by name or number (default: the first), or the HDF5 "
        "group or MATLAB struct",
    ),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the table")
    for keyword, (metavar, kind, text) in KEYWORDS.items():
        group.add_argument(flag(keyword), metavar=metavar, type=kind, help=text)


def keywords(args: argparse.Namespace) -> dict[str, Any]:
    """Keywords for `read_table`."""
    given = {key: getattr(args, key, None) for key in (*KEYWORDS, "t0")}
    return {key: value for key, value in given.items() if value is not None}
