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
def unwinding_at_signals() -> Iterator[None]:
    """SIGTERM and SIGHUP unwind the block as Ctrl-C does, removing its drafts, before they kill.

    Python drops an interrupt that lands in a callback, as in JAX's for garbage: it is sent again.
    """
    usual, heard = sys.unraisablehook, []
    numbers = [signal.SIGTERM, signal.SIGHUP] if os.name == "posix" else []
    # One that is ignored, as under nohup, or that a calling program handles, is left alone.
    is_main = threading.current_thread() is threading.main_thread()
    taken = [n for n in numbers if is_main and signal.getsignal(n) == signal.SIG_DFL]

    def stop(number: int, _: object) -> None:
        heard.append(signal.Signals(number))
        if not isinstance(sys.exception(), KeyboardInterrupt):  # or it would stop the cleaning up
            raise KeyboardInterrupt

    def hook(dropped: "sys.UnraisableHookArgs") -> None:
        if issubclass(dropped.exc_type, KeyboardInterrupt):
            threading.Timer(0.02, _thread.interrupt_main, heard[:1]).start()
        else:
            usual(dropped)

    sys.unraisablehook = hook
    try:
        for number in taken:
            signal.signal(number, stop)
        yield
    finally:
        sys.unraisablehook = usual
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
        if heard:
            signal.raise_signal(heard[0])


def end_as_interrupted() -> None:
    """Die of the signal. A shell goes on with its loop after a program that merely exits."""
    if os.name == "posix":
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)


def start_jax(*, own_process: bool) -> None:
    """A program that calls `main` itself keeps its own settings for garbage collection."""
    if own_process:
        # Importing JAX makes objects that last to the end; sweeping them again and again is waste.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    import jax

    jax.config.update("jax_enable_x64", True)


def release_memory() -> None:
    """glibc keeps what the compiler has freed for the thread that compiled, where it lies idle."""
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
