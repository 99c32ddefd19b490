"""Small views and figures of merit of a frame that may be too large to hold in memory."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array, Region, Sliceable
from deconv.io.storage import slabs

_OVERVIEW, _DETAIL = 768, 96
_BAND = 1 << 22
"""Pixels that are read at a time."""


@dataclass(frozen=True)
class Cut:
    """A 2-D cut through a frame, binned."""

    title: str
    region: Region
    binning: int = 1

    def of(self, pixels: Sliceable, noise_like: bool = False) -> Array:
        """The view of a plane. A `noise_like` one is scaled so that white noise keeps its size."""
        if self.binning == 1:
            values = np.asarray(pixels[self.region], float)
            return values.squeeze(int(np.argmin(values.shape))) if values.ndim == 3 else values
        *depth, rows, columns = self.region
        bands = []
        for band in _bands(rows.stop, columns.stop, self.binning):
            values = np.asarray(pixels[(*depth, band, columns)], float).reshape(-1, columns.stop)
            good = np.isfinite(values)
            total, count = (self._summed(v) for v in (np.where(good, values, 0), good.astype(float)))
            count[count == 0] = np.nan
            bands.append(total / (np.sqrt(count) if noise_like else count))
        return np.concatenate(bands)

    def finer(self, factor: int) -> "Cut":
        """The same cut through an image with so many times the pixels along y and x."""
        *depth, rows, columns = self.region
        is_side = bool(depth) and rows.stop - rows.start == 1
        rows = slice(factor * rows.start, factor * rows.start + 1 if is_side else factor * rows.stop)
        region = (*depth, rows, slice(factor * columns.start, factor * columns.stop))
        return Cut(self.title, region, self.binning * (factor if self.binning > 1 else 1))

    def _summed(self, values: Array) -> Array:
        for axis, n in enumerate(values.shape):
            values = np.add.reduceat(values, np.arange(0, n, self.binning), axis)
        return values


def views(data: Sliceable, named: Sequence[tuple[int, int]] = ()) -> list[Cut]:
    """The whole field; if that is small on the page, a typical part of it and the `named` places; and a side
    view of a volume.
    """
    *depth, height, width = data.shape
    plane: Region = ()
    where = ""
    if depth:
        core = tuple(_around(n // 2, 256, n) for n in (height, width))
        z = int(np.argmax([np.nan_to_num(data[(slice(i, i + 1), *core)]).std() for i in range(depth[0])]))
        plane, where = (slice(z, z + 1),), f", plane {z}"
    binning = math.ceil(max(height, width) / _OVERVIEW)
    binned = f", binned by {binning}" if binning > 1 else ""
    found = [Cut(f"Whole field{where}{binned}", (*plane, slice(0, height), slice(0, width)), binning)]
    y, x = (binning * at for at in _typical(found[0].of(data), _DETAIL // binning))
    places = [(y, x, "A typical part")] + [
        (v, u, "Named in a warning") for v, u in named if 0 <= v < height and 0 <= u < width
    ]
    for v, u, why in places if max(height, width) > 2 * _DETAIL else ():
        rows, columns = _around(v, _DETAIL, height), _around(u, _DETAIL, width)
        title = f"{why}: rows {rows.start} to {rows.stop - 1}, columns {columns.start} to {columns.stop - 1}"
        found.append(Cut(title, (*plane, rows, columns)))
    if depth:
        cut = (_around(z, _OVERVIEW, depth[0]), slice(y, y + 1), _around(x, _OVERVIEW, width))
        found.append(Cut(f"Side view through row {y}", cut))
    return found


@dataclass(frozen=True)
class Figures:
    """Of an image above its background."""

    flux: float
    peak: float
    sharpness: float
    """The sum of squares, which grows as the same light is gathered into fewer pixels."""


def figures(before: Sliceable, after: Sliceable, background: float) -> tuple[Figures, Figures]:
    """The figures of two images, over the pixels that both have."""
    sums, peaks = np.zeros((2, 2)), np.full(2, -np.inf)
    for region in slabs(before.shape, _BAND):
        pair = np.array([before[region], after[region]], float).reshape(2, -1) - background
        pair = pair[:, np.isfinite(pair).all(axis=0)]
        sums += np.column_stack([pair.sum(axis=1), np.square(pair).sum(axis=1)])
        peaks = np.maximum(peaks, pair.max(axis=1, initial=-np.inf))
    first, second = (Figures(flux, peak, square) for (flux, square), peak in zip(sums, peaks, strict=True))
    return first, second


def _typical(image: Array, side: int) -> tuple[int, int]:
    """The brightest pixel of the square that is typical of the structure, which is neither the brightest star
    nor empty sky. A lone bad pixel or a dark border does not count.
    """
    from scipy import ndimage

    good = np.isfinite(image)
    smooth = ndimage.median_filter(
        np.where(good, image - (np.median(image[good]) if good.any() else 0.0), 0), 3
    )
    light = np.maximum(smooth, 0) - ndimage.minimum_filter(np.maximum(smooth, 0), 9)
    # The root keeps one star from outweighing the rest.
    worth = ndimage.uniform_filter(np.sqrt(np.maximum(light - 3 * np.median(light), 0)), max(side // 2, 1))
    order = np.argsort(worth, axis=None)
    total = np.cumsum(np.maximum(worth.flat[order], 0))
    y, x = np.unravel_index(order[np.searchsorted(total, 0.6 * total[-1])], image.shape)
    rows, columns = (
        _around(int(at), max(side // 2, 1), n) for at, n in zip((y, x), image.shape, strict=True)
    )
    v, u = np.unravel_index(np.argmax(light[rows, columns]), light[rows, columns].shape)
    return rows.start + int(v), columns.start + int(u)


def _around(centre: int, size: int, length: int) -> slice:
    start = max(min(centre - size // 2, length - size), 0)
    return slice(start, min(start + size, length))


def _bands(height: int, width: int, multiple: int = 1) -> Iterator[slice]:
    rows = multiple * max(1, _BAND // (multiple * width))
    return (slice(top, min(top + rows, height)) for top in range(0, height, rows))
