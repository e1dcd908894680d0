"""The process: its streams, its signals, and JAX's settings and cache of compiled code."""

import _thread
import atexit
import ctypes
import gc
import io
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# JAX's own bound takes a lock for every read, and fails on entries that were written without it.
MOST_BYTES = 2**28

_TROUBLE = "Error (reading|writing) persistent compilation cache entry for '([\\w.-]*)"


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
    """A program that calls `main` itself keeps its own cache and garbage collector."""
    if own_process:
        # Importing JAX makes objects that last to the end; sweeping them again and again is waste.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    import jax

    jax.config.update("jax_enable_x64", True)
    if own_process:
        _switch_on_cache()


def release_memory() -> None:
    """glibc keeps what the compiler has freed for the thread that compiled, where it lies idle."""
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)


def _switch_on_cache() -> None:
    import jax

    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if not folder and (own := cache_folder()):
        folder = str(own)
        atexit.register(trim_cache, own)
    if folder:
        jax.config.update("jax_compilation_cache_dir", folder)
        # By default JAX keeps only what took a second to compile, and most of ours takes less.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        warnings.filterwarnings("always", _TROUBLE)


def cache_folder() -> Path | None:
    """jboost's folder in the user's cache, or None if it cannot be written."""
    import platformdirs

    chosen = os.environ.get("XDG_CACHE_HOME", "")
    try:
        folder = platformdirs.user_cache_path("jboost", appauthor=False, opinion=False)
        # Versions of platformdirs differ on this variable under macOS, and on a relative path.
        if os.path.isabs(chosen) and sys.platform != "win32":
            folder = Path(chosen) / "jboost"
        elif not folder.is_absolute():
            folder = Path.home() / ".cache" / "jboost"
        # Private, since JAX runs the code that it finds there.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def trim_cache(folder: Path, most_bytes: int = MOST_BYTES) -> None:
    """Remove the entries that were used longest ago, until the rest fit."""
    with suppress(OSError):  # another run may be trimming too
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        entries.sort(key=lambda entry: max(entry[0].st_atime, entry[0].st_mtime), reverse=True)
        for status, path in entries:
            most_bytes -= status.st_size
            if most_bytes < 0:
                path.unlink(missing_ok=True)


def repair_cache(warning: object) -> bool:
    """Whether this is JAX's warning of a full disk or a damaged entry, which costs only time.

    JAX never writes over an entry. It warns before it compiles, so one removed now is replaced in
    this run. The warning names only the function, whose entries therefore all go.
    """
    trouble = re.match(_TROUBLE, str(warning))
    if trouble and trouble[1] == "reading":
        import jax

        folder = Path(jax.config.values["jax_compilation_cache_dir"] or os.devnull)
        with suppress(OSError):
            for path in folder.glob(f"{trouble[2]}-*-cache"):
                path.unlink(missing_ok=True)
    return bool(trouble)
