"""Overlapping patches over a field, and the weights that join their results."""

import itertools
import math

import numpy as np

from deconv.arrays import Array, Region, Shape, extent

_STEP = 0.75
"""The most between neighbouring patches, as a share of their side."""
_OVERHANG = 1 / 3


def lay_out(shape: Shape, side: int, short: bool = True) -> list[Region]:
    """Evenly spaced patches. Outer ones may be cut `short`, to bring their middles near the edge."""
    axes = []
    for n in shape:
        over = int(_OVERHANG * side) * (short and n >= 2 * side)
        span = max(n - side, 0) + 2 * over
        starts = np.linspace(0, span, math.ceil(span / (_STEP * side)) + 1).round().astype(int) - over
        axes.append([slice(max(start, 0), min(start + side, n)) for start in starts.tolist()])
    return list(itertools.product(*axes))


def distances(regions: list[Region], region: Region) -> Array:
    """From one patch to each, along the axis that parts them most. Below 1 they overlap."""
    ends, own = (
        np.array([[(s.start, s.stop) for s in r] for r in regions]),
        [(s.start, s.stop) for s in region],
    )
    return np.asarray(
        (np.abs((ends - own).sum(axis=2)) / (np.diff(ends)[..., 0] + extent(region))).max(axis=1)
    )


def neighbours(regions: list[Region], index: int) -> list[int]:
    """The other patches that overlap one."""
    near = np.flatnonzero(distances(regions, regions[index]) < 1)
    return [other for other in near.tolist() if other != index]


class Blend:
    """The weighted mean of images of patches. Each weight falls smoothly to zero at its patch's edge."""

    def __init__(self, shape: Shape) -> None:
        self._sums, self._weights = np.zeros((2, *shape))

    def add(self, region: Region, image: Array, weight: float = 1.0) -> None:
        """Pixels that are not finite are passed over."""
        rows, columns = (np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in image.shape)
        known = np.isfinite(image)
        window = weight * np.outer(rows, columns) * known
        self._sums[region] += np.where(known, image, 0) * window
        self._weights[region] += window

    def image(self) -> Array:
        """NaN where no patch had a value."""
        image = np.full_like(self._sums, np.nan)
        np.divide(self._sums, self._weights, out=image, where=self._weights > 0)
        return np.asarray(image)
