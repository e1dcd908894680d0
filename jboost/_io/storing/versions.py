"""What every file that jboost writes says of itself."""

from typing import Any

from jboost._support.errors import JboostError
from jboost._support.version import __version__

# Versions 2 and 3 add fields to `Auto`. They are optional, so older files are read as they stand.
_FORMAT_VERSIONS = {"result": 3, "method": 3, "monopole": 1}


def stamp(what: str) -> dict[str, Any]:
    return {
        "format": f"jboost {what}",
        "format_version": _FORMAT_VERSIONS[what],
        "jboost_version": __version__,
    }


def require_stamp(record: Any, what: str) -> None:
    if not isinstance(record, dict) or record.get("format") != f"jboost {what}":
        raise JboostError(f"the file is no jboost {what}: give one that save_{what} wrote")
    if record["format_version"] > _FORMAT_VERSIONS[what]:
        raise JboostError(
            f"the {what} has format version {record['format_version']}, and jboost {__version__} "
            f"reads up to {_FORMAT_VERSIONS[what]}: upgrade jboost"
        )
