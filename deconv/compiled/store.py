"""Keeps machine code between runs, in the first place that can be written.

That is `NUMBA_CACHE_DIR`, beside the source, the user's cache, or a private folder among the temporary files.
If there is none, each run translates its loops again.
"""

import errno
import fcntl
import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

PLACES = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "TMPDIR")
"""The variables of the environment that name folders."""
_SEAL = 32
_LOCKS = "loops.lock"


@dataclass(frozen=True)
class Slot:
    """The place for the code of one loop with one set of types."""

    source: Path
    """The folder of the loop's file."""
    name: str
    key: str
    """Of all that the code was made from."""

    @property
    def symbol(self) -> str:
        return f"loop_{hashlib.sha256((self.name + self.key).encode()).hexdigest()[:32]}"

    def fetch(self) -> bytes | None:
        """None if the code is missing, damaged or has another key."""
        for folder in _folders(self.source):
            with suppress(OSError):
                content = (folder / self.name).read_bytes()
                if content[:_SEAL] == self._seal(content[_SEAL:]):
                    return content[_SEAL:]
        return None

    def keep(self, code: bytes) -> None:
        """Other processes may be reading the same file."""
        for folder in _folders(self.source, make=True):
            partial = folder / f"{self.name}.{os.urandom(6).hex()}"
            try:
                _announce(folder / self.name)
                partial.write_bytes(self._seal(code) + code)
                partial.replace(folder / self.name)
                return
            except OSError:
                with suppress(OSError):
                    partial.unlink()

    @contextmanager
    def claimed(self) -> Iterator[bool]:
        """Whether this process may make the code now: not while another is making it. A claim dies with its
        process, which can hold only one. Where files cannot be locked, all may.
        """
        for folder in _folders(self.source, make=True):
            try:
                _announce(folder / _LOCKS)
                file = (folder / _LOCKS).open("ab")
            except OSError:
                continue
            with file:
                yield _locks_byte(file.fileno(), int(self.symbol[-7:], 16))
            return
        yield True

    def _seal(self, code: bytes) -> bytes:
        return hashlib.sha256(self.key.encode() + code).digest()


def _locks_byte(file: int, place: int) -> bool:
    try:
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, place)
    except OSError as error:
        return error.errno not in (errno.EACCES, errno.EAGAIN)
    return True


def _announce(path: Path) -> None:
    """Make a file's folder. In an installed package, add the file to those that uninstalling removes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.exists() or path.parent.name != "__pycache__":
        return
    package = path.parent.parent
    while (package.parent / "__init__.py").exists():
        package = package.parent
    line = f"{path.relative_to(package.parent).as_posix()},,\n"
    for record in package.parent.glob(f"{package.name}-*.dist-info/RECORD"):
        with record.open("a", encoding="utf-8") as file:
            file.write(line)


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
