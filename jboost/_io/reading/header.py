"""Finding the columns' headings in the lines above a table."""

import re

import numpy as np

from jboost._io.reading.cells import Dialect
from jboost._io.reading.labels import parse_label, with_unit
from jboost._io.reading.sheet import Floats, is_index
from jboost._io.reading.units import parse_unit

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


def find_labels(above: list[str], dialect: Dialect, values: Floats) -> tuple[list[str], list[str]]:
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
            labels = [
                with_unit(name, _unbracketed(unit))
                for name, unit in zip(names or [""] * len(units), units, strict=True)
            ]
            found.append((labels, slice(at - bool(names), at + 1)))
        else:
            found += [(labels, slice(at, at + 1)) for labels in splits[at]]
    for labels, source in found:
        if any(parse_label(label).is_axis for label in labels):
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
    whole = [
        cells for cells in fitted if cells and all(c.count("(") == c.count(")") for c in cells)
    ]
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
    others = [label for label in parsed if not (label.is_axis or label.is_error)]
    named = {label for label in others if {label.stem, label.stem + "s"} & words}
    if len(others) == 1 and others[0].is_value:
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
    return cell[1:-1].strip() if re.fullmatch(_GROUP, cell) else cell


def _are_units(cells: list[str]) -> bool:
    given = [cell for cell in cells if cell.strip("-")]
    known = [parse_unit(_unbracketed(cell), common_only=True) is not None for cell in given]
    return any(known) and all(
        is_unit or _unbracketed(cell) != cell for cell, is_unit in zip(given, known, strict=True)
    )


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
