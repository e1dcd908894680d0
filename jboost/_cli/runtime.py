"""JAX's settings for a run: float64, and compiled code kept from one run to the next."""

import atexit
import gc

from jboost._cli import cache


def start_jax(*, own_process: bool) -> None:
    """A program that calls `main` itself keeps its own cache and garbage collector."""
    if own_process:
        # Importing JAX makes objects that last to the end; sweeping them again and again is waste.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    import jax

    jax.config.update("jax_enable_x64", True)
    if own_process:
        cache.switch_on()
