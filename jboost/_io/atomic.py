"""Writing a file whole or not at all."""

import os
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from jboost._support.errors import JboostError

FilePath = str | os.PathLike[str]


def ending(path: FilePath, known: Collection[str]) -> str:
    """The ending of a file's name, in lower case, which must be one of `known`."""
    suffix = Path(path).suffix.lower()
    if suffix not in known:
        raise JboostError(
            f"cannot tell the format of {os.fspath(path)!r}: end its name in {', '.join(known)}"
        )
    return suffix


def require_writable(path: FilePath) -> None:
    name, target = os.fspath(path), Path(os.path.realpath(path))
    if target.is_dir():
        raise JboostError(f"{name!r} is a folder: name a file in it")
    if not target.parent.is_dir():
        raise JboostError(f"the folder of {name!r} does not exist: make it, or write elsewhere")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise JboostError(f"no permission to write {name!r}: write elsewhere")


@contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    """A stream whose content takes the place of `path` only if the block ends without error."""
    with atomic_path(path) as draft, open(draft, "wb") as stream:
        yield stream


@contextmanager
def atomic_path(path: FilePath) -> Iterator[Path]:
    """The same for a library that opens its file itself."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".jboost-{os.urandom(8).hex()}.tmp")
    try:
        require_writable(path)
        if target.exists() and not target.is_file():
            yield target  # renaming onto a pipe or a device would destroy it
            return
        try:
            yield draft
            with open(draft, "r+b") as stream:
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else " ".join(str(error).split())[:120]
        raise JboostError(f"cannot write {os.fspath(path)!r} ({cause}): write elsewhere") from None
