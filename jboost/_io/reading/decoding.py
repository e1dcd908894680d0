"""From a file in any format to its numbers: a sheet if it is plain text, or else its arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from jboost._inputs import checks
from jboost._io.atomic import FilePath
from jboost._io.reading import arrays
from jboost._io.reading.formats import hdf5, matlab, numpy_files
from jboost._io.reading.formats.contents import Contents, Hdu
from jboost._io.reading.sheet import Sheet
from jboost._io.reading.text import read_text
from jboost._io.reading.units import Unit
from jboost._io.signatures import format_of
from jboost._io.source import Source, read_bytes, text_lines

GivenAxis = checks.Numbers | FilePath


@dataclass(frozen=True)
class Reading:
    """The options of `read_table` that decide how a file becomes a sheet."""

    axis: GivenAxis | None = None
    x: Unit | None = None
    x_column: object = None
    y_column: object = None
    layout: str | None = None
    decimal: str | None = None  # the mark itself
    skip: Sequence[range] = ()
    hdu: Hdu = None


def decode(source: Source, how: Reading) -> Sheet | Contents:
    content = read_bytes(source)
    group = None
    # astropy takes long to import, so only the formats that need it do.
    match kind := format_of(content):
        case "npy":
            found = numpy_files.read_npy(content)
        case "npz":
            found = numpy_files.read_npz(content)
        case "mat4":
            found = matlab.read_version_4(content)
        case "mat5":
            found, group = matlab.read_version_5(content), how.hdu
        case "hdf5":
            found, group = hdf5.read_hdf5(content), how.hdu
        case "fits":
            from jboost._io.reading.formats.fits import read_fits

            found = read_fits(content, how.hdu, how.axis if isinstance(how.axis, str) else None)
        case "votable":
            from jboost._io.reading.formats.catalogues import read_votable

            found = read_votable(content, how.hdu)
        case _:
            lines = text_lines(content)
            del content  # a training set in text is large
            for span in how.skip:
                part = slice(span.start - 1, span.stop - 1)
                lines[part] = [""] * len(lines[part])
            if kind == "text":
                return read_text(lines, how.decimal, has_axis=how.axis is None)
            from jboost._io.reading.formats.catalogues import read_ascii

            found = read_ascii(lines, kind)
    keys = (how.axis, how.x_column, how.y_column)
    return replace(found, arrays=arrays.in_one_group(arrays.squeezed(found.arrays), group, keys))
