"""Checks on where a command writes, made before it does any work."""

import os
import sys
from collections.abc import Iterable
from contextlib import suppress

from jboost._io.atomic import ending, require_writable
from jboost._support.errors import JboostError


class Inputs:
    """The files that a command reads, under whatever name or link."""

    def __init__(self, *paths: str | None) -> None:
        self._identities = {_identity(path) for path in paths if path} - {None}

    def check_outputs(self, outputs: Iterable[str | None]) -> None:
        """Refuse an output that is an input, is named twice or cannot be written."""
        paths = [path for path in outputs if path and path != "-"]
        if len(set(map(os.path.realpath, paths))) < len(paths):
            raise JboostError("two outputs have the same name: give each its own")
        for path in paths:
            if _identity(path) in self._identities:
                raise JboostError(f"{path!r} is an input, and is never replaced: name another file")
            require_writable(path)


def check_figure(path: str | None) -> None:
    if path:
        from jboost._io.plots.style import PLOT_ENDINGS

        ending(path, PLOT_ENDINGS)


def _identity(path: str) -> tuple[int, int] | None:
    with suppress(OSError, ValueError):
        status = os.fstat(sys.stdin.fileno()) if path == "-" else os.stat(path)
        return status.st_dev, status.st_ino
    return None
