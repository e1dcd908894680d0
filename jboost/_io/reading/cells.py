"""Splitting a line of text into cells, and reading a cell as a number."""

import csv
import functools
import math
import re
from collections import Counter
from dataclasses import dataclass

from jboost._support.errors import JboostError, Option

# In order of preference where two fit equally. None is any run of spaces.
_SEPARATORS = ("\t", ";", "|", "&", ",", None, ":")
_SAMPLED_LINES, _SAMPLED_CELLS = 200, 40

_HASH = r"#(?!N/A|(?:DIV/0|NAME|NULL|NUM|REF|VALUE)[!?])"  # not a spreadsheet's error value
_COMMENT = re.compile(
    rf"""["']?(?:{_HASH}|[%!*@\\]|//|/\*|--(?![\s,;]*[-+.\d])|(?:C|c|REM|rem)\s+[^-+.\d\s])"""
)
_MAY_HOLD_COMMENT = re.compile(r"[#/!%\\]")
_TRAILING_COMMENT = re.compile(rf"(?:(?<=[\s\d])(?:{_HASH}|//)|(?<=\s)[!%]|\\\\).*")
_SPACED_CELL = re.compile(r'"[^"]*"|\S+')
_TOUCHING = re.compile(r"-(?<=\d-)(?=\d*\.\d)")  # fixed widths leave no room before a minus
_MISSING = re.compile(
    r"n\.?/?a\.?|null|none|nil|missing|[-–—.?*_]*|#n/a|#[a-z/0]+[!?]", re.IGNORECASE
)
_MARKS = str.maketrans(
    {"−": "-", "–": "-", "D": "e", "d": "e", "Q": "e", "q": "e", "’": "'", "．": ".", "－": "-"}
)
_BARE_EXPONENT = re.compile(r"([-+]?\d*\.\d+)([-+]\d{3})")  # Fortran drops the E from E-100
_POWER = re.compile(r"\s*(?:[x×*·]|\\times)\s*10\^\{?([-+]?\d+)\}?$")
_LOOSE_NUMBER = re.compile(r"(?<![^\s,;|&])[-+]?\d*\.\d+(?:[eE][-+]?\d+)?(?![^\s,;|&])")
# Colons between digits, on a line whose numbers something else separates.
_TIME = re.compile(r"^(?=.*\d:\d)(?=.*(?:[^\s:][\s;|&]+[^\s:]|\.\d+,|,[-+]?\d*\.))")
_EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'\s])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")


@dataclass(frozen=True)
class Dialect:
    separator: str | None
    decimal: str = "."
    grouped: bool = False  # whether the other mark is known to group thousands

    def is_comment(self, line: str) -> bool:
        line = line.lstrip()
        if line.startswith(";"):
            return self.separator != ";" or line.startswith("; ")
        return bool(_COMMENT.match(line))

    def cells(self, line: str) -> list[str]:
        if self.separator is None:
            if '"' not in line and "'" not in line:
                return line.split()
            return [cell.strip("\"'") for cell in _SPACED_CELL.findall(line)]
        if self.separator == "|":
            line = line.strip().removeprefix("|").removesuffix("|")
        if '"' in line and len(line) < csv.field_size_limit():
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        else:
            cells = line.split(self.separator)
        return [cell.strip().strip("'") for cell in cells]

    def data_cells(self, line: str) -> list[str]:
        if _MAY_HOLD_COMMENT.search(line):
            line = _TRAILING_COMMENT.sub("", line)
        if self.separator is None:
            line = _TOUCHING.sub(" -", line).rstrip().rstrip(",;")
        return self.cells(line)

    def plain_numbers(self, line: str) -> list[float] | None:
        """The quick way through a line that holds nothing but ordinary numbers."""
        separator = self.separator
        if "_" in line or (self.decimal == "," and "." in line):
            return None
        if separator and line.startswith('"') and line.endswith('"'):
            line, separator = line[1:-1].replace(f'"{separator}"', "\n"), "\n"
        if self.decimal == "," != separator:
            line = line.replace(",", ".")
        cells = line.replace("D", "e").split(separator)
        try:
            if "" in cells:
                return [float(cell or "nan") for cell in cells] if any(cells) else []
            return list(map(float, cells))
        except ValueError:
            return None

    def number(self, cell: str) -> float | None:
        """The cell's value, NaN if it marks a missing one, or None if it is a word."""
        if self.decimal == "." and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        return _unusual_number(cell, self.decimal, self.grouped) if len(cell) < 100 else None


@functools.lru_cache(maxsize=1024)  # the same few words recur on row after row
def _unusual_number(cell: str, decimal: str, grouped: bool) -> float | None:
    if _MISSING.fullmatch(cell):
        return math.nan
    other = "." if decimal == "," else ","
    cell = _POWER.sub(r"e\1", cell.strip('$="')).translate(_MARKS)
    groups = _GROUPED.fullmatch(cell)
    if groups and groups[1] != decimal and (grouped or groups[1] != other):
        cell = cell.replace(groups[1], "")
    if other in cell or "_" in cell:
        return None
    cell = cell.replace(",", ".")
    bare = _BARE_EXPONENT.fullmatch(cell)
    try:
        return float(f"{bare[1]}e{bare[2]}" if bare else cell)
    except ValueError:
        return None


def detect_dialect(lines: list[str], decimal: str | None, one_column: bool) -> Dialect:
    """The separator and decimal mark under which most of the file is a table of numbers.

    `one_column` allows for a file with one number on each line.
    """
    numbers = [n for n, line in enumerate(lines) if line and line[0] != "#"]
    # An odd stride, or a remark after every row could hide them all. A preface can be long.
    chosen = numbers[:: len(numbers) // _SAMPLED_LINES | 1] + numbers[-_SAMPLED_LINES // 4 :]
    sample = {n + 1: lines[n][:4000] for n in sorted(chosen)}
    separator, rows = _best_separator(sample, fewest=2)
    if one_column:
        alone = Dialect("\t", decimal or ".")
        lone = [line for line in sample.values() if alone.number(line.strip()) is not None]
        if len(lone) > max(len(rows) - 1, 1):
            return alone
        if not rows:
            separator, rows = _best_separator(sample, fewest=1)
    if decimal is not None:
        return Dialect(separator, decimal, grouped=True)
    cells = [(n, c) for n, row in rows.items() for c in row if _is_number(c)]
    return Dialect(separator, *_decimal_mark(cells))


def _best_separator(sample: dict[int, str], fewest: int) -> tuple[str | None, dict[int, list[str]]]:
    rows = {separator: _table_rows(sample, separator, fewest) for separator in _SEPARATORS}

    def merit(separator: str | None) -> tuple[int, int, int]:
        """Most rows, then fewest numbers lost inside text cells, then fewest text cells."""
        texts = [cell for row in rows[separator].values() for cell in row if not _is_number(cell)]
        return len(rows[separator]), -len(_LOOSE_NUMBER.findall(" ".join(texts))), -len(texts)

    best = max(rows, key=merit)
    return best, rows[best]


def _is_number(cell: str) -> bool:
    return any(Dialect(None, mark, True).number(cell) is not None for mark in ".,")


def _table_rows(sample: dict[int, str], separator: str | None, fewest: int) -> dict[int, list[str]]:
    """The sampled lines that it cuts into equally many cells, at least `fewest` of them numbers."""
    dialect = Dialect(separator)
    rows = {
        number: dialect.data_cells(line)[:_SAMPLED_CELLS]
        for number, line in sample.items()
        if (separator or "") in line
        and not dialect.is_comment(line)
        and not (separator == ":" and _TIME.match(_TRAILING_COMMENT.sub("", line)))
    }
    rows = {
        n: cells for n, cells in rows.items() if sum(map(_is_number, filter(None, cells))) >= fewest
    }
    widths = Counter(map(len, rows.values())).most_common(1)
    return {n: cells for n, cells in rows.items() if len(cells) == widths[0][0]}


def _decimal_mark(cells: list[tuple[int, str]]) -> tuple[str, bool]:
    votes: Counter[str] = Counter()
    grouped = False
    for _, cell in cells:
        if not _EITHER_MARK.fullmatch(cell):
            readable = [m for m in ".," if Dialect(None, m, True).number(cell) is not None]
            if len(readable) == 1:
                votes[readable[0]] += 1
                grouped |= ("." if readable == [","] else ",") in cell
    if votes:
        return votes.most_common(1)[0][0], grouped
    for line, cell in cells:
        if "," in cell:
            cause = f"line {line}: the comma in {cell!r} could mark decimals or thousands"
            either = Option("decimal", "comma"), " or ", Option("decimal", "point")
            raise JboostError(f"{cause}: say which with ", *either)
    return ".", False
