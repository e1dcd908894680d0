"""The spectral axis that the header of a FITS image states.

The standard is Greisen et al. 2006 (A&A 446, 747), which wcslib evaluates. IRAF's older cards,
DC-FLAG, DISPAXIS and WAT, are read too. A *side* is one of an image's axes, numbered from 1.
"""

import re
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
from astropy import units
from astropy.io import fits

from jboost._inputs.axis import Axis
from jboost._io.reading.labels import NAMED_AXES, Label, parse_label, with_unit
from jboost._io.reading.options import Options
from jboost._io.reading.raw import Stored
from jboost._io.reading.units import Unit, axis_of, parse_unit, to_hertz
from jboost._support.arrays import Floats
from jboost._support.errors import JboostError, Option, warn

Cards = Mapping[str, Any]

# The standard's spectral types, other than velocities, and their units if the header gives none.
_DEFAULT_UNITS = {"FREQ": "Hz", "WAVE": "m", "AWAV": "m", "ENER": "J", "WAVN": "1/m", "ZOPT": "z"}
_VELOCITIES = ("VRAD", "VOPT", "VELO", "FELO", "BETA")
_REST_LINE_CARDS = ("RESTFRQ", "RESTFREQ", "RESTWAV")

# With no unit, a frequency from here up can only be in Hz.
_EVIDENTLY_HERTZ = 1e6

# An element of the matrix PCi_j or CDi_j. Older headers write PC001001, PC01_01 or CD1_01.
_MATRIX_ELEMENT = re.compile(r"(PC|CD)(?:(\d{1,3})[_-](\d{1,3})|(\d{3})(\d{3}))")


def unit_text(card: object) -> str:
    """The unit on a card, in astropy's spelling if it follows the standard."""
    return str(units.Unit(str(card), format="fits", parse_strict="silent")) if card else ""


def spectral_side(header: Cards) -> int | None:
    """The side whose type is spectral; or else the only one, if it has coordinates."""
    sides = [side for side in range(1, header["NAXIS"] + 1) if header[f"NAXIS{side}"] > 1]
    for side in sides:
        kind, label = _type_and_label(header, side)
        # A name decides if there is one, since a TIME or a distance may have an axis's unit.
        is_unnamed = label.name.upper() in ("", "LINEAR")
        role = label.role if is_unnamed else Label(label.name).role
        if kind or role in NAMED_AXES:
            return side
    is_from_iraf = header.get("DC-FLAG", -1) >= 0 or header.get("CTYPE1") == "MULTISPE"
    if is_from_iraf:
        return int(header.get("DISPAXIS", 1))
    is_linear = header.get("CTYPE1", "") in ("", "LINEAR") and "CRVAL1" in header
    return 1 if sides == [1] and is_linear else None


def _type_and_label(header: Cards, side: int) -> tuple[str, Label]:
    """The standard's name for a side's type, or "" if it has none, and its name with its unit."""
    ctype = str(header.get(f"CTYPE{side}", ""))
    kind = ctype.upper().partition("-")[0]
    if kind not in _DEFAULT_UNITS and kind not in _VELOCITIES:
        kind = ""
    iraf = dict(re.findall(r"(\w+)=(\S+)", str(header.get(f"WAT{side}_001", ""))))
    name = kind or iraf.get("label", ctype)
    unit = unit_text(str(header.get(f"CUNIT{side}", "")) or iraf.get("units"))
    return kind, parse_label(with_unit(name, unit))


def read_axis(hdus: fits.HDUList, header: Cards, side: int, options: Options) -> Stored:
    """The axis in the header's own unit, which `x` may then repeat or correct, or else in Hz."""
    kind, label = _type_and_label(header, side)
    written = _written_unit(header, side, options.axis_unit)
    unit = parse_unit(written)
    cards = _cards_of_one_side(header, side, kind)
    is_iraf_log = header.get("DC-FLAG") == 1 and "-LOG" not in cards["CTYPE1"]

    # wcslib works in SI, and knows fewer spellings of units than headers use.
    scale = 1.0
    if unit and kind in _DEFAULT_UNITS and "-TAB" not in cards["CTYPE1"]:
        scale = unit.scale
    cards["CRVAL1"] *= scale
    cards["CDELT1"] *= scale
    if kind in _VELOCITIES:
        cards["CUNIT1"] = label.written.lower()
    pixels = header[f"NAXIS{side}"]

    # Velocities, wavelengths in air and a line's redshifts are left to wcslib to convert.
    has_line = any(header.get(card) for card in _REST_LINE_CARDS)
    if kind in ("AWAV", *_VELOCITIES) or (kind == "ZOPT" and has_line):
        if is_iraf_log:
            _refuse(f"is {kind}, with DC-FLAG")
        if kind in _VELOCITIES and not has_line:
            _refuse(f"is {kind}, with no RESTFRQ")
        is_wavelength = kind == "AWAV" and unit is not None
        options.note_axis_in_hertz(Axis("wavelength", written, scale) if is_wavelength else None)
        return Stored(kind, _evaluate(cards, hdus, pixels, as_frequency=True), "Hz")

    values = _evaluate(cards, hdus, pixels, as_frequency=False) / scale
    x = options.axis_unit
    if unit and x and x.agrees_with(Unit(unit.kind)):  # x names the SI unit, and corrects nothing
        nu = to_hertz(values, unit.logarithmic(10 if is_iraf_log else 0), options.rest_hertz)
        options.note_axis_in_hertz(axis_of(unit, options.rest_hertz))
        return Stored(kind, nu, "Hz")
    if unit == Unit("redshift"):
        return Stored("z", values)
    return Stored("log10(spectral)" if is_iraf_log or label.base else "", values, written)


def _written_unit(header: Cards, side: int, x: Unit | None) -> str:
    """The header's unit, or else the user's, or else the standard's, with a warning."""
    kind, label = _type_and_label(header, side)
    if label.unit:
        return label.unit.text
    if label.written:
        return label.written
    if x:
        return x.text
    default = _DEFAULT_UNITS.get(kind, "")
    is_in_hertz = kind == "FREQ" and header.get(f"CRVAL{side}", 0) >= _EVIDENTLY_HERTZ
    if default and kind != "ZOPT" and not is_in_hertz:
        warn(f"there is no CUNIT{side}, so {kind} is read in {default}: if not, give ", Option("x"))
    return default


def _evaluate(cards: Cards, hdus: fits.HDUList, pixels: int, as_frequency: bool) -> Floats:
    from astropy.wcs import WCS

    try:
        world = WCS(fits.Header(cards), hdus)
        if as_frequency:
            world.wcs.sptr("FREQ-???")
        (values,) = world.wcs_pix2world(np.arange(pixels), 0)
    except (ValueError, KeyError):
        _refuse(f"is {cards['CTYPE1']}, which wcslib cannot evaluate from this header")
    return values


def _cards_of_one_side(header: Cards, side: int, kind: str) -> dict[str, Any]:
    """A header for this side alone, since wcslib refuses a whole one for slips in any other."""
    ctype = str(header.get(f"CTYPE{side}", "")).upper()
    if header.get("DC-FLAG") == 2:
        _refuse(f"is {ctype}, with DC-FLAG = 2")
    if ctype == "MULTISPE" or ("-" in ctype and not kind):
        _refuse(f"is {ctype}")
    if f"CRVAL{side}" not in header and "-TAB" not in ctype:
        _refuse(f"has no CRVAL{side}")

    # The coordinate changes by Σ_j step_j (pixel_j − CRPIXj). Any other side that has a step is one
    # pixel long, so its term is a constant, which moves this side's reference pixel.
    steps = _steps(header, side)
    at_first_pixel = sum(step * (1 - header.get(f"CRPIX{j}", 0.0)) for j, step in steps.items())
    cards = {
        "CTYPE1": ctype if kind else "",
        "CRVAL1": header.get(f"CRVAL{side}", 0),
        "CRPIX1": 1 - at_first_pixel / steps[side],
        "CDELT1": steps[side],
    }
    renamed = {f"{form}{side}_{m}": f"{form}1_{m}" for form in ("PS", "PV") for m in range(7)}
    renamed |= {key: key for key in (*_REST_LINE_CARDS, "VELREF")}
    return cards | {new: header[old] for old, new in renamed.items() if old in header}


def _steps(header: Cards, side: int) -> dict[int, float]:
    """How far the side's coordinate moves for one pixel along each side: a row of the matrix."""
    rows: dict[str, dict[int, float]] = {"PC": {}, "CD": {}}
    # The standard's spelling is the shortest, and is taken last so that it prevails.
    for key in sorted(header, key=len, reverse=True):
        if element := _MATRIX_ELEMENT.fullmatch(key):
            form, i, j = filter(None, element.groups())
            if int(i) == side:
                rows[form][int(j)] = header[key]

    form = "CD" if side in rows["CD"] and side not in rows["PC"] else "PC"
    factor = header.get(f"CDELT{side}", 1.0) if form == "PC" else 1.0
    sides = range(1, header["NAXIS"] + 1)
    steps = {j: factor * rows[form].get(j, 1.0 if j == side else 0.0) for j in sides}
    others_move_it = any(steps[j] and header[f"NAXIS{j}"] > 1 for j in sides if j != side)
    if not steps[side] or others_move_it:
        _refuse(f"stands still, or differs from pixel to pixel, by CDELT or {form}{side}_j")
    return steps


def _refuse(cause: str) -> NoReturn:
    raise JboostError(f"the image's axis {cause}: give the frequencies with ", Option("axis"))
