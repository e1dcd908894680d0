"""What a program depends on besides its arguments: JAX's settings, and the number of cores."""

import functools
import os

import jax

# Settings with these words in their names change no program of ours. Any other is assumed to.
# `compiled` overrides the modes of promotion, and treats the choice of a device separately.
_IRRELEVANT_WORDS = (
    "cache",
    "_log_",
    "logging",
    "traceback",
    "pallas",
    "mosaic",
    "_promotion",
    "jax_default_device",
    "jax_platform",
    "transfer_guard",
)


def jax_settings() -> str:
    """JAX's settings in this thread, apart from those that change no program."""
    settings = sorted(jax.config.values.items())
    return repr([(name, value) for name, value in settings if _is_relevant(name)])


@functools.cache
def _is_relevant(setting: str) -> bool:
    return not any(word in setting for word in _IRRELEVANT_WORDS)


def usable_cores() -> int:
    """The cores that this process may use. Under a batch system they are not all the machine's."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
