"""The HEALPix FITS file that `jboost map` writes."""

import argparse
import os
import shutil
import tempfile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jboost._io.atomic import atomic_write
from jboost._support.version import __version__
from jboost.sky import Sky, _healpix

_COORDSYS = {"galactic": "G", "equatorial": "C", "ecliptic": "E"}


def save_map(sky: Sky, velocity: NDArray[Any], ells: list[int], args: argparse.Namespace) -> None:
    healpy = _healpix.healpy()
    # From the a_ℓm, since that needs no memory beyond the map's own.
    pixels = healpy.alm2map(np.array(sky.alm()[0]), args.nside)
    if args.nest:
        pixels = healpy.reorder(pixels, r2n=True)
    source = args.file or " + ".join(args.spectrum or ["none"])
    header = [
        ("CREATOR", f"jboost {__version__}"),
        ("SOURCE", ascii(source)[1:-1]),
        ("FREQ", float(sky.nu[0]), "[Hz]"),
        ("BANDWID", ascii(args.width or "0")[1:-1], "of the top-hat channel"),
        ("QUANTITY", sky.quantity),
        ("WITHCMB", sky.blackbody, "whether the blackbody is included"),
        ("T0", float(sky.t0), "[K] of the blackbody"),
        ("ELLS", ",".join(map(str, ells))),
        *((f"BETA_{x}", float(v), "velocity over c") for x, v in zip("XYZ", velocity, strict=True)),
        ("VALID", bool(sky.valid.all())),
    ]
    # healpy writes only to a name, and the final one must appear whole or not at all.
    with tempfile.TemporaryDirectory() as folder:
        draft = os.path.join(folder, "map.fits")
        healpy.write_map(
            draft,
            pixels,
            nest=args.nest,
            dtype=np.float64,
            coord=_COORDSYS[sky.frame],
            column_names=["INTENSITY" if sky.quantity == "intensity" else "TEMPERATURE"],
            column_units=sky.unit,
            extra_header=header,
        )
        with open(draft, "rb") as written, atomic_write(args.output) as stream:
            shutil.copyfileobj(written, stream)
