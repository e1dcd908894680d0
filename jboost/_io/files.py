"""Files: writing one whole or not at all, reading one within the limits, and telling its format."""

import codecs
import gzip
import io
import os
import re
import shutil
import struct
import sys
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, BinaryIO

from jboost._support.errors import JboostError, JboostWarning
from jboost._support.limits import MAX_FILE_BYTES, MAX_ROWS, require_within

FilePath = str | os.PathLike[str]

Source = FilePath | IO[Any]

TABLE_FORMATS = "text, CSV, ECSV, MRT, IPAC, VOTable, FITS, HDF5, MATLAB, .npy or .npz"

# UTF-32's marks come first, since one of them starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Without a mark, wide encodings show in where the first two characters' zero bytes fall.
_ZERO_BYTES = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
_CHUNK = 2**24


def ending(path: FilePath, endings: Collection[str]) -> str:
    """The ending of a file's name, in lower case, which must be one of `endings`."""
    suffix = Path(path).suffix.lower()
    if suffix not in endings:
        raise JboostError(
            f"cannot tell the format of {os.fspath(path)!r}: end its name in {', '.join(endings)}"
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


def read_bytes(source: Source) -> bytes:
    """The content of a path, an open file, or standard input ("-"), unpacked if it is gzipped."""
    if source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise JboostError("nothing is piped to standard input: pipe a table in, or name a file")
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if isinstance(source, str | os.PathLike):
        content = _from_path(os.fspath(source))
    elif hasattr(source, "read"):
        content = _bounded(source)
    else:
        raise JboostError(
            f"cannot read a {type(source).__name__}: give a file's name or an open file, "
            "or make a Table of arrays"
        )
    if content.startswith(b"\x1f\x8b"):
        require_size(int.from_bytes(content[-4:], "little"))
        try:
            content = _bounded(gzip.GzipFile(fileobj=io.BytesIO(content)))
        except (OSError, EOFError, zlib.error):
            raise JboostError("the gzip file is damaged or cut short: get a new copy") from None
    if not content:
        raise JboostError("the file is empty: check the step that made it")
    return content


def text_lines(content: bytes) -> list[str]:
    """Lines of text in any usual encoding, with any line end."""
    require_rows(content.count(b"\n") or content.count(b"\r"))
    text = decoded(content)
    if "\0" in text:
        raise JboostError(f"the file is binary or damaged: give {TABLE_FORMATS}")
    return text.split("\n")


def decoded(content: bytes) -> str:
    zeros = "".join("x" if byte else "0" for byte in content[:4])
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    if encoding := next(marked, _ZERO_BYTES.get(zeros)):
        text = content.decode(encoding, errors="replace")
    else:
        try:
            text = content.decode()
        except UnicodeDecodeError:
            # Digits are the same in every legacy code page, so at worst a name looks wrong.
            text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a").replace("\ufeff", "").replace("\u200b", "")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def require_size(size: int) -> None:
    require_within(
        MAX_FILE_BYTES >> 20, "the file", -(-size >> 20), "MiB to read", "split or thin it"
    )


def require_rows(rows: int) -> None:
    require_within(MAX_ROWS, "the file", rows, "rows", "thin it")


@contextmanager
def damaged(what: str) -> Iterator[None]:
    """Report whatever a decoder raises: on damaged input, that can be any exception at all."""
    try:
        yield
    except (JboostError, JboostWarning):
        raise
    except Exception as error:
        cause = ascii(" ".join(str(error).split())[:120])[1:-1] or type(error).__name__
        raise JboostError(f"the {what} is damaged ({cause}): get or make a new copy") from None


def _from_path(name: str) -> bytes:
    try:
        with open(name, "rb") as stream:
            require_size(os.fstat(stream.fileno()).st_size)
            return _bounded(stream)
    except FileNotFoundError:
        raise JboostError(f"there is no file {name!r}: check its name and folder") from None
    except OSError as error:
        raise JboostError(f"cannot read {name!r} ({error.strerror}): name another file") from None


def _bounded(stream: IO[Any] | gzip.GzipFile) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        content.write(chunk.encode(errors="replace") if isinstance(chunk, str) else chunk)
        require_size(content.tell())
    return content.getvalue()


_FORMATS = {b"SIMPLE  =": "fits", b"\x93NUMPY": "npy", b"PK\x03\x04": "npz", b"MATLAB 5": "mat5"}
_HDF5, _HDF5_STARTS = b"\x89HDF", (0, 512, 1024, 2048, 4096)  # MATLAB puts its own header first
# How the text formats show in their first lines. An IPAC table's second row of bars gives types.
_TEXT_FORMATS = {
    "ecsv": re.compile(r"\A.{0,40}# %ECSV", re.DOTALL),
    "votable": re.compile(r"\A\s*<(?:.*?<)?(?:\w+:)?VOTABLE\b", re.DOTALL),
    "cds": re.compile(r"^Byte-by-byte Description", re.IGNORECASE | re.MULTILINE),
    "ipac": re.compile(
        r"^\|.*\n(?:\|[ -]*(?:double|real|float|int|long|char|date|[drfilc])[ -]*)+\|\s*$",
        re.IGNORECASE | re.MULTILINE,
    ),
}
_HEAD = 2**16
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"%PDF": "a PDF",
    b"\x89PNG": "a picture",
    **{b"CDF" + bytes([n]): "netCDF 3, which `nccopy -k nc4` converts" for n in (1, 2, 5)},
    b"PAR1": "a Parquet file",
    **{b"\x80" + bytes([n]): "a pickle, which can run code when opened" for n in range(2, 6)},
}


def format_of(content: bytes) -> str:
    """The name of the format, or "text", whatever the file's name says."""
    for start, what in _FOREIGN.items():
        if content.startswith(start):
            raise JboostError(f"the file is {what}: save the table as CSV, FITS or .npz")
    for start, name in _FORMATS.items():
        if content.startswith(start):
            return name
    if _is_hdf5(content):
        return "hdf5"
    if _is_mat4(content):
        return "mat4"
    head = decoded(content[:_HEAD])
    return next((name for name, sign in _TEXT_FORMATS.items() if sign.search(head)), "text")


def is_hdf5_file(path: object) -> bool:
    """Whether it is one that can be read in place. A pipe is left unread."""
    with suppress(OSError):
        if isinstance(path, str | os.PathLike) and path != "-" and os.path.isfile(path):
            with open(path, "rb") as stream:
                return _is_hdf5(stream.read(_HEAD))
    return False


def _is_hdf5(content: bytes) -> bool:
    return any(content.startswith(_HDF5, start) for start in _HDF5_STARTS)


def _is_mat4(content: bytes) -> bool:
    """It has no signature: five integers give a type, a shape, a flag and a name's length."""
    for order, types in (("<", range(53)), (">", range(1000, 1053))) if len(content) > 20 else ():
        kind, _, _, is_complex, length = struct.unpack_from(f"{order}5i", content)
        if kind in types and is_complex in (0, 1) and 1 < length <= 64:
            return content.startswith(b"\0", 19 + length)
    return False
