"""Sizes past which jboost refuses, before it allocates."""

MAX_FILE_BYTES = 2**30
MAX_ROWS = 10_000_000
MAX_AUTO_ROWS = 250_000
MAX_TABLES = 10_000_000
MAX_LMAX = 64
MAX_OUTPUT_VALUES = 2**31
