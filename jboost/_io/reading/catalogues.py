"""The text formats that astropy reads: ECSV, journals' MRT and CDS tables, IPAC and VOTable."""

import io
import math
import re
import warnings
from dataclasses import replace
from xml.parsers import expat

import numpy as np
from astropy.table import Table
from astropy.utils.exceptions import AstropyWarning

from jboost._io.files import damaged, require_rows, require_size
from jboost._io.reading.memory import astropy_columns
from jboost._io.reading.raw import Stored, pick_table
from jboost._support.errors import JboostError, Option

_NAMES = {"ecsv": "ECSV file", "cds": "machine-readable table", "ipac": "IPAC table"}

_BYTES_IN_A_CELL = 8

# A column's line in the header of a CDS table, as "  1-  4 F4.1 mK Tb [-99/9]?=-99 Temperature".
_CDS_COLUMN = re.compile(
    r"""[-\d ]{0,40}?(?P<last_byte>\d{1,9})[ ]+
    [AIFE]\d+(?:\.\d+)?[ ]+         # its format
    \S*[ ]*                         # its unit
    (?P<name>\S*)[ ]*
    \*?(?:[\[\]]\S*[\[\]])?         # the mark of a note, and its range
    (?:\?=(?P<null>\S+))?""",
    re.VERBOSE,
)
# The shape of the array that each cell of an ECSV column holds.
_ECSV_CELL_SHAPE = re.compile(r"subtype: +\W?\w{1,20}\[([\d, ]{1,200})")

# astropy makes room for this number of rows in a VOTable that does not state its own.
_DEFAULT_VOTABLE_ROWS = 512


def load_ascii(lines: list[str], kind: str) -> Table:
    """A table as astropy reads it, once the size that it claims is known to be within the limit."""
    rows = sum(not line.startswith("#") for line in lines)
    require_size(_BYTES_IN_A_CELL * _cells_in_a_row(lines, kind) * rows)
    if kind == "ipac":
        _require_aligned(lines)
    with damaged(_NAMES[kind]), warnings.catch_warnings(action="ignore"):  # about units, as K_CMB
        return Table.read(lines, format=f"ascii.{kind}", guess=False)


def read_ascii(lines: list[str], kind: str) -> list[Stored]:
    nulls = {}
    if kind == "cds":
        described = [found for line in lines if (found := _CDS_COLUMN.match(line))]
        nulls = {found["name"]: found["null"] for found in described if found["null"]}
        row_bytes = max((int(found["last_byte"]) for found in described), default=0)
        lines = [_one_character_a_byte(line, row_bytes) for line in lines]
        while not lines[-1].strip():  # which astropy would take for a row of nulls
            lines.pop()
    elif kind == "ipac":
        nulls = _ipac_nulls(lines)
    columns = astropy_columns(load_ascii(lines, kind))
    return [_with_null(column, nulls.get(column.name)) for column in columns]


def _one_character_a_byte(line: str, row_bytes: int) -> str:
    """The CDS counts a row's bytes, and astropy its characters. They differ outside ASCII."""
    encoded = line.encode()
    return encoded.decode("ascii", "replace") if len(encoded) == row_bytes else line


def _ipac_nulls(lines: list[str]) -> dict[str, str]:
    """The header's rows give the columns' names, types, units and nulls."""
    header = [line.split("|") for line in lines if line.startswith("|")]
    if len(header) < 4:
        return {}
    return {name.strip(" -"): null for name, null in zip(header[0], header[3], strict=False)}


def _with_null(column: Stored, null: str | None) -> Stored:
    """Mask the cells that equal a null as numbers. astropy compares text, so −99.0 is not −99."""
    try:
        number = float(null or "")
    except ValueError:
        return column
    if not column.is_real:
        return column
    # This adds to the mask that the column has. Beneath that mask, astropy leaves zeros.
    is_null = np.ma.getdata(column.values) == number
    return replace(column, values=np.ma.masked_where(is_null, column.values))


def read_votable(content: bytes, hdu: object) -> list[Stored]:
    from astropy.io import votable

    with damaged("VOTable"), warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)  # about slips, which astropy passes over
        _VOTableCheck().run(content)
        tables = list(votable.parse(io.BytesIO(content), verify="ignore").iter_tables())
        names = {number: table.name or "" for number, table in enumerate(tables, 1)}
        chosen = tables[pick_table(names, hdu, rivals=len(tables) - 1) - 1]
        columns = astropy_columns(chosen.to_table(use_names_over_ids=True))
        nulls = {field.name: field.values.null for field in chosen.fields}
    return [_with_null(column, str(nulls.get(column.name))) for column in columns]


def _cells_in_a_row(lines: list[str], kind: str) -> int:
    """What the header claims. astropy fills a short line up to that with nulls."""
    if kind == "ipac":
        return max((line.count("|") for line in lines if line.startswith("|")), default=0)
    if kind == "cds":
        return sum(_CDS_COLUMN.match(line) is not None for line in lines)
    header = " ".join(line[1:] for line in lines if line.startswith("#"))
    return sum(_cells_in(shape) for shape in _ECSV_CELL_SHAPE.findall(header))


def _cells_in(shape: str) -> int:
    """The product of the numbers in a shape, as "3,4" or "3x4"."""
    return math.prod(int(side) for side in re.findall(r"\d{1,18}", shape[:200]))


def _require_aligned(lines: list[str]) -> None:
    """astropy would cut off, in silence, the digits that stand beneath a bar."""
    header = next((line for line in lines if line.startswith("|")), "")
    bars = [at for at, character in enumerate(header) if character == "|"]
    for number, line in enumerate(lines, 1):
        is_row = not line.startswith(("\\", "|"))
        if is_row and any(line[at : at + 1].strip() for at in bars):
            cause = f"line {number} of the IPAC table runs beneath a bar of the header"
            raise JboostError(f"{cause}: align it, or drop it with ", Option("skip_lines", number))


class _VOTableCheck:
    """A first pass over a VOTable, since astropy follows links and allocates what is claimed."""

    def __init__(self) -> None:
        self._rows_seen = 0
        self._rows_claimed = 0
        self._cells_in_a_row = 0
        self._other_bytes = 0  # of earlier tables, and of parameters

    def run(self, content: bytes) -> None:
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._on_element
        parser.EntityDeclHandler = self._on_entity
        parser.Parse(content, True)

    @property
    def _rows(self) -> int:
        return max(self._rows_seen, self._rows_claimed)

    @property
    def _bytes(self) -> int:
        return self._other_bytes + _BYTES_IN_A_CELL * self._cells_in_a_row * self._rows

    def _on_element(self, tag: str, attributes: dict[str, str]) -> None:
        cells = _cells_in(attributes.get("arraysize", ""))
        match tag.rpartition(":")[2]:
            case "STREAM" if any(name.endswith("href") for name in attributes):
                cause = "the VOTable's data are in another file, and links are never followed"
                raise JboostError(f"{cause}: give that file, or a VOTable that holds its data")
            case "TABLE":
                self._other_bytes = self._bytes
                self._rows_claimed = int(attributes.get("nrows", 0)) or _DEFAULT_VOTABLE_ROWS
                self._rows_seen = 0
                if "ref" not in attributes:  # by which a table takes an earlier one's fields
                    self._cells_in_a_row = 0
            case "FIELD":
                self._cells_in_a_row += cells
            case "PARAM":
                self._other_bytes += _BYTES_IN_A_CELL * cells
            case "TR":
                self._rows_seen += 1
            case _:
                return
        require_rows(self._rows)
        require_size(self._bytes)

    def _on_entity(self, *_: object) -> None:
        raise JboostError("the VOTable has XML entities, which may link to other files: drop them")
