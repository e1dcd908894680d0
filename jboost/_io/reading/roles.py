"""Each column's role, where that depends on the other columns or on what it holds.

One heading alone can mislead. `e_T` is an error beside `T`, but `e_ref` is an energy. `nu_min` is
the axis unless there is a `nu`. `T_good` is a flag only if it holds 0 and 1.
"""

import re

import numpy as np

from jboost._io.reading.labels import (
    NAMED_AXES,
    POSSIBLE_AXES,
    Label,
    Role,
    parse_label,
    parse_upper_case_label,
)
from jboost._io.reading.layout import is_grid
from jboost._io.reading.raw import RawTable
from jboost._support.arrays import Floats

# A width of the axis's bins is the axis's name after one of these: dE, delta_nu, Δz, dlogE.
_DIFFERENCE = re.compile(r"(?i)(?:delta|d|Δ)[ _]?(?:(?:log(?:10)?|ln)[ _]?)?(.+)")
_BIN_WIDTH = re.compile(r"(?:^|_)(?:(?:half|bin|chan(?:nel)?)_?(?:width|size)s?|widths?|bw|fwhm)$")

# Journals name a column's limit flag, flag, quality and doubt by a letter before its name: l_Tb.
JOURNAL_FLAG = re.compile(r"([lfqu])_(.+)")

# A shorter table may follow its axis's steps by chance.
_FEWEST_BINS = 8

# Half a bin's width, or the whole, lies in this range of the axis's step, even in coarse log bins.
_WIDTH_IN_STEPS = (0.3, 1.4)

# Bins that overlap or leave gaps still have most of their widths in this range of the step.
_NAMED_WIDTH_IN_STEPS = (0.1, 2.0)

# A ratio counts as constant if its largest value is under this multiple of its smallest.
_SPREAD_OF_A_CONSTANT = 1.05


def labels_and_roles(raw: RawTable) -> tuple[list[Label], list[Role]]:
    """One of each for every column, that of an axis that was given apart included."""
    is_upper_case = raw.is_text and "".join(raw.labels[: raw.width]).isupper()
    parse = parse_upper_case_label if is_upper_case else parse_label
    labels = [parse(heading) for heading in raw.labels] or [Label("")] * raw.width
    roles = [label.role for label in labels]

    own_labels = labels[: raw.width]
    for column in _energies(raw, own_labels):
        roles[column] = Role.AXIS if labels[column].unit else Role.LIKELY_AXIS
    if raw.width > 2:
        _mark_bins(own_labels, roles)
    for column in _flags(raw, own_labels):
        roles[column] = Role.FLAG
    if not {Role.SPECTRUM, Role.LIKELY_SPECTRUM} & set(roles):
        for column, label in enumerate(own_labels):
            is_set_aside = roles[column] in (Role.FLAG, Role.ERROR)
            if is_set_aside and _may_be_the_spectrum(raw, column, label):
                roles[column] = Role.UNKNOWN if label.role is Role.ERROR else label.role
    return labels, roles


def _may_be_the_spectrum(raw: RawTable, column: int, label: Label) -> bool:
    """Where nothing else is named as the spectrum, T_masked, T_var or "limit" may be it."""
    if label.role is Role.ERROR:
        return label.power == 2 and is_spectrum_name(label.subject) and label.unit_power == 1
    is_so_named = is_spectrum_name(label.stem) or (label.names_a_limit and not label.subject)
    return is_so_named and len(np.unique(raw.values[:, column])) > 2


def _energies(raw: RawTable, labels: list[Label]) -> list[int]:
    """The columns, such as e_ref or E_min, that are named like errors but are of no quantity."""
    subjects = {label.subject for label in labels if label.role is not Role.ERROR}
    orphans = [
        column
        for column, label in enumerate(labels)
        if label.name.startswith(("e_", "E_"))
        and label.subject not in ("", *subjects)
        and not is_spectrum_name(label.subject)
    ]
    # With no unit to show it, they are energies only if the table starts with an axis of that name.
    first = labels[0]
    starts_with_energy = (0 in orphans or first.name in ("e", "E")) and is_grid(raw.values[:, 0])

    def is_energy(label: Label) -> bool:
        return label.unit.is_axis if label.unit else starts_with_energy and label.stem == first.stem

    return [column for column in orphans if is_energy(labels[column])]


def is_spectrum_name(subject: str) -> bool:
    return Label(subject.upper()).role is Role.SPECTRUM


def _mark_bins(labels: list[Label], roles: list[Role]) -> None:
    """Change the roles of the widths and the edges of the axis's bins."""
    first_stem = labels[0].stem.lower() if roles[0] in POSSIBLE_AXES else ""

    def is_axis_name(name: str) -> bool:
        # A letter such as E or f names the axis only if the table starts with it.
        is_first = first_stem != "" and name.lower() == first_stem
        return is_first or Label(name).role in NAMED_AXES

    edges = []
    for column, label in enumerate(labels):
        has_spectrum_unit = label.unit and not label.unit.is_axis
        if has_spectrum_unit or roles[column] in (Role.BLANK, Role.SPECTRUM, Role.ERROR):
            continue
        name = _without_side(label).name
        difference = _DIFFERENCE.fullmatch(name)
        if _BIN_WIDTH.search(label.words) or (difference and is_axis_name(difference[1])):
            roles[column] = Role.BIN
        elif label.half_of and roles[column] is not Role.OTHER and is_axis_name(name):
            edges.append(column)
    if len(edges) < 2:
        return

    has_centre = any(
        column not in edges and _is_centre(labels[column], roles[column], labels[edges[0]])
        for column in range(len(labels))
    )
    for column in edges:
        roles[column] = Role.BIN if has_centre else Role.AXIS


def _is_centre(label: Label, role: Role, edge: Label) -> bool:
    """Whether it is the axis that `edge` bounds, as nu or nu_mid is for nu_min."""
    return role in POSSIBLE_AXES and label.stem.lower() == edge.stem.lower()


def _without_side(label: Label) -> Label:
    return label.half_of[0] if label.half_of else label


def _flags(raw: RawTable, labels: list[Label]) -> list[int]:
    """The columns that mark rows, or that hold the limits on another column."""
    by_name = {label.name: label for label in labels}
    subjects = {label.subject for label in labels if not label.names_a_limit}
    has_spectrum = len(raw.values) > 2 and any(label.role is Role.SPECTRUM for label in labels)

    def is_flag(column: int, label: Label) -> bool:
        if raw.is_boolean(column):
            return True
        if label.names_a_limit and raw.width > 2 and label.subject in ("", *subjects):
            return True
        if label.unit or label.role in (Role.ERROR, Role.WEIGHT):
            return False
        journal = JOURNAL_FLAG.fullmatch(label.name)
        if journal and journal[2] in by_name:
            # But f_nu beside nu is a flux, if it holds numbers.
            is_of_axis = by_name[journal[2]].role in POSSIBLE_AXES
            return bool(raw.words(column)) or (not is_of_axis and _holds_marks(raw, column))
        if label.names_a_flag or label.names_a_limit:
            return label.role is Role.OTHER or _holds_marks(raw, column)
        # Beside a spectrum, a column of 0 and 1 says something of its rows, whatever its name.
        if has_spectrum and label.role is Role.UNKNOWN and len(raw.array_of(column)) == 1:
            return np.unique(raw.values[:, column]).tolist() == [0, 1]
        return False

    # The thousands of models of a matrix share one heading, which mostly rules them all out.
    def may_be_flags(array: range) -> bool:
        label = labels[array.start]
        is_so_named = label.names_a_flag or label.names_a_limit or JOURNAL_FLAG.match(label.name)
        return len(array) == 1 or bool(is_so_named) or raw.is_boolean(array.start)

    columns = [column for array in raw.arrays() if may_be_flags(array) for column in array]
    return [column for column in columns if is_flag(column, labels[column])]


def _holds_marks(raw: RawTable, column: int) -> bool:
    """Whether a column holds nothing but words and whole numbers."""
    values = raw.values[:, column]
    numbers = values[np.isfinite(values)]
    return bool((numbers == np.round(numbers)).all())


def looks_like_bins(axis: Floats, values: Floats) -> bool:
    """Whether `values` follow the axis as the widths or the edges of its bins would."""
    if len(axis) < _FEWEST_BINS:
        return False
    inner = slice(1, -1)
    narrowest, widest = _WIDTH_IN_STEPS
    with np.errstate(all="ignore"):
        if (axis > 0).all() and _is_constant(values / axis):
            return True
        step = abs(np.gradient(axis))[inner]
        for width in (values, abs(values - axis)):
            in_steps = width[inner] / step
            if _is_constant(in_steps) and narrowest < in_steps[0] < widest:
                return True
    return False


def may_be_widths(axis: Floats, values: Floats) -> bool:
    """A looser test than `looks_like_bins`, for a column that is named as widths too."""
    if len(axis) < 2:
        return False
    order = np.argsort(axis)
    narrowest, widest = _NAMED_WIDTH_IN_STEPS
    with np.errstate(all="ignore"):
        in_steps = values[order] / np.gradient(axis[order])
    return bool(np.mean((narrowest < in_steps) & (in_steps < widest)) > 0.5)


def _is_constant(ratio: Floats) -> bool:
    return bool(ratio.min() > 0 and ratio.max() < _SPREAD_OF_A_CONSTANT * ratio.min())
