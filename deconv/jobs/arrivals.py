"""Signs that a file is still being written."""

import math
import os
import stat
import time
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

PATIENCE = 60.0
"""Seconds for which a truncated file in a directory is taken to be arriving rather than broken."""
_FORGOTTEN = 3600.0
"""Seconds after which a program that holds a file open, and writes nothing, no longer holds it up."""


def age(path: Path) -> float:
    """Seconds since a file was last written. A time far ahead comes from a wrong clock, and counts as old."""
    try:
        seconds = time.time() - path.stat().st_mtime
    except OSError:
        return math.inf
    return max(seconds, 0.0) if seconds > -PATIENCE else math.inf


def being_written(paths: Collection[Path], settle: float) -> dict[Path, str]:
    """Those of the files that should wait for the next run, each with the reason."""
    ages = {path: age(path) for path in paths}
    recent = {os.path.realpath(path): path for path in paths if ages[path] < _FORGOTTEN}
    reasons = {path: f"it was written to less than {settle:g} s ago" for path in paths if ages[path] < settle}
    return reasons | {recent[name]: "a program has it open for writing" for name in _open_for_writing(recent)}


def _open_for_writing(names: Collection[str]) -> set[str]:
    """As far as Linux shows it: programs on this machine that this user may inspect."""
    found = set()
    for process in Path("/proc").iterdir() if names and Path("/proc/self/fd").is_dir() else ():
        with suppress(OSError):
            for link in (process / "fd").iterdir() if process.name.isdigit() else ():
                with suppress(OSError):
                    if (name := str(link.readlink())) in names and link.lstat().st_mode & stat.S_IWUSR:
                        found.add(name)
    return found
