"""Files: writing one whole or not at all, reading one within the limits, and telling its format."""

import codecs
import gzip
import io
import os
import re
import shutil
import stat
import struct
import sys
import tempfile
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

_MEBIBYTE = 2**20

# How much of another library's message is quoted in ours.
_QUOTED_CHARACTERS = 120


# Writing

# The names that the system gives to a process's own open files. /dev/stdout is a link to one.
_DESCRIPTOR = re.compile(r"(?:/dev|/proc/(?P<process>\d+)(?:/task/\d+)?)/fd/(?P<number>\d+)")

# Linux gives up on a chain of links at the same length.
_MOST_LINKS = 40


def ending(path: FilePath, endings: Collection[str]) -> str:
    """The ending of a file's name, in lower case, which must be one of `endings`."""
    suffix = Path(path).suffix.lower()
    if suffix not in endings:
        raise JboostError(
            f"cannot tell the format of {os.fspath(path)!r}: end its name in {', '.join(endings)}"
        )
    return suffix


def require_writable(path: FilePath) -> None:
    if _descriptor_behind(path) is not None:
        return  # it is open already, whatever its file's permissions are
    name = os.fspath(path)
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise JboostError(f"{name!r} is a folder: name a file in it")
    if not target.parent.is_dir():
        raise JboostError(f"the folder of {name!r} does not exist: make it, or write elsewhere")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise JboostError(f"no permission to write {name!r}: write elsewhere")


@contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    """A stream whose content goes to `path` only if the block ends without error."""
    with atomic_path(path) as draft, open(draft, "wb") as stream:
        yield stream


@contextmanager
def atomic_path(path: FilePath) -> Iterator[Path]:
    """A draft that goes to `path` only if the block ends without error.

    It serves a library that opens its file itself. The draft takes the place of an ordinary file.
    It is copied into anything else, since a rename would destroy a pipe, a device, or the log to
    which /dev/stdout is appended.
    """
    try:
        require_writable(path)
        descriptor = _descriptor_behind(path)
        target = Path(os.path.realpath(path))
        if descriptor is not None:
            drafting = _copied_into(descriptor)
        elif target.exists() and not target.is_file():
            drafting = _copied_into(target)
        else:
            drafting = _renamed_to(target)
        with drafting as draft:
            yield draft
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else _one_line(error)
        raise JboostError(f"cannot write {os.fspath(path)!r} ({cause}): write elsewhere") from None


@contextmanager
def _renamed_to(target: Path) -> Iterator[Path]:
    draft = target.with_name(f".jboost-{os.urandom(8).hex()}.tmp")
    try:
        if target.exists():
            # Made with the old permissions, so that a private file stays private without chmod.
            draft.touch(stat.S_IMODE(target.stat().st_mode) | stat.S_IRUSR | stat.S_IWUSR)
        yield draft
        with open(draft, "r+b") as stream:
            os.fsync(stream.fileno())
        # There may be no old file, and FAT, SMB and cloud mounts refuse chmod.
        with suppress(OSError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _copied_into(target: Path | int) -> Iterator[Path]:
    """A descriptor is written from where it stands, and is left open."""
    with tempfile.TemporaryDirectory(prefix="jboost-") as folder:
        draft = Path(folder, "draft")
        yield draft
        for printed in (sys.stdout, sys.stderr):  # what was printed earlier must come first
            if printed is not None and not printed.closed:
                printed.flush()
        is_ours_to_close = isinstance(target, Path)
        with open(draft, "rb") as content, open(target, "wb", closefd=is_ours_to_close) as stream:
            shutil.copyfileobj(content, stream)


def _descriptor_behind(path: FilePath) -> int | None:
    """The number of this process's open file to which `path` leads: 1 for /dev/stdout."""
    name = os.path.abspath(path)
    for _ in range(_MOST_LINKS):
        folder, last_part = os.path.split(name)
        folder = os.path.realpath(folder)
        found = _DESCRIPTOR.fullmatch(os.path.join(folder, last_part))
        if found and found["process"] in (None, str(os.getpid())):
            return int(found["number"])
        if not os.path.islink(name):
            break
        name = os.path.join(folder, os.readlink(name))
    return None


# Reading

_GZIP_SIGNATURE = b"\x1f\x8b"

_BYTES_IN_A_READ = 16 * _MEBIBYTE

# UTF-32's marks come first, since one of them starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Without a mark, a wide encoding shows in which of the first four bytes are zero.
_ZERO_BYTES = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}


def read_bytes(source: Source) -> bytes:
    """The content of a path, an open file, or standard input ("-"), unpacked if it is gzipped."""
    if isinstance(source, str) and source == "-":
        content = _read_standard_input()
    elif isinstance(source, str | os.PathLike):
        content = _read_path(os.fspath(source))
    elif is_open_file(source):
        content = _read_open_file(source)
    else:
        raise JboostError(
            f"cannot read a {type(source).__name__}: give a file's name or an open file"
        )
    if content.startswith(_GZIP_SIGNATURE):
        content = _gunzipped(content)
    if not content:
        raise JboostError("the file is empty: check the step that made it")
    return content


def is_open_file(source: object) -> bool:
    """Whether it has a stream's `read`. That of astropy's classes opens a file by name instead."""
    read = getattr(source, "read", None)
    return callable(read) and not type(read).__module__.startswith("astropy")


def _read_standard_input() -> bytes:
    if sys.stdin is None or sys.stdin.isatty():
        raise JboostError("nothing is piped to standard input: pipe a table in, or name a file")
    return _read_within_limit(getattr(sys.stdin, "buffer", sys.stdin))


def _read_path(name: str) -> bytes:
    try:
        with open(name, "rb") as stream:
            require_size(os.fstat(stream.fileno()).st_size)
            return _read_within_limit(stream)
    except FileNotFoundError:
        raise JboostError(f"there is no file {name!r}: check its name and folder") from None
    except OSError as error:
        raise JboostError(f"cannot read {name!r} ({error.strerror}): name another file") from None


def _read_open_file(stream: IO[Any]) -> bytes:
    try:
        return _read_within_limit(stream)
    except JboostError:
        raise
    except (OSError, TypeError, ValueError) as error:  # closed, write-only, or wrongly decoded
        raise JboostError(
            f"cannot read the open file ({_one_line(error)}): give its name, or open it with 'rb'"
        ) from None


def _gunzipped(content: bytes) -> bytes:
    stated_size = int.from_bytes(content[-4:], "little")
    require_size(stated_size)
    try:
        return _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(content)))
    except (OSError, EOFError, zlib.error):
        raise JboostError("the gzip file is damaged or cut short: get a new copy") from None


def _read_within_limit(stream: IO[Any] | gzip.GzipFile) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(_BYTES_IN_A_READ):
        content.write(chunk.encode(errors="replace") if isinstance(chunk, str) else chunk)
        require_size(content.tell())
    return content.getvalue()


def text_lines(content: bytes) -> list[str]:
    """Lines of text in any usual encoding, with any line end."""
    require_rows(content.count(b"\n") or content.count(b"\r"))
    text = decoded(content)
    if "\0" in text:
        raise JboostError(f"the file is binary or damaged: give {TABLE_FORMATS}")
    return text.split("\n")


def decoded(content: bytes) -> str:
    """Text whose lines end in a line feed, without the invisible marks that editors leave."""
    if encoding := _wide_encoding(content):
        text = content.decode(encoding, errors="replace")
    else:
        try:
            text = content.decode()
        except UnicodeDecodeError:
            # Digits are the same in every legacy code page, so at worst a name looks wrong.
            text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a")  # padding, and DOS's end of file
    text = text.replace("\ufeff", "").replace("\u200b", "")  # spaces of no width
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    zeros = "".join("x" if byte else "0" for byte in content[:4])
    return _ZERO_BYTES.get(zeros)


def require_size(size: int) -> None:
    """Refuse to read more bytes than the limit."""
    mebibytes = -(-size // _MEBIBYTE)  # rounded up, exactly: a claimed size may overflow a float
    most = MAX_FILE_BYTES // _MEBIBYTE
    require_within(most, "the file", mebibytes, "MiB to read", "split or thin it")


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
        # The message may quote damaged bytes, so anything unprintable is escaped.
        cause = ascii(_one_line(error))[1:-1] or type(error).__name__
        raise JboostError(f"the {what} is damaged ({cause}): get or make a new copy") from None


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())[:_QUOTED_CHARACTERS]


# Telling the format

_SIGNATURES = {b"SIMPLE  =": "fits", b"\x93NUMPY": "npy", b"PK\x03\x04": "npz", b"MATLAB 5": "mat5"}

_HDF5_SIGNATURE = b"\x89HDF"

# Formats that are not read, but are named in the error.
_FOREIGN_SIGNATURES = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"%PDF": "a PDF",
    b"\x89PNG": "a picture",
    **{b"CDF" + bytes([n]): "netCDF 3, which `nccopy -k nc4` converts" for n in (1, 2, 5)},
    b"PAR1": "a Parquet file",
    **{b"\x80" + bytes([n]): "a pickle, which can run code when opened" for n in range(2, 6)},
}

# An IPAC table's second row of bars gives the types, each of which may be cut short anywhere.
_IPAC_TYPES = ("double", "real", "float", "integer", "long", "char", "date")
_IPAC_TYPE = "|".join(name[:n] for name in _IPAC_TYPES for n in range(len(name), 0, -1))

# How the formats that are text show in their first lines.
_TEXT_FORMATS = {
    "ecsv": re.compile(r"\A.{0,40}# %ECSV", re.DOTALL),
    "votable": re.compile(r"\A\s*<(?:.*?<)?(?:\w+:)?VOTABLE\b", re.DOTALL),
    "cds": re.compile(r"^Byte-by-byte Description", re.IGNORECASE | re.MULTILINE),
    "ipac": re.compile(
        rf"^\|.*\n(?>\|[ -]*(?:{_IPAC_TYPE})[ -]*(?=\|))+\|\s*$", re.IGNORECASE | re.MULTILINE
    ),
}
_BYTES_SEARCHED_FOR_FORMAT = 2**16


def format_of(content: bytes) -> str:
    """The name of the format, or "text", whatever the file's name says."""
    for signature, what in _FOREIGN_SIGNATURES.items():
        if content.startswith(signature):
            raise JboostError(f"the file is {what}: save the table as CSV, FITS or .npz")
    for signature, name in _SIGNATURES.items():
        if content.startswith(signature):
            return name
    if _is_hdf5(io.BytesIO(content)):
        return "hdf5"
    if _is_mat4(content):
        return "mat4"
    head = decoded(content[:_BYTES_SEARCHED_FOR_FORMAT])
    for name, pattern in _TEXT_FORMATS.items():
        if pattern.search(head):
            return name
    return "text"


def is_hdf5_file(path: object) -> bool:
    """Whether it is one that can be read in place. A pipe is left unread."""
    if not isinstance(path, str | os.PathLike) or path == "-":
        return False
    with suppress(OSError):
        if os.path.isfile(path):
            with open(path, "rb") as stream:
                return _is_hdf5(stream)
    return False


def _is_hdf5(stream: BinaryIO) -> bool:
    """The signature follows a "user block" of 0, 512, 1024, 2048... bytes, which MATLAB uses."""
    size = stream.seek(0, os.SEEK_END)
    start = 0
    while start < size:
        stream.seek(start)
        if stream.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE:
            return True
        start = max(2 * start, 512)
    return False


def _is_mat4(content: bytes) -> bool:
    """It has no signature: five integers give a type, a shape, a flag and a name's length."""
    header_size = struct.calcsize("<5i")
    if len(content) <= header_size:
        return False
    # The thousands of the type's code give the byte order.
    for order, types in (("<", range(53)), (">", range(1000, 1053))):
        kind, _, _, is_complex, name_length = struct.unpack_from(f"{order}5i", content)
        if kind in types and is_complex in (0, 1) and 1 < name_length <= 64:
            return content.startswith(b"\0", header_size + name_length - 1)
    return False
