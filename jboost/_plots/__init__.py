"""Figures. matplotlib is imported only with this package."""

from jboost._plots.multipoles import plot

__all__ = ["plot"]
