"""The pixels round a star, by their distance and direction."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deconv.arrays import Array, Mask, Region, Shape
from deconv.compiled import compiled, inlined

_RAY_SAMPLES = (1.5, 2.1, 2.7)
"""Widths of the PSF to each side of a pixel, past which a source there has little light."""


@dataclass(frozen=True)
class Rings:
    """So many, each one pixel wide, as far as they lie on a frame of this shape."""

    centre: Array
    count: int
    shape: Shape

    @cached_property
    def box(self) -> Region:
        return tuple(
            slice(*(min(max(round(c) + step, 0), n) for step in (-self.count, self.count + 1)))
            for c, n in zip(self.centre.tolist(), self.shape, strict=True)
        )

    @cached_property
    def distances(self) -> Array:
        """Of the box's pixels."""
        y, x = (np.arange(s.start, s.stop) - c for s, c in zip(self.box, self.centre, strict=True))
        return np.asarray(np.sqrt(x * x + (y * y)[:, None]))

    def medians(self, values: Array, good: Mask) -> Array:
        """Of the box's values in each ring; NaN for one with few good pixels."""
        good = good & (self.distances < self.count - 0.5)
        values, rings = values[good], (self.distances[good] + 0.5).astype(np.int16)
        order, sizes = np.argsort(values), np.bincount(rings, minlength=self.count)
        ordered = np.append(values[order[np.argsort(rings[order], kind="stable")]], np.nan)
        middles = ordered[np.cumsum(sizes) - sizes + sizes // 2]
        return np.asarray(np.where(sizes > 1.5 * np.arange(self.count) + 2, middles, np.nan))

    def drawn(self, profile: Array) -> Array:
        """A value for each ring, on the box's pixels."""
        return np.asarray(np.interp(self.distances, np.arange(self.count), profile, right=0))

    def along_rays(self, values: Array, good: Mask, width: float) -> Array:
        """The box's light that goes on both ways along the ray through each pixel, as spikes and lobes do,
        and no source of this width.
        """
        found, middle = np.zeros(values.shape, np.float32), self.centre - [s.start for s in self.box]
        known = np.where(good, values, np.nan).astype(np.float32)
        _follow_rays(known, middle, self.count, width, found)
        return found


@inlined
def _between(plane: Array, y: float, x: float) -> float:
    """Bilinear; NaN off the plane."""
    if y < 0 or x < 0 or y >= plane.shape[0] - 1 or x >= plane.shape[1] - 1:
        return math.nan
    row, column, t, u = int(y), int(x), y - int(y), x - int(x)
    upper = (1 - u) * plane[row, column] + u * plane[row, column + 1]
    return float((1 - t) * upper + t * ((1 - u) * plane[row + 1, column] + u * plane[row + 1, column + 1]))


@compiled
def _level(plane: Array, row: int, column: int, dy: float, dx: float, share: float) -> float:
    """What samples on one side say of a pixel, if light falls as 1 / r^2. A step is this share of its r."""
    total, count = 0.0, 0
    for k in _RAY_SAMPLES:
        value = (1 + k * share) ** 2 * _between(plane, row + k * dy, column + k * dx)
        if k * share > -1 and not math.isnan(value):
            total, count = total + value, count + 1
    return total / max(count, 1)


@compiled
def _follow_rays(plane: Array, centre: Array, reach: int, step: float, out: Array) -> None:
    for row in range(plane.shape[0]):
        for column in range(plane.shape[1]):
            y, x = row - centre[0], column - centre[1]
            radius = math.sqrt(y * y + x * x)
            if radius > step and radius < reach:
                t = step / radius
                inner = _level(plane, row, column, -t * y, -t * x, -t)
                outer = _level(plane, row, column, t * y, t * x, t)
                # Van Leer's limiter: their mean if they agree, and little if only one side has the light.
                out[row, column] = 2 * inner * outer / (inner + outer) if inner * outer > 0 else 0
