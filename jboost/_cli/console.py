"""What the command line says. All of it goes to standard error, one line at a time."""

import io
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from jboost._cli.options import METHOD_NAMES
from jboost._errors import JboostWarning

# The library's messages name Python arguments, as in `quantity="antenna"` or `y_column=...`.
_ARGUMENT = re.compile(r"""'[^']*'(?!\w)|\b([a-z][a-z_0-9]*)=(?:"([^"]*)"|([\w.+-]*\w|\.\.\.))""")
_METHOD = re.compile(rf"\b(?:methods\.)?({'|'.join(METHOD_NAMES.values())})\(([^()]*)\)")


def tolerate_any_terminal() -> None:
    """Escape ℓ and σ where the terminal's encoding lacks them, rather than fail."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def say(line: str) -> None:
    # A file's name may hold line breaks or a terminal's escape codes.
    line = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line)
    if "tqdm" in sys.modules:
        sys.modules["tqdm"].tqdm.write(line, file=sys.stderr)
    else:
        print(line, file=sys.stderr)


def report(problem: object, kind: str = "error", about: str = "") -> None:
    say(f"jboost: {kind}: {about and about + ': '}{_with_flags(str(problem))}")


@contextmanager
def plain_warnings(about: str = "") -> Iterator[None]:
    """Show each different warning once, as one line."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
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


def _with_flags(message: str) -> str:
    names = {name: flag for flag, name in METHOD_NAMES.items()}
    message = _METHOD.sub(
        lambda call: f"--method {names[call[1]]} {call[2].replace(', ', ' ')}".rstrip(), message
    )
    return _ARGUMENT.sub(_as_flag, message)


def _as_flag(argument: re.Match[str]) -> str:
    if argument[1] is None:  # the user's own text, in quotes
        return argument[0]
    flag, value = argument[1].replace("_", "-"), argument[2] or argument[3] or ""
    if value in ("True", "False"):
        return f"--{flag}" if value == "True" else f"--no-{flag}"
    if re.search(r"[ ()*]", value):
        return f'--{flag} "{value}"'
    return f"--{flag} {'none' if value == 'None' else value}"
