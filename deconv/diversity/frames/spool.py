"""Arrays as long as a burst, which lie on disk when they are large."""

import math
import mmap
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from deconv.arrays import Array, Shape

_IN_MEMORY = 32_000_000


class Spool:
    """An array of zeros at first. Reading gives a copy, and leaves none of the file in this process."""

    def __init__(self, shape: Shape, dtype: Any, folder: Path | None = None) -> None:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        self._map: mmap.mmap | None = None
        if size <= _IN_MEMORY:
            self.array: Array = np.zeros(shape, dtype)
            return
        with tempfile.TemporaryFile(dir=folder) as file:
            # A full disk must show now, as an error: met through the map, it would kill the process.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            file.truncate(size)
            self._map = mmap.mmap(file.fileno(), size)
        self.array = np.frombuffer(self._map, dtype).reshape(shape)

    def __getitem__(self, index: Any) -> Array:
        values = np.array(self.array[index])
        self._release()
        return values

    def __setitem__(self, index: Any, values: Any) -> None:
        self.array[index] = values
        self._release()

    def _release(self) -> None:
        if self._map is not None:
            self._map.madvise(mmap.MADV_DONTNEED)
