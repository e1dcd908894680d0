"""Behaving as a shell expects: with closed streams, full disks and Ctrl-C."""

import _thread
import io
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class _Closed(io.TextIOBase):
    def write(self, text: str) -> int:
        raise OSError("standard output is closed: open it, or name a file with -o")


def tolerate_any_streams() -> None:
    """Python makes a closed stream None, and `print` then loses or misroutes what it is given."""
    if sys.stdout is None:
        sys.stdout = _Closed()
    if sys.stderr is None:
        sys.stderr = open(os.devnull, "w", errors="replace")  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for a terminal that lacks ℓ and σ


def drop_unwritten_output() -> None:
    """Or Python would try to write it again as it exits, and complain."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            with suppress(OSError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextmanager
def every_interrupt_heard() -> Iterator[None]:
    """Python drops a Ctrl-C that lands in a callback, as in JAX's for garbage. Send it again."""
    usual = sys.unraisablehook

    def hook(dropped: "sys.UnraisableHookArgs") -> None:
        if issubclass(dropped.exc_type, KeyboardInterrupt):
            threading.Timer(0.02, _thread.interrupt_main).start()
        else:
            usual(dropped)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual


def end_as_interrupted() -> None:
    """Die of the signal. A shell goes on with its loop after a program that merely exits."""
    if os.name == "posix":
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)
