"""How lumpy the unlisted light is, and how much of that is stars.

Both kinds of lump hide faint points. But stars can be fitted one after another, down to the noise, whereas a
nebula that is treated so turns into a carpet of false stars. They differ in their spectrum: that of points is
flat under the PSF, and that of extended light falls.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deconv.arrays import Array, Mask, Shape
from deconv.filters import MEDIAN_SQUARE
from deconv.points.detection import DetectionImage
from deconv.psf.detail import centred

_BOX = 7.0
"""The side of the squares in which the lumps are measured, in widths of the PSF."""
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

    def samples(self, image: Array) -> Array:
        """The pixels that are looked at."""
        return image[:: self.step, :: self.step]

    def bands(self, significance: Array) -> tuple[Array, Array]:
        """The samples of a matched filter's image, and minus their Laplacian, which is a finer band."""
        middle = self.samples(significance)
        padded = np.pad(middle, 1, "reflect")
        fine = 4 * middle - padded[:-2, 1:-1] - padded[2:, 1:-1] - padded[1:-1, :-2] - padded[1:-1, 2:]
        return middle, fine * (middle != 0)

    def mean_squares(self, samples: Array) -> Array:
        """In each box, in a way that ignores isolated sources and pixels that are 0."""
        ordered = np.sort(np.abs(self._in_boxes(samples)), axis=-1)
        middles = (np.count_nonzero(ordered == 0, axis=-1, keepdims=True) + ordered.shape[-1] - 1) // 2
        return np.asarray(np.take_along_axis(ordered, middles, -1)[..., 0] ** 2 / MEDIAN_SQUARE)

    def filled(self, values: Array, is_seen: Mask) -> Array:
        """Boxes of which few pixels are seen take the values of those round them."""
        shares = np.clip(4 * self._in_boxes(self.samples(is_seen)).mean(axis=-1) - 1, 0, 1)
        around = self.smoothed(shares * values, 1.0) / (self.smoothed(shares, 1.0) + 1e-9)
        return np.asarray(shares * values + (1 - shares) * around)

    def _in_boxes(self, samples: Array) -> Array:
        """(rows, columns, the samples of that box)."""
        rows, columns = (
            firsts[:, None] // self.step + np.arange(min(self.side // self.step, n))
            for firsts, n in zip(self._firsts, samples.shape, strict=True)
        )
        boxes = samples.take(rows.ravel(), 0).take(columns.ravel(), 1).reshape(*rows.shape, *columns.shape)
        return np.asarray(boxes.swapaxes(1, 2).reshape(len(rows), len(columns), -1))

    def smoothed(self, values: Array, sigma: float) -> Array:
        """Over so many boxes."""
        rows, columns = (np.exp(-0.5 * ((f[:, None] - f) / (sigma * self.side)) ** 2) for f in self._firsts)
        return np.asarray(rows @ values @ columns / np.outer(rows.sum(axis=1), columns.sum(axis=1)))

    def density(self, places: Array, weights: Array) -> Array:
        """For each box: the weight of the (n, 2) places near it, over their pixels."""
        (rows, tall), (columns, wide) = (
            (np.argmax(shares, axis=1), np.bincount(np.argmax(shares, axis=1), minlength=shares.shape[1]))
            for shares in self._shares
        )
        y, x = self._pixels(places)
        counts = np.bincount(rows[y] * wide.size + columns[x], weights, tall.size * wide.size)
        return self.smoothed(counts.reshape(tall.size, -1), 1.0) / self.smoothed(np.outer(tall, wide), 1.0)

    def on_pixels(self, values: Array) -> Array:
        """Linear between the middles of the boxes."""
        rows, columns = self._shares
        return np.asarray(rows @ values.astype(np.float32) @ columns.T)

    def at(self, values: Array, places: Array) -> Array:
        """The same at (n, 2) places."""
        y, x = self._pixels(places)
        rows, columns = self._shares
        return np.asarray(
            np.einsum("kb,kb->k", (rows @ values.astype(np.float32)).take(y, 0), columns.take(x, 0)), float
        )

    def _pixels(self, places: Array) -> Array:
        return np.asarray(np.clip((places + 0.5).astype(int), 0, np.array(self.shape) - 1).T)

    @cached_property
    def _shares(self) -> list[Array]:
        return [
            np.array(
                [np.interp(np.arange(n), firsts + (self.side - 1) / 2, unit) for unit in np.eye(len(firsts))],
                np.float32,
            ).T
            for firsts, n in zip(self._firsts, self.shape, strict=True)
        ]


def whiteness(boxes: Boxes, middle: Array, fine: Array, ratios: tuple[float, float, float]) -> Array:
    """For each box, by the mean squares of the two bands round it: 1 for stars, and 0 for extended light."""
    noise, stars, extended = ratios
    # A box with no lumps has only noise to add.
    weights = np.square(np.maximum(middle - 1, 0) / middle.clip(1)) / (middle + 1)
    above, below = (boxes.smoothed(weights * power, 1.5) for power in (fine - noise, middle - 1))
    return np.asarray((above / np.maximum(below, 0.005) - extended) / (stars - extended))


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
        float(np.average((bend[:, None] + bend) ** 2, weights=passed * power))
        for power in (1, psf, psf * red)
    )
    return noise, stars, extended
