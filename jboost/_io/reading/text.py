"""Finding the table in a text file, among titles, comments and footers.

Every line that holds a number is a candidate row. The commonest width among them is the table's,
and its body runs from the first candidate that is like the rest to the last. A line in the body
that is unlike the rest is an error. One outside it that may be a damaged row draws a warning.

Lines are numbered from 1 throughout, and rows from 0.
"""

import math
import re
from array import array
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from jboost._io.reading.cells import Dialect, detect_dialect
from jboost._io.reading.headings import find_headings
from jboost._io.reading.labels import NAMED_AXES, parse_label
from jboost._io.reading.layout import are_redshifts, redshift_headings
from jboost._io.reading.raw import NO_AXIS, RawTable, is_index, spans
from jboost._support.arrays import Flags, Floats, Integers
from jboost._support.errors import JboostError, Option, warn

_RULED_LINE = re.compile(r"[-=_+~|:;,\s]*")
_STARTS_LIKE_A_NUMBER = re.compile(r"[-+−]?[.,]?\d")
_HOLDS_A_DECIMAL = re.compile(r"(?<![\w.])\d+\.\d")
_TOTAL_OR_SETTING = re.compile(r"(?i)\W*(?:total|sum|mean|average)\b|\s*[^\W\d][\w ]*(?:=|:\s)")

# A quote that starts a cell and is not closed, on a line that is no comment.
_OPENS_A_CELL = re.compile(r'^(?:[^#%!].*[,;\t])?"[^"]*$')
_MOST_LINES_IN_A_ROW = 20

# These start a comment, but may also start a row: as a flag, a band's name or a missing value.
_DOUBTFUL_COMMENT_MARKS = tuple("*@Cc-")

# More lines of numbers than this outside the table are a second table, and are refused.
_MOST_STRAY_LINES = 3


@dataclass
class _Scan:
    """Every line that holds a number, packed so that a million of them stay small.

    Attributes:
        values: the cells of all those lines, one after another, with NaN for a word.
        widths: the number of cells in each.
        lines: the number of each in the file.
        text_cells: the words in them, by row and column.
        prose: the lines that hold no number and are no comments.
        doubtful: the comments that start with one of `_DOUBTFUL_COMMENT_MARKS`.
    """

    values: array = field(default_factory=lambda: array("d"))
    widths: array = field(default_factory=lambda: array("q"))
    lines: array = field(default_factory=lambda: array("q"))
    text_cells: dict[tuple[int, int], str] = field(default_factory=dict)
    prose: list[int] = field(default_factory=list)
    doubtful: list[int] = field(default_factory=list)


def read_text(lines: list[str], decimal: str | None, has_axis: bool) -> RawTable:
    """A file that need not hold an axis may be a single column."""
    fewest_columns = 2 if has_axis else 1
    _join_broken_cells(lines)
    dialect = detect_dialect(lines, decimal, one_column=not has_axis)
    scan = _scan(lines, dialect)
    width = _commonest_width(scan, fewest_columns)
    # Between spaces or tabs, nothing shows which cell of a short row is the empty one.
    may_be_short = dialect.separator not in (None, "\t") or width <= 2
    candidates, is_ragged = _rectangle(scan, width, may_be_short)

    first, stop = _body(candidates, is_ragged, scan, has_axis)
    first_cells = dialect.data_cells(lines[scan.lines[first] - 1])
    if _heads_the_rest(candidates[first:stop], first_cells, has_axis):
        first += 1
    values = candidates[first:stop]
    body = np.array(scan.lines[first:stop])
    _refuse_intruders(lines, body, is_ragged[first:stop], scan.prose)

    outside = {*scan.lines[:first], *scan.lines[stop:], *scan.prose}
    labels, heading_lines = find_headings(lines[: body[0] - 1], dialect, values)
    if first > 0 and has_axis:
        numbers_above = scan.lines[first - 1]
        if redshifts := _redshifts_in(lines, numbers_above, dialect, values):
            labels = labels or redshift_headings(redshifts)
            outside.remove(numbers_above)

    # A damaged first row passes for a header too, but then it names no axis.
    is_sure_header = bool(labels) and parse_label(labels[0]).role in NAMED_AXES
    suspects = [
        number
        for number in sorted({*outside, *scan.doubtful})
        if not (is_sure_header and lines[number - 1] in heading_lines)
        and not _is_count(dialect.data_cells(lines[number - 1]), values)
    ]
    _warn_of_strays(lines, suspects, dialect, width)
    if decimal is None and dialect.separator == "," and not labels:
        _refuse_split_decimals(values, lines, body, fewest_columns)

    notes = ["decimal commas"] if dialect.decimal == "," else []
    ignored = len(outside) - sum(not dialect.is_comment(line) for line in heading_lines)
    if ignored > 0:
        notes.append(f"{ignored} line(s) of titles, counts or footers left out")
    text_cells = {
        (row - first, column): text
        for (row, column), text in scan.text_cells.items()
        if first <= row < stop
    }
    return RawTable(values, labels, lines=body, text_cells=text_cells, notes=notes)


def _join_broken_cells(lines: list[str]) -> None:
    """Put each quoted cell that holds a line break on one line, and blank the lines after it."""
    for start, line in enumerate(lines):
        if '"' not in line or not _has_open_quote(line) or not _OPENS_A_CELL.search(line):
            continue
        for stop in range(start + 1, min(start + _MOST_LINES_IN_A_ROW, len(lines))):
            if _STARTS_LIKE_A_NUMBER.match(lines[stop].lstrip()):
                break  # the quote is a stray one, and must not swallow a row
            line = f"{line} {lines[stop]}"
            if not _has_open_quote(line):
                lines[start : stop + 1] = [line] + [""] * (stop - start)
                break


def _has_open_quote(line: str) -> bool:
    return line.count('"') % 2 == 1


def _scan(lines: list[str], dialect: Dialect) -> _Scan:
    scan = _Scan()
    for number, line in enumerate(lines, 1):
        row = dialect.plain_numbers(line)
        if row is None:
            row = _scan_unusual_line(line, number, dialect, scan)
        if row:
            scan.values.extend(row)
            scan.widths.append(len(row))
            scan.lines.append(number)
    return scan


def _scan_unusual_line(line: str, number: int, dialect: Dialect, scan: _Scan) -> list[float]:
    """The row that a line holds, which is empty if it holds none. The rest is noted in `scan`."""
    if dialect.is_comment(line) or _RULED_LINE.fullmatch(line):
        if line.lstrip().startswith(_DOUBTFUL_COMMENT_MARKS):
            scan.doubtful.append(number)
        return []
    cells = dialect.data_cells(line)
    if not any(cells):
        return []
    numbers = [dialect.number(cell) for cell in cells]
    row = [math.nan if value is None else value for value in numbers]
    if None not in numbers:
        return row
    is_all_mistyped = all(_STARTS_LIKE_A_NUMBER.match(cell) for cell in cells)
    if all(map(math.isnan, row)) and not is_all_mistyped:
        scan.prose.append(number)
        return []
    for column, value in enumerate(numbers):
        if value is None:
            scan.text_cells[len(scan.lines), column] = cells[column]
    return row


def _commonest_width(scan: _Scan, fewest_columns: int) -> int:
    """In a tie the later rows win, since titles and counts come first."""
    for width, _ in Counter(reversed(scan.widths)).most_common():
        if width >= fewest_columns:
            return width
    if fewest_columns == 1:
        raise JboostError("no line holds a number: check the file and its separators")
    remedy = "give a table with the axis in one column and the spectrum in another, or "
    raise JboostError(f"no line holds two numbers: {remedy}", *NO_AXIS)


def _rectangle(scan: _Scan, width: int, may_be_short: bool) -> tuple[Floats, Flags]:
    """The rows cut or filled out to `width`, and which of them that would misrepresent."""
    cells = np.frombuffer(scan.values)
    widths = np.array(scan.widths)
    is_ragged = np.zeros(len(widths), bool)
    if (widths == width).all():
        return cells.reshape(-1, width), is_ragged
    # A few long lines among many short ones would take far more memory than the file.
    if len(widths) * width > 4 * cells.size + 10_000:
        raise JboostError("the lines differ widely in length: give every row the same columns")

    row_of_cell = np.repeat(np.arange(len(widths)), widths)
    row_starts = np.cumsum(widths) - widths
    column_of_cell = np.arange(cells.size) - row_starts[row_of_cell]
    fits = column_of_cell < width
    values = np.full((len(widths), width), np.nan)
    values[row_of_cell[fits], column_of_cell[fits]] = cells[fits]

    is_number_cut_off = ~fits & ~np.isnan(cells)
    is_ragged[row_of_cell[is_number_cut_off]] = True
    if not may_be_short:
        is_ragged |= widths < width
    return values, is_ragged


def _body(values: Floats, is_ragged: Flags, scan: _Scan, has_axis: bool) -> tuple[int, int]:
    """The first row that is like the rest, and the one past the last."""
    is_number = np.isfinite(values)
    numeric_columns = set(np.flatnonzero(is_number.mean(axis=0) >= 0.5).tolist())
    fewest_numbers = 2 if has_axis or len(numeric_columns) > 1 else 1
    is_unlike = is_ragged | (is_number.sum(axis=1) < fewest_numbers)
    is_unlike[[row for row, column in scan.text_cells if column in numeric_columns]] = True
    alike = np.flatnonzero(~is_unlike)
    if not alike.size:
        raise JboostError("no line is a row of numbers: check the separators and the decimal mark")

    def is_flawed_row(row: int) -> bool:
        """Whether it is a row with a missing or mistyped value, as against a title or a total."""
        words = filter(None, (scan.text_cells.get((row, column)) for column in numeric_columns))
        return not is_ragged[row] and all(_STARTS_LIKE_A_NUMBER.match(word) for word in words)

    first = int(alike[0])
    while first > 0 and is_flawed_row(first - 1):
        first -= 1
    stop = int(alike[-1]) + 1
    while stop < len(values) and is_flawed_row(stop):
        stop += 1
    return first, stop


def _heads_the_rest(values: Floats, cells: list[str], has_axis: bool) -> bool:
    """Whether the first row counts the rows below it, or numbers the columns as pandas does.

    `cells` is that row as it was written.
    """
    whole = _whole_numbers(cells)
    if len(values) < 3 or not whole:
        return False
    rows, width = values[1:].shape
    axis = values[1:, 0]
    if len(cells) < width and (axis != axis.round()).any():
        return True

    # A count is that of the rows, perhaps with that of some columns.
    counts_rows = rows in whole and len(whole) <= 2 and sum(whole) - rows <= width
    numbers_columns = len(whole) >= 2 and _count_from_zero(whole)
    if not (counts_rows or numbers_columns):
        return False
    if len(whole) < width or not (has_axis or counts_rows):
        return True
    # It is a row after all if it continues the axis.
    with np.errstate(all="ignore"):
        step, next_step = np.diff(values[:3, 0])
        return not 0.5 <= step / next_step <= 2


def _redshifts_in(lines: list[str], number: int, dialect: Dialect, values: Floats) -> list[float]:
    """The redshifts on a line above the table that has one for each column but the axis."""
    cells = [cell for cell in dialect.data_cells(lines[number - 1]) if cell]
    numbers = [dialect.number(cell) for cell in cells]
    redshifts = [z for z in numbers if z is not None]
    is_one_short = len(redshifts) == len(cells) == values.shape[1] - 1
    if not (is_one_short and are_redshifts(redshifts)) or is_index(values[:, 0]):
        return []
    if _count_from_zero(redshifts):  # pandas numbers its columns so, and they are no row either way
        return redshifts
    if _is_count(cells, values):
        return []
    cause = f"line {number} has no cell above the axis"
    warn(f"{cause}, so it is read as the columns' redshifts, not as a row")
    return redshifts


def _refuse_intruders(lines: list[str], body: Integers, is_ragged: Flags, prose: list[int]) -> None:
    """Refuse the first line within the table that is no row, unless it repeats the header."""
    header = {lines[number - 1].strip() for number in prose if number < body[0]}
    intruders = [
        number
        for number in prose
        if body[0] < number < body[-1] and lines[number - 1].strip() not in header
    ]
    intruders += body[is_ragged].tolist()
    if intruders:
        number = min(intruders)
        cause = f"line {number}, {_quoted(lines, number)}, is unlike the rows around it"
        raise JboostError(f"{cause}: fix it, or leave it out with ", Option("skip_lines", number))


def _warn_of_strays(lines: list[str], suspects: list[int], dialect: Dialect, width: int) -> None:
    """Name the lines outside the table that may be damaged rows, as titles and totals are not."""
    strays = []
    starting_with_a_number = []
    for number in suspects:
        line = lines[number - 1]
        cells = dialect.data_cells(line.lstrip("*@ "))
        is_number = [_is_number(cell, dialect) for cell in cells if cell]
        decimals = sum(bool(_HOLDS_A_DECIMAL.search(cell)) for cell in cells)
        numbers = max(sum(is_number), decimals)

        if dialect.is_comment(line):  # or else a row with a flag
            if len(cells) == width and numbers > 1:
                strays.append(number)
        elif numbers and not _is_total_or_setting(line, cells, numbers, width):
            if is_number[0]:
                starting_with_a_number.append(number)
            if is_number[0] or numbers > 1 or len(cells) == width:
                strays.append(number)

    if len(starting_with_a_number) > _MOST_STRAY_LINES:
        first, *_, last = starting_with_a_number
        cause = f"{len(starting_with_a_number)} lines of numbers lack the table's columns"
        raise JboostError(
            f"{cause}, from line {first}, {_quoted(lines, first)}: fix them, or leave them out, "
            "as with ",
            Option("skip_lines", f"{first}-{last}"),
        )
    if strays:
        where = f"{_quoted(lines, strays[0])} on line {spans(strays)}"
        warn(f"left out {len(strays)} line(s) of numbers unlike the table's rows: {where}")


def _is_total_or_setting(line: str, cells: list[str], numbers: int, width: int) -> bool:
    """As "Total 3.5 7.1" or "beta = 0.001", but not "mean 950.5,3.5", which may be a row."""
    if not _TOTAL_OR_SETTING.match(line):
        return False
    starts_with_a_word = not any(character.isdigit() for character in cells[0])
    return numbers == 1 or (len(cells) <= width and starts_with_a_word)


def _quoted(lines: list[str], number: int) -> str:
    return repr(lines[number - 1].strip()[:60])


def _is_number(cell: str, dialect: Dialect) -> bool:
    """Whether it is a number, perhaps an estimate, a limit or one with a footnote."""
    has_digit = any(character.isdigit() for character in cell)
    return has_digit and dialect.number(cell.strip("~≈<>≤≥*?†[]")) is not None


def _is_count(cells: list[str], values: Floats) -> bool:
    """Whether a line counts the rows or numbers the columns, and could not well be a row itself."""
    whole = _whole_numbers(cells)
    if not whole:
        return False
    rows, width = values.shape
    if not (rows in whole or rows + 1 in whole or _count_from_zero(whole)):
        return False
    if rows < 2 or len(whole) != width or cells[0] == "":
        return True
    axis = values[:, 0]
    with np.errstate(all="ignore"):
        steps_before_the_axis = (axis[0] - whole[0]) / (axis[1] - axis[0])
    return not 0 < steps_before_the_axis < 10


def _whole_numbers(cells: list[str]) -> list[float]:
    """The cells that are not empty, if all of them are written as plain digits."""
    written = [cell for cell in cells if cell]
    if all(cell.isascii() and cell.isdigit() for cell in written):
        return [float(cell) for cell in written]
    return []


def _count_from_zero(numbers: list[float]) -> bool:
    return numbers == list(range(len(numbers)))


def _refuse_split_decimals(
    values: Floats, lines: list[str], body: Integers, fewest_columns: int
) -> None:
    """With no header to count them, 5,1,-0,25 may be four numbers, or two with decimal commas."""
    last_has_a_sign = (values[:, -1] < 0).any()  # and so holds no decimals
    if values.shape[1] <= fewest_columns or last_has_a_sign:
        return
    if not any("." in lines[number - 1] or '"' in lines[number - 1] for number in body):
        cause = f"line {body[0]}: commas may both separate the columns and mark decimals"
        remedy = "save the file with semicolons, or for whole numbers give "
        raise JboostError(f"{cause}: {remedy}", Option("decimal", "point"))
