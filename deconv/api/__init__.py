"""The entry points for Python callers."""
