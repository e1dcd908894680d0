"""FITS tables, and images with or without a spectral axis."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from astropy import units
from astropy.io import fits

from jboost._io.reading.labels import with_unit
from jboost._io.reading.raw import Axis, Contents, Hdu, Stored, columns_of, pick
from jboost._io.source import damaged, require_rows
from jboost._support.errors import JboostError, Option

# The spectral types of the FITS standard. Those with no unit here are turned into frequencies.
_AXES = {"FREQ": "Hz", "WAVE": "m", "ENER": "J", "WAVN": "1/m"}
_SPECTRAL = (*_AXES, "AWAV", "ZOPT", "VRAD", "VOPT", "VELO", "BETA", "FELO")


@contextmanager
def open_fits(content: bytes) -> Iterator[fits.HDUList]:
    with damaged("FITS file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about slips in headers, which astropy fixes
        with fits.open(io.BytesIO(content), disable_image_compression=True) as hdus:
            for hdu in hdus:
                if not 0 <= hdu.size <= len(content) - hdu.fileinfo()["datLoc"]:
                    raise JboostError("the FITS file is cut short: get a new copy")
                require_rows(hdu.header.get("NAXIS2", 0))
            yield hdus


def read_fits(content: bytes, hdu: Hdu, axis_name: str | None) -> Contents:
    """The first table or else image, with any other image that `axis_name` names."""
    with open_fits(content) as hdus:
        tables = [n for n, each in enumerate(hdus) if hasattr(each, "columns")]
        images = [n for n, each in enumerate(hdus) if each.is_image and each.size]
        axes = [n for n in images if axis_name and hdus[n].name == axis_name.upper()]
        images = sorted(set(images) - set(axes), key=lambda n: (not _is_spectra(hdus[n]), n))
        number, notes = pick({n: hdus[n].name for n in tables + images}, hdu)
        chosen, others = hdus[number], [_image(hdus[n], axis_name or "") for n in axes[:1]]
        if number in tables:
            return Contents(_columns(chosen) + others, notes)
        image = _image(chosen, "")
        if others or (side := _spectral_side(chosen.header)) is None:
            return Contents([image, *others], notes)
        spectra = np.moveaxis(image.values, -1 - side, -1)
        require_rows(spectra.shape[-1])
        image = Stored("", spectra.reshape(-1, spectra.shape[-1]), image.unit)
        return Contents([image], notes, _axis(hdus, chosen.header, side))


def _image(hdu: fits.ImageHDU, name: str) -> Stored:
    return Stored(name, hdu.data, _unit(hdu.header.get("BUNIT")))


def _is_spectra(hdu: fits.ImageHDU) -> bool:
    return len(hdu.shape) == 2 or _spectral_side(hdu.header) is not None


def _spectral_side(header: fits.Header) -> int | None:
    kinds = [str(header.get(f"CTYPE{n + 1}", "")) for n in range(header["NAXIS"])]
    sides = (n for n, kind in enumerate(kinds) if kind.partition("-")[0] in _SPECTRAL)
    return next(sides, None)


def _axis(hdus: fits.HDUList, header: fits.Header, side: int) -> Axis:
    from astropy.wcs import WCS

    world = WCS(header, hdus)
    kind = world.wcs.ctype[side][:4]
    name, unit = kind, _AXES.get(kind, "Hz")
    has_line = world.wcs.restfrq or world.wcs.restwav
    if kind == "ZOPT" and not has_line:
        name, unit = "z", ""
    elif kind not in _AXES:
        if kind != "AWAV" and not has_line:
            raise JboostError(
                f"the image's axis is a velocity, {kind}, with no RESTFRQ: add that, or give ",
                Option("axis"),
            )
        world.wcs.sptr("FREQ-???", side)
    pixels = np.tile(world.wcs.crpix, (header[f"NAXIS{side + 1}"], 1))
    pixels[:, side] = np.arange(1, len(pixels) + 1)
    return Axis(world.wcs_pix2world(pixels, 1)[:, side], with_unit(name, unit))


def _columns(hdu: fits.BinTableHDU | fits.TableHDU) -> list[Stored]:
    """TNULL is the value as stored, before TSCAL and TZERO, and in an ASCII table it is text."""
    stored = np.array(hdu.data.view(np.ndarray))
    columns = {}
    for column, field in zip(hdu.columns, stored.dtype.names or (), strict=True):
        raw, null = stored[field], column.null
        values = np.ma.array(hdu.data[column.name])
        if null is not None and isinstance(hdu, fits.TableHDU):
            values.mask = np.char.strip(raw) == str(null).strip().encode()
        elif null is not None and raw.dtype.kind in "iu" and raw.size == values.size:
            values.mask = (raw == null).reshape(values.shape)
        columns[column.name] = values
    return columns_of(columns, {column.name: _unit(column.unit) for column in hdu.columns})


def _unit(text: object) -> str:
    return str(units.Unit(str(text), format="fits", parse_strict="silent")) if text else ""
