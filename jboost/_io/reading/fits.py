"""FITS tables, and images with or without a spectral axis."""

import io
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from jboost._io.files import damaged, decoded, require_rows
from jboost._io.reading.labels import Label, parse_label, with_unit
from jboost._io.reading.layout import HEADER_AXIS, Stored, columns_of, pick
from jboost._io.reading.options import Options
from jboost._io.reading.units import Unit, parse_unit, to_hertz
from jboost._support.errors import JboostError, Option, warn

# The spectral types of the FITS standard. The first have these units if the header gives none.
_PLAIN = {"FREQ": "Hz", "WAVE": "m", "AWAV": "m", "ENER": "J", "WAVN": "1/m", "ZOPT": "z"}
_VELOCITIES = ("VRAD", "VOPT", "VELO", "FELO", "BETA")
_OF_THE_LINE = ("RESTFRQ", "RESTFREQ", "RESTWAV")

Cards = Mapping[str, Any]


@contextmanager
def open_fits(content: bytes) -> Iterator[fits.HDUList]:
    with damaged("FITS file"), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", AstropyWarning)  # about slips in headers, which it fixes
        with fits.open(
            io.BytesIO(content), disable_image_compression=True, do_not_scale_image_data=True
        ) as hdus:
            for hdu in hdus:
                if not 0 <= hdu.size <= len(content) - hdu.fileinfo()["datLoc"]:
                    raise JboostError("the FITS file is cut short: get a new copy")
                require_rows(hdu.header.get("NAXIS2", 0))
            yield hdus


def read_fits(content: bytes, options: Options) -> list[Stored]:
    """The likeliest table or image, with its axis, or with the other image that `axis` names."""
    name = options.axis if isinstance(options.axis, str) else ""
    with open_fits(content) as hdus:
        images = [hdu for hdu in hdus if hdu.is_image and hdu.size]
        axes = [hdu for hdu in images if name and hdu.name == name.upper()]
        held = [hdu for hdu in hdus if hasattr(hdu, "columns") or hdu in images]
        ranks = sorted((_rank(hdu), hdus.index(hdu)) for hdu in held if hdu not in axes)
        rivals = sum(rank == ranks[0][0] for rank, _ in ranks[1:])
        chosen = hdus[pick({n: hdus[n].name for _, n in ranks}, options.hdu, rivals)]
        header = _header(chosen, content)
        others = [_image(hdu, hdu.header, name) for hdu in axes[:1]]
        if header.get("ZIMAGE"):
            raise JboostError("the image is tile-compressed: unpack it with funpack")
        if not chosen.is_image:
            return _columns(chosen, header) + others
        image = _image(chosen, header, "")
        if others or (side := _spectral_side(header)) is None:
            return [image, *others]
        spectra = np.moveaxis(image.values, -side, -1)
        require_rows(spectra.shape[-1])
        axis = _axis(hdus, header, side, options) if options.axis is None else image
        spectra = spectra.reshape(-1, spectra.shape[-1])
        return [replace(image, values=spectra), replace(axis, group=HEADER_AXIS)]


def _rank(hdu: Any) -> int:
    """Tables come before images, except those that only serve an image's axis or beam."""
    if hasattr(hdu, "columns"):
        return 2 if hdu.name in ("WCS-TAB", "BEAMS") else 0
    if parse_label(hdu.name).role in ("error", "weight", "other", "axis"):
        return 5
    return 1 if _spectral_side(hdu.header) else 3 if len(hdu.shape) == 2 else 4


def _header(hdu: Any, content: bytes) -> dict[str, Any]:
    """Its cards, with the letters outside ASCII that astropy turns into question marks."""
    cards, place = dict(hdu.header), hdu.fileinfo()
    for start in range(place["hdrLoc"], place["datLoc"], 80):
        card = content[start : start + 80]
        if not card.isascii() and (text := re.match(r"(\w+) *= *'(.*?) *'", decoded(card))):
            cards[text[1]] = text[2]
    return cards


def _image(hdu: fits.ImageHDU, header: Cards, name: str) -> Stored:
    """It is scaled here, since astropy would round short integers to single precision."""
    values, scale, zero = hdu.data, header.get("BSCALE", 1), header.get("BZERO", 0)
    blank = values == header["BLANK"] if "BLANK" in header and values.dtype.kind in "iu" else False
    if (scale, zero) != (1, 0):
        values = values * np.float64(scale) + np.float64(zero)
    return Stored(name, np.ma.array(values, mask=blank), _unit(header.get("BUNIT")))


def _axis_label(header: Cards, side: int) -> tuple[str, Label]:
    """The standard's name for an axis's type, or none, and its unit."""
    written, unit = str(header.get(f"CTYPE{side}", "")), str(header.get(f"CUNIT{side}", ""))
    iraf = dict(re.findall(r"(\w+)=(\S+)", str(header.get(f"WAT{side}_001", ""))))
    kind = written.upper().partition("-")[0]
    kind *= kind in _PLAIN or kind in _VELOCITIES
    name = kind or iraf.get("label", written)
    return kind, parse_label(with_unit(name, _unit(unit or iraf.get("units"))))


def _spectral_side(header: Cards) -> int | None:
    """The axis, from 1, whose type is spectral; or else the only one, if it has coordinates."""
    sides = [n for n in range(1, header["NAXIS"] + 1) if header[f"NAXIS{n}"] > 1]
    for side in sides:
        kind, label = _axis_label(header, side)
        is_unnamed = label.name.upper() in ("", "LINEAR")
        if kind or (label if is_unnamed else Label(label.name)).role in ("axis", "axis?"):
            return side
    if header.get("DC-FLAG", -1) >= 0 or header.get("CTYPE1") == "MULTISPE":  # from IRAF
        return int(header.get("DISPAXIS", 1))
    is_linear = sides == [1] and header.get("CTYPE1", "") in ("", "LINEAR") and "CRVAL1" in header
    return 1 if is_linear else None


def _axis(hdus: fits.HDUList, header: Cards, side: int, options: Options) -> Stored:
    """In the header's own unit, which `x` may then repeat or correct, or else converted to Hz."""
    from astropy.wcs import WCS

    (kind, label), x = _axis_label(header, side), options.axis_unit
    default = x.text if x else _PLAIN.get(kind, "")
    written = label.unit.text if label.unit else label.written or default
    is_evident = kind == "ZOPT" or (kind == "FREQ" and header.get(f"CRVAL{side}", 0) >= 1e6)
    if kind in _PLAIN and not (label.written or x or is_evident):
        warn(f"there is no CUNIT{side}, so {kind} is read in {written}: if not, give ", Option("x"))
    cards, unit = _cards(header, side, kind), parse_unit(written)
    is_log = header.get("DC-FLAG") == 1 and "-LOG" not in cards["CTYPE1"]
    has_line = any(map(header.get, _OF_THE_LINE))
    translate = kind in ("AWAV", *_VELOCITIES) or (kind == "ZOPT" and has_line)
    if (kind in _VELOCITIES and not has_line) or (translate and is_log):
        _refuse(f"is {kind}, with " + ("DC-FLAG" if is_log else "no RESTFRQ"))
    # wcslib works in SI, and knows fewer spellings of units than headers use.
    scale = unit.scale if unit and kind in _PLAIN and "-TAB" not in cards["CTYPE1"] else 1.0
    cards |= {key: cards[key] * scale for key in ("CRVAL1", "CDELT1")}
    cards |= {"CUNIT1": label.written.lower()} if kind in _VELOCITIES else {}
    try:
        world = WCS(fits.Header(cards), hdus)
        if translate:
            world.wcs.sptr("FREQ-???")
        values = world.wcs_pix2world(np.arange(header[f"NAXIS{side}"]), 0)[0]
    except (ValueError, KeyError):
        _refuse(f"is {cards['CTYPE1']}, which wcslib cannot evaluate from this header")
    values /= 1.0 if translate else scale
    if not translate and unit and x and x.agrees_with(Unit(unit.kind)):  # x names the SI unit
        values = to_hertz(values, unit.logarithmic(10 * is_log), options.rest_hertz)
        translate = True
    if translate:
        options.axis_unit = None  # it described the header, and no longer the numbers
        return Stored(kind, values, "Hz")
    name = "log10(spectral)" if is_log or label.base else ""
    return Stored("z", values) if unit == Unit("redshift") else Stored(name, values, written)


def _cards(header: Cards, side: int, kind: str) -> dict[str, Any]:
    """A header for this axis alone, since wcslib refuses a whole one for slips in any other."""
    written = str(header.get(f"CTYPE{side}", "")).upper()
    if written == "MULTISPE" or ("-" in written and not kind) or header.get("DC-FLAG") == 2:
        _refuse(f"is {written}" + ", with DC-FLAG = 2" * (header.get("DC-FLAG") == 2))
    if f"CRVAL{side}" not in header and "-TAB" not in written:
        _refuse(f"has no CRVAL{side}")
    sides = range(1, header["NAXIS"] + 1)
    form = "CD" if f"CD{side}_{side}" in header and f"PC{side}_{side}" not in header else "PC"
    factor = header.get(f"CDELT{side}", 1.0) if form == "PC" else 1.0
    steps = {n: factor * header.get(f"{form}{side}_{n}", n == side) for n in sides}
    if any(bool(steps[n]) != (n == side) for n in sides if header[f"NAXIS{n}"] > 1):
        _refuse(f"stands still, or differs from pixel to pixel, by CDELT or {form}{side}_j")
    shift = sum(steps[n] * (1 - header.get(f"CRPIX{n}", 0.0)) for n in sides) / steps[side]
    own = {f"{p}{side}_{m}": f"{p}1_{m}" for p in ("PS", "PV") for m in range(7)}
    own |= {key: key for key in (*_OF_THE_LINE, "VELREF")} | {f"CRVAL{side}": "CRVAL1"}
    cards = {
        "CTYPE1": written * bool(kind),
        "CRVAL1": 0,
        "CRPIX1": 1 - shift,
        "CDELT1": steps[side],
    }
    return cards | {new: header[old] for old, new in own.items() if old in header}


def _refuse(cause: str) -> NoReturn:
    raise JboostError(f"the image's axis {cause}: give the frequencies with ", Option("axis"))


def _columns(hdu: fits.BinTableHDU | fits.TableHDU, header: Cards) -> list[Stored]:
    """TNULL is the value as stored, before TSCAL and TZERO, and in an ASCII table it is text."""
    stored = np.array(hdu.data.view(np.ndarray))
    columns, written = {}, {}
    for n, (column, field) in enumerate(zip(hdu.columns, stored.dtype.names or (), strict=True), 1):
        raw, null, name = stored[field], column.null, header.get(f"TTYPE{n}", column.name)
        values = np.ma.array(hdu.data.field(n - 1))
        if null is not None and isinstance(hdu, fits.TableHDU):
            values.mask = np.char.strip(raw) == str(null).strip().encode()
        elif null is not None and raw.dtype.kind in "iu" and raw.size == values.size:
            values.mask = (raw == null).reshape(values.shape)
        columns[name], written[name] = values, _unit(header.get(f"TUNIT{n}"))
    return columns_of(columns, written)


def _unit(text: object) -> str:
    return str(units.Unit(str(text), format="fits", parse_strict="silent")) if text else ""
