"""Figures. matplotlib is imported only with this package."""
