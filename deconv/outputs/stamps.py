"""Knowing a file again: by its size and times at once, and by its checksum when those have moved."""

import hashlib
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

from deconv.errors import InputError

Stamp = dict[str, Any]


class ChangedError(InputError):
    """A file changed while it was in use."""


def glance(path: Path) -> Stamp:
    """What the file system says of a file.

    The change time betrays even a copy that keeps the size and the other time, and the inode a link that has
    been moved to a file which agrees in all three.
    """
    status = path.stat()
    return {
        "size": status.st_size,
        "mtime_ns": status.st_mtime_ns,
        "ctime_ns": status.st_ctime_ns,
        "inode": status.st_ino,
    }


def stamp(path: Path, seen: Stamp) -> Stamp:
    """A glance that was taken before the file was read, with the checksum added."""
    digest = _sha256(path, *seen.values())
    check_unchanged(path, seen)
    return {"sha256": digest, **seen}


def check_unchanged(path: Path, seen: Stamp) -> None:
    """Raise ChangedError if the file has been written to since the glance."""
    now = glance(path) if path.exists() else {}
    if any(now.get(key) != seen[key] for key in ("size", "mtime_ns")):
        raise ChangedError(f"{path}: it changed while it was being read; run again once it is complete")


def matches(path: Path, recorded: Mapping[str, Any]) -> bool:
    """Whether a file has the contents that were stamped. It is read only if its times differ."""
    try:
        now = glance(path)
        if now["size"] != recorded.get("size"):
            return False
        same_times = all(recorded.get(key, value) == value for key, value in now.items())
        same_times &= "inode" in recorded or not path.is_symlink()
        return same_times or _sha256(path, *now.values()) == recorded.get("sha256")
    except OSError:
        return False


@lru_cache(64)
def _sha256(path: Path, *_glance: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
