"""Moved."""

from jboost._io.reading.units import antenna_slope

__all__ = ["antenna_slope"]
