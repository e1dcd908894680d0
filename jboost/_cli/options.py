"""Groups of options that commands share, each with the function that collects its values."""

import argparse
from typing import Any

from jboost._physics.constants import BETA, NU21, QUANTITY_UNITS, T0

METHOD_NAMES = {
    "auto": "Auto",
    "direct": "Direct",
    "real-space": "RealSpace",
    "fourier": "Fourier",
    "amplified": "Amplified",
    "log-polynomial": "LogPolynomial",
}

TABLE_HELP = "text, CSV, ECSV, FITS, .npy or .npz, or - for standard input"

# Keyword of `read_table`: what its value is called, its type and its help.
_READING: dict[str, tuple[str, type, str]] = {
    "x": (
        "AXIS",
        str,
        "z, 1+z, or a unit of frequency, wavelength, wavenumber or energy: MHz, um, cm-1, eV, "
        "'log10(GHz)' (default: from the header)",
    ),
    "unit": (
        "UNIT",
        str,
        "unit of the values: K or mK (antenna), K_th (thermodynamic), uK_CMB (linearised), MJy/sr, "
        "'1e-18 W/m2/Hz/sr', nW/m2/sr (nu I_nu), eta, 'log10(K)' (default: from the header)",
    ),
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
    "hdu": ("HDU", str, "the FITS extension, by name or number (default: the first table)"),
}

# The methods' fields, listed here because help must not import them. A test keeps the two in step.
_PARAMETERS = {
    "sigma_g": "real-space: the Gaussian's width, in 1+z on an even redshift grid, else log10(nu)",
    "window": "real-space: rows in the filter's window",
    "kernel": "real-space: gaussian or moving-average",
    "f": "fourier: the fraction of modes kept",
    "scheme": "direct, amplified: derivative or interpolation",
    "prefilter": "the fraction of modes that the pre-filter keeps, or none",
    "prefilter_kind": "fourier or real-space",
    "stencil": "rows in a finite-difference stencil",
    "degree": "log-polynomial: its degree",
}
_SWITCHES = {"sequential": "fourier: filter each derivative before taking the next"}
_PHYSICS = ("lmax", "quantity", "beta", "t0")
KEYWORDS = (*_READING, *_PHYSICS, *_PARAMETERS, *_SWITCHES)


def flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the table")
    for keyword, (metavar, kind, text) in _READING.items():
        group.add_argument(flag(keyword), metavar=metavar, type=kind, help=text)


def reading(args: argparse.Namespace) -> dict[str, Any]:
    """Keywords for `read_table`."""
    given = {key: getattr(args, key, None) for key in (*_READING, "t0")}
    return {key: value for key, value in given.items() if value is not None}


def add_physics(parser: argparse.ArgumentParser, quantity: str = "thermodynamic") -> None:
    add = parser.add_argument_group("physics").add_argument
    add("--lmax", metavar="N", type=int, default=6, help="highest multipole (default: 6)")
    add(
        "--quantity",
        metavar="Q",
        default=quantity,
        type=lambda name: name.lower().replace("linearized", "linearised"),
        choices=QUANTITY_UNITS,
        help=", ".join(f"{name} ({unit})" for name, unit in QUANTITY_UNITS.items())
        + " (default: %(default)s)",
    )
    add("--beta", type=float, default=BETA, help=f"observer's speed over c (default: {BETA})")
    add("--t0", metavar="T", type=float, default=T0, help=f"of the CMB, in K (default: {T0})")


def physics(args: argparse.Namespace) -> dict[str, Any]:
    """Keywords for `boost` and `prepare`."""
    return {key: getattr(args, key) for key in _PHYSICS}


def add_method(parser: argparse.ArgumentParser, default: str = "auto", **how: Any) -> None:
    """`--method` and every method's parameters. `default` is only what the help says."""
    group = parser.add_argument_group(
        "method", "--sigma-g and --f also take a value for each derivative order, as 0.1,0.2,..."
    )
    group.add_argument(
        "--method",
        metavar="NAME",
        help=f"{', '.join(METHOD_NAMES)}, or a saved method's .json file (default: {default})",
        **how,
    )
    unset = argparse.SUPPRESS  # None is a value that a parameter can have
    for keyword, text in _PARAMETERS.items():
        group.add_argument(flag(keyword), metavar="V", type=_value, default=unset, help=text)
    for keyword, text in _SWITCHES.items():
        group.add_argument(
            flag(keyword), action=argparse.BooleanOptionalAction, default=unset, help=text
        )


def method_parameters(args: argparse.Namespace) -> dict[str, Any]:
    """The method's parameters that the user gave."""
    return {key: getattr(args, key) for key in (*_PARAMETERS, *_SWITCHES) if key in args}


def _value(text: str) -> Any:
    if "," in text:
        return tuple(_value(part.strip()) for part in text.split(","))
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return None if text.lower() == "none" else text.lower()
