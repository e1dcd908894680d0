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
_PIXELS_IN_A_ROW = 1024  # HEALPix's habit, where the pixels divide into such rows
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
    shares = ", ".join(f"l={ell}: {rms[ell]:.4g}" for ell in ells)
    console.say(f"rms at {seen.nu[0]:.6g} Hz, {seen.quantity} [{seen.unit}]: {shares}")
    return 0


def _velocity(args: argparse.Namespace) -> Array:
    checks.require_all(args.beta, lambda v: abs(v) < 1, "beta", "give v/c, between -1 and 1")
    towards = sky.solar_velocity(args.frame) / BETA
    if args.towards:
        angles = [options.number(angle, "--towards") for angle in args.towards.split(",")]
        if len(angles) != 2:
            raise JboostError(f"--towards is {args.towards!r}: give two angles, as 264.02,48.25")
        towards = sky.direction(*angles)
    return args.beta * towards + (sky.earth_velocity(args.date, args.frame) if args.date else 0)


def _observe(args: argparse.Namespace, velocity: Array) -> Sky:
    if bool(args.nu) == bool(args.bandpass) or (args.width and args.bandpass):
        raise JboostError("give either --nu, with any --width, or --bandpass")
    channel = inputs.read_bandpass(args)
    spectrum, method = _source(args)
    if channel is None:
        nu = checks.frequencies(options.number(args.nu, "--nu"))
        channel = sky.top_hat(nu, options.number(args.width, "--width")) if args.width else None
    else:
        channel = channel.within(spectrum.nu) if isinstance(spectrum, Table) else channel
        console.say(inputs.describe_bandpass(channel))
    physics = {key: value for key, value in options.physics(args).items() if key != "beta"}
    seen = sky.observe(
        spectrum,
        nu if channel is None else channel.nu,
        velocity=velocity,
        frame=args.frame,
        blackbody=args.blackbody,
        method=method,
        **physics,
    )
    return seen if channel is None else channel.average(seen)


def _source(args: argparse.Namespace) -> tuple[Table | UserFunction, Method | None]:
    """The spectrum and the method, which is None for `boost`'s default."""
    parameters = options.method_parameters(args)
    chosen = args.method or parameters
    if args.file and args.spectrum:
        raise JboostError("both a file and --spectrum are given: drop one")
    if args.file:
        method = choose_methods([args.method or "auto"], parameters)[0] if chosen else None
        return inputs.one_table(args), method
    if chosen:
        raise JboostError("methods are for tables: give a file, or drop --method and its options")
    if args.spectrum:
        first, *others = (inputs.named_spectrum(text, args.t0) for text in args.spectrum)
        return sum(others, first), None
    if not args.blackbody:
        raise JboostError("there is nothing to map: give a file, --spectrum or --blackbody")
    return jnp.zeros_like, None


def _save_map(sky: Sky, velocity: Floats, ells: list[int], args: argparse.Namespace) -> None:
    """A HEALPix FITS file, written a piece at a time so that any nside fits."""
    pixels = _harmonics.pixel_count(args.nside, args.nest)
    in_a_row = 1 if pixels % _PIXELS_IN_A_ROW else _PIXELS_IN_A_ROW
    name = "INTENSITY" if sky.quantity == "intensity" else "TEMPERATURE"
    column = fits.Column(name, f"{in_a_row}D", sky.unit)
    header = fits.BinTableHDU.from_columns([column], name="xtension").header
    header["NAXIS2"] = pixels // in_a_row
    source = args.file or " + ".join(args.spectrum or ["none"])
    header.extend(
        [
            ("PIXTYPE", "HEALPIX"),
            ("ORDERING", "NESTED" if args.nest else "RING"),
            ("COORDSYS", _COORDSYS[sky.frame]),
            ("NSIDE", args.nside),
            ("FIRSTPIX", 0),
            ("LASTPIX", pixels - 1),
            ("INDXSCHM", "IMPLICIT"),
            ("OBJECT", "FULLSKY"),
            ("LONGSTRN", "OGIP 1.0", "long texts go on in CONTINUE cards"),
            ("CREATOR", f"jboost {__version__}"),
            ("SOURCE", _printable(source)),
            ("FREQ", float(sky.nu[0]), "[Hz]"),
            ("BANDWID", _printable(args.width or "0"), "of the top-hat channel"),
            *([("BANDPASS", _printable(args.bandpass))] if args.bandpass else []),
            ("QUANTITY", sky.quantity),
            ("WITHCMB", sky.blackbody, "whether the blackbody is included"),
            ("T0", float(sky.t0), "[K] of the blackbody"),
            ("ELLS", ",".join(map(str, ells))),
            *((f"BETA_{x}", float(velocity[n]), "velocity over c") for n, x in enumerate("XYZ")),
            ("VALID", bool(sky.valid.all())),
        ]
    )
    with atomic_write(args.output) as stream:
        stream.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())
        for start in range(0, pixels, _PIXELS_AT_ONCE):
            piece = np.arange(start, min(start + _PIXELS_AT_ONCE, pixels))
            centres = _harmonics.centres(args.nside, piece, args.nest)
            stream.write(np.asarray(sky.at(centres)[0], ">f8").tobytes())
        stream.write(bytes(-8 * pixels % _FITS_BLOCK))


def _printable(text: str) -> str:
    return text.encode("unicode_escape").decode()
