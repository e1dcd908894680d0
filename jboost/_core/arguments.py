from jboost._core.validation import *  # noqa: F403
