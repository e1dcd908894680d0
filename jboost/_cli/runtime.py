"""JAX's settings for a run: float64, and compiled code kept from one run to the next."""

import atexit
import gc
import os
import sys
import warnings
from pathlib import Path


def start_jax(*, own_process: bool) -> None:
    """A program that calls `main` itself keeps its own cache and garbage collector."""
    if own_process:
        # Importing JAX makes objects that last to the end; sweeping them again and again is waste.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    import jax

    jax.config.update("jax_enable_x64", True)
    if not own_process:
        return
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR") or _writable_cache_folder()
    if folder:
        jax.config.update("jax_compilation_cache_dir", folder)
        # By default JAX keeps only what took a second to compile, and most of ours takes less.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        # A full disk or a damaged entry costs a compilation and nothing else.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _writable_cache_folder() -> str | None:
    try:
        folder = _user_cache() / "jboost"
        # Private, since JAX runs the code that it finds there.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return str(folder) if os.access(folder, os.W_OK) else None


def _user_cache() -> Path:
    chosen = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    if chosen and os.path.isabs(chosen):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
