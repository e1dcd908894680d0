"""`jboost map`: the sky at one frequency, as a HEALPix map or a picture."""

import argparse

import jax.numpy as jnp
import numpy as np
from astropy.io import fits
from jax import Array

from jboost import sky
from jboost._cli import console, inputs, options
from jboost._cli.inputs import Inputs, choose_methods
from jboost._inputs import checks
from jboost._inputs.function import UserFunction
from jboost._inputs.table import Table
from jboost._io.files import atomic_write, ending
from jboost._physics.constants import BETA
from jboost._physics.harmonics import norms
from jboost._support.arrays import Floats
from jboost._support.errors import JboostError, warn
from jboost._support.version import __version__
from jboost.methods import Method
from jboost.sky import Sky, _harmonics

_COORDSYS = {"galactic": "G", "equatorial": "C", "ecliptic": "E"}
_PIXELS_AT_ONCE = 2**18
# HEALPix's convention, wherever the pixels divide into such rows.
_PIXELS_IN_A_ROW = 1024
# A FITS file is a whole number of blocks of this many bytes.
_FITS_BLOCK = 2880


def run(args: argparse.Namespace) -> int:
    if not (args.output or args.plot):
        raise JboostError("there is nothing to write: give -o sky.fits, --plot sky.png or both")
    if args.output:
        ending(args.output, (".fits", ".fit"))
        _harmonics.pixel_count(args.nside, args.nest)
        _harmonics.require_healpy()
    Inputs(args).check_outputs([args.output, args.plot])
    ells = sorted(set(args.ells or range(args.lmax + 1)).difference(args.without or ()))
    if not ells and args.lmax >= 0:
        raise JboostError("no multipole is left: change --ells or --without")

    velocity = _velocity(args)
    seen = _observe(args, velocity).only(*ells)
    if not seen.valid.all():
        warn("the map is not valid at this frequency: choose one further from ends and corners")
    if args.output:
        _save_map(seen, np.asarray(velocity), ells, args)
    if args.plot:
        from jboost._io.plots.commands import plot_sky

        plot_sky(seen, np.asarray(velocity), ells, args.plot)
    rms = np.sqrt(seen.cl()[0]) * norms(args.lmax)
    by_ell = ", ".join(f"l={ell}: {rms[ell]:.4g}" for ell in ells)
    console.say(f"rms at {seen.nu[0]:.6g} Hz, {seen.quantity} [{seen.unit}]: {by_ell}")
    return 0


def _velocity(args: argparse.Namespace) -> Array:
    checks.require_all(args.beta, lambda v: abs(v) < 1, "beta", "give v/c, between -1 and 1")
    towards = sky.solar_velocity(args.frame) / BETA
    if args.towards:
        angles = [options.number(angle, "--towards") for angle in args.towards.split(",")]
        if len(angles) != 2:
            raise JboostError(f"--towards is {args.towards!r}: give two angles, as 264.02,48.25")
        towards = sky.direction(*angles)
    velocity = args.beta * towards
    if args.date:
        velocity += sky.earth_velocity(args.date, args.frame)
    return velocity


def _observe(args: argparse.Namespace, velocity: Array) -> Sky:
    if bool(args.nu) == bool(args.bandpass) or (args.width and args.bandpass):
        raise JboostError("give either --nu, with any --width, or --bandpass")
    channel = inputs.read_bandpass(args)
    spectrum, method = _source(args)
    physics = {key: value for key, value in options.physics(args).items() if key != "beta"}
    placing = {"frame": args.frame, "blackbody": args.blackbody}

    if channel is None:
        nu = checks.frequencies(options.number(args.nu, "--nu"))
        if not args.width:
            return sky.observe(spectrum, nu, velocity=velocity, method=method, **placing, **physics)
        channel = sky.top_hat(nu, options.number(args.width, "--width"))
    else:
        if isinstance(spectrum, Table):
            channel = channel.within(spectrum.nu)
        console.say(inputs.describe_bandpass(channel))

    speed = float(np.linalg.norm(velocity))
    mean = channel.boost(spectrum, beta=speed, method=method, **physics)
    return sky.orient(mean, velocity if speed else None, **placing)


def _source(args: argparse.Namespace) -> tuple[Table | UserFunction, Method | None]:
    """The spectrum and the method, which is None for `boost`'s default."""
    parameters = options.method_parameters(args)
    if args.file and args.spectrum:
        raise JboostError("both a file and --spectrum are given: drop one")
    if args.file:
        method = None
        if args.method or parameters:
            (method,) = choose_methods([args.method or "auto"], parameters)
        return inputs.one_table(args), method

    if args.method or parameters:
        raise JboostError("methods are for tables: give a file, or drop --method and its options")
    if args.spectrum:
        first, *others = (inputs.named_spectrum(text, args.t0) for text in args.spectrum)
        return sum(others, first), None
    if not args.blackbody:
        raise JboostError("there is nothing to map: give a file, --spectrum or --blackbody")
    return jnp.zeros_like, None


def _save_map(seen: Sky, velocity: Floats, ells: list[int], args: argparse.Namespace) -> None:
    """A HEALPix FITS file, written a piece at a time so that any nside fits in memory."""
    pixels = _harmonics.pixel_count(args.nside, args.nest)
    header = _table_header(seen, pixels, args)
    header.extend(_provenance(seen, velocity, ells, args))
    with atomic_write(args.output) as stream:
        stream.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())
        for start in range(0, pixels, _PIXELS_AT_ONCE):
            piece = np.arange(start, min(start + _PIXELS_AT_ONCE, pixels))
            centres = _harmonics.centres(args.nside, piece, args.nest)
            stream.write(np.asarray(seen.at(centres)[0], ">f8").tobytes())
        padding = -8 * pixels % _FITS_BLOCK
        stream.write(bytes(padding))


def _table_header(seen: Sky, pixels: int, args: argparse.Namespace) -> fits.Header:
    """The header of a binary table with one column, and HEALPix's own keywords."""
    in_a_row = _PIXELS_IN_A_ROW if pixels % _PIXELS_IN_A_ROW == 0 else 1
    name = "INTENSITY" if seen.quantity == "intensity" else "TEMPERATURE"
    column = fits.Column(name, f"{in_a_row}D", seen.unit)
    header = fits.BinTableHDU.from_columns([column], name="xtension").header
    header["NAXIS2"] = pixels // in_a_row
    header["PIXTYPE"] = "HEALPIX"
    header["ORDERING"] = "NESTED" if args.nest else "RING"
    header["COORDSYS"] = _COORDSYS[seen.frame]
    header["NSIDE"] = args.nside
    header["FIRSTPIX"] = 0
    header["LASTPIX"] = pixels - 1
    header["INDXSCHM"] = "IMPLICIT"
    header["OBJECT"] = "FULLSKY"
    return header


def _provenance(
    seen: Sky, velocity: Floats, ells: list[int], args: argparse.Namespace
) -> list[tuple[object, ...]]:
    """The cards that say what the map shows: a keyword, a value and perhaps a comment."""
    source = args.file or " + ".join(args.spectrum or ["none"])
    cards: list[tuple[object, ...]] = [
        ("LONGSTRN", "OGIP 1.0", "long texts go on in CONTINUE cards"),
        ("CREATOR", f"jboost {__version__}"),
        ("SOURCE", _printable(source)),
        ("FREQ", float(seen.nu[0]), "[Hz]"),
        ("BANDWID", _printable(args.width or "0"), "of the top-hat channel"),
    ]
    if args.bandpass:
        cards.append(("BANDPASS", _printable(args.bandpass)))
    cards += [
        ("QUANTITY", seen.quantity),
        ("WITHCMB", seen.blackbody, "whether the blackbody is included"),
        ("T0", float(seen.t0), "[K] of the blackbody"),
        ("ELLS", ",".join(str(ell) for ell in ells)),
    ]
    for axis, component in zip("XYZ", velocity, strict=True):
        cards.append((f"BETA_{axis}", float(component), "velocity over c"))
    cards.append(("VALID", bool(seen.valid.all())))
    return cards


def _printable(text: str) -> str:
    return text.encode("unicode_escape").decode()
