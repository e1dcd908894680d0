"""Which way the spectra lie in a matrix of numbers, and whether a column can be their axis."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jboost._io.reading.labels import Role, parse_label
from jboost._io.reading.raw import NO_AXIS, RawTable, Stored, is_index
from jboost._support.arrays import Floats
from jboost._support.errors import JboostError, Option, warn

EITHER_LAYOUT = (Option("layout", "columns"), " or ", Option("layout", "rows"))
FIT_THE_AXIS = (": give ", Option("axis"), " a value for each point of a spectrum")

# No table with fewer rows can be boosted, so a shorter side of a matrix lists the columns.
_FEWEST_ROWS = 8

# Numbers count as being in order if this fraction of their steps go the same way.
_FRACTION_IN_ORDER = 0.9

# Sorted numbers are a grid if, in the median, ln(step) changes by less from one step to the next.
_UNEVENNESS_OF_A_GRID = 0.2

# A file's own copy of an axis may have been rounded by this fraction.
_ROUNDING_OF_AN_AXIS = 1e-4


def in_columns(raw: RawTable, layout: str | None) -> RawTable:
    """Turn a raw table that holds its own axis, so that it has one frequency to a row."""
    if (layout or _evident_layout(raw)) == "columns":
        return raw
    return _transposed(raw)


def along_axis(raw: RawTable, rows: int, layout: str | None) -> RawTable:
    """Turn a raw table of spectra, each of `rows` values, so that it has one frequency to a row."""
    if raw.is_text and np.isnan(raw.values[:, -1]).all():
        raw = raw.without_column(raw.width - 1)  # a separator ends each line
    height, width = raw.values.shape
    has_row_numbers = width == rows + 1 and height > 2 and is_index(raw.values[:, 0])
    if has_row_numbers or _has_row_labels(raw):
        width -= 1
    if not lies_in_rows((height, width), rows, layout):
        return raw
    return _transposed(raw.without_column(0) if has_row_numbers else raw)


def lies_in_rows(shape: tuple[int, ...], rows: int, layout: str | None) -> bool:
    """Whether each row of a matrix is a spectrum, given that a spectrum has `rows` values."""
    height, width = shape
    fits_in_columns = height == rows and layout != "rows"
    fits_in_rows = width == rows and layout != "columns"
    numbers = f"{height} × {width} numbers"
    if fits_in_columns and fits_in_rows:
        raise JboostError(
            f"the axis fits both sides of {numbers}: say how the spectra lie with ", *EITHER_LAYOUT
        )
    if not (fits_in_columns or fits_in_rows):
        how = f" in {layout}" if layout else ""
        cause = f"the axis has {rows} values, which does not fit {numbers}{how}"
        raise JboostError(cause, *FIT_THE_AXIS)
    return fits_in_rows


def with_axis(raw: RawTable, axis: Stored) -> RawTable:
    """Append an axis that was given apart, and drop the file's own copy of it."""
    if raw.width > 1 and np.allclose(raw.values[:, 0], axis.values, _ROUNDING_OF_AN_AXIS, 0):
        raw = raw.without_column(0)
    labels = raw.labels or [""] * raw.width
    return replace(
        raw,
        values=np.column_stack([raw.values, axis.values]),
        labels=[*labels, axis.label],
        paths=[*raw.paths, "/"] if raw.paths else [],
        axis_apart=True,
    )


def without_redshift_row(raw: RawTable, axis_is_positive: bool) -> RawTable:
    """Take a first row of redshifts for the headings of the columns below it.

    Tables of the extragalactic background light have such a row. It shows in its corner, the cell
    above the axis, which is empty or holds a number that the axis cannot have: usually 0 or −1.
    """
    first_row = raw.values[0]
    axis = raw.values[1:, 0]
    corner = first_row[0]
    if not _is_ordered(axis) or (axis_is_positive and not (axis > 0).all()):
        return raw
    if raw.labels and is_index(raw.values[:, 0]):  # the 0 is the first of pandas' row numbers
        return raw
    if np.isnan(corner) and (0, 0) not in raw.text_cells:
        redshifts = first_row[1:]
        sign = "has no cell above the axis"
    elif corner <= 0 and axis_is_positive:
        # A row with no corner at all has been filled out at its end.
        redshifts = first_row[:-1] if np.isnan(first_row[-1]) else first_row[1:]
        sign = f"starts with {corner:g}"
    else:
        return raw
    if not are_redshifts(redshifts):
        return raw
    warn(f"{raw.place(0)} {sign}, so it is read as the columns' redshifts, not as a row")
    return replace(raw.without_first_row(), labels=raw.labels or redshift_headings(redshifts))


def are_redshifts(numbers: Floats | Sequence[float]) -> bool:
    """Whether they can head a table's columns: there are several, and they rise from 0 or more."""
    with np.errstate(all="ignore"):
        return len(numbers) > 1 and numbers[0] >= 0 and bool((np.diff(numbers) > 0).all())


def redshift_headings(redshifts: Floats | Sequence[float]) -> list[str]:
    """A heading for each column, of which the first is the axis and has none."""
    return ["", *(f"z = {z:g}" for z in redshifts)]


def require_axis(raw: RawTable, column: int, spectrum: int) -> None:
    """Refuse a column that nothing names as the axis, if it may be a parameter or a spectrum."""
    its_array = raw.array_of(column)
    spectra = raw.array_of(spectrum)
    spectra_are_a_matrix = len(spectra) > 1
    by_order_alone = not raw.ordered and parse_label(raw.labels[column]).role is Role.UNKNOWN

    is_plain_table = raw.values.shape[1] < _FEWEST_ROWS and not spectra_are_a_matrix
    if not is_plain_table:  # which may well be unsorted
        # By custom each row of a matrix is a model, so a value for each row is a parameter.
        is_parameter = (
            by_order_alone and spectra_are_a_matrix and raw.paths[spectrum] not in raw.in_rows
        )
        is_of_another_matrix = len(its_array) > 1 and spectra_are_a_matrix and its_array != spectra
        if (
            is_parameter
            or is_of_another_matrix
            or not is_grid(raw.values[:, column])
            or _is_one_more_model(raw, column)
        ):
            remedy = (*NO_AXIS, ", or name its column with ", Option("x_column"))
            raise JboostError(f"{raw.title(column)} does not look like an axis: ", *remedy)
    if by_order_alone:
        cause = f"{raw.title(column)} is taken for the axis only because it comes first"
        warn(f"{cause}: confirm it, or choose another, with ", Option("x_column"))


def is_grid(numbers: Floats) -> bool:
    """Whether they are in order, or else evenly spaced once sorted, as random draws never are."""
    steps = np.diff(np.unique(numbers[np.isfinite(numbers)]))
    if len(steps) < 4:  # too few to judge, so it is enough that all differ
        return len(steps) == len(numbers) - 1
    with np.errstate(all="ignore"):
        unevenness = np.median(abs(np.diff(np.log(steps))))
    return _is_ordered(numbers) or bool(unevenness < _UNEVENNESS_OF_A_GRID)


def _is_one_more_model(raw: RawTable, column: int) -> bool:
    """Whether a column rises and falls with the next one, and stays among those after it."""
    values = raw.values[:, column:]
    if np.isnan(values).any():
        values = values[np.isfinite(values).all(axis=1)]
    if values.shape[1] < _FEWEST_ROWS or len(values) < 2:
        return False
    own = values[:, 0]
    others = values[:, 1:]
    with np.errstate(all="ignore"):
        same_way = np.sign(np.diff(own)) == np.sign(np.diff(others[:, 0]))
        lowest = others.min(axis=1)
        highest = others.max(axis=1)
        margin = (highest - lowest) / 4
        is_among_them = (lowest - margin <= own) & (own <= highest + margin)
    return bool(same_way.mean() >= _FRACTION_IN_ORDER and is_among_them.all())


def _transposed(raw: RawTable) -> RawTable:
    labels = []
    if _has_row_labels(raw):
        labels = [raw.text_cells.get((row, 0), "") for row in range(len(raw.values))]
        raw = raw.without_column(0)
    text_cells = {(column, row): text for (row, column), text in raw.text_cells.items()}
    notes = [*raw.notes, "the data lie in rows"]
    return RawTable(raw.values.T, labels, text_cells=text_cells, notes=notes)


def _has_row_labels(raw: RawTable) -> bool:
    return (0, 0) in raw.text_cells and bool(np.isnan(raw.values[:, 0]).all())


def _evident_layout(raw: RawTable) -> str:
    """The axis is the side that is in order, or else the side that is much the longer."""
    rows, columns = raw.values.shape
    if raw.labels or (columns < _FEWEST_ROWS and columns <= rows):
        return "columns"
    column_is_ordered = _is_ordered(raw.values[:, 0])
    row_is_ordered = _is_ordered(raw.values[0])
    # A long, narrow table with its rows shuffled may well have its first row in order by chance.
    is_tall = rows > _FEWEST_ROWS * columns and columns < 4 * _FEWEST_ROWS

    if column_is_ordered and not row_is_ordered:
        return "columns"
    if row_is_ordered and not column_is_ordered and not is_tall:
        return "rows"
    if rows < _FEWEST_ROWS:
        return "columns" if columns < _FEWEST_ROWS else "rows"
    if is_tall and (column_is_ordered or not row_is_ordered):
        return "columns"
    cause = f"{rows} × {columns} numbers with no header show no axis: "
    raise JboostError(cause, *NO_AXIS, ", or else say how the data lie with ", *EITHER_LAYOUT)


def _is_ordered(numbers: Floats) -> bool:
    """Whether nearly every step goes the same way, as along an axis."""
    numbers = numbers[np.isfinite(numbers)]
    if numbers.size <= 4:
        return False
    rising = np.mean(numbers[1:] > numbers[:-1])
    falling = np.mean(numbers[1:] < numbers[:-1])
    return bool(max(rising, falling) >= _FRACTION_IN_ORDER)
