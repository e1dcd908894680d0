"""Tell a person at a terminal or in a notebook what a long wait is for. Logs get nothing."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar

# A wait of fewer seconds than this needs no explanation.
PATIENCE = 2.0
_SECONDS_BETWEEN_UPDATES = 0.25

# The command line switches these off, for --quiet and because it draws its own bars.
show_notices = ContextVar("show_notices", default=True)
show_progress = ContextVar("show_progress", default=True)

_said: set[str] = set()


def is_watched() -> bool:
    """Whether standard error goes to a terminal or to the output of a notebook's cell."""
    if type(sys.stderr).__module__.startswith(("ipykernel", "marimo")):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # It is None, or closed.
        return False


def say(line: str) -> None:
    """Write a line to standard error, above any progress bar."""
    if "tqdm" in sys.modules:
        sys.modules["tqdm"].tqdm.write(line, file=sys.stderr)
    else:
        print(line, file=sys.stderr, flush=True)


@contextlib.contextmanager
def notice(line: str) -> Iterator[None]:
    """Say this line if the block takes long, unless this process has said it before."""

    def say_once(_: threading.Event) -> None:
        if line not in _said:
            _said.add(line)
            say(line)

    if show_notices.get() and is_watched():
        with _if_slow(say_once):
            yield
    else:
        yield


@contextlib.contextmanager
def progress(activity: str, tables: int) -> Iterator[Callable[[], None]]:
    """Show progress if the block takes long. It yields a function to call after each table.

    One table is a single call of a compiled program, so it shows only the time that has passed.
    """
    done = 0

    def advance() -> None:
        nonlocal done
        done += 1

    def draw(finished: threading.Event) -> None:
        from tqdm import tqdm

        with tqdm(
            desc=f"jboost: {activity}",
            total=tables,
            initial=done,
            unit="table",
            bar_format="{desc} [{elapsed}]" if tables == 1 else None,
            leave=False,
            miniters=0,
        ) as bar:
            while not finished.wait(_SECONDS_BETWEEN_UPDATES):
                bar.update(done - bar.n)

    if show_progress.get() and is_watched():
        with _if_slow(draw):
            yield advance
    else:
        yield advance


@contextlib.contextmanager
def _if_slow(action: Callable[[threading.Event], None]) -> Iterator[None]:
    """Run `action` in a thread once the block has lasted `PATIENCE`. Its event marks the end."""
    finished = threading.Event()

    def wait_then_act() -> None:
        if not finished.wait(PATIENCE):
            with contextlib.suppress(OSError, ValueError):  # The terminal may have gone.
                action(finished)

    thread = threading.Thread(target=wait_then_act, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
