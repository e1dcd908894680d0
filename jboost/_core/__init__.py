"""The calls that do the work: `boost`, `prepare` and `tune`, and what they return."""
