"""How lumpy the unlisted light is, and how much of that is stars.

Both kinds of lump hide faint points. But stars can be fitted one after another, down to the noise, whereas a
nebula that is treated so turns into a carpet of false stars. They differ in their spectrum: that of points is
flat under the PSF, and that of extended light falls.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deconv.arrays import Array, Shape
from deconv.filters import median
from deconv.points.detection import DetectionImage
from deconv.psf.detail import centred

_BOX = 7.0
"""The side of the squares in which the lumps are measured, in widths of the PSF."""
_MEDIAN_SQUARE = 0.455
"""Of a Gaussian of unit variance."""
_EXTENDED_SLOPE = 3.0
"""The power of nebulae, spiral arms and edges falls as about this power of the frequency."""


@dataclass(frozen=True)
class Boxes:
    """Squares that lie alike in every region of a frame, given the `corner` at which the region begins."""

    shape: Shape
    corner: Shape
    width: float

    @cached_property
    def step(self) -> int:
        """Between the pixels that are looked at."""
        return max(1, round(self.width / 2))

    @cached_property
    def side(self) -> int:
        return self.step * max(8, round(_BOX * self.width / self.step))

    @cached_property
    def _firsts(self) -> list[Array]:
        """Along each axis. Those at the ends are moved inward to fit."""
        return [
            np.unique(np.clip(np.arange(-(c % self.side), n, self.side), 0, max(n - self.side, 0)))
            for n, c in zip(self.shape, self.corner, strict=True)
        ]

    def mean_squares(self, image: Array) -> Array:
        """In each box, in a way that ignores isolated sources and pixels that are 0."""
        rows, columns = (
            firsts[:, None] + np.arange(0, min(self.side, n), self.step)
            for firsts, n in zip(self._firsts, self.shape, strict=True)
        )
        boxes = np.abs(image[rows.ravel()][:, columns.ravel()]).reshape(*rows.shape, *columns.shape)
        ordered = np.sort(boxes.swapaxes(1, 2).reshape(len(rows), len(columns), -1), axis=-1)
        middles = (np.count_nonzero(ordered == 0, axis=-1, keepdims=True) + ordered.shape[-1] - 1) // 2
        return np.asarray(np.take_along_axis(ordered, middles, -1)[..., 0] ** 2 / _MEDIAN_SQUARE)

    def smoothed(self, values: Array, sigma: float) -> Array:
        """Over so many boxes."""
        rows, columns = (np.exp(-0.5 * ((f[:, None] - f) / (sigma * self.side)) ** 2) for f in self._firsts)
        return np.asarray(rows @ values @ columns / np.outer(rows.sum(axis=1), columns.sum(axis=1)))

    def density(self, places: Array, weights: Array) -> Array:
        """For each box: the weight of the (n, 2) places near it, over their pixels."""
        (rows, tall), (columns, wide) = (self._kernel(axis, places[:, axis]) for axis in (0, 1))
        return np.asarray((rows.T * weights) @ columns / np.outer(tall, wide))

    def _kernel(self, axis: int, places: Array) -> tuple[Array, Array]:
        middles, every = self._firsts[axis] + (self.side - 1) / 2, np.arange(self.shape[axis])
        near, whole = (np.exp(-0.5 * ((at[:, None] - middles) / self.side) ** 2) for at in (places, every))
        return near, whole.sum(axis=0)

    def on_pixels(self, values: Array) -> Array:
        """Linear between the middles of the boxes."""
        rows, columns = self._shares
        return np.asarray(rows @ values.astype(np.float32) @ columns.T)

    def at(self, values: Array, places: Array) -> Array:
        """The same at (n, 2) places."""
        pixels = np.clip(np.round(places).astype(int), 0, np.array(self.shape) - 1)
        rows, columns = (shares[at] for shares, at in zip(self._shares, pixels.T, strict=True))
        return np.asarray(np.sum(rows @ values * columns, axis=1))

    @cached_property
    def _shares(self) -> list[Array]:
        return [
            np.array([np.interp(np.arange(n), firsts + (self.side - 1) / 2, unit) for unit in np.eye(len(firsts))], np.float32).T
            for firsts, n in zip(self._firsts, self.shape, strict=True)
        ]


def finer(significance: Array, step: int) -> Array:
    """The band above that of the matched filter: minus the Laplacian over so many pixels."""
    padded, (ny, nx) = np.pad(significance, step, "reflect"), significance.shape
    sides = (padded[y : y + ny, x : x + nx] for y, x in ((0, step), (2 * step, step), (step, 0), (step, 2 * step)))
    return np.asarray(4 * significance - sum(sides))


def band_ratios(image: DetectionImage, step: int) -> tuple[float, float, float]:
    """The power in the finer band over that in the matched filter's: of noise, of stars and of extended
    light.
    """
    radius = max(2 * image.stamp_radius, 16)
    passed, psf = (np.abs(np.fft.fft2(centred(v, radius))) ** 2 for v in (image.matched, image.central))
    k = np.fft.fftfreq(2 * radius + 1)
    bend = 2 - 2 * np.cos(2 * math.pi * step * math.sqrt(image.area) * k)
    red = np.maximum(np.hypot(k[:, None], k), 0.1 / image.width) ** -_EXTENDED_SLOPE
    noise, stars, extended = (
        float(np.average((bend[:, None] + bend) ** 2, weights=passed * power)) for power in (1, psf, psf * red)
    )
    return noise, stars, extended
