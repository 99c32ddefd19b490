"""Keeps machine code between runs, in the first place that can be written.

That is `NUMBA_CACHE_DIR`, beside the source, the user's cache, or a private folder among the temporary files.
If there is none, each run translates its loops again.
"""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_SEAL = 32


def fetch(source: Path, name: str, key: str) -> bytes | None:
    """The code of a loop from a folder of source files. None if it is missing, damaged or has another key."""
    for folder in _folders(source):
        with suppress(OSError):
            content = (folder / name).read_bytes()
            if content[:_SEAL] == _seal(key, content[_SEAL:]):
                return content[_SEAL:]
    return None


def keep(source: Path, name: str, key: str, code: bytes) -> None:
    """Other processes may be reading or writing the same file."""
    for folder in _folders(source, make=True):
        partial = folder / f"{name}.{os.urandom(6).hex()}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(_seal(key, code) + code)
            partial.replace(folder / name)
            return
        except OSError:
            with suppress(OSError):
                partial.unlink()


def _seal(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def _folders(source: Path, make: bool = False) -> Iterator[Path]:
    # Two installations may share a folder, and should not replace each other's code.
    own = f"{source.name}-{hashlib.sha256(os.fsencode(source)).hexdigest()[:12]}"
    if named := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(named, "deconv", own)
    yield source / "__pycache__"
    with suppress(RuntimeError):
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "deconv", own)
    if private := _private_folder(make):
        yield private / own


def _private_folder(make: bool) -> Path | None:
    """What others could write to must not be run."""
    with suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"deconv-code-{os.getuid()}")
        if make:
            folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            return folder
    return None
