"""What a long run says along the way, without flooding the terminal."""

import re
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from jboost._cli import console
from jboost._support.errors import JboostWarning, Part, parts_of

_SHOWN = 3
_PATIENCE = 2.0  # seconds


class Notices:
    """Errors and warnings. Of those that differ only in their numbers, a few are shown."""

    def __init__(self) -> None:
        self._counts: Counter[tuple[str, str]] = Counter()
        self._last: dict[tuple[str, str], tuple[str, tuple[Part, ...]]] = {}

    def report(self, problem: object, kind: str, about: str) -> None:
        key = kind, re.sub(r"'[^']*'|[-+]?\d[\d.e+-]*", "", str(problem))
        self._counts[key] += 1
        self._last[key] = about, parts_of(problem)
        if self._counts[key] <= _SHOWN:
            console.report(problem, kind, about)

    def warnings(self, about: str) -> AbstractContextManager[None]:
        return console.plain_warnings(about, self.report)

    def count_the_rest(self) -> None:
        for key, count in self._counts.items():
            if count > _SHOWN:
                about, parts = self._last[key]
                rest = f"{count - _SHOWN} more alike, the last{about and ' for ' + about}"
                console.report(JboostWarning(*parts), key[0], rest)


@contextmanager
def waiting(for_what: str | None) -> Iterator[None]:
    """Tell a terminal what the block does, if it takes long."""
    if for_what is None or not sys.stderr.isatty():
        yield
        return
    timer = threading.Timer(_PATIENCE, console.say, [f"{for_what} ..."])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
