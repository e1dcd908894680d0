"""Splitting a line of text into cells, and reading a cell as a number."""

import csv
import functools
import math
import re
from collections import Counter
from dataclasses import dataclass

from jboost._support.errors import JboostError, Option

# In order of preference where two fit equally well. None is any run of spaces.
_SEPARATORS = ("\t", ";", "|", "&", ",", None, ":")

# The dialect is judged from a sample of the file, of about this size.
_SAMPLED_LINES = 200
_SAMPLED_CELLS = 40
_SAMPLED_CHARACTERS = 4000

# A longer cell is no number.
_LONGEST_NUMBER = 100


# Comments

# A hash, unless it starts a spreadsheet's error value.
_HASH = r"\#(?!N/A|(?:DIV/0|NAME|NULL|NUM|REF|VALUE)[!?])"
_COMMENT = re.compile(
    rf"""["']?(?:{_HASH} | [%!*@\\] | // | /\*
      | --(?![\s,;]*[-+.\d])            # unless it is a missing value in a row of numbers
      | (?:C|c|REM|rem)\s+[^-+.\d\s]    # Fortran's and BASIC's
    )""",
    re.VERBOSE,
)
# A quick test that spares most lines the slower pattern below it.
_MAY_HOLD_COMMENT = re.compile(r"[#/!%\\]")
_TRAILING_COMMENT = re.compile(rf"(?:(?<=[\s\d])(?:{_HASH}|//)|(?<=\s)[!%]|\\\\).*")


# Cells

_QUOTED_OR_BARE_WORD = re.compile(r'"[^"]*"|\S+')
# Fixed widths may leave no space before a minus sign.
_TOUCHING_MINUS = re.compile(r"-(?<=\d-)(?=\d*\.\d)")
# Colons between digits, on a line whose numbers something else separates.
_TIME_OF_DAY = re.compile(r"^(?=.*\d:\d)(?=.*(?:[^\s:][\s;|&]+[^\s:]|\.\d+,|,[-+]?\d*\.))")


# Numbers

_MISSING = re.compile(r"(?i)n\.?/?a\.?|null|none|nil|missing|[-–—.?*_]*|#n/a|#[a-z/0]+[!?]")
# A number that is only a limit, as "<3.5". It counts as missing.
_LIMIT = re.compile(r"\$?(?:[<>]=?|[≤≥≲≳])\$? ?[-+−]?[.,]?\d[-+\d.,eEdD]*\$?")
# Typeset signs, and the exponents of Fortran's double and quadruple precision.
_PLAIN_MARKS = str.maketrans(
    {"−": "-", "–": "-", "－": "-", "．": ".", "’": "'", "D": "e", "d": "e", "Q": "e", "q": "e"}
)
# Fortran drops the E from an exponent of three digits: 1.5-100.
_BARE_EXPONENT = re.compile(r"(?P<mantissa>[-+]?\d*\.\d+)(?P<exponent>[-+]\d{3})")
_TIMES_TEN_TO = re.compile(r"\s*(?:[x×*·]|\\times)\s*10\^\{?([-+]?\d+)\}?$")
# A number with its thousands grouped, as 1,250,000.5 or 1 250,5.
_GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}(?P<mark>[.,'\s])\d{3}(?:(?P=mark)\d{3})*(?:(?!(?P=mark))[.,]\d+)?"
)
# As 1,250 or 1.250, whose mark may be for decimals or for thousands.
_EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# A number inside a cell of text, which suggests that the line was cut in the wrong places.
_NUMBER_IN_TEXT = re.compile(r'(?<![^\s,;|&"])[-+]?\d*\.\d+(?:[eE][-+]?\d+)?(?![^\s,;|&"])')


@dataclass(frozen=True)
class Dialect:
    """How a file writes its cells.

    Attributes:
        separator: what stands between cells, or None for any run of spaces.
        decimal: the decimal mark, "." or ",".
        grouped: whether the other of those two marks is known to group thousands.
    """

    separator: str | None
    decimal: str = "."
    grouped: bool = False

    def is_comment(self, line: str) -> bool:
        line = line.lstrip()
        if line.startswith(";"):
            return self.separator != ";" or line.startswith("; ")
        return bool(_COMMENT.match(line))

    def cells(self, line: str) -> list[str]:
        """The cells of any line, without their quotes."""
        if self.separator is None:
            if '"' not in line and "'" not in line:
                return line.split()
            return [cell.strip("\"'") for cell in _QUOTED_OR_BARE_WORD.findall(line)]
        if self.separator == "|":
            line = line.strip().removeprefix("|").removesuffix("|")
        if '"' in line and len(line) < csv.field_size_limit():
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        else:
            cells = line.split(self.separator)
        return [cell.strip().strip("'") for cell in cells]

    def data_cells(self, line: str) -> list[str]:
        """The cells of a row of numbers, which may end in a comment."""
        if _MAY_HOLD_COMMENT.search(line):
            line = _TRAILING_COMMENT.sub("", line)
        if self.separator is None:
            line = _TOUCHING_MINUS.sub(" -", line).rstrip().rstrip(",;")
        return self.cells(line)

    def plain_numbers(self, line: str) -> list[float] | None:
        """The quick way through a line of ordinary numbers. None for any other line."""
        has_decimal_commas = self.decimal == ","
        if "_" in line or (has_decimal_commas and "." in line):  # float() would accept 1_000
            return None
        separator = self.separator
        if separator and line.startswith('"') and line.endswith('"'):
            # Every cell is quoted. No line holds a line feed, so that can part them instead.
            line = line[1:-1].replace(f'"{separator}"', "\n")
            separator = "\n"
        if has_decimal_commas and separator != ",":
            line = line.replace(",", ".")
        cells = line.replace("D", "e").split(separator)
        try:
            if "" not in cells:
                return list(map(float, cells))
            return [float(cell or "nan") for cell in cells] if any(cells) else []
        except ValueError:
            return None

    def number(self, cell: str) -> float | None:
        """The cell's value, NaN if it is missing or only a limit, or None if it is a word."""
        if self.decimal == "." and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        if len(cell) >= _LONGEST_NUMBER:
            return None
        return _unusual_number(cell, self.decimal, self.grouped)


@functools.lru_cache(maxsize=1024)  # the same few words recur on row after row
def _unusual_number(cell: str, decimal: str, grouped: bool) -> float | None:
    if _MISSING.fullmatch(cell) or _LIMIT.fullmatch(cell):
        return math.nan
    cell = cell.strip('$="')  # as LaTeX and spreadsheets wrap a number
    cell = _TIMES_TEN_TO.sub(r"e\1", cell).translate(_PLAIN_MARKS)

    other_mark = "." if decimal == "," else ","
    if groups := _GROUPED.fullmatch(cell):
        mark = groups["mark"]
        if mark != decimal and (grouped or mark != other_mark):
            cell = cell.replace(mark, "")
    if other_mark in cell or "_" in cell:
        return None
    cell = cell.replace(",", ".")
    if bare := _BARE_EXPONENT.fullmatch(cell):
        cell = f"{bare['mantissa']}e{bare['exponent']}"
    try:
        return float(cell)
    except ValueError:
        return None


# The cells of some lines, by the line's number.
_Rows = dict[int, list[str]]


def detect_dialect(lines: list[str], decimal: str | None, one_column: bool) -> Dialect:
    """The separator and decimal mark under which most of the file is a table of numbers.

    `one_column` allows for a file with one number on each line.
    """
    sample = _sample(lines)
    separator, rows = _best_separator(sample, fewest_numbers=2)
    if one_column:
        uncut = Dialect("\t", decimal or ".")
        lone_numbers = sum(uncut.number(line.strip()) is not None for line in sample.values())
        if lone_numbers >= max(len(rows), 2):
            return uncut
        if not rows:
            separator, rows = _best_separator(sample, fewest_numbers=1)
    if decimal is not None:
        return Dialect(separator, decimal, grouped=True)
    return _with_decimal_mark(separator, rows)


def _sample(lines: list[str]) -> dict[int, str]:
    """Lines from all through the file, by number, and its last ones: a preface may be long."""
    candidates = [at for at, line in enumerate(lines) if line and not line.startswith("#")]
    stride = len(candidates) // _SAMPLED_LINES
    if stride % 2 == 0:  # with an even stride, a remark after every row could hide all the rows
        stride += 1
    chosen = candidates[::stride] + candidates[-_SAMPLED_LINES // 4 :]
    return {at + 1: lines[at][:_SAMPLED_CHARACTERS] for at in sorted(chosen)}


def _best_separator(sample: dict[int, str], fewest_numbers: int) -> tuple[str | None, _Rows]:
    rows = {each: _table_rows(sample, each, fewest_numbers) for each in _SEPARATORS}

    def merit(separator: str | None) -> tuple[int, int, int]:
        """The most rows; then the fewest numbers lost in text; then the fewest cells of text."""
        texts = [cell for row in rows[separator].values() for cell in row if not _is_number(cell)]
        lost_numbers = _NUMBER_IN_TEXT.findall(" ".join(texts))
        return len(rows[separator]), -len(lost_numbers), -len(texts)

    best = max(rows, key=merit)
    return best, rows[best]


_WITH_EACH_MARK = (Dialect(None, ".", grouped=True), Dialect(None, ",", grouped=True))


def _is_number(cell: str) -> bool:
    """Whether it is one under either decimal mark."""
    return any(dialect.number(cell) is not None for dialect in _WITH_EACH_MARK)


def _table_rows(sample: dict[int, str], separator: str | None, fewest_numbers: int) -> _Rows:
    """The sampled lines that a separator cuts into enough numbers, and the commonest width."""
    dialect = Dialect(separator)
    rows = {}
    for number, line in sample.items():
        if (separator and separator not in line) or dialect.is_comment(line):
            continue
        if separator == ":" and _TIME_OF_DAY.match(_TRAILING_COMMENT.sub("", line)):
            continue
        cells = dialect.data_cells(line)[:_SAMPLED_CELLS]
        if sum(_is_number(cell) for cell in cells if cell) >= fewest_numbers:
            rows[number] = cells
    if not rows:
        return rows
    ((width, _),) = Counter(map(len, rows.values())).most_common(1)
    return {number: cells for number, cells in rows.items() if len(cells) == width}


def _with_decimal_mark(separator: str | None, rows: _Rows) -> Dialect:
    """Each cell that is a number under only one decimal mark votes for that mark."""
    numbers = [(line, cell) for line, row in rows.items() for cell in row if _is_number(cell)]
    votes: Counter[str] = Counter()
    grouped = False
    for _, cell in numbers:
        marks = [each.decimal for each in _WITH_EACH_MARK if each.number(cell) is not None]
        if len(marks) == 1 and not _EITHER_MARK.fullmatch(cell):
            votes[marks[0]] += 1
            other_mark = "." if marks[0] == "," else ","
            grouped = grouped or other_mark in cell
    if votes:
        ((decimal, _),) = votes.most_common(1)
        return Dialect(separator, decimal, grouped)

    for line, cell in numbers:
        if "," in cell and not _LIMIT.fullmatch(cell):
            cause = f"line {line}: the comma in {cell!r} could mark decimals or thousands"
            either = (Option("decimal", "comma"), " or ", Option("decimal", "point"))
            raise JboostError(f"{cause}: say which with ", *either)
    return Dialect(separator)
