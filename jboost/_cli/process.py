"""The process: its streams, its signals, its memory and JAX's settings."""

import _thread
import atexit
import ctypes
import gc
import io
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# Objects made between two of Python's searches for garbage. Its default is 700 or 2000.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000

# How long to wait before an interrupt that was dropped is sent again.
_SECONDS_TO_LEAVE_A_CALLBACK = 0.02


class _Closed(io.TextIOBase):
    """Stands in for a standard output that is closed."""

    def write(self, text: str) -> int:
        raise OSError("standard output is closed: open it, or name a file with -o")


def tolerate_any_streams() -> None:
    """Make the standard streams safe to print to.

    Python sets a closed stream to None, and `print` then loses or misroutes what it is given.
    """
    if sys.stdout is None:
        sys.stdout = _Closed()
    if sys.stderr is None:
        sys.stderr = open(os.devnull, "w", errors="replace")  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for a terminal that lacks ℓ and σ


def drop_unwritten_output() -> None:
    """Discard output that cannot be written, or Python would try again at exit, and complain."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            with suppress(OSError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextmanager
def unwinding_at_signals() -> Iterator[None]:
    """SIGTERM and SIGHUP unwind the block as Ctrl-C does, removing its drafts, before they kill.

    Python drops an exception that is raised in a callback, such as the one that JAX runs at each
    garbage collection. An interrupt that is dropped in that way is sent again.
    """
    usual_hook = sys.unraisablehook
    received: list[signal.Signals] = []
    taken = _signals_to_take()

    def stop(number: int, _: object) -> None:
        received.append(signal.Signals(number))
        # A second interrupt would stop the cleaning up after the first.
        if not isinstance(sys.exception(), KeyboardInterrupt):
            raise KeyboardInterrupt

    def hook(dropped: "sys.UnraisableHookArgs") -> None:
        if issubclass(dropped.exc_type, KeyboardInterrupt):
            number = received[0] if received else signal.SIGINT
            threading.Timer(_SECONDS_TO_LEAVE_A_CALLBACK, _thread.interrupt_main, [number]).start()
        else:
            usual_hook(dropped)

    sys.unraisablehook = hook
    try:
        for number in taken:
            signal.signal(number, stop)
        yield
    finally:
        sys.unraisablehook = usual_hook
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])


def _signals_to_take() -> list[signal.Signals]:
    """Leave alone a signal that is ignored, as under nohup, or that a calling program handles."""
    if os.name != "posix" or threading.current_thread() is not threading.main_thread():
        return []
    numbers = (signal.SIGTERM, signal.SIGHUP)
    return [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]


def end_as_interrupted() -> None:
    """End by SIGINT itself, since a shell goes on with its loop after a program that just exits."""
    if os.name == "posix":
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)


def start_jax(*, own_process: bool) -> None:
    """Import JAX with float64. A program that calls `main` keeps its own garbage collection."""
    if own_process:
        # Importing JAX makes objects that last to the end; sweeping them again and again is waste.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    import jax

    jax.config.update("jax_enable_x64", True)


def release_memory() -> None:
    """Return to the system what the compiler has freed, which glibc would keep for its thread."""
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
