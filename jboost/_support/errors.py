"""The one error and the one warning that jboost raises, and the options that they name."""

import importlib
import sys
import warnings
from dataclasses import dataclass
from types import FrameType, ModuleType

# jboost, and the libraries whose frames stand between its own and the user's: Equinox builds its
# classes, JAX traces its functions, and the others wrap them.
_NOT_THE_USERS = {"jboost", "equinox", "jax", "jaxtyping", "contextlib", "dataclasses", "functools"}


@dataclass(frozen=True)
class Option:
    """A keyword in a message, which the command line shows as its flag.

    `Option("x")` reads `x=` or `--x`, and `Option("x", "z")` reads `x="z"` or `--x z`.
    """

    name: str
    value: object = ...

    def __str__(self) -> str:
        if self.value is ...:
            return f"{self.name}="
        shown = f'"{self.value}"' if isinstance(self.value, str) else self.value
        return f"{self.name}={shown}"


class Argument(str):
    """The name of the argument that is at fault: `beta`, or `--beta` on the command line."""


class MethodName(str):
    """A method that a message advises: `Auto`, or `--method auto` on the command line."""


class Ambiguous(str):
    """Marks the warning of an ambiguous fit, which the command line leaves to its summary."""


Part = str | Option


class _Message(Exception):
    """A message made of parts, which Python shows as keywords and the command line as flags."""

    def __init__(self, *parts: Part) -> None:
        super().__init__("".join(map(str, parts)))
        self._parts = parts


class JboostError(_Message, ValueError):
    """Input that jboost cannot use. The message is one line: the cause, then the remedy.

    Examples:
        >>> import jboost
        >>> try:
        ...     jboost.Table([1e8, 2e8], [1.0, float("nan")])
        ... except jboost.JboostError as error:
        ...     print(error)
        t_ant[1] is NaN: drop that row, or give it a finite value
    """


class JboostWarning(_Message, UserWarning):
    """The call went through, but something in it needs the user's attention.

    Examples:
        A pipeline can make every such warning an error.

        >>> import warnings, jboost
        >>> with warnings.catch_warnings(action="error", category=jboost.JboostWarning):
        ...     jboost.Table([70, 80], [1.0, 1.0])  # doctest: +IGNORE_EXCEPTION_DETAIL
        Traceback (most recent call last):
        JboostWarning: nu is at most 80 Hz, too low for any cosmic background...
    """


def parts_of(problem: object) -> tuple[Part, ...]:
    """The parts of any error or warning, to show it or to pass it on inside another."""
    return problem._parts if isinstance(problem, _Message) else (str(problem),)


def warn(*parts: Part) -> None:
    """Give a `JboostWarning` that points at the user's own line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and _package_of(frame) in _NOT_THE_USERS:
        frame = frame.f_back
        level += 1
    warnings.warn(JboostWarning(*parts), stacklevel=level)


def _package_of(frame: FrameType) -> str:
    module = str(frame.f_globals.get("__name__"))
    return module.partition(".")[0]


def require_extra(package: str, users: str) -> ModuleType:
    """Import an optional package. If it is missing, the error says that `users` need it."""
    try:
        return importlib.import_module(package)
    except ImportError:
        raise JboostError(f"{users} need {package}: run `pip install {package}`") from None
