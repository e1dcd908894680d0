"""Moved."""

from jboost._io.storing.formats import FIELDS, Record, to_columns

__all__ = ["FIELDS", "Record", "to_columns"]
