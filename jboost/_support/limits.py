"""The largest inputs that jboost takes. It refuses larger ones before it allocates memory."""

from jboost._support.errors import JboostError, Part

MAX_FILE_BYTES = 2**30
MAX_ROWS = 10_000_000
MAX_AUTO_ROWS = 250_000
MAX_TABLES = 10_000_000
MAX_LMAX = 64
MAX_OUTPUT_VALUES = 2**31


def require_within(limit: int, subject: Part, size: int, unit: str, *remedy: Part) -> None:
    """Refuse a `size` above `limit`, as in "the table has 20 rows, past the limit of 10: ..."."""
    if size > limit:
        raise JboostError(subject, f" has {size} {unit}, past the limit of {limit}: ", *remedy)
