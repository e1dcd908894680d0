"""The one error and the one warning that jboost raises."""

import os
import sys
import warnings
from types import FrameType


class JboostError(ValueError):
    """Input that jboost cannot use. The message is one line: the cause, then the cure."""


class JboostWarning(UserWarning):
    """The call went through, but something in it needs the user's attention."""


def warn(message: str) -> None:
    """Warn at the first caller outside jboost."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JboostWarning, stacklevel=level)
