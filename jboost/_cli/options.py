"""Every command's flags and help. It imports neither JAX nor NumPy, so that help is instant."""

import argparse
from typing import Any

from jboost._io.files import TABLE_FORMATS
from jboost._physics.constants import BETA, DEFAULT_QUANTITY, NU21, QUANTITY_UNITS, T0
from jboost._support.errors import JboostError

METHOD_NAMES = {
    "auto": "Auto",
    "direct": "Direct",
    "real-space": "RealSpace",
    "fourier": "Fourier",
    "amplified": "Amplified",
    "log-polynomial": "LogPolynomial",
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
_AUTO = {
    "r_err": "auto: the table's relative accuracy, if you know it; 0 keeps every wiggle",
    "a_err": "auto: its absolute accuracy, in K or as in 0.1mK",
    "breaks": "auto: where the spectrum at rest has a step or a corner, as 100GHz,121.6nm",
}
_SWITCHES = {"sequential": "fourier: filter each derivative before taking the next"}
_PHYSICS = ("lmax", "quantity", "beta", "t0")
TABLE_HELP = f"{TABLE_FORMATS}, or - for standard input"

# For each keyword of `read_table`: what the help calls its value, and the help's text.
READING: dict[str, tuple[str, str]] = {
    "x": (
        "UNIT",
        "z, 1+z, or a unit of frequency, wavelength, wavenumber or energy: MHz, um, cm-1, eV, "
        "'log10(GHz)' (default: from the header)",
    ),
    "unit": (
        "UNIT",
        "unit of the values: K or mK (antenna), K_th (thermodynamic), uK_CMB (linearised), MJy/sr, "
        "'1e-18 W/m2/Hz/sr', nW/m2/sr (nu I_nu), erg/cm3, eta, 'log10(K)' "
        "(default: from the header)",
    ),
    "axis": (
        "AXIS",
        "for a file that holds only spectra, all of which are read: a file, an array's name in the "
        "same file, or START:STOP:STEP with STOP included, as 5:50:0.1",
    ),
    "models": ("N", "which of the spectra to keep, counted from 1, such as 1-100,250"),
    "x_column": ("C", "the axis, by name or number from 1 (default: from the header, or 1)"),
    "y_column": ("C", "the values (default: from the header, or 2); several: 2,5 or 2-7 or all"),
    "sigma_column": ("C", "1-sigma errors, or none (default: from the header)"),
    "sigma_unit": ("UNIT", "unit of the errors (default: from the header, or the values')"),
    "weight_column": ("C", "weights, where 0 means missing, or none (default: from the header)"),
    "flag_column": ("C", "flags, where any but 0 leaves the row out, or none (default: warn)"),
    "includes_cmb": ("T", "the values include a blackbody at T kelvin: take it off"),
    "rest_frequency": ("HZ", f"of a redshift axis, as 1420.4MHz (default: {NU21 / 1e6:.13g}MHz)"),
    "missing": ("VALUE", "a number that stands for a missing value, such as -999"),
    "layout": ("LAYOUT", "columns or rows: how the data lie, where the file leaves it open"),
    "decimal": ("MARK", "point or comma: the decimal mark, where the file leaves it open"),
    "skip_lines": ("LINES", "lines of a text file to leave out, such as 1-3,57"),
    "hdu": (
        "HDU",
        "the FITS extension or VOTable table, by name or number (default: the first), or the HDF5 "
        "group or MATLAB struct",
    ),
}
SPECTRUM_NAMES = {
    "edges": "Edges",
    "gaussian": "Gaussian",
    "power-law": "PowerLaw",
    "log-polynomial": "LogPolynomial",
    "modified-blackbody": "ModifiedBlackbody",
    "temperature-shift": "TemperatureShift",
    "y": "YDistortion",
    "mu": "MuDistortion",
    "free-free": "FreeFree",
}
SPECTRUM_HELP = (
    f"{', '.join(SPECTRUM_NAMES)}, with any parameters as in gaussian:amplitude=150mK,centre=80MHz"
)
NU_FORMS = "a range with its end, as 50:150:1MHz; a list, as 70MHz,80MHz; or a file"
TUNED_METHOD = "real-space"
SEARCH = {
    "starts": "descents, from different points (default: 4)",
    "steps": "the most steps in a descent (default: 300)",
    "draws": "noisy tables to train on (default: 16)",
    "seed": "of the noise (default: 0)",
}
# The arguments that an error should name by their flags.
KEYWORDS = ("reference", "pool", *READING, *_PHYSICS, *_AUTO, *_PARAMETERS, *_SWITCHES)


def flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def _add_physics(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("physics").add_argument
    add("--lmax", metavar="N", type=int, default=6, help="highest multipole (default: 6)")
    add(
        "--quantity",
        metavar="Q",
        default=DEFAULT_QUANTITY,
        type=_quantity,
        choices=QUANTITY_UNITS,
        help=", ".join(f"{name} ({unit})" for name, unit in QUANTITY_UNITS.items())
        + " (default: %(default)s)",
    )
    add("--beta", type=float, default=BETA, help=f"observer's speed over c (default: {BETA})")
    add("--t0", metavar="T", type=float, default=T0, help=f"of the CMB, in K (default: {T0})")


def _quantity(name: str) -> str:
    if name is DEFAULT_QUANTITY:
        return name  # `boost` tells by the object's identity that nobody chose it
    return name.lower().replace("linearized", "linearised")


def physics(args: argparse.Namespace) -> dict[str, Any]:
    """Keywords for `boost` and `prepare`."""
    return {key: getattr(args, key) for key in _PHYSICS}


def _add_boost_options(
    parser: argparse.ArgumentParser,
    default: str = "auto",
    with_auto: bool = True,
    action: str = "store",
) -> None:
    """The flags for reading, for the physics, and for `--method` and its parameters.

    Args:
        parser: the command's.
        default: what the help gives as the default method.
        with_auto: whether to add Auto's flags. `tune` has an `--r-err` of its own.
        action: argparse's for `--method`, which is "append" if it may be repeated.
    """
    _add_reading(parser)
    _add_physics(parser)
    add = parser.add_argument_group(
        "method", "--sigma-g and --f also take a value for each derivative order, as 0.1,0.2,..."
    ).add_argument
    add(
        "--method",
        metavar="NAME",
        action=action,
        help=f"{', '.join(METHOD_NAMES)}, or a saved method's .json file (default: {default})",
    )
    if with_auto:
        for keyword, text in _AUTO.items():
            add(flag(keyword), metavar="V", dest=f"auto_{keyword}", help=text)
    # None is a value that a parameter can have, so one that is not given is left out of `args`.
    left_out = argparse.SUPPRESS
    for keyword, text in _PARAMETERS.items():
        add(flag(keyword), metavar="V", type=_value, default=left_out, help=text)
    for keyword, text in _SWITCHES.items():
        add(flag(keyword), action=argparse.BooleanOptionalAction, default=left_out, help=text)


def method_parameters(args: argparse.Namespace) -> dict[str, Any]:
    """The method's parameters that the user gave."""
    given = {key: getattr(args, key) for key in (*_PARAMETERS, *_SWITCHES) if key in args}
    for key in _AUTO:
        text = getattr(args, f"auto_{key}", None)
        if text is not None:
            parse = frequencies if key == "breaks" else number
            given[key] = parse(text, flag(key))
    return given


def _value(text: str) -> Any:
    """An argparse type for a method's parameter: a number, a word, "none", or a list of them."""
    if "," in text:
        return tuple(_value(part.strip()) for part in text.split(","))
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return None if text.lower() == "none" else text.lower()


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the table")
    for keyword, (metavar, text) in READING.items():
        kind = float if keyword in ("includes_cmb", "missing") else str
        group.add_argument(flag(keyword), metavar=metavar, type=kind, help=text)


def reading(args: argparse.Namespace) -> dict[str, Any]:
    """Keywords for `read_table`."""
    given = {key: getattr(args, key, None) for key in (*READING, "t0")}
    return {key: value for key, value in given.items() if value is not None}


def multipoles(text: str) -> list[int]:
    """An argparse type for "1,2" or "1-4"."""
    from jboost._support.ranges import parse_ranges

    if ranges := parse_ranges(text, lowest=0, highest=999):
        return [ell for span in ranges for ell in span]
    raise argparse.ArgumentTypeError(f"{text!r} is no list of multipoles, such as 1,2 or 1-4")


def number(text: str, name: str) -> Any:
    """A plain number, or an astropy Quantity if the text has a unit."""
    try:
        return float(text)
    except ValueError:
        from astropy import units

    try:
        return units.Quantity(text)
    except (TypeError, ValueError):
        raise JboostError(
            f"cannot read {text!r} as {name}: give a number, with any unit as in 78MHz or 0.1mK"
        ) from None


def frequencies(text: str, name: str) -> list[Any]:
    """The entries of "60,70MHz,3m" as `number` gives them. A bare one takes the last unit."""
    entries = [number(entry, name) for entry in text.split(",")]
    units = [entry.unit for entry in entries if not isinstance(entry, float)]
    if not units:
        return entries
    return [entry * units[-1] if isinstance(entry, float) else entry for entry in entries]


def _add_bandpass(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "bandpass", "the average needs --quantity intensity, antenna or linearised"
    ).add_argument
    add("--bandpass", metavar="FILE", help="average over a table of frequency and transmission")
    add("--bandpass-x", metavar="UNIT", help="its axis, as GHz or cm-1 (default: from the header)")
    add("--bandpass-column", metavar="C", help="its transmission, by name or number (default: 2)")


def _add_figure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the figure").add_argument
    add(
        "--scale",
        choices=("auto", "linear", "log"),
        default="auto",
        help="auto, the default, is linear unless the spectrum spans decades",
    )
    add("--plot-x", metavar="UNIT", help="its axis: z, or a unit, as keV (default: the table's)")
    add("--plot-band", metavar="LOW,HIGH", help="the range to show, in Hz or as 60,90MHz")


def _add_run(parser: argparse.ArgumentParser) -> None:
    """Compute the multipole spectra of tabulated backgrounds.

    examples:
      jboost run signal.txt --x z --unit mK -o out.csv --plot out.png
      jboost run firas.txt --x cm-1 --unit MJy/sr --includes-cmb 2.725 --quantity intensity
      jboost run signal.txt --x z --unit mK --method real-space --sigma-g 0.06 -o out.fits
      jboost run models.txt --x z --unit mK --y-column all -o results/
      jboost run training.npy --axis 5:50:0.1 --x z --unit mK --pool 50 --nu 50:150:1MHz -o all.h5
      jboost run uv.txt --quantity intensity --breaks 91.2nm,121.6nm --plot uv.png --plot-x eV
      jboost run spectrum.txt --bandpass band.txt --bandpass-x GHz --quantity linearised
    """
    add = parser.add_argument
    add("files", metavar="FILE", nargs="+", help=TABLE_HELP)
    add(
        "-o",
        "--output",
        metavar="OUT",
        help="a .csv, .ecsv, .fits, .npz or .h5 file; for a file per table, a folder/ or a name "
        "with {name} in it (default: CSV on standard output)",
    )
    add("--plot", metavar="FIG", help="a .png, .pdf or .svg figure; with {name}, one per table")
    _add_figure(parser)
    add("--nu", help=f"the observed frequencies, in Hz if no unit is given: {NU_FORMS}")
    add("--reference", metavar="FILE", help="a table that joins the blackbody as the baseline")
    add("--pool", metavar="N", type=int, help="fit N tables, and run all with the pooled fit")
    add("--save-method", metavar="JSON", help="the method as fitted, for --method to use again")
    add("--amplitude", action="store_true", help="also write and draw the Legendre coefficients")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    _add_bandpass(parser)
    _add_boost_options(parser)


def _add_compare(parser: argparse.ArgumentParser) -> None:
    """Run several methods on one table, draw them together and print how far they differ.

    examples:
      jboost compare signal.txt --x z --unit mK --plot methods.png
      jboost compare signal.txt --x z --unit mK --method auto,real-space,tuned.json --lmax 2
    """
    parser.add_argument("file", metavar="FILE", help=TABLE_HELP)
    parser.add_argument("--plot", "-o", metavar="FIG", help="a .png, .pdf or .svg figure")
    _add_figure(parser)
    _add_boost_options(parser, "all; name several as auto,fourier", action="append")


def _add_tune(parser: argparse.ArgumentParser) -> None:
    """Find the smoothing that suits a table's grid and noise, and save the method.

    examples:
      jboost tune signal.txt --x z --unit mK --r-err 1e-3 -o tuned.json --plot loss.png
      jboost tune signal.txt --x z --unit mK --a-err 0.1mK --ells 2 --band 60MHz,96MHz \\
          --spectrum gaussian:amplitude=150mK,centre=80MHz --method fourier -o tuned.json
      jboost run signal.txt --x z --unit mK --method tuned.json -o out.csv
    """
    add = parser.add_argument
    add("file", metavar="FILE", help=f"the table whose grid is tuned for: {TABLE_HELP}")
    add("-o", "--output", metavar="JSON", help="the tuned method, for --method to use")
    add("--plot", metavar="FIG", help="the loss over the parameters, as .png, .pdf or .svg")
    add = parser.add_argument_group("what to tune for").add_argument
    add("--r-err", metavar="R", type=float, help="the table's relative error")
    add("--a-err", metavar="T", help="its absolute error, in K or with a unit, as 0.1mK")
    add(
        "--spectrum",
        metavar="NAME",
        action="append",
        help=f"a known spectrum that resembles the table: {SPECTRUM_HELP}; repeat it for "
        "several (default: a log-log polynomial through a table that is positive, else edges)",
    )
    add("--ells", metavar="L", type=multipoles, help="as 2 or 1,2 (default: 1-4)")
    add("--band", metavar="LOW,HIGH", help="in Hz or as 60MHz,96MHz (default: the whole table)")
    add = parser.add_argument_group("the search").add_argument
    add("--fixed", metavar="NAME", action="append", help="hold sigma-g, f or prefilter as given")
    add("--bounds", metavar="NAME=LOW,HIGH", action="append", help="as sigma-g=0.05,0.2")
    for keyword, text in SEARCH.items():
        add(flag(keyword), metavar="N", type=int, help=text)
    _add_boost_options(parser, TUNED_METHOD, with_auto=False)


def _add_map(parser: argparse.ArgumentParser) -> None:
    """Write the sky at one frequency as a HEALPix map, or draw it.

    examples:
      jboost map signal.txt --x z --unit mK --nu 78MHz -o sky.fits --plot sky.png
      jboost map --spectrum edges --nu 70MHz --ells 2 --frame equatorial --plot quadrupole.png
      jboost map --blackbody --nu 100GHz --quantity linearised --without 0 -o dipole.fits
      jboost map --spectrum y --bandpass band.txt --bandpass-x GHz --quantity linearised -o y.fits
    """
    add = parser.add_argument
    add("file", metavar="FILE", nargs="?", help=TABLE_HELP)
    add("--nu", help="the frequency, in Hz or with a unit, as 78MHz or 3mm")
    add("-o", "--output", metavar="FITS", help="the HEALPix map, a .fits file; needs healpy")
    add("--plot", metavar="FIG", help="a Mollweide picture, as .png, .pdf or .svg")
    add = parser.add_argument_group("the signal").add_argument
    add(
        "--spectrum",
        metavar="NAME",
        action="append",
        help=f"in place of FILE: {SPECTRUM_HELP}; repeat it for a sum",
    )
    add("--blackbody", action="store_true", help="include the CMB, or show it alone")
    add("--width", help="average over a top-hat channel this wide, as 1MHz")
    add("--ells", metavar="L", type=multipoles, help="keep only these, as 1,2 or 2-6")
    add("--without", metavar="L", type=multipoles, help="leave these out; 0 is the monopole")
    add = parser.add_argument_group("the sky").add_argument
    add("--frame", default="galactic", help="galactic (default), equatorial or ecliptic")
    add("--towards", metavar="LON,LAT", help="the motion, in degrees (default: the solar dipole)")
    add("--date", help="add the Earth's orbital velocity on this day, as 2030-03-20")
    add("--nside", metavar="N", type=int, default=64, help="HEALPix resolution (default: 64)")
    add("--nest", action="store_true", help="nested pixels (default: ring)")
    _add_bandpass(parser)
    _add_boost_options(parser)


def _add_invert(parser: argparse.ArgumentParser) -> None:
    """Recover the monopole's spectrum from a dipole's, with its errors.

    examples:
      jboost invert dipole.txt --x MHz --unit uK --sigma 30uK --anchor 50MHz,0mK,20mK --plot t.png
      jboost invert result.csv -o monopole.npz

    A spectrum that is proportional to frequency has no dipole, so only --anchor can fix that part.
    """
    add = parser.add_argument
    add("file", metavar="FILE", help=f"a result of `jboost run`, or a table: {TABLE_HELP}")
    add("-o", "--output", metavar="OUT", help=".csv (default: printed), or .npz with covariance")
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
    _add_reading(parser)


# The docstring of each is its help: a summary line, then examples.
COMMANDS = {
    "run": _add_run,
    "compare": _add_compare,
    "tune": _add_tune,
    "map": _add_map,
    "invert": _add_invert,
}
