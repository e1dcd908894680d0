"""The store's folder, which holds one file for each program.

An entry is a SHA-256 checksum and then the compressed program. It is written under another name and
renamed, so many processes can share the folder with no lock. Loading an entry runs the code in it,
so neither the folder nor the entry may be writable by anyone but the user.
"""

import hashlib
import logging
import os
import stat
import sys
import tempfile
import zlib
from contextlib import suppress
from pathlib import Path

import jax
import platformdirs

MOST_BYTES = 2**28

# A failure of the store costs only time, so it is logged and raises no warning.
logger = logging.getLogger("jboost")

_CHECKSUM_BYTES = 32
# Entries, the drafts of a process that was killed, and the entries of jboost 0.3 and earlier.
_OUR_ENDINGS = (".program", ".draft", "-cache")


def folder() -> Path | None:
    """The store's folder, made if need be. None if the store is off, or has no private folder."""
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    try:
        path = _cache_home() / "jboost"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(path, path.stat()):
            raise PermissionError(f"{path} is another user's, or others can write to it")
    except (OSError, RuntimeError) as error:  # RuntimeError means that there is no home folder.
        logger.debug("the store is not used: %s", error)
        return None
    return path


def _cache_home() -> Path:
    chosen = str(jax.config.values["jax_compilation_cache_dir"] or "")
    # JAX also takes the address of a cloud bucket, whose owner cannot be checked.
    if chosen and "://" not in chosen:
        return Path(chosen).expanduser()
    # Versions of platformdirs differ on this variable under macOS, and on a relative path.
    chosen = os.environ.get("XDG_CACHE_HOME", "")
    if os.path.isabs(chosen) and sys.platform != "win32":
        return Path(chosen)
    usual = platformdirs.user_cache_path()
    return usual if usual.is_absolute() else Path.home() / ".cache"


def _is_private(path: Path, status: os.stat_result) -> bool:
    """Whether the user owns it, and no one else can write to it."""
    if sys.platform == "win32":
        # Python cannot read Windows' access lists. A user's profile is private by default.
        return path.resolve().is_relative_to(Path.home().resolve())
    others_can_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.geteuid() and not others_can_write


def read(entry: Path) -> bytes | None:
    """What was written to this entry, or None if it is missing, damaged or not private."""
    try:
        with entry.open("rb") as file:
            # Check the open file, since its folder may have been replaced since `folder` saw it.
            if not _is_private(entry, os.fstat(file.fileno())):
                return None
            checksum = file.read(_CHECKSUM_BYTES)
            compressed = file.read()
    except OSError:
        return None
    if checksum != _checksum(entry, compressed):
        logger.debug("%s is damaged", entry)
        return None
    with suppress(OSError):
        os.utime(entry)  # `trim` goes by this time.
    return zlib.decompress(compressed)


def write(entry: Path, content: bytes) -> None:
    """Write the entry whole or not at all, and keep its folder within the bound."""
    compressed = zlib.compress(content, level=1)
    descriptor, draft = tempfile.mkstemp(suffix=".draft", dir=entry.parent)
    try:
        with open(descriptor, "wb") as file:
            file.write(_checksum(entry, compressed))
            file.write(compressed)
        os.replace(draft, entry)
    finally:
        Path(draft).unlink(missing_ok=True)
    trim(entry.parent)


def _checksum(entry: Path, compressed: bytes) -> bytes:
    """It covers the name too, so that one program is never taken for another."""
    return hashlib.sha256(entry.name.encode() + compressed).digest()


def trim(path: Path) -> None:
    """Remove the entries that were used longest ago, until the rest fit in `MOST_BYTES`."""
    entries = []
    for entry in os.scandir(path):
        if entry.name.endswith(_OUR_ENDINGS):
            with suppress(OSError):  # Another process may have just removed it.
                status = entry.stat()
                entries.append((status.st_mtime, status.st_size, entry.path))
    total = 0
    for _, size, filename in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            with suppress(OSError):
                os.unlink(filename)
