"""Loops compiled by Numba, which needs no compiler on the machine.

They release the GIL, and `blocks.Workers` shares them out; Numba's own pool would compete with the FFT's.
The first run compiles them, and the code is kept in the first place that can be written: beside the source,
in the user's cache, or in a private folder among the temporary files.
"""

import math
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


def compiled(function: F) -> F:
    """The function as machine code, for each set of types that it is called with."""
    for _ in range(2):
        with suppress(RuntimeError):
            return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
        numba.config.CACHE_DIR = _private_folder()
    return cast(F, numba.njit(**_OPTIONS)(function))


def inlined(function: F) -> F:
    """A small function for use inside compiled loops, which can then still be vectorised."""
    return cast(F, numba.njit(forceinline=True, **_OPTIONS)(function))


def _private_folder() -> str:
    """Empty if there is none. What others could write to must not be run."""
    with suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"deconv-code-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            return str(folder)
    return ""


def log_ratio(base: Any, excess: Any) -> Any:
    """log((base + excess) / base), with all its digits when the excess is small."""
    return math.log1p(excess / base)


def _log_ratio(base: Any, excess: Any) -> Any:
    if base != numba.float32 or excess != numba.float32:
        return log_ratio

    def single(base: Any, excess: Any) -> Any:
        # The C library's log would stop a loop from being vectorised. With the ratio as 2^e m, and m near
        # 1, its log is e log 2 + 2 atanh((m - 1) / (m + 1)).
        bits = np.int32(np.float32((base + excess) / base * np.float32(math.sqrt(2))).view(np.int32) >> 23)
        power = np.int32(bits << 23).view(np.float32) * base
        t = (excess if bits == 127 else excess + base - power) / (excess + base + power)
        s = t * t
        series = np.float32(2) + s * (np.float32(2 / 3) + s * (np.float32(2 / 5) + s * np.float32(0.2987)))
        return np.float32(np.int32(bits - 127)) * np.float32(math.log(2)) + t * series

    return single


def entry(values: Any, index: int) -> Any:
    """An element of an array, or a number that stands for them all."""
    return values[index] if isinstance(values, np.ndarray) else values


def _entry(values: Any, index: Any) -> Any:
    if isinstance(values, numba.types.Array):
        return lambda values, index: values[index]
    return lambda values, index: values


for _function, _versions in ((log_ratio, _log_ratio), (entry, _entry)):
    overload(_function, jit_options={**_OPTIONS, "forceinline": True}, strict=False)(_versions)
