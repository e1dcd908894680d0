"""Compiled code, kept from one run to the next in JAX's compilation cache."""

import atexit
import contextlib
import os
import re
import sys
import warnings
from pathlib import Path

# JAX's own bound takes a lock for every read, and fails on entries that were written without it.
MOST_BYTES = 2**28

_TROUBLE = "Error (reading|writing) persistent compilation cache entry for '([\\w.-]*)"


def switch_on() -> None:
    import jax

    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if not folder and (own := own_folder()):
        folder = str(own)
        atexit.register(trim, own)
    if folder:
        jax.config.update("jax_compilation_cache_dir", folder)
        # By default JAX keeps only what took a second to compile, and most of ours takes less.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        warnings.filterwarnings("always", _TROUBLE)


def own_folder() -> Path | None:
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


def trim(folder: Path, most_bytes: int = MOST_BYTES) -> None:
    """Remove the entries that were used longest ago, until the rest fit."""
    with contextlib.suppress(OSError):  # another run may be trimming too
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        entries.sort(key=lambda entry: max(entry[0].st_atime, entry[0].st_mtime), reverse=True)
        for status, path in entries:
            most_bytes -= status.st_size
            if most_bytes < 0:
                path.unlink(missing_ok=True)


def mend(warning: object) -> bool:
    """Whether this is JAX's warning of a full disk or a damaged entry, which costs only time.

    JAX never writes over an entry. It warns before it compiles, so one removed now is replaced in
    this run. The warning names only the function, whose entries therefore all go.
    """
    trouble = re.match(_TROUBLE, str(warning))
    if trouble and trouble[1] == "reading":
        import jax

        folder = Path(jax.config.values["jax_compilation_cache_dir"] or os.devnull)
        with contextlib.suppress(OSError):
            for path in folder.glob(f"{trouble[2]}-*-cache"):
                path.unlink(missing_ok=True)
    return bool(trouble)
