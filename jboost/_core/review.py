from jboost._core.validation import *  # noqa: F403

review_validity = require_valid_rows  # noqa: F405
