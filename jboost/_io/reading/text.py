"""Finding the table and its headings in a text file, among titles, comments and footers."""

import math
import re
from array import array
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from jboost._io.reading.cells import Dialect, detect_dialect
from jboost._io.reading.labels import parse_label, with_unit, without_footnotes
from jboost._io.reading.layout import NO_AXIS, RawTable, is_index, spans
from jboost._io.reading.units import parse_unit
from jboost._support.arrays import Floats
from jboost._support.errors import JboostError, Option, warn

_RULE = re.compile(r"[-=_+~|:;,\s]*")
_STARTS_LIKE_A_NUMBER = re.compile(r"[-+−]?[.,]?\d")
_MOST_STRAY_LINES = 3
# A sum, or a setting such as "beta = 0.001".
_NO_ROW = re.compile(r"\W*(?:total|sum|mean|average)\b|\s*[^\W\d][\w ]*(?:=|:\s)", re.IGNORECASE)

_SEARCHED_LINES = 200
_MARK = re.compile(r"^\s*(?:[#%!*;@\\]+|//)\s*")
_LEAD_IN = re.compile(r"^(?:columns?|cols|fields|units?|variables)\s*[:=]\s*", re.IGNORECASE)
_NUMBERED = re.compile(r"col(?:umn|\.)?\s*#?(\d{1,6})\s*[-=:.)]?\s*(.+)", re.IGNORECASE)
_STATED_UNIT = re.compile(r"[,;]? ?\bunits? ?[=:] ?(.+?)\.?$", re.IGNORECASE)
_GROUP = r"\[[^\]]{0,99}\]|\([^)]{0,99}\)"
# A word, with any unit that follows it in brackets, after a slash or after "in".
_WORD = re.compile(rf'"[^"]{{0,99}}"|(?:{_GROUP}|\S)+(?:\s+(?:{_GROUP}|(?:in|/) \S+)(?!\S))?')
_BRACKETED = re.compile(rf"{_GROUP}|\S+")
_PROSE = re.compile(r"\s(?:vs\.?|versus|against|of|the|at|for|from|and|with|by|=)\s", re.IGNORECASE)
_UNIT_REMARK = re.compile(r"\bunits?(?: of| ?[=:])? ?(.+?)\.?$", re.IGNORECASE)
_POSITION = re.compile(r"^\d+: ?(?=\D)")  # CLASS writes "1:z  2:T"


@dataclass
class _Scan:
    """Every line that holds a number, packed so that a million of them stay small."""

    values: array = field(default_factory=lambda: array("d"))
    widths: array = field(default_factory=lambda: array("q"))
    lines: array = field(default_factory=lambda: array("q"))
    text_cells: dict[tuple[int, int], str] = field(default_factory=dict)
    prose: list[int] = field(default_factory=list)  # lines that are neither this nor comments
    marked: list[int] = field(default_factory=list)  # comments whose mark may be a row's flag


def read_text(lines: list[str], decimal: str | None, has_axis: bool) -> RawTable:
    """A file that need not hold an axis may be a single column."""
    dialect = detect_dialect(lines, decimal, one_column=not has_axis)
    scan = _scan(lines, dialect)
    widths, numbers = np.array(scan.widths), np.array(scan.lines)
    if not (wide := widths[widths > has_axis].tolist()):
        remedy = "give a table with the axis in one column and the spectrum in another, or "
        if has_axis:
            raise JboostError(f"no line holds two numbers: {remedy}", *NO_AXIS)
        raise JboostError("no line holds a number: check the file and its separators")
    width = Counter(reversed(wide)).most_common(1)[0][0]
    values, ragged = _rectangle(scan, width, pad=dialect.separator not in (None, "\t"))
    first, last = _body(values, ragged, scan, has_axis)
    cells = dialect.data_cells(lines[numbers[first] - 1])
    if _is_heading(values[first : last + 1], cells, has_axis):
        first += 1

    values, body = values[first : last + 1], numbers[first : last + 1]
    _refuse_intruders(lines, body, ragged[first : last + 1], scan.prose)

    outside = first + len(numbers) - 1 - last + len(scan.prose)
    labels, labelled = _find_labels(lines[: body[0] - 1], dialect, values)
    # A damaged first row passes for a header too, but then it names no axis.
    is_header = labels and parse_label(labels[0]).role.startswith("axis")
    others = {*numbers[:first], *numbers[last + 1 :], *scan.prose, *scan.marked}
    others = {n for n in others if not (is_header and lines[n - 1] in labelled)}
    others -= {n for n in others if _is_count(dialect.data_cells(lines[n - 1]), values)}
    _warn_of_strays(lines, sorted(others), dialect, width)
    if decimal is None and dialect.separator == "," and not labels:
        _refuse_split_decimals(values, lines, body, fewest=2 + has_axis)
    outside -= sum(not dialect.is_comment(line) for line in labelled)
    notes = ["decimal commas"] * (dialect.decimal == ",")
    notes += [f"{outside} line(s) of titles, counts or footers left out"] * (outside > 0)
    kept = {(r - first, c): text for (r, c), text in scan.text_cells.items() if first <= r <= last}
    return RawTable(values, labels, body, kept, notes)


def _scan(lines: list[str], dialect: Dialect) -> _Scan:
    scan = _Scan()
    for number, line in enumerate(lines, 1):
        row = dialect.plain_numbers(line)
        if row is None:
            if dialect.is_comment(line) or _RULE.fullmatch(line):
                scan.marked += [number] * line.lstrip().startswith(tuple("*@Cc-"))
                continue
            cells = dialect.data_cells(line)
            read = [dialect.number(cell) for cell in cells]
            row = [math.nan if value is None else value for value in read]
            if None in read:
                if all(map(math.isnan, row)) and not all(map(_STARTS_LIKE_A_NUMBER.match, cells)):
                    scan.prose.append(number)
                    continue
                at = len(scan.lines)
                scan.text_cells |= {(at, n): cells[n] for n, v in enumerate(read) if v is None}
            elif not any(cells):
                continue
        if row:
            scan.values.extend(row)
            scan.widths.append(len(row))
            scan.lines.append(number)
    return scan


def _rectangle(scan: _Scan, width: int, pad: bool) -> tuple[Floats, np.ndarray]:
    """The rows cut or filled to `width`, and which of them that would misrepresent."""
    flat, widths = np.frombuffer(scan.values), np.array(scan.widths)
    if (widths == width).all():
        return flat.reshape(-1, width), widths != width
    if len(widths) * width > 4 * flat.size + 10_000:
        raise JboostError("the lines differ widely in length: give every row the same columns")
    rows = np.repeat(np.arange(len(widths)), widths)
    columns = np.arange(flat.size) - (np.cumsum(widths) - widths)[rows]
    inside = columns < width
    values = np.full((len(widths), width), np.nan)
    values[rows[inside], columns[inside]] = flat[inside]
    ragged = np.zeros(len(widths), bool)
    ragged[rows[~inside & ~np.isnan(flat)]] = True
    # Between spaces, nothing shows which cell of a short row is the empty one.
    return values, ragged | ((widths < width) & (not pad and width > 2))


def _body(values: Floats, ragged: np.ndarray, scan: _Scan, has_axis: bool) -> tuple[int, int]:
    """The first and last rows that look like the rest."""
    numeric = np.isfinite(values).mean(axis=0) >= 0.5
    fewest = 2 if has_axis or numeric.sum() > 1 else 1
    unlike = ragged | (np.isfinite(values).sum(axis=1) < fewest)
    of_numbers = set(np.flatnonzero(numeric).tolist())
    unlike[[row for row, column in scan.text_cells if column in of_numbers]] = True
    rows = np.flatnonzero(~unlike)
    if not rows.size:
        raise JboostError("no line is a row of numbers: check the separators and the decimal mark")

    def is_flawed_row(row: int) -> bool:
        """A row with a missing or mistyped value, as against a title or a total."""
        held = [scan.text_cells[row, c] for c in of_numbers if (row, c) in scan.text_cells]
        return not ragged[row] and all(map(_STARTS_LIKE_A_NUMBER.match, held))

    first, last = int(rows[0]), int(rows[-1])
    while first > 0 and is_flawed_row(first - 1):
        first -= 1
    while last < len(values) - 1 and is_flawed_row(last + 1):
        last += 1
    return first, last


def _is_heading(values: Floats, cells: list[str], has_axis: bool) -> bool:
    """Whether the first row counts the rows below it, or numbers the columns as pandas does."""
    if len(values) < 3 or not (whole := _whole_numbers(cells)):
        return False
    rows, width = len(values) - 1, values.shape[1]
    if len(cells) < width and (values[1:, 0] != values[1:, 0].round()).any():
        return True
    counts = rows in whole and len(whole) <= 2 and sum(whole) - rows <= width
    if not counts and (len(whole) < 2 or whole != list(range(len(whole)))):
        return False
    if not has_axis and not counts:
        return True
    with np.errstate(all="ignore"):
        step, next_step = np.diff(values[:3, 0])
        return len(whole) < width or not 0.5 <= step / next_step <= 2


def _refuse_intruders(
    lines: list[str], body: np.ndarray, ragged: np.ndarray, prose: list[int]
) -> None:
    headings = {lines[n - 1].strip() for n in prose if n < body[0]}  # repeated on each page
    amid = [n for n in prose if body[0] < n < body[-1] and lines[n - 1].strip() not in headings]
    if wrong := [*amid[:1], *body[ragged][:1]]:
        number = int(min(wrong))
        cause = f"line {number}, {lines[number - 1].strip()[:60]!r}, is unlike the rows around it"
        raise JboostError(f"{cause}: fix it, or leave it out with ", Option("skip_lines", number))


def _warn_of_strays(lines: list[str], outside: list[int], dialect: Dialect, width: int) -> None:
    """Name the lines beside the table that may be damaged rows, as titles and totals are not."""
    strays, whole = [], []
    for number in outside:
        line = lines[number - 1]
        cells = dialect.data_cells(line.lstrip("*@ "))
        numbers = [_is_number(cell, dialect) for cell in cells if cell]
        count = max(sum(numbers), sum(bool(re.search(r"(?<![\w.])\d+\.\d", c)) for c in cells))
        is_total = len(cells) <= width and not any(map(str.isdigit, "".join(cells[:1])))
        if dialect.is_comment(line):  # or a row with a flag
            strays += [number] * (len(cells) == width and count > 1)
        elif count and not (_NO_ROW.match(line) and (count == 1 or is_total)):
            whole += [number] * numbers[0]
            strays += [number] * (numbers[0] or count > 1 or len(cells) == width)
    if len(whole) > _MOST_STRAY_LINES:
        cause = f"{len(whole)} lines of numbers lack the table's columns, from line {whole[0]}"
        skip = Option("skip_lines", f"{whole[0]}-{whole[-1]}")
        raise JboostError(f"{cause}: fix them, or leave them out, as with ", skip)
    if strays:
        where = f"{lines[strays[0] - 1].strip()[:60]!r} on line {spans(strays)}"
        warn(f"left out {len(strays)} line(s) of numbers unlike the table's rows: {where}")


def _is_number(cell: str, dialect: Dialect) -> bool:
    """Whether it is a number, perhaps an estimate, a limit or one with a footnote."""
    return any(map(str.isdigit, cell)) and dialect.number(cell.strip("~≈<>≤≥*?†[]")) is not None


def _is_count(cells: list[str], values: Floats) -> bool:
    """Whether a line counts the rows or numbers the columns, and could not well be a row itself."""
    if not (whole := _whole_numbers(cells)):
        return False
    (rows, width), axis = values.shape, values[:, 0]
    with np.errstate(all="ignore"):
        is_near = rows > 1 and 0 < (axis[0] - whole[0]) / (axis[1] - axis[0]) < 10
    counts = rows in whole or rows + 1 in whole or whole == list(range(len(whole)))
    return counts and not (is_near and len(whole) == width and cells[0] != "")


def _whole_numbers(cells: list[str]) -> list[float]:
    written = [cell for cell in cells if cell]
    return list(map(float, written)) if all(c.isascii() and c.isdigit() for c in written) else []


def _refuse_split_decimals(values: Floats, lines: list[str], body: np.ndarray, fewest: int) -> None:
    """With no header to count them, 5,1,-0,25 may be four numbers, or two with decimal commas."""
    if values.shape[1] < fewest or (values[:, -1] < 0).any():
        return
    if not any("." in lines[number - 1] or '"' in lines[number - 1] for number in body):
        cause = f"line {body[0]}: commas may both separate the columns and mark decimals"
        remedy = "save the file with semicolons, or for whole numbers give "
        raise JboostError(f"{cause}: {remedy}", Option("decimal", "point"))


def _find_labels(above: list[str], dialect: Dialect, values: Floats) -> tuple[list[str], ...]:
    """A heading for each column or none at all, and the lines that gave them."""
    lines = [line for line in above if any(map(str.isalnum, line))][-_SEARCHED_LINES:]
    labels, source = _headings(lines, dialect, values)
    for line in lines if labels else ():
        labels = _with_remarked_unit(labels, " ".join(line[:500].split()))
    return labels, source


def _headings(lines: list[str], dialect: Dialect, values: Floats) -> tuple[list[str], list[str]]:
    splits = [_splits(line, dialect, values) for line in lines]
    found: list[tuple[list[str], slice]] = []
    for at in reversed(range(len(lines))):
        if units := next(filter(_are_units, splits[at]), None):
            names = next(iter(splits[at - 1]), None) if at else None
            labels = list(map(with_unit, names or [""] * len(units), map(_unbracketed, units)))
            found.append((labels, slice(at - bool(names), at + 1)))
        else:
            found += [(labels, slice(at, at + 1)) for labels in splits[at]]
    for labels, source in found:
        if any(parse_label(label).role == "axis" for label in labels):
            return labels, lines[source]
    if numbered := _numbered(lines, values.shape[1]):
        return numbered, []
    # Names that say nothing count only just above the table; further up they are a title.
    if found and found[0][1].stop == len(lines):
        return found[0][0], lines[found[0][1]]
    return [], []


def _splits(line: str, dialect: Dialect, values: Floats) -> list[list[str]]:
    """The ways to cut a line into one cell for each column."""
    if line.startswith('"#') and line.count('"') == 2:  # a comment, as a spreadsheet saves it
        line = line.replace('"', "")
    text = _LEAD_IN.sub("", _MARK.sub("", line) if dialect.is_comment(line) else line)
    separators = [s for s in dict.fromkeys((dialect.separator, *"\t,;|")) if s and s in text]
    splits = [Dialect(separator).cells(text) for separator in separators]
    splits.append(re.split(r"\s{2,}", text.strip()))
    if not _PROSE.search(text):
        splits.append([word.strip('",') for word in _WORD.findall(text)])
    splits += filter(_are_units, [_BRACKETED.findall(text)])
    fitted = (_fitted([_POSITION.sub("", cell) for cell in cells], values) for cells in splits)
    whole = [each for each in fitted if each and all(c.count("(") == c.count(")") for c in each)]
    return [cells for cells in whole if not dialect.is_comment(line) or _are_names(cells, dialect)]


def _are_names(cells: list[str], dialect: Dialect) -> bool:
    """Numbers make a comment a caption, "Redshift 0 0.5", unless they run on from a second name."""
    numbers = [cell.strip("-") != "" and dialect.number(cell) is not None for cell in cells]
    return not any(numbers) or (bool(parse_label(cells[0]).written) and not any(numbers[:2]))


def _with_remarked_unit(labels: list[str], line: str) -> list[str]:
    """Give the unit in "The SDs are in units [Jy/sr]" to the columns that it names and lack one."""
    remark = _UNIT_REMARK.search(line)
    written = _unbracketed(remark[1]) if remark else ""
    if remark is None or (unit := parse_unit(written)) is None or unit.is_axis:
        return labels
    words = set(re.findall(r"[^\W\d_]+", line[: remark.start()]))
    parsed = [parse_label(label) for label in labels]
    others = [label for label in parsed if label.role not in ("axis", "error")]
    named = {label for label in others if {label.stem, label.stem + "s"} & words}
    if len(others) == 1 and others[0].role == "value":
        named = set(others)
    return [
        with_unit(text, written) if label in named and label.unit is None else text
        for text, label in zip(labels, parsed, strict=True)
    ]


def _fitted(cells: list[str], values: Floats) -> list[str] | None:
    width = values.shape[1]
    while len(cells) > width and not cells[-1]:
        cells.pop()
    if len(cells) == width - 1 and width > 2 and is_index(values[:, 0]):
        return ["", *cells]  # R gives its row numbers no heading
    if sum(map(bool, cells)) < min(2, width) or len(cells) > width:
        return None
    unused = np.isnan(values[:100, len(cells) :]).all()
    return cells + [""] * (width - len(cells)) if unused else None


def _unbracketed(cell: str) -> str:
    cell = without_footnotes(cell)
    return cell[1:-1].strip() if re.fullmatch(_GROUP, cell) else cell


def _are_units(cells: list[str]) -> bool:
    given = [cell for cell in cells if cell.strip("-")]
    unknown = [cell for cell in given if not parse_unit(_unbracketed(cell), common_only=True)]
    return unknown != given and all(_unbracketed(cell) != cell for cell in unknown)


def _numbered(lines: list[str], width: int) -> list[str]:
    """Headings given a line each, as "Column 2 = intensity, units = MJy/sr", with run-ons."""
    described: dict[int, str] = {}
    column = None
    for line in lines:
        text = " ".join(_MARK.sub("", line[:500]).split())
        if numbered := _NUMBERED.fullmatch(text):
            column = int(numbered[1])
            described[column] = numbered[2]
        elif column is not None and re.match(r"\W?\s{4}", line):
            described[column] += " " + text
        else:
            column = None
    if len(described) < 2 or max(described) > width:
        return []
    return [_STATED_UNIT.sub(r" [\1]", described.get(n + 1, "")) for n in range(width)]
