"""The HEALPix FITS file that `jboost map` writes, a piece at a time so that any nside fits."""

import argparse

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from jboost._io.atomic import atomic_write
from jboost._support.version import __version__
from jboost.sky import Sky, _healpix

_COORDSYS = {"galactic": "G", "equatorial": "C", "ecliptic": "E"}
_PIXELS_AT_ONCE = 2**18
_PIXELS_IN_A_ROW = 1024  # HEALPix's habit, where the pixels divide into such rows
_FITS_BLOCK = 2880


def save_map(
    sky: Sky, velocity: NDArray[np.float64], ells: list[int], args: argparse.Namespace
) -> None:
    pixels = _healpix.pixel_count(args.nside, args.nest)
    header = _layout(sky, args.nside, args.nest)
    source = args.file or " + ".join(args.spectrum or ["none"])
    header.extend(
        [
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
            centres = _healpix.centres(args.nside, piece, args.nest)
            stream.write(np.asarray(sky.at(centres)[0], ">f8").tobytes())
        stream.write(bytes(-8 * pixels % _FITS_BLOCK))


def _layout(sky: Sky, nside: int, nest: bool) -> fits.Header:
    pixels = 12 * nside**2
    in_a_row = 1 if pixels % _PIXELS_IN_A_ROW else _PIXELS_IN_A_ROW
    name = "INTENSITY" if sky.quantity == "intensity" else "TEMPERATURE"
    column = fits.Column(name, f"{in_a_row}D", sky.unit)
    header = fits.BinTableHDU.from_columns([column], name="xtension").header
    header["NAXIS2"] = pixels // in_a_row
    header.update(
        PIXTYPE="HEALPIX",
        ORDERING="NESTED" if nest else "RING",
        COORDSYS=_COORDSYS[sky.frame],
        NSIDE=nside,
        FIRSTPIX=0,
        LASTPIX=pixels - 1,
        INDXSCHM="IMPLICIT",
        OBJECT="FULLSKY",
    )
    return header


def _printable(text: str) -> str:
    return text.encode("unicode_escape").decode()
