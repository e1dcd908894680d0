"""A result's record as CSV, ECSV, FITS and NPZ. HDF5, which can also grow, is in `hdf5`."""

import io
import json
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

import numpy as np

from jboost._core.columns import FIELDS, Arrays, column_units
from jboost._io.files import text_lines
from jboost._io.reading.array_files import load_npz
from jboost._io.storing.methods import to_json
from jboost._io.storing.record import AT_A_GLANCE, Record, from_columns, to_columns
from jboost._io.storing.versions import require_stamp
from jboost._support.errors import JboostError

# The prefix of the name under which each of a method's long arrays is stored.
_FITTED = "fitted_"
# A CSV is formatted in blocks of this many rows, so that its text is never all in memory.
_ROWS_IN_A_BLOCK = 4096
# A line of a CSV's description: "# key: JSON".
_CSV_ENTRY = re.compile(r"# (\w+): (.*)")
_JSON_STRING = re.compile(r'"(?:[^"\\]|\\.)*"')
# A character that would start a formula, where a spreadsheet may start a new cell.
_FORMULA_START = re.compile(r'(?<=[",; ])[-=+@]')
# The FITS keyword for each entry of `AT_A_GLANCE`.
_FITS_CARDS = ("FORMAT", "FORMATV", "JBOOSTV", "QUANTITY", "BETA", "T0", "METHOD")


def csv_table(about: Mapping[str, Any], columns: Arrays) -> Iterator[str]:
    """The text of a CSV, piece by piece: the description as comments, the header, and the rows."""
    for key, value in about.items():
        yield f"# {key}: {_json_without_formulas(value)}\n"
    yield ",".join(columns) + "\n"

    rows = len(next(iter(columns.values())))
    for start in range(0, rows, _ROWS_IN_A_BLOCK):
        block = slice(start, start + _ROWS_IN_A_BLOCK)
        cells = (map(repr, column[block].tolist()) for column in columns.values())
        yield "".join(",".join(row) + "\n" for row in zip(*cells, strict=True))


def csv_text(record: Record) -> Iterator[str]:
    yield from csv_table(*to_columns(record))
    # The long arrays go below the rows, where they do not bury the header.
    for name, text in _fitted_as_text(record).items():
        yield f"# {name}: {text}\n"


def write_csv(record: Record, stream: BinaryIO) -> None:
    stream.writelines(piece.encode() for piece in csv_text(record))


def read_csv(content: bytes) -> Record:
    lines = text_lines(content)
    entries = (_CSV_ENTRY.fullmatch(line) for line in lines if line.startswith("#"))
    texts = {entry[1]: entry[2] for entry in entries if entry}
    # The comments of someone else's file need not be JSON.
    is_ours = "format_version" in texts
    about = {key: json.loads(text) for key, text in texts.items()} if is_ours else {}
    require_stamp(about, "result")
    _require_whole(content)

    header, *rows = (line for line in lines if line and not line.startswith("#"))
    names = header.split(",")
    values = np.loadtxt(rows, delimiter=",", ndmin=2) if rows else np.empty((0, len(names)))
    columns = dict(zip(names, values.T, strict=True))
    return from_columns(about, columns, _fitted_among(about))


def write_ecsv(record: Record, stream: BinaryIO) -> None:
    from astropy.table import Table

    about, columns = to_columns(record)
    with warnings.catch_warnings(action="ignore"):  # astropy lacks K_CMB, but keeps its name
        table = Table(columns, units=column_units(columns, about["unit"]))
    table.meta.update({key: _escaped(value) for key, value in about.items()})
    # The long arrays go in as JSON text, since YAML would give a line to each number.
    table.meta.update(_fitted_as_text(record))
    text = io.StringIO()
    table.write(text, format="ascii.ecsv")
    stream.write(text.getvalue().encode())


def read_ecsv(content: bytes) -> Record:
    from jboost._io.reading.catalogues import load_ascii

    table = load_ascii(text_lines(content), "ecsv")
    about = dict(table.meta)
    require_stamp(about, "result")
    _require_whole(content)
    fitted = {name: json.loads(text) for name, text in _fitted_among(about).items()}
    return from_columns(about, table.columns, fitted)


def write_fits(record: Record, stream: BinaryIO) -> None:
    from astropy.io import fits
    from astropy.table import Table

    about, columns = to_columns(record)
    # The units are set afterwards, since astropy would drop K_CMB from a table.
    multipoles = fits.table_to_hdu(Table(columns))
    multipoles.name = "MULTIPOLES"
    for name, unit in column_units(columns, about["unit"]).items():
        multipoles.columns[name].unit = unit
    for card, key in zip(_FITS_CARDS, AT_A_GLANCE, strict=True):
        multipoles.header[card] = about[key]
    multipoles.header["LONGSTRN"] = "OGIP 1.0", "PARAMS may run on in CONTINUE cards"
    multipoles.header["PARAMS"] = json.dumps(about["parameters"])

    description = np.frombuffer(json.dumps(about).encode(), np.uint8)
    hdus = [fits.PrimaryHDU(), multipoles, fits.ImageHDU(description, name="ABOUT")]
    for name, array in record.fitted.items():
        header = fits.Header({"FIELD": name})  # an extension's name loses its letter case
        hdus.append(fits.ImageHDU(np.array(array, float), header, name=_FITTED + name))
    fits.HDUList(hdus).writeto(stream, checksum=True)


def read_fits(content: bytes) -> Record:
    from jboost._io.reading.fits import open_fits

    with open_fits(content) as hdus:
        about = json.loads(hdus["ABOUT"].data.tobytes()) if "ABOUT" in hdus else {}
        require_stamp(about, "result")
        table = hdus["MULTIPOLES"].data
        columns = {name: table[name] for name in table.names}
        fitted = {
            hdu.header["FIELD"]: hdu.data.astype(float) for hdu in hdus if "FIELD" in hdu.header
        }
        return from_columns(about, columns, fitted)


def write_npz(record: Record, stream: BinaryIO) -> None:
    entries: dict[str, Any] = {"about": np.array(json.dumps(record.about)), **record.fields}
    for name, array in record.fitted.items():
        entries[_FITTED + name] = array
    np.savez(stream, **entries)


def read_npz(content: bytes) -> Record:
    entries = load_npz(content)
    about = json.loads(str(entries["about"])) if "about" in entries else {}
    require_stamp(about, "result")
    fields = {name: entries[name] for name in FIELDS if name in entries}
    return Record(about, fields, _fitted_among(entries))


def _fitted_as_text(record: Record) -> dict[str, str]:
    return {_FITTED + name: json.dumps(to_json(array)) for name, array in record.fitted.items()}


def _fitted_among(entries: Mapping[str, Any]) -> dict[str, Any]:
    """The method's long arrays among a file's entries, by the names of its fields."""
    names = [name for name in entries if name.startswith(_FITTED)]
    return {name.removeprefix(_FITTED): entries[name] for name in names}


def _require_whole(text: bytes) -> None:
    if not text.rstrip(b"\0").endswith((b"\n", b"\r")):
        raise JboostError("the result's last line is cut short: use a fresh copy")


def _json_without_formulas(value: Any) -> str:
    """JSON on one line, in which no string can start a formula when a spreadsheet opens the CSV."""

    def escape(character: re.Match[str]) -> str:
        return f"\\u{ord(character[0]):04x}"

    def defuse(string: re.Match[str]) -> str:
        return _FORMULA_START.sub(escape, string[0])

    return _JSON_STRING.sub(defuse, json.dumps(value))


def _escaped(value: Any) -> Any:
    """Text with JSON's escapes, since astropy would write a line break as it stands."""
    if isinstance(value, list):
        return [_escaped(item) for item in value]
    if isinstance(value, str):
        return _json_without_formulas(value)[1:-1]
    return value
