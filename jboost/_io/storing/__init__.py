"""Storing results and methods in versioned formats, and loading them again."""
