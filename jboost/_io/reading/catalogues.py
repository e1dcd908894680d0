"""The text formats that astropy reads: ECSV, journals' MRT and CDS tables, IPAC and VOTable."""

import io
import math
import re
import warnings
from contextlib import suppress
from xml.parsers import expat

import numpy as np
from astropy.table import MaskedColumn, Table
from astropy.utils.exceptions import AstropyWarning

from jboost._io.files import damaged, require_rows, require_size
from jboost._io.reading.layout import Stored, columns_of, pick
from jboost._support.errors import JboostError, Option

_NAMES = {"ecsv": "ECSV file", "cds": "machine-readable table", "ipac": "IPAC table"}
# A column, by its last byte, its name and any null: "  1-  4 F4.1 mK Tb ?=-99 ...".
_DESCRIBED = re.compile(
    r"[-\d ]{0,40}?(\d{1,9}) +[AIFE]\d+(?:\.\d+)? +\S* *(\S*) *\*?(?:[\[\]]\S*[\[\]])?(?:\?=(\S+))?"
)
_LIMITS = ("<", ">", "<=", ">=")
_SUBTYPE = re.compile(r"subtype: +\W?\w{1,20}\[([\d, ]{1,200})")  # an array in each cell of ECSV
_FIRST_ALLOCATION = 512  # rows that astropy makes room for in a VOTable that gives no count


def load_ascii(lines: list[str], kind: str) -> Table:
    require_size(8 * _cells_in_a_row(lines, kind) * sum(line[:1] != "#" for line in lines))
    if kind == "ipac":
        _require_aligned(lines)
    with damaged(_NAMES[kind]), warnings.catch_warnings(action="ignore"):  # about units, as K_CMB
        return Table.read(lines, format=f"ascii.{kind}", guess=False)


def read_ascii(lines: list[str], kind: str) -> list[Stored]:
    while kind == "cds" and not lines[-1].strip():  # which astropy would take for a row of nulls
        lines.pop()
    described = [found for found in map(_DESCRIBED.match, lines) if found and kind == "cds"]
    nulls = {found[2]: found[3] for found in described if found[3]}
    if kind == "ipac" and len(bars := [line.split("|") for line in lines if line[:1] == "|"]) > 3:
        nulls = {name.strip(" -"): null for name, null in zip(bars[0], bars[3], strict=False)}
    # The CDS counts bytes, and astropy characters. So a row that is whole in bytes is spelt out.
    width = max((int(found[1]) for found in described), default=0)
    spelt = [b.decode("ascii", "replace") if len(b := x.encode()) == width else x for x in lines]
    table = load_ascii(spelt, kind)
    for name in table.colnames:
        with suppress(KeyError, ValueError):  # astropy compares text, so its -99.0 is no null -99
            table[name] = MaskedColumn(table[name], mask=table[name] == float(nulls[name]))
        if f"l_{name}" in table.columns:  # a journal's flag, that the value is only a limit
            table[name] = MaskedColumn(table[name], mask=np.isin(table[f"l_{name}"], _LIMITS))
    return _contents(table)


def read_votable(content: bytes, hdu: object) -> list[Stored]:
    from astropy.io import votable

    with damaged("VOTable"), warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)  # about slips, which astropy passes over
        _Survey(content)
        tables = list(votable.parse(io.BytesIO(content), verify="ignore").iter_tables())
        number = pick({n: t.name or "" for n, t in enumerate(tables, 1)}, hdu, len(tables) - 1)
        return _contents(tables[number - 1].to_table(use_names_over_ids=True))


def _contents(table: Table) -> list[Stored]:
    plain = {n: np.ma.array(np.asarray(c), mask=np.ma.getmask(c)) for n, c in table.columns.items()}
    units = {name: getattr(column, "unit", None) for name, column in table.columns.items()}
    return columns_of(plain, units)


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
            cause = f"line {number} of the IPAC table runs beneath a bar of the header"
            raise JboostError(f"{cause}: align it, or drop it with ", Option("skip_lines", number))


class _Survey:
    """A first pass over a VOTable, since astropy follows links and allocates what is claimed."""

    def __init__(self, content: bytes) -> None:
        self._rows = self._claimed = self._cells = self._earlier = 0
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
                cause = "the VOTable's data are in another file, and links are never followed"
                raise JboostError(f"{cause}: give that file, or a VOTable that holds its data")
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
        raise JboostError("the VOTable has XML entities, which may link to other files: drop them")
