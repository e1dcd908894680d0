"""Finding a heading for each column in the lines above a text table.

The headings are, in order of preference: the nearest line that has a name for each column and
names an axis; a line for each column, as "Column 2 = ..."; a sentence that gives a unit for each
column; and any names directly above the table. Units that these lack may come from a remark.
"""

import re
from typing import NamedTuple

import numpy as np

from jboost._io.reading.cells import Dialect
from jboost._io.reading.labels import (
    POSSIBLE_AXES,
    Label,
    Role,
    parse_label,
    with_unit,
    without_footnotes,
)
from jboost._io.reading.raw import is_index
from jboost._io.reading.units import parse_unit
from jboost._support.arrays import Floats

# Only the lines nearest to the table are searched, and only the start of each as prose.
_SEARCHED_LINES = 200
_SEARCHED_CHARACTERS = 500

_COMMENT_MARK = re.compile(r"^\s*(?:[#%!*;@\\]+|//)\s*")
_LEAD_IN = re.compile(r"(?i)^(?:columns?|cols|fields|units?|variables)\s*[:=]\s*")
# CLASS numbers its headings, as "1:z  2:T".
_POSITION = re.compile(r"^\d+: ?(?=\D)")

_IN_BRACKETS = r"\[[^\]]{0,99}\]|\([^)]{0,99}\)"
_BRACKETS_OR_WORD = re.compile(rf"{_IN_BRACKETS}|\S+")
# A name in quotes, or a word with any unit that follows it: in brackets, after a slash or "in".
_NAME_WITH_UNIT = re.compile(
    rf'"[^"]{{0,99}}"|(?:{_IN_BRACKETS}|\S)+(?:\s+(?:{_IN_BRACKETS}|(?:in|/) \S+)(?!\S))?'
)
# A line with one of these words is a sentence, whose words are no headings.
_PROSE = re.compile(r"(?i)\s(?:vs\.?|versus|against|of|the|at|for|from|and|with|by|=)\s")

_NUMBERED_COLUMN = re.compile(
    r"(?i)col(?:umn|\.)?\s*#?(?P<number>\d{1,6})\s*[-=:.)]?\s*(?P<text>.+)"
)
_INDENTED = re.compile(r"\W?\s{4}")
_UNIT_AFTER_DESCRIPTION = re.compile(r"(?i)[,;]? ?\bunits? ?[=:] ?(.+?)\.?$")
_UNIT_IN_REMARK = re.compile(r"(?i)\bunits?(?: of| ?[=:])? ?(.+?)\.?$")

# What parts the items of a list in a sentence, outside brackets.
_BETWEEN_PHRASES = re.compile(
    r"(?i)(?:[,;:]|\.(?= |$)| (?:and|vs\.?|versus|against) )(?![^\[(]*[\])])"
)
# The words before a phrase's name, as in "the first column is the" or "where".
_BEFORE_NAME = re.compile(
    r"(?i)^(?:.*\b(?:is|are|gives?|holds?|contains?|lists?|where)\b ?)?(?:(?:and|then|the|its) )*"
)
# The words between a name and its unit, as in "nu is given in units of GHz".
_BEFORE_UNIT = re.compile(r"(?i)(?: is| are)?(?: given| measured| expressed)? in (?:units of )?")
# The words after a unit in brackets, as in "T [K] of the model".
_AFTER_UNIT = re.compile(r"(?<=[\])]) (?:of|at|for|from) [^\[(]*$")


class Headings(NamedTuple):
    """A heading for each column or none at all, and the lines that hold nothing else."""

    labels: list[str]
    lines: list[str]


def find_headings(above: list[str], dialect: Dialect, values: Floats) -> Headings:
    """The headings of the table `values`, in the lines `above` it."""
    lines = [line for line in above if any(map(str.isalnum, line))][-_SEARCHED_LINES:]
    remarks = [_as_prose(line) for line in lines]
    labels, heading_lines = _headings(lines, remarks, dialect, values)
    for remark in remarks if labels else ():
        labels = _with_remarked_unit(labels, remark)
    return Headings(_with_units_of_phrases(labels, remarks), heading_lines)


def _as_prose(line: str) -> str:
    return " ".join(_COMMENT_MARK.sub("", line[:_SEARCHED_CHARACTERS]).split())


def _headings(lines: list[str], remarks: list[str], dialect: Dialect, values: Floats) -> Headings:
    width = values.shape[1]
    candidates = _candidates(lines, dialect, values)
    for labels, span in candidates:
        if _names_an_axis(labels):
            return Headings(labels, lines[span])
    if labels := _numbered(lines, width):
        return Headings(labels, [])
    # Names that say nothing count only directly above the table. Further up they are a title.
    if candidates and candidates[0][1].stop == len(lines):
        labels, span = candidates[0]
        if parse_label(labels[0]).role in POSSIBLE_AXES or not _in_a_sentence(remarks, width):
            return Headings(labels, lines[span])
    return Headings(_in_a_sentence(remarks, width), [])


def _names_an_axis(headings: list[str]) -> bool:
    labels = [parse_label(heading) for heading in headings]
    # "e_ref [GeV]" is named like an error, but no error comes first.
    starts_with_one = labels[0].unit is not None and labels[0].unit.is_axis
    return starts_with_one or any(label.role is Role.AXIS for label in labels)


# A line with a name for each column


def _candidates(
    lines: list[str], dialect: Dialect, values: Floats
) -> list[tuple[list[str], slice]]:
    """Every way to read headings from one line, or from names over units, the nearest first."""
    splits = [_splits(line, dialect, values) for line in lines]
    found = []
    for at in reversed(range(len(lines))):
        units = next((cells for cells in splits[at] if _are_units(cells)), None)
        if units is None:
            found += [(cells, slice(at, at + 1)) for cells in splits[at]]
            continue
        has_names = at > 0 and bool(splits[at - 1])
        names = splits[at - 1][0] if has_names else [""] * len(units)
        labels = [
            with_unit(name, _unbracketed(unit)) for name, unit in zip(names, units, strict=True)
        ]
        found.append((labels, slice(at - 1 if has_names else at, at + 1)))
    return found


def _splits(line: str, dialect: Dialect, values: Floats) -> list[list[str]]:
    """The ways to cut a line into one cell for each column."""
    if line.startswith('"#') and line.count('"') == 2:  # a comment, as a spreadsheet saves it
        line = line.replace('"', "")
    is_comment = dialect.is_comment(line)
    text = _LEAD_IN.sub("", _COMMENT_MARK.sub("", line) if is_comment else line)

    found = []
    for cut in _cuts(text, dialect):
        cells = _one_for_each_column([_POSITION.sub("", cell) for cell in cut], values)
        if cells is None or any(cell.count("(") != cell.count(")") for cell in cells):
            continue
        if not is_comment or _are_names(cells, dialect):
            found.append(cells)
    return found


def _cuts(text: str, dialect: Dialect) -> list[list[str]]:
    """A header need not use the separator of its rows, so all are tried, the likeliest first."""
    separators = dict.fromkeys((dialect.separator, *"\t,;|"))
    cuts = [Dialect(each).cells(text) for each in separators if each and each in text]
    if " - " in text:
        cuts.append([cell.strip() for cell in text.split(" - ")])
    cuts.append(re.split(r"\s{2,}", text.strip()))
    if not _PROSE.search(text):
        cuts.append([word.strip('",') for word in _NAME_WITH_UNIT.findall(text)])
    if _are_units(words := _BRACKETS_OR_WORD.findall(text)):
        cuts.append(words)
    return cuts


def _one_for_each_column(cells: list[str], values: Floats) -> list[str] | None:
    """The cells, with empty ones added or dropped to fit the table, or None if they cannot."""
    width = values.shape[1]
    while len(cells) > width and not cells[-1]:
        cells.pop()
    if len(cells) == width - 1 and width > 2 and is_index(values[:, 0]):
        return ["", *cells]  # R gives its row numbers no heading
    names = sum(cell != "" for cell in cells)
    if names < min(2, width) or len(cells) > width:
        return None
    rest_are_empty = np.isnan(values[:100, len(cells) :]).all()
    return cells + [""] * (width - len(cells)) if rest_are_empty else None


def _are_names(cells: list[str], dialect: Dialect) -> bool:
    """Numbers make a comment a caption, as in "Redshift 0 0.5".

    The exception is a list that runs on from the second name: "Wavelength (ang), flux at z=0, 0.5".
    """
    is_number = [cell.strip("-") != "" and dialect.number(cell) is not None for cell in cells]
    if not any(is_number):
        return True
    return bool(parse_label(cells[0]).written) and not any(is_number[:2])


def _are_units(cells: list[str]) -> bool:
    """Whether some are common units, and the others are dashes or stand in brackets."""
    given = [cell for cell in cells if cell.strip("-")]
    unknown = [cell for cell in given if not parse_unit(_unbracketed(cell), common_only=True)]
    return len(unknown) < len(given) and all(_unbracketed(cell) != cell for cell in unknown)


def _unbracketed(cell: str) -> str:
    cell = without_footnotes(cell)
    return cell[1:-1].strip() if re.fullmatch(_IN_BRACKETS, cell) else cell


# A line for each column


def _numbered(lines: list[str], width: int) -> list[str]:
    """Headings as "Column 2 = intensity, units = MJy/sr", which may run on in indented lines."""
    descriptions: dict[int, str] = {}
    column = None
    for line in lines:
        text = _as_prose(line)
        if numbered := _NUMBERED_COLUMN.fullmatch(text):
            column = int(numbered["number"])
            descriptions[column] = numbered["text"]
        elif column is not None and _INDENTED.match(line):
            descriptions[column] += " " + text
        else:
            column = None
    if len(descriptions) < 2 or max(descriptions) > width:
        return []
    texts = [descriptions.get(number, "") for number in range(1, width + 1)]
    return [_UNIT_AFTER_DESCRIPTION.sub(r" [\1]", text) for text in texts]


# Units in sentences


def _phrases(remark: str) -> list[str]:
    """The parts of a sentence that name a quantity with its unit, as "nu [GHz]" or "T in K"."""
    found = []
    for part in _BETWEEN_PHRASES.split(remark):
        phrase = _BEFORE_NAME.sub("", _BEFORE_UNIT.sub(" in ", part.strip()))
        phrase = _AFTER_UNIT.sub("", phrase)
        label = parse_label(phrase)
        is_setting = re.search(r"=|(?<!\S)[-+.\d]+$", label.name)  # as "step 0.5 MHz"
        # "The logarithm of T [K]" must not be read as T itself, nor "T as a function of z" as z.
        hides_a_logarithm = not label.base and re.search(r"(?i)\b(?:log|lg\b|ln\b)", part)
        if label.unit and not (is_setting or hides_a_logarithm or "function" in part):
            found.append(phrase)
    return found


def _in_a_sentence(remarks: list[str], width: int) -> list[str]:
    """A phrase for each column, in one line or in them all, if the first names an axis."""
    by_line = [_phrases(remark) for remark in remarks]
    in_all_lines = [phrase for phrases in by_line for phrase in phrases]
    for phrases in (*reversed(by_line), in_all_lines):
        if len(phrases) == width > 1 and _is_axis_and_values(list(map(parse_label, phrases))):
            return phrases
    return []


def _is_axis_and_values(labels: list[Label]) -> bool:
    axis, *others = labels
    is_named = any(Label(word).role in POSSIBLE_AXES for word in axis.name.split())
    has_values = any(label.role is Role.SPECTRUM for label in others)
    return axis.role is Role.AXIS and (is_named or not axis.name) and has_values


def _with_units_of_phrases(headings: list[str], remarks: list[str]) -> list[str]:
    """Give the units in "nu is in GHz, and T in K" to the columns of those names that lack one."""
    labels = [parse_label(heading) for heading in headings]
    if all(label.unit or label.written or not label.name for label in labels):
        return headings
    phrases = [parse_label(phrase) for remark in remarks for phrase in _phrases(remark)]
    # A phrase that says more than its unit does, as "thermodynamic T in K", would lose that.
    phrases = [each for each in phrases if each.unit == parse_unit(each.written) and each.name]
    phrases = [each for each in phrases if each.role in (Role.AXIS, Role.SPECTRUM)]
    completed = []
    for heading, label in zip(headings, labels, strict=True):
        units = {each.written for each in phrases if f" {each.name}".endswith(f" {label.name}")}
        if len(units) == 1 and not (label.unit or label.written):
            heading = with_unit(heading, units.pop())
        completed.append(heading)
    return completed


def _with_remarked_unit(headings: list[str], remark: str) -> list[str]:
    """Give the unit in "The SDs are in units [Jy/sr]" to the columns that it names and lack one."""
    found = _UNIT_IN_REMARK.search(remark)
    if found is None:
        return headings
    written = _unbracketed(found[1])
    unit = parse_unit(written)
    if unit is None or unit.is_axis:
        return headings

    labels = [parse_label(heading) for heading in headings]
    quantities = [label for label in labels if label.role not in (Role.AXIS, Role.ERROR)]
    if len(quantities) == 1 and quantities[0].role is Role.SPECTRUM:
        meant = set(quantities)
    else:
        words = set(re.findall(r"[^\W\d_]+", remark[: found.start()]))
        meant = {label for label in quantities if {label.stem, label.stem + "s"} & words}
    return [
        with_unit(heading, written) if label in meant and label.unit is None else heading
        for heading, label in zip(headings, labels, strict=True)
    ]
