"""Text for people: errors, sizes, and cells that stay text."""

import errno
from typing import Any

from deconv.errors import DeconvError

_REMEDIES = {
    errno.ENOSPC: "free some space and run again",
    errno.EDQUOT: "free some space and run again",
    errno.EFBIG: "raise the limit on file size, or write elsewhere",
    errno.EACCES: "check its permissions",
    errno.EROFS: "write elsewhere with -o",
    errno.ENOENT: "check the name",
}


def explain(error: BaseException) -> str:
    """One line with the cause of an error and, where it is known, the way out."""
    if isinstance(error, DeconvError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory; set --max-memory below what is free, so that large frames are tiled"
    if isinstance(error, OSError) and error.errno and error.strerror:
        place = f"{error.filename}: " if error.filename else ""
        remedy = f"; {_REMEDIES[error.errno]}" if error.errno in _REMEDIES else ""
        return f"{place}{error.strerror}{remedy}"
    return f"unexpected {type(error).__name__}: {error}; run with -v for the traceback, and report it"


def printable(text: str) -> str:
    """Text with control characters spelled out, so that a file name cannot steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def cell(value: Any) -> Any:
    """A CSV cell that no spreadsheet takes for a formula."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def brief(value: Any) -> str:
    """A chosen value in a few characters."""
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, dict):
        return ", ".join(f"{key} {brief(item)}" for key, item in value.items() if item is not None)
    if isinstance(value, list | tuple):
        return "[" + ", ".join(brief(item) for item in value) + "]"
    return "none" if value is None else str(value)
