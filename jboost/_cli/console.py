"""What the command line says. All of it goes to standard error, one line at a time."""

import re
import shlex
import sys
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import EllipsisType

from jboost._cli.options import KEYWORDS, METHOD_NAMES, flag
from jboost._support.errors import Argument, JboostWarning, MethodName, Option, Part, parts_of

_FLAG_OF_METHOD = {name: choice for choice, name in METHOD_NAMES.items()}
# After this many seconds, a terminal is told what it is waiting for.
_PATIENCE = 2.0
# The quoted names and the numbers in a message, without which two messages of one kind are equal.
_DETAILS = re.compile(r"'[^']*'|[-+]?\d[\d.e+-]*")


def say(line: str) -> None:
    """Print a line, above any progress bar."""
    # A file's name may hold line breaks or a terminal's escape codes.
    line = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line)
    if "tqdm" in sys.modules:
        sys.modules["tqdm"].tqdm.write(line, file=sys.stderr)
    else:
        print(line, file=sys.stderr)


def report(problem: object, kind: str = "error", about: str = "") -> None:
    """Say an error or a warning. `about` names the file or the table that it concerns."""
    subject = f"{about}: " if about else ""
    message = "".join(in_flags(part) for part in parts_of(problem))
    say(f"jboost: {kind}: {subject}{message}")


@contextmanager
def plain_warnings(
    about: str = "", report: Callable[[object, str, str], None] = report
) -> Iterator[None]:
    """Show each different warning once, as one line."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            report(message, "warning", about)

    with warnings.catch_warnings():
        warnings.simplefilter("always", JboostWarning)
        warnings.showwarning = show
        yield


@contextmanager
def progress(total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
    """A function that advances a progress bar, which only a terminal shows."""
    if total == 1 or not sys.stderr.isatty():
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=unit, leave=False) as bar:
        yield bar.update


def in_flags(part: Part) -> str:
    """A part of a message as the command line's user should read it."""
    match part:
        case MethodName(name):
            return f"--method {_FLAG_OF_METHOD[name]}" if name in _FLAG_OF_METHOD else name
        case Argument(name):
            return flag(name) if name in KEYWORDS else name
        case Option(name, EllipsisType() | True):
            return flag(name)
        case Option(name, False):
            return flag(f"no_{name}")
        case Option(name, value):
            return f"{flag(name)} {shlex.quote('none' if value is None else str(value))}"
    return str(part)


class Notices:
    """Errors and warnings. Of those that differ only in their numbers, a few are shown."""

    def __init__(self, shown: int = 3) -> None:
        self._shown = shown
        # Both are keyed by "error" or "warning", and by the message without its details.
        self._counts: Counter[tuple[str, str]] = Counter()
        self._last: dict[tuple[str, str], tuple[str, tuple[Part, ...]]] = {}

    def report(self, problem: object, kind: str, about: str) -> None:
        key = (kind, _DETAILS.sub("", str(problem)))
        self._counts[key] += 1
        self._last[key] = (about, parts_of(problem))
        if self._counts[key] <= self._shown:
            report(problem, kind, about)

    def an_error(self) -> tuple[Part, ...]:
        """One of the errors, of which there must be some."""
        return next(parts for (kind, _), (_, parts) in self._last.items() if kind == "error")

    def count_the_rest(self) -> None:
        """For each message that was held back, say how often, and show the last one."""
        for (kind, message), count in self._counts.items():
            if count <= self._shown:
                continue
            about, parts = self._last[kind, message]
            rest = f"{count - self._shown} more alike, the last"
            report(JboostWarning(*parts), kind, f"{rest} for {about}" if about else rest)


@contextmanager
def waiting(for_what: str, quiet: bool = False) -> Iterator[None]:
    """Tell a terminal what the block does, if it takes long."""
    if quiet or not sys.stderr.isatty():
        yield
        return
    timer = threading.Timer(_PATIENCE, say, [f"{for_what} ..."])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
