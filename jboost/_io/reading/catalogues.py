"""The text formats that astropy reads: ECSV, journals' MRT and CDS tables, IPAC and VOTable."""

import io
import math
import re
import warnings
from xml.parsers import expat

import numpy as np
from astropy.table import Table

from jboost._io.reading.raw import Contents, Hdu, columns_of, pick
from jboost._io.source import damaged, require_rows, require_size
from jboost._support.errors import JboostError, Option

_NAMES = {"ecsv": "ECSV file", "cds": "machine-readable table", "ipac": "IPAC table"}
_DESCRIBED = re.compile(r"[-\d ]{1,40} [AIFE]\d+(?:\.\d+)? ")  # a column: "  1-  4 F4.1 ..."
_SUBTYPE = re.compile(r"subtype: +\W?\w{1,20}\[([\d, ]{1,200})")  # an array in each cell of ECSV
_FIRST_ALLOCATION = 512  # rows that astropy makes room for in a VOTable that gives no count


def load_ascii(lines: list[str], kind: str) -> Table:
    require_size(8 * _cells_in_a_row(lines, kind) * sum(line[:1] != "#" for line in lines))
    if kind == "ipac":
        _require_aligned(lines)
    with damaged(_NAMES[kind]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about units that astropy lacks, such as K_CMB
        return Table.read(lines, format=f"ascii.{kind}", guess=False)


def read_ascii(lines: list[str], kind: str) -> Contents:
    while kind == "cds" and not lines[-1].strip():  # which astropy would take for a row of nulls
        lines.pop()
    return _contents(load_ascii(lines, kind), [])


def read_votable(content: bytes, hdu: Hdu) -> Contents:
    from astropy.io import votable

    with damaged("VOTable"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about slips, which astropy passes over
        _Survey().check(content)
        tables = list(votable.parse(io.BytesIO(content), verify="ignore").iter_tables())
        number, notes = pick({n: table.name or "" for n, table in enumerate(tables, 1)}, hdu)
        return _contents(tables[number - 1].to_table(use_names_over_ids=True), notes)


def _contents(table: Table, notes: list[str]) -> Contents:
    columns = {name: np.asanyarray(column) for name, column in table.columns.items()}
    plain = {name: np.ma.array(np.asarray(c), mask=np.ma.getmask(c)) for name, c in columns.items()}
    units = {name: getattr(column, "unit", None) for name, column in table.columns.items()}
    return Contents(columns_of(plain, units), notes)


def _cells_in_a_row(lines: list[str], kind: str) -> int:
    """What the header claims. astropy fills a short line up to that with nulls."""
    if kind == "ipac":
        return max((line.count("|") for line in lines if line[:1] == "|"), default=0)
    if kind == "cds":
        return sum(map(bool, map(_DESCRIBED.match, lines)))
    shapes = _SUBTYPE.findall(" ".join(line[1:] for line in lines if line[:1] == "#"))
    return sum(map(_product, shapes))


def _product(shape: str) -> int:
    return math.prod(map(int, re.findall(r"\d{1,18}", shape[:200])))


def _require_aligned(lines: list[str]) -> None:
    """astropy would cut off, in silence, the digits that stand beneath a bar."""
    header = next((line for line in lines if line[:1] == "|"), "")
    bars = [bar.start() for bar in re.finditer(r"\|", header)]
    for number, line in enumerate(lines, 1):
        if line[:1] not in "\\|" and any(line[at : at + 1].strip() for at in bars):
            raise JboostError(
                f"line {number} of the IPAC table runs beneath a bar of the header: align it, "
                "or leave it out with ",
                Option("skip_lines", number),
            )


class _Survey:
    """A first pass over a VOTable, since astropy follows links and allocates what is claimed."""

    def __init__(self) -> None:
        self._rows = self._claimed = self._cells = self._earlier = 0

    def check(self, content: bytes) -> None:
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._element
        parser.EntityDeclHandler = self._entity
        parser.Parse(content, True)

    def _size(self) -> int:
        return 8 * self._cells * max(self._rows, self._claimed)

    def _element(self, tag: str, attributes: dict[str, str]) -> None:
        cells = _product(attributes.get("arraysize", ""))
        match tag.rpartition(":")[2]:
            case "STREAM" if any(name.endswith("href") for name in attributes):
                raise JboostError(
                    "the VOTable's data are in another file, and links are never followed: "
                    "give that file, or a VOTable that holds its data"
                )
            case "TABLE":
                self._earlier += self._size()
                self._claimed = int(attributes.get("nrows", 0)) or _FIRST_ALLOCATION
                # A table may take its fields from an earlier one.
                self._rows, self._cells = 0, self._cells * ("ref" in attributes)
            case "FIELD":
                self._cells += cells
            case "PARAM":
                self._earlier += 8 * cells
            case "TR":
                self._rows += 1
            case _:
                return
        require_rows(max(self._rows, self._claimed))
        require_size(self._earlier + self._size())

    def _entity(self, *_: object) -> None:
        raise JboostError(
            "the VOTable defines XML entities, which may link to other files: drop them"
        )
