"""Moved to `jboost._numerics.batches`."""

from jboost._numerics.batches import each_table

__all__ = ["each_table"]
