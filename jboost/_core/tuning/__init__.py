"""Choosing a method's smoothing by gradient descent on mock tables."""

from jboost._core.tuning.driver import tune
from jboost._core.tuning.tuned import Tuned

__all__ = ["Tuned", "tune"]
