"""Moved to `jboost._numerics.jaxprs`."""

from jboost._numerics.jaxprs import Elementwise, Untraceable

__all__ = ["Elementwise", "Untraceable"]
