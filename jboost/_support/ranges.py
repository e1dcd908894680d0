"""Ranges that users write as text: whole numbers as "1-3,57", and any as START:STOP:STEP."""

import math
import re

import numpy as np

from jboost._support.arrays import Floats
from jboost._support.errors import Argument, JboostError
from jboost._support.limits import MAX_ROWS

_RANGE = re.compile(r"\s*(?P<first>[0-9]{1,10})(?:-(?P<last>[0-9]{1,10}))?\s*")
_STEPS = re.compile(r"([-+.\deE]+):([-+.\deE]+):([-+.\deE]+)")

# STOP is included if rounding leaves it short of the last value by less than this part of a step.
_STOP_TOLERANCE = 1e-6


def parse_ranges(text: str, lowest: int = 1, highest: float = math.inf) -> list[range]:
    """The ranges in a text such as "1-3,57", with their ends included.

    The list is empty if any range is badly written, or lies outside `lowest` to `highest`.
    """
    ranges = []
    for part in text.split(","):
        match = _RANGE.fullmatch(part)
        if match is None:
            return []
        first = int(match["first"])
        last = int(match["last"] or match["first"])
        if not lowest <= first <= last <= highest:
            return []
        ranges.append(range(first, last + 1))
    return ranges


def parse_steps(text: str, name: str) -> Floats | None:
    """The values of START:STOP:STEP, with STOP included, or None if `text` has another form.

    `name` is the argument that an error blames.
    """
    match = _STEPS.fullmatch(text.strip())
    if match is None:
        return None
    try:
        start, stop, step = map(float, match.groups())
        count = math.floor((stop - start) / step + _STOP_TOLERANCE) + 1
    except (ValueError, ArithmeticError):
        count = 0
    if not 2 <= count <= MAX_ROWS:
        raise JboostError(
            Argument(name),
            f" is {match[0]!r}: give START:STOP:STEP with 2 to {MAX_ROWS} values, as in 5:50:0.1",
        )
    return start + step * np.arange(count, dtype=np.float64)
