"""Moved to `jboost._physics.observer`."""

from jboost._physics.observer import Excess

__all__ = ["Excess"]
