"""FITS tables, and images with or without a spectral axis."""

import io
import itertools
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from jboost._io.files import damaged, decoded, require_rows
from jboost._io.reading.fits_axis import Cards, read_axis, spectral_side, unit_text
from jboost._io.reading.labels import Role, parse_label
from jboost._io.reading.options import Options
from jboost._io.reading.raw import HEADER_AXIS, Stored, columns_of, pick_table
from jboost._support.errors import JboostError

_CARD_BYTES = 80

# astropy keeps any kind of uncertainty in one extension, and says which in the card UTYPE.
_UNCERTAINTIES = {"VarianceUncertainty": "variance", "InverseVariance": "ivar"}


@contextmanager
def open_fits(content: bytes) -> Iterator[fits.HDUList]:
    with damaged("FITS file"), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", AstropyWarning)  # about slips in headers, which it fixes
        with fits.open(
            io.BytesIO(content), disable_image_compression=True, do_not_scale_image_data=True
        ) as hdus:
            for hdu in hdus:
                bytes_left = len(content) - hdu.fileinfo()["datLoc"]
                if not 0 <= hdu.size <= bytes_left:
                    raise JboostError("the FITS file is cut short: get a new copy")
                require_rows(hdu.header.get("NAXIS2", 0))
            yield hdus


def read_fits(content: bytes, options: Options) -> list[Stored]:
    """The arrays of the likeliest table or image, or of the one that `hdu` names.

    An image comes with its errors and its mask. Its axis is the last of the arrays, if the header
    states one or the option `axis` names another image.
    """
    axis_name = options.axis if isinstance(options.axis, str) else ""
    with open_fits(content) as hdus:
        named_axes = [
            hdu for hdu in hdus if _is_image(hdu) and axis_name and hdu.name == axis_name.upper()
        ]
        chosen = _choose(hdus, named_axes, options.hdu)
        header = _cards(chosen, content)
        if header.get("ZIMAGE"):
            raise JboostError("the image is tile-compressed: unpack it with funpack")
        axes = [_image(hdu, hdu.header, axis_name) for hdu in named_axes[:1]]
        if not chosen.is_image:
            return _columns(chosen, header) + axes

        images = [_image(chosen, header, name="")]
        side = None if axes else spectral_side(header)
        if side is not None or options.axis is not None:  # or else the image holds its own axis
            images += _companions(hdus, chosen)
        if side is None:
            return images + axes

        images = [_with_spectra_in_rows(image, side) for image in images]
        # If the user gives the axis, the header says only which side it runs along.
        axis = read_axis(hdus, header, side, options) if options.axis is None else images[0]
        return [*images, replace(axis, group=HEADER_AXIS)]


def _is_image(hdu: Any) -> bool:
    return bool(hdu.is_image and hdu.size)


def _is_table(hdu: Any) -> bool:
    return hasattr(hdu, "columns")


def _choose(hdus: fits.HDUList, named_axes: list[Any], wanted: object) -> Any:
    ranks = {
        number: _rank(hdu)
        for number, hdu in enumerate(hdus)
        if (_is_table(hdu) or _is_image(hdu)) and hdu not in named_axes
    }
    names = {number: hdus[number].name for number in sorted(ranks, key=ranks.__getitem__)}
    as_likely = list(ranks.values()).count(min(ranks.values(), default=0))
    return hdus[pick_table(names, wanted, rivals=as_likely - 1)]


def _rank(hdu: Any) -> int:
    """How unlikely an extension is to hold the spectrum, from 0."""
    if _is_table(hdu):
        serves_an_image = hdu.name in ("WCS-TAB", "BEAMS")
        return 2 if serves_an_image else 0
    if _is_about_quality(hdu) or parse_label(hdu.name).role in (Role.OTHER, Role.AXIS):
        return 5
    if spectral_side(hdu.header):
        return 1
    return 3 if len(hdu.shape) == 2 else 4


def _is_about_quality(hdu: Any) -> bool:
    label = parse_label(hdu.name)
    return label.role in (Role.ERROR, Role.WEIGHT) or label.names_a_flag


def _companions(hdus: fits.HDUList, chosen: Any) -> list[Stored]:
    """The images, such as ERR, IVAR and MASK, that give the quality of the chosen one's pixels.

    Where a file has several spectra of one shape, each is followed by its own.
    """
    if _is_about_quality(chosen):
        return []
    alike = [hdu for hdu in hdus if _is_image(hdu) and hdu.shape == chosen.shape]
    if sum(_rank(hdu) == _rank(chosen) for hdu in alike) > 1:
        following = alike[alike.index(chosen) + 1 :]
        alike = list(itertools.takewhile(_is_about_quality, following))
    return [
        _image(hdu, hdu.header, _UNCERTAINTIES.get(hdu.header.get("UTYPE"), hdu.name))
        for hdu in alike
        if _is_about_quality(hdu)
    ]


def _cards(hdu: Any, content: bytes) -> dict[str, Any]:
    """Its header, with the letters outside ASCII that astropy turns into question marks."""
    cards = dict(hdu.header)
    place = hdu.fileinfo()
    for start in range(place["hdrLoc"], place["datLoc"], _CARD_BYTES):
        card = content[start : start + _CARD_BYTES]
        if not card.isascii() and (found := re.match(r"(\w+) *= *'(.*?) *'", decoded(card))):
            key, text = found.groups()
            cards[key] = text
    return cards


def _image(hdu: fits.ImageHDU, header: Cards, name: str) -> Stored:
    """It is scaled here, since astropy would round short integers to single precision."""
    values = hdu.data
    has_blanks = "BLANK" in header and values.dtype.kind in "iu"
    is_blank = values == header["BLANK"] if has_blanks else False
    scale = header.get("BSCALE", 1)
    zero = header.get("BZERO", 0)
    if (scale, zero) != (1, 0):
        values = values * np.float64(scale) + np.float64(zero)
    return Stored(name, np.ma.array(values, mask=is_blank), unit_text(header.get("BUNIT")))


def _with_spectra_in_rows(image: Stored, side: int) -> Stored:
    """A row for each pixel. FITS numbers the sides from 1, and from NumPy's last."""
    spectra = np.moveaxis(image.values, -side, -1)
    require_rows(spectra.shape[-1])
    return replace(image, values=spectra.reshape(-1, spectra.shape[-1]))


def _columns(hdu: fits.BinTableHDU | fits.TableHDU, header: Cards) -> list[Stored]:
    as_stored = np.array(hdu.data.view(np.ndarray))
    columns = {}
    units = {}
    for at, field in enumerate(as_stored.dtype.names or ()):
        number = at + 1
        name = header.get(f"TTYPE{number}", hdu.columns[at].name)
        values = np.ma.array(hdu.data.field(at))
        is_null = _nulls(as_stored[field], header.get(f"TNULL{number}"), values)
        if is_null.size == values.size:  # as it is not for arrays of varying length
            values.mask = is_null.reshape(values.shape)
        columns[name] = values
        units[name] = unit_text(header.get(f"TUNIT{number}"))
    return columns_of(columns, units)


def _nulls(stored: np.ndarray, null: object, values: np.ndarray) -> np.ndarray:
    """Which cells are missing. TNULL is a value as stored, before TSCAL and TZERO."""
    if stored.dtype.kind == "S":
        # An ASCII table stores numbers as text. astropy reads an empty cell as 0.
        cells = np.char.strip(stored)
        is_null = cells == (b"" if null is None else str(null).strip().encode())
        return is_null | (cells == b"")
    try:
        number = float(str(null))
    except ValueError:
        return np.zeros(values.shape, bool)
    if stored.dtype.kind == "f":  # the standard has TNULL only for integers, but archives do not
        return stored == stored.dtype.type(number)
    return stored == (null if isinstance(null, int) else number)
