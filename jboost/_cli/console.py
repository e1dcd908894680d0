"""What the command line says. All of it goes to standard error, one line at a time."""

import shlex
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import EllipsisType

from jboost._cli import cache, options, reading
from jboost._cli.options import METHOD_NAMES, flag
from jboost._support.errors import Argument, JboostWarning, MethodName, Option, Part, parts_of

KEYWORDS = (*reading.KEYWORDS, *options.KEYWORDS)
_FLAG_OF_METHOD = {name: choice for choice, name in METHOD_NAMES.items()}


def say(line: str) -> None:
    # A file's name may hold line breaks or a terminal's escape codes.
    line = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line)
    if "tqdm" in sys.modules:
        sys.modules["tqdm"].tqdm.write(line, file=sys.stderr)
    else:
        print(line, file=sys.stderr)


def report(problem: object, kind: str = "error", about: str = "") -> None:
    say(f"jboost: {kind}: {about and about + ': '}{in_flags(*parts_of(problem))}")


@contextmanager
def plain_warnings(
    about: str = "", report: Callable[[object, str, str], None] = report
) -> Iterator[None]:
    """Show each different warning once, as one line."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if not cache.mend(message) and str(message) not in seen:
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


def in_flags(*parts: Part) -> str:
    """A message as the command line's user should read it."""
    return "".join(map(_part_in_flags, parts))


def _part_in_flags(part: Part) -> str:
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
