"""What every file that jboost writes says of itself."""

from typing import Any

from jboost._support.errors import JboostError
from jboost._support.version import __version__

# Version 2 adds fields to `Auto`. They are optional, so version 1 is read as it stands.
_FORMAT_VERSIONS = {"result": 2, "method": 2, "monopole": 1}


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
