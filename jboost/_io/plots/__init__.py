"""Figures. matplotlib is imported only with this package."""

from jboost._io.plots.multipoles import plot

__all__ = ["plot"]
