"""Values that commands take as text: multipoles, frequencies, named spectra and bandpasses."""

import argparse
import inspect
from typing import TYPE_CHECKING, Any

from jboost._support.errors import JboostError, Option, parts_of

if TYPE_CHECKING:
    from jboost._inputs.table import Table
    from jboost.sky import Channels
    from jboost.spectra import Spectrum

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


def multipoles(text: str) -> list[int]:
    """An argparse type for "1,2" or "1-4"."""
    try:
        ranges = [[int(end) for end in part.split("-", 1)] for part in text.split(",")]
        if all(ends[0] <= ends[-1] < 1000 for ends in ranges):
            return [ell for ends in ranges for ell in range(ends[0], ends[-1] + 1)]
    except ValueError:
        pass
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


def named_spectrum(text: str, t0: float) -> "Spectrum":
    """From text such as "gaussian:amplitude=150mK,centre=80MHz"."""
    from jboost import spectra
    from jboost._inputs import checks

    name, _, listed = text.partition(":")
    kind = getattr(spectra, SPECTRUM_NAMES[checks.one_of(name, "spectrum", SPECTRUM_NAMES)])
    accepted = inspect.signature(kind.__init__).parameters.copy()
    del accepted["self"]
    given: dict[str, list[Any]] = {}
    key = next(iter(accepted))
    for item in filter(None, listed.split(",")):
        # A value without a name continues a list, or else is the first parameter.
        named, _, value = item.rpartition("=")
        key = checks.one_of(named.strip().replace("-", "_") or key, "parameter", accepted)
        given.setdefault(key, []).append(number(value, key))
    for key, parameter in accepted.items():
        if key not in given and parameter.default is parameter.empty:
            raise JboostError(f"{name} has no default for {key}: write '{name}:{key}=VALUE'")
        if len(given.get(key, ())) > 1 and key != "coefficients":
            raise JboostError(f"{key} has several values in {text!r}: give it one")
    values = {key: each if key == "coefficients" else each[0] for key, each in given.items()}
    spectrum: Spectrum = kind(**({"t0": t0} if "t0" in accepted else {}) | values)
    return spectrum


def one_table(args: argparse.Namespace) -> "Table":
    """Read `args.file`, and say how it was understood."""
    from jboost._cli import console, reading
    from jboost._io.reading.tables import TableFile

    file = TableFile(args.file, **reading.keywords(args))
    if len(file.spectra) > 1:
        raise JboostError(f"{args.command} takes one table: name one column with --y-column")
    console.say(f"{args.file}: {file.understood()}")
    return file.table(0)[0]


def add_bandpass(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "bandpass", "the average needs --quantity intensity, antenna or linearised"
    ).add_argument
    add("--bandpass", metavar="FILE", help="average over a table of frequency and transmission")
    add("--bandpass-x", metavar="UNIT", help="its axis, as GHz or cm-1 (default: from the header)")
    add("--bandpass-column", metavar="C", help="its transmission, by name or number (default: 2)")


def read_bandpass(args: argparse.Namespace) -> "Channels | None":
    """The channel that the options of `add_bandpass` describe, if any."""
    from jboost._cli import console
    from jboost._io.reading.transmission import read_transmission
    from jboost.sky import bandpass

    if not args.bandpass:
        if args.bandpass_x or args.bandpass_column:
            raise JboostError("no bandpass is given: name its file with ", Option("bandpass"))
        return None
    try:
        with console.plain_warnings(args.bandpass):
            return bandpass(
                *read_transmission(args.bandpass, args.bandpass_x, args.bandpass_column)
            )
    except JboostError as error:
        raise JboostError(f"in the bandpass {args.bandpass!r}, ", *parts_of(error)) from None


def describe_bandpass(channels: "Channels") -> str:
    """In words, with the share that is left out, after any `within`."""
    return (
        f"the bandpass is centred on {channels.centre[0]:.6g} Hz and takes {channels.nu.size} "
        f"frequencies; {channels.left_out.max():.2g} of its weight, in the wings, is left out"
    )
