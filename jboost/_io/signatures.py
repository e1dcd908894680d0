"""Telling a file's format from its first bytes."""

import os
import re
import struct
from contextlib import suppress

from jboost._io.atomic import FilePath
from jboost._io.source import decoded
from jboost._support.errors import JboostError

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
    if any(content.startswith(_HDF5, start) for start in _HDF5_STARTS):
        return "hdf5"
    if _is_mat4(content):
        return "mat4"
    head = decoded(content[:_HEAD])
    return next((name for name, sign in _TEXT_FORMATS.items() if sign.search(head)), "text")


def is_hdf5_file(path: FilePath) -> bool:
    """Whether it is one that can be read in place. A pipe is left unread."""
    with suppress(OSError):
        if path != "-" and os.path.isfile(path):
            with open(path, "rb") as stream:
                return stream.read(len(_HDF5)) == _HDF5
    return False


def _is_mat4(content: bytes) -> bool:
    """It has no signature: five integers give a type, a shape, a flag and a name's length."""
    for order, types in (("<", range(53)), (">", range(1000, 1053))) if len(content) > 20 else ():
        kind, _, _, is_complex, length = struct.unpack_from(f"{order}5i", content)
        if kind in types and is_complex in (0, 1) and 1 < length <= 64:
            return content.startswith(b"\0", 19 + length)
    return False
