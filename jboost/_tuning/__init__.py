"""Choosing a method's smoothing by gradient descent on mock tables."""

from jboost._tuning.driver import tune
from jboost._tuning.tuned import Tuned

__all__ = ["Tuned", "tune"]
