"""Write the sky at one frequency as a HEALPix map, or draw it.

examples:
  jboost map signal.txt --x z --unit mK --nu 78MHz -o sky.fits --plot sky.png
  jboost map --spectrum edges --nu 70MHz --ells 2 --frame equatorial --plot quadrupole.png
  jboost map --blackbody --nu 100GHz --quantity linearised --without 0 -o dipole.fits
  jboost map --spectrum y --bandpass band.txt --bandpass-x GHz --quantity linearised -o y.fits
"""

import argparse
from typing import TYPE_CHECKING

from jboost._cli import console, options, reading, values
from jboost._support.errors import JboostError, warn

if TYPE_CHECKING:
    from jax import Array

    from jboost._inputs.function import UserFunction
    from jboost._inputs.table import Table
    from jboost.methods import Method
    from jboost.sky import Sky


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", nargs="?", help=reading.TABLE_HELP)
    add("--nu", help="the frequency, in Hz or with a unit, as 78MHz or 3mm")
    add("-o", "--output", metavar="FITS", help="the HEALPix map, a .fits file; needs healpy")
    add("--plot", metavar="FIG", help="a Mollweide picture, as .png, .pdf or .svg")
    add = parser.add_argument_group("the signal").add_argument
    add(
        "--spectrum",
        metavar="NAME",
        action="append",
        help=f"in place of FILE: {values.SPECTRUM_HELP}; repeat it for a sum",
    )
    add("--blackbody", action="store_true", help="include the CMB, or show it alone")
    add("--width", help="average over a top-hat channel this wide, as 1MHz")
    add("--ells", metavar="L", type=values.multipoles, help="keep only these, as 1,2 or 2-6")
    add("--without", metavar="L", type=values.multipoles, help="leave these out; 0 is the monopole")
    add = parser.add_argument_group("the sky").add_argument
    add("--frame", default="galactic", help="galactic (default), equatorial or ecliptic")
    add("--towards", metavar="LON,LAT", help="the motion, in degrees (default: the solar dipole)")
    add("--date", help="add the Earth's orbital velocity on this day, as 2030-03-20")
    add("--nside", metavar="N", type=int, default=64, help="HEALPix resolution (default: 64)")
    add("--nest", action="store_true", help="nested pixels (default: ring)")
    values.add_bandpass(parser)
    reading.add_arguments(parser)
    options.add_physics(parser)
    options.add_method(parser)


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from jboost._cli.outputs import Inputs, check_figure
    from jboost._io.atomic import ending
    from jboost._physics.harmonics import norms
    from jboost.sky import _healpix

    if not (args.output or args.plot):
        raise JboostError("there is nothing to write: give -o sky.fits, --plot sky.png or both")
    if args.output:
        ending(args.output, (".fits", ".fit"))
        _healpix.pixel_count(args.nside, args.nest)
        _healpix.healpy()
    check_figure(args.plot)
    Inputs(args.file, args.method, args.bandpass).check_outputs([args.output, args.plot])
    ells = sorted(set(args.ells or range(args.lmax + 1)).difference(args.without or ()))
    if not ells and args.lmax >= 0:
        raise JboostError("no multipole is left: change --ells or --without")

    velocity = _velocity(args)
    sky = _observe(args, velocity).only(*ells)
    if not sky.valid.all():
        warn("the map is not valid at this frequency: choose one further from ends and corners")
    if args.output:
        from jboost._cli.map_file import save_map

        save_map(sky, np.asarray(velocity), ells, args)
    if args.plot:
        from jboost._io.plots.sky import plot_sky

        plot_sky(sky, np.asarray(velocity), ells, args.plot)
    rms = np.sqrt(sky.cl()[0]) * norms(args.lmax)
    shares = ", ".join(f"l={ell}: {rms[ell]:.4g}" for ell in ells)
    console.say(f"rms at {sky.nu[0]:.6g} Hz, {sky.quantity} [{sky.unit}]: {shares}")
    return 0


def _velocity(args: argparse.Namespace) -> "Array":
    from jboost import sky
    from jboost._inputs import checks
    from jboost._physics.constants import BETA

    checks.require_all(args.beta, lambda v: abs(v) < 1, "beta", "give v/c, between -1 and 1")
    towards = sky.solar_velocity(args.frame) / BETA
    if args.towards:
        angles = [values.number(angle, "--towards") for angle in args.towards.split(",")]
        if len(angles) != 2:
            raise JboostError(f"--towards is {args.towards!r}: give two angles, as 264.02,48.25")
        towards = sky.direction(*angles)
    return args.beta * towards + (sky.earth_velocity(args.date, args.frame) if args.date else 0)


def _observe(args: argparse.Namespace, velocity: "Array") -> "Sky":
    from jboost import sky
    from jboost._inputs import checks
    from jboost._inputs.table import Table

    if bool(args.nu) == bool(args.bandpass) or (args.width and args.bandpass):
        raise JboostError("give either --nu, with any --width, or --bandpass")
    channel = values.read_bandpass(args)
    spectrum, method = _source(args)
    if channel is None:
        nu = checks.frequencies(values.number(args.nu, "--nu"))
        channel = sky.top_hat(nu, values.number(args.width, "--width")) if args.width else None
    else:
        channel = channel.within(spectrum.nu) if isinstance(spectrum, Table) else channel
        console.say(values.describe_bandpass(channel))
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


def _source(args: argparse.Namespace) -> "tuple[Table | UserFunction, Method | None]":
    """The spectrum and the method, which is None for `boost`'s default."""
    import jax.numpy as jnp

    from jboost._cli.choose import choose_methods

    parameters = options.method_parameters(args)
    chosen = args.method or parameters
    if args.file and args.spectrum:
        raise JboostError("both a file and --spectrum are given: drop one")
    if args.file:
        method = choose_methods([args.method or "auto"], parameters)[0] if chosen else None
        return values.one_table(args), method
    if chosen:
        raise JboostError("methods are for tables: give a file, or drop --method and its options")
    if args.spectrum:
        first, *others = (values.named_spectrum(text, args.t0) for text in args.spectrum)
        return sum(others, first), None
    if not args.blackbody:
        raise JboostError("there is nothing to map: give a file, --spectrum or --blackbody")
    return jnp.zeros_like, None
