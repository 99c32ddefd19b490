"""Pixels that stay on the disk and move a region at a time.

Nothing is memory-mapped: mapped pages count against a memory cap, and a full disk or a file cut short would
kill the process where a read or a write just fails.
"""

import itertools
import math
import tempfile
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from deconv.arrays import Array, Region, Shape, Sliceable, extent, whole
from deconv.errors import InputError

SLAB = 1 << 21
"""Elements that a streaming pass holds at once."""
IN_MEMORY = 1 << 25
"""Bytes up to which working data is kept in memory rather than in a scratch file."""
_SMALL_RUN = 256
"""Bytes below which a trailing axis is moved whole, because a call for each piece would cost more."""
_WHOLE_ROWS, _SPARE = 1 << 15, 1 << 23
"""Rows of up to so many bytes are read whole too, if all of them fit in so many."""


class TruncatedError(InputError):
    """The file ends before its contents do. It may still be being written."""


def truncated(detail: str) -> TruncatedError:
    """The error for a file that is cut short."""
    return TruncatedError(f"the file is truncated: {detail}; copy it again")


class Bytes:
    """A binary file that several threads may use at given offsets."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file: Any = file
        self._lock = threading.Lock()

    def read_into(self, buffer: Array, offset: int) -> None:
        with self._lock:
            self.file.seek(offset)
            if self.file.readinto(buffer.reshape(-1).view(np.uint8)) != buffer.nbytes:
                raise truncated("it ends inside the pixels")

    def write(self, buffer: Array, offset: int) -> None:
        with self._lock:
            self.file.seek(offset)
            self.file.write(buffer.reshape(-1).view(np.uint8))


class RawArray:
    """A C-ordered array at some offset in a file. Regions come back in the machine's byte order."""

    def __init__(self, source: Bytes, offset: int, shape: Shape, dtype: DTypeLike) -> None:
        self.source, self.offset, self.shape, self.dtype = source, offset, tuple(shape), np.dtype(dtype)

    def __getitem__(self, region: Region, /) -> Array:
        box, inside = self._box(region)
        row = self.shape[-1] * self.dtype.itemsize
        if row <= _WHOLE_ROWS and row * math.prod(extent(box)[:-1]) <= _SPARE:
            box, inside = (
                (*box[:-1], slice(0, self.shape[-1])),
                (*inside[:-1], explicit(region, self.shape)[-1]),
            )
        return np.ascontiguousarray(self._read(box)[inside], self.dtype.newbyteorder("="))

    def __setitem__(self, region: Region, values: Array, /) -> None:
        box, inside = self._box(region)
        block = np.empty(extent(box), self.dtype)
        if block[inside].size != block.size:
            block = self._read(box)
        block[inside] = values
        for index, offset in self._runs(box):
            self.source.write(block[index], offset)

    def _read(self, box: Region) -> Array:
        block = np.empty(extent(box), self.dtype)
        for index, offset in self._runs(box):
            self.source.read_into(block[index], offset)
        return block

    def _box(self, region: Region) -> tuple[Region, Region]:
        """The block to move, and the region within that block."""
        box, inside = [], []
        for axis, part in enumerate(explicit(region, self.shape)):
            if math.prod(self.shape[axis:]) * self.dtype.itemsize <= _SMALL_RUN:
                box.append(slice(0, self.shape[axis]))
                inside.append(part)
            else:
                box.append(slice(part.start, part.stop))
                inside.append(slice(None, None, part.step))
        return tuple(box), tuple(inside)

    def _runs(self, box: Region) -> Iterator[tuple[Shape, int]]:
        """The index in the block and the offset in the file of each stretch that is contiguous in both."""
        if 0 in extent(box):
            return
        cut = max((axis for axis, n in enumerate(extent(box)) if n != self.shape[axis]), default=0)
        strides = [math.prod(self.shape[axis + 1 :]) * self.dtype.itemsize for axis in range(len(box))]
        corner = self.offset + sum(part.start * stride for part, stride in zip(box, strides, strict=True))
        for index in itertools.product(*map(range, extent(box)[:cut])):
            yield index, corner + sum(i * stride for i, stride in zip(index, strides, strict=False))


@dataclass(frozen=True)
class Mapped:
    """Pixels with a pointwise function applied as they are read."""

    base: Sliceable
    function: Callable[[Array], Array]

    @property
    def shape(self) -> Shape:
        return self.base.shape

    def __getitem__(self, region: Region, /) -> Array:
        return self.function(self.base[region])


@dataclass(frozen=True)
class FixedAxes:
    """Pixels with some axes fixed. `index` has a number for each fixed axis and None for each free one."""

    base: Sliceable
    index: tuple[int | None, ...]

    @property
    def shape(self) -> Shape:
        return tuple(n for n, i in zip(self.base.shape, self.index, strict=True) if i is None)

    def __getitem__(self, region: Region, /) -> Array:
        block = self.base[self.in_base(region)]
        return np.ascontiguousarray(block[tuple(slice(None) if i is None else 0 for i in self.index)])

    def in_base(self, region: Region) -> Region:
        """The same pixels as a region of the base."""
        free = iter(explicit(region, self.shape))
        return tuple(next(free) if i is None else slice(i, i + 1, 1) for i in self.index)


def explicit(region: Region, shape: Shape) -> Region:
    """A region with a slice for every axis, each with its start, stop and step."""
    padded = (*region, *whole(shape)[len(region) :])
    spans = [part.indices(n) for part, n in zip(padded, shape, strict=True)]
    return tuple(slice(start, max(start, stop), step) for start, stop, step in spans)


def slabs(shape: Shape, size: int = SLAB) -> Iterator[Region]:
    """Regions of at most about `size` elements that cover an array in storage order."""
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= size)
    step = max(1, size // max(1, math.prod(shape[axis + 1 :])))
    for index in itertools.product(*map(range, shape[:axis])):
        for start in range(0, shape[axis], step):
            rows = slice(start, min(start + step, shape[axis]))
            yield (*(slice(i, i + 1) for i in index), rows, *whole(shape[axis + 1 :]))


def load(pixels: Sliceable) -> Array:
    """All the pixels, in memory."""
    return pixels[whole(pixels.shape)]


def scratch_file(folder: Path | None) -> IO[bytes]:
    """A file with no name, which vanishes with the process."""
    return tempfile.TemporaryFile(dir=folder)


def scratch_array(file: IO[bytes], shape: Shape, dtype: DTypeLike) -> RawArray:
    """A new array of zeros at the end of a scratch file."""
    start = file.seek(0, 2)
    file.truncate(start + math.prod(shape) * np.dtype(dtype).itemsize)
    return RawArray(Bytes(file), start, shape, dtype)


def as_float(values: Array) -> Array:
    """The narrowest floating-point type that holds these values."""
    return values.astype(np.result_type(values.dtype, np.float32), copy=False)
