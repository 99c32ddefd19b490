"""The parts of the field that the wavefronts are measured on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from deconv.arrays import Array, Mask, Region, Shape
from deconv.diversity.filters import mended, smooth
from deconv.diversity.frames.stack import Stack

_SIDE = 128
"""Of a patch, in lambda/D."""
_MOST = 4


@dataclass(frozen=True)
class Cutouts:
    """P regions of a stack. They share the wavefronts, and each has an object of its own."""

    regions: list[Region]
    signal: Array
    """(P, T, K, y, x)."""
    weight: Array
    filled: bool
    """The scene runs over the edges."""

    @property
    def shape(self) -> Shape:
        return self.signal.shape[-2:]

    @cached_property
    def windows(self) -> Array:
        """(P, y, x): tapers that fall to zero at the edges and at wide gaps."""
        fade = min(self.shape) / (4 if self.filled else 12)
        windows = []
        for good in self.weight > 0:
            covered = (ndimage.uniform_filter(good.astype(np.float32), (1, 1, 7, 7)) > 0.4).all(axis=(0, 1))
            depth = ndimage.distance_transform_edt(np.pad(covered, 1))[1:-1, 1:-1]
            depth = ndimage.gaussian_filter(depth, 2, mode="constant")
            windows.append(np.sin(np.pi / 2 * np.minimum(depth / fade, 1)) ** 2)
        return np.array(windows)

    @property
    def holes(self) -> Mask:
        """The missing pixels that the tapers do not hide."""
        return np.asarray((self.weight == 0) & (self.windows[:, None, None] > 0.5))

    def tapered(self, sampling: float) -> tuple[Array, Array]:
        """Tapered images with their gaps filled in, for a fit that has no weights; and the (T, K) variance
        of one term of their transforms.
        """
        images, noise = np.empty_like(self.signal), np.zeros(self.signal.shape[:3])
        for index in np.ndindex(noise.shape):
            window, weight = self.windows[index[0]], self.weight[index]
            image = mended(self.signal[index], weight > 0, sampling)
            images[index] = (image - np.average(image, weights=window * (1 - window) + 1e-9)) * window
            noise[index] = np.sum(window[weight > 0] ** 2 / weight[weight > 0])
        return images, noise.mean(axis=0)


def choose_cutouts(stack: Stack, sampling: float) -> Cutouts:
    """The whole of a small field, or the patches of a large one that show the most detail."""
    shape = stack.signal.shape[2:]
    side = int(np.clip(_SIDE * sampling, 128, 512)) // 2 * 2
    if max(shape) <= 1.25 * side:
        regions = [tuple(slice(0, n) for n in shape)]
    else:
        regions = _richest(stack, tuple(min(side, n) for n in shape), sampling)
    signal, weight = (
        np.array([a[..., rows, columns] for rows, columns in regions]) for a in (stack.signal, stack.weight)
    )
    filled = not stack.dark
    for image, good in zip(signal[:, 0, 0], weight[:, 0, 0] > 0, strict=True):
        coarse = smooth(image, good, sampling)
        seen = np.outer(*(ndimage.binary_fill_holes(good.any(axis=axis)) for axis in (1, 0)))
        edge = good & ~ndimage.binary_erosion(seen, iterations=3)
        filled |= not edge.any() or bool(np.ptp(coarse[edge]) > 0.02 * np.ptp(coarse))
    return Cutouts(regions, signal, weight, filled)


def _richest(stack: Stack, size: Shape, sampling: float) -> list[Region]:
    image, weight = stack.signal[0, 0], stack.weight[0, 0]
    usable = (stack.weight > 0).all(axis=(0, 1))
    detail = smooth(image, weight > 0, sampling / 2) - smooth(image, weight > 0, 2 * sampling)
    # Two boxes make a triangular window, which puts a lone object in the middle of its patch.
    worth = detail**2 * weight * usable
    for _ in range(2):
        worth = ndimage.uniform_filter(worth, [n // 2 for n in size], mode="constant")
    regions: list[Region] = []
    least = worth.max() / 4
    while not regions or (len(regions) < _MOST and worth.max() > least):
        centre = np.unravel_index(worth.argmax(), worth.shape)
        corner = np.clip(centre - np.array(size) // 2, 0, np.subtract(image.shape, size)).tolist()
        regions.append(tuple(slice(c, c + n) for c, n in zip(corner, size, strict=True)))
        worth[tuple(slice(max(c - n // 4, 0), c + n + n // 4) for c, n in zip(corner, size, strict=True))] = 0
    return regions
