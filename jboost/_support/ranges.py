"""Ranges that users write as text: "1-3,57" of whole numbers, and START:STOP:STEP of any."""

import math
import re

import numpy as np

from jboost._support.arrays import Floats
from jboost._support.errors import Argument, JboostError
from jboost._support.limits import MAX_ROWS

_RANGE = re.compile(r"\s*([0-9]{1,10})(?:-([0-9]{1,10}))?\s*")
_STEPS = re.compile(r"([-+.\deE]+):([-+.\deE]+):([-+.\deE]+)")


def parse_ranges(text: str, lowest: int = 1, highest: float = math.inf) -> list[range]:
    """The ranges in "1-3,57", ends included. Empty if any is ill written or out of bounds."""
    found = [_RANGE.fullmatch(part) for part in text.split(",")]
    ends = [(int(each[1]), int(each[2] or each[1])) for each in found if each]
    good = len(ends) == len(found) and all(lowest <= a <= b <= highest for a, b in ends)
    return [range(a, b + 1) for a, b in ends] if good else []


def parse_steps(text: str, name: str) -> Floats | None:
    """The values of START:STOP:STEP, with STOP, or None if the argument `name` has another form."""
    if not (steps := _STEPS.fullmatch(text.strip())):
        return None
    try:
        start, stop, step = map(float, steps.groups())
        count = math.floor((stop - start) / step + 1e-6) + 1
    except (ValueError, ArithmeticError):
        count = 0
    if not 2 <= count <= MAX_ROWS:
        raise JboostError(
            Argument(name),
            f" is {steps[0]!r}: give START:STOP:STEP with 2 to {MAX_ROWS} values, as in 5:50:0.1",
        )
    return start + step * np.arange(count, dtype=np.float64)
