"""Array types shared by every layer."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Mask = NDArray[np.bool_]
Shape = tuple[int, ...]
Region = tuple[slice, ...]


class Sliceable(Protocol):
    """An array, or pixels on disk that are read one region at a time."""

    @property
    def shape(self) -> Shape: ...

    def __getitem__(self, region: Region, /) -> Array: ...


def whole(shape: Shape) -> Region:
    """The region that covers an array of this shape."""
    return tuple(slice(0, n) for n in shape)


def extent(region: Region) -> Shape:
    """The shape of a region whose slices have explicit ends."""
    return tuple(s.stop - s.start for s in region)
