"""Files that appear whole or not at all, and claims that die with their process.

Both rest on flock: the kernel drops the lock when its holder dies, however it dies. So a hidden file that
can be locked is debris, and one that cannot belongs to a live run.
"""

import errno
import fcntl
import hashlib
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import TracebackType

from deconv.errors import InputError

_PART, _CLAIM = ".deconv-part", ".deconv-claim"
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


class BusyError(InputError):
    """Another live process is working on this file."""


@contextmanager
def claim(path: Path, wait: bool = False) -> Iterator[None]:
    """Hold the sole right to make `path`, or raise BusyError."""
    with _held(path, _CLAIM, wait):
        yield


class Staging:
    """Files that are written under hidden names, and take their real names when the block ends without error.

    The first that was added appears last, so whoever sees it can count on the others.
    """

    def __init__(self) -> None:
        self._stack = ExitStack()
        self._files: list[tuple[int, Path]] = []

    def add(self, path: Path) -> Path:
        """The name under which to write what will be `path`."""
        descriptor = self._stack.enter_context(_held(path, _PART, wait=False))
        os.ftruncate(descriptor, 0)
        self._files.append((descriptor, path))
        return _hidden(path, _PART)

    def __enter__(self) -> "Staging":
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        with self._stack:
            if error is None:
                # A full disk may show only now, so nothing is renamed until everything is on the disk.
                for descriptor, _ in self._files:
                    os.fsync(descriptor)
                for _, path in reversed(self._files):
                    _hidden(path, _PART).replace(path)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Gives a hidden name to write to; that file becomes `path` when the block ends without error."""
    with Staging() as staging:
        yield staging.add(path)


def sweep(folder: Path) -> None:
    """Remove what dead runs left in a folder."""
    with suppress(OSError):
        for name in os.listdir(folder):  # noqa: PTH208 (a night's folder is large, and Path objects are slow)
            if name.startswith(".") and name.endswith((_PART, _CLAIM)):
                _remove_if_dead(folder / name)


def _remove_if_dead(path: Path) -> None:
    with suppress(OSError), path.open("r+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        _unlink_if_ours(path, file.fileno())


def _hidden(path: Path, suffix: str) -> Path:
    name = os.fsencode(path.name)
    return path.with_name(f".{path.name if len(name) < 200 else hashlib.sha256(name).hexdigest()}{suffix}")


@contextmanager
def _held(target: Path, suffix: str, wait: bool) -> Iterator[int]:
    """Create and lock the hidden companion of `target`, and remove it afterwards."""
    path = _hidden(target, suffix)
    target.parent.mkdir(parents=True, exist_ok=True)
    while True:
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(target)) from None
        try:
            _lock(descriptor, target, wait)
            # The last holder may have removed the file between our open and our lock.
            if _is_named(path, descriptor):
                try:
                    yield descriptor
                finally:
                    _unlink_if_ours(path, descriptor)
                return
        finally:
            os.close(descriptor)


def _lock(descriptor: int, target: Path, wait: bool) -> None:
    # A sweep holds the lock for an instant too, so one refusal does not prove that there is a rival.
    for _ in range(5):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            time.sleep(0.01)
            continue
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
        return
    raise BusyError(f"another run is writing {target}; wait for it to end")


def _is_named(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False


def _unlink_if_ours(path: Path, descriptor: int) -> None:
    if _is_named(path, descriptor):
        path.unlink(missing_ok=True)
