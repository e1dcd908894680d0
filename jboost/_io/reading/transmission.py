"""Moved."""

from jboost._io.reading.tables import read_transmission

__all__ = ["read_transmission"]
