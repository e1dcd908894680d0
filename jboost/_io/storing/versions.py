"""What every file that jboost writes says of itself."""

from typing import Any

from jboost._support.errors import JboostError
from jboost._support.version import __version__

# Each version of a result or a method only adds optional entries, so older files are read as they
# stand. Versions 2 and 3 add fields to `Auto`. Version 4 adds breaks, the table's own axis, the
# tables that a frozen fit misses, empty batches, and names for the numbers that JSON lacks.
_FORMAT_VERSIONS = {"result": 4, "method": 4, "monopole": 1}


def stamp(what: str) -> dict[str, Any]:
    """The entries that open the description of a "result", a "method" or a "monopole"."""
    return {
        "format": f"jboost {what}",
        "format_version": _FORMAT_VERSIONS[what],
        "jboost_version": __version__,
    }


def require_stamp(record: Any, what: str) -> None:
    """Refuse a description of something else, or of a newer format than this jboost knows."""
    if not isinstance(record, dict) or record.get("format") != f"jboost {what}":
        raise JboostError(f"the file is no jboost {what}: give one that save_{what} wrote")
    if record["format_version"] > _FORMAT_VERSIONS[what]:
        raise JboostError(
            f"the {what} has format version {record['format_version']}, and jboost {__version__} "
            f"reads up to {_FORMAT_VERSIONS[what]}: upgrade jboost"
        )
