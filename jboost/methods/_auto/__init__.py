"""The default method for tables: a Gaussian process, fitted by its marginal likelihood."""

from jboost.methods._auto._method import Auto

__all__ = ["Auto"]
