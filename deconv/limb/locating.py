"""Finds the limb in a frame of any size, and the part of the frame in which to measure it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Array, Region, Shape, extent, whole
from deconv.filters import box_min
from deconv.limb.finding import find_limb
from deconv.limb.outline import Limb, appraised
from deconv.limb.pictures import Reader, origin, read_binned

_SEARCHED, _MEASURED = 256, 640
"""The largest side of a picture in which a limb is looked for, and of one in which it is measured."""
_SAMPLED = 5.0
"""Pixels across the edge that binning must leave."""
_AROUND = (4.0, 60.0)
"""The side of the window that a disc and its halo need: so many radii, and so many widths of the edge."""
_LIT = 0.15
"""The share of the highest level from which a pixel belongs to the subject of a picture."""


@dataclass(frozen=True)
class Sighting:
    """A limb, on the pixels of a region of the frame that is binned by a factor."""

    limb: Limb
    region: Region
    factor: int

    @property
    def in_frame(self) -> Limb:
        """On the frame's own pixels."""
        return self.limb.moved(self.factor, origin(self.region, self.factor))


def locate(read: Reader, shape: Shape, expected: float | None = None) -> Sighting | None:
    """The `expected` width of the edge, if there is one, shortens the search."""
    region, limb = whole(shape), None
    while True:
        factor = math.ceil(max(extent(region)) / _SEARCHED)
        if min(extent(region)) < 16 * factor:
            break
        picture = read_binned(read, region, factor)
        if found := find_limb(picture, expected and expected / factor):
            limb = Sighting(found, region, factor).in_frame
        elif limb or factor == 1:
            break
        # A coarse picture makes an edge look wide, and loses a small disc.
        closer = _window(limb, shape)[0] if limb else _subject(picture, region, factor, shape)
        if max(extent(closer)) > 0.7 * max(extent(region)):
            break
        region = closer
    if limb is None:
        return None
    region, factor = _window(limb, shape)
    limb = limb.moved(1 / factor, -origin(region, factor) / factor)
    picture = read_binned(read, region, factor)
    places = limb.places
    is_shown = (np.minimum(places.real, places.imag) > 0) & (places.imag < len(picture) - 1)
    limb = replace(limb, places=places[is_shown & (places.real < picture.shape[1] - 1)])
    return Sighting(appraised(picture, limb) or limb, region, factor) if limb.places.size else None


def _window(limb: Limb, shape: Shape) -> tuple[Region, int]:
    """Round the disc if it fits, else round the middle of what was seen of its edge; and the binning."""
    ellipse, factor = limb.ellipse, max(int(limb.width / _SAMPLED), 1)
    side = min(_AROUND[0] * ellipse.major + _AROUND[1] * limb.width, _MEASURED * factor)
    middle = ellipse.centre
    if 3 * ellipse.major > side:
        middle = limb.places[np.argmin(np.abs(limb.places - limb.places.mean()))]
    return _around(middle, side, shape), factor


def _subject(picture: Array, region: Region, factor: int, shape: Shape) -> Region:
    """Round nearly all of the bright pixels."""
    if np.isnan(picture).all():
        return region
    light = box_min(np.nan_to_num(picture - np.nanmedian(picture)), 2)
    y, x = (np.quantile(at, [0.05, 0.95]) for at in np.nonzero(light >= _LIT * max(light.max(), 0)))
    middle = origin(region, factor) + factor * complex(x.mean(), y.mean())
    return _around(middle, max(2 * factor * max(np.ptp(y), np.ptp(x)), _SEARCHED), shape)


def _around(middle: complex, side: float, shape: Shape) -> Region:
    sides = [min(round(side), n) for n in shape]
    starts = [
        int(np.clip(at - size / 2, 0, n - size))
        for at, size, n in zip((middle.imag, middle.real), sides, shape, strict=True)
    ]
    return tuple(slice(start, start + size) for start, size in zip(starts, sides, strict=True))
