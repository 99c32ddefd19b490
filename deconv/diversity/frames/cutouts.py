"""The parts of the field that the wavefronts are measured on."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from deconv.arrays import Array, Mask, Region, Shape, extent, whole
from deconv.diversity.filters import mended, smooth
from deconv.diversity.frames.stack import Stack

_SIDE = 128
"""Of a cut-out, in lambda/D."""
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
        return np.array(windows, self.signal.dtype)

    @property
    def holes(self) -> Mask:
        """The missing pixels that the tapers do not hide."""
        return np.asarray((self.weight == 0) & (self.windows[:, None, None] > 0.5))

    def taper(self, scenes: Array) -> Array:
        """(P, y, x) scenes less their level at the rim, and tapered."""
        rims = self.windows * (1 - self.windows) + 1e-9
        return np.asarray((scenes - np.average(scenes, (1, 2), rims, keepdims=True)) * self.windows)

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


def choose_cutouts(stack: Stack, sampling: float, divide: bool = False) -> Cutouts:
    """The whole of a small stack, or the parts of a large one that show the most detail.

    To `divide` them is to have the same pixels in smaller cut-outs, whose PSFs cost less to form.
    """
    shape = stack.signal.shape[2:]
    size = cutout_shape(shape, sampling)
    regions = [whole(shape)] if size == shape else _richest(detail(stack, sampling), size)
    if divide:
        regions = [part for region in regions for part in _divided(region, cutout_side(sampling) // 2)]
    signal, weight = (
        np.array([a[..., rows, columns] for rows, columns in regions]) for a in (stack.signal, stack.weight)
    )
    return cutouts_of(regions, signal, weight, stack.dark, sampling)


def cutout_shape(shape: Shape, sampling: float) -> Shape:
    """That of the undivided cut-outs of a field."""
    side = cutout_side(sampling)
    return shape if max(shape) <= 1.25 * side else tuple(min(side, n) for n in shape)


def _divided(region: Region, side: int) -> list[Region]:
    axes = []
    for span, n in zip(region, extent(region), strict=True):
        count = max(1, int(n / side + 0.5))
        axes.append(
            [slice(span.start + i * (n // count), span.start + (i + 1) * (n // count)) for i in range(count)]
        )
    return list(itertools.product(*axes))


def cutout_side(sampling: float) -> int:
    """In pixels."""
    return int(np.clip(_SIDE * sampling, 128, 512)) // 2 * 2


def cutouts_of(regions: list[Region], signal: Array, weight: Array, dark: bool, sampling: float) -> Cutouts:
    """Regions that are already cut, of a scene that may be `dark`."""
    filled = not dark
    for image, good in zip(signal[:, 0, 0], weight[:, 0, 0] > 0, strict=True):
        coarse = smooth(image, good, sampling)
        seen = np.outer(*(ndimage.binary_fill_holes(good.any(axis=axis)) for axis in (1, 0)))
        edge = good & ~ndimage.binary_erosion(seen, iterations=3)
        filled |= not edge.any() or bool(np.ptp(coarse[edge]) > 0.02 * np.ptp(coarse))
    return Cutouts(regions, signal, weight, filled)


def detail(stack: Stack, sampling: float) -> Array:
    """The square of the first image's fine detail, over the variance of its pixels."""
    image, weight = stack.signal[0, 0], stack.weight[0, 0]
    fine = smooth(image, weight > 0, sampling / 2) - smooth(image, weight > 0, 2 * sampling)
    return np.asarray(fine**2 * weight * (stack.weight > 0).all(axis=(0, 1)))


def _richest(worth: Array, size: Shape) -> list[Region]:
    # Two boxes make a triangular window, which puts a lone object in the middle of its patch.
    for _ in range(2):
        worth = ndimage.uniform_filter(worth, [n // 2 for n in size], mode="constant")
    regions: list[Region] = []
    least = worth.max() / 4
    while not regions or (len(regions) < _MOST and worth.max() > least):
        centre = np.unravel_index(worth.argmax(), worth.shape)
        corner = np.clip(centre - np.array(size) // 2, 0, np.subtract(worth.shape, size)).tolist()
        regions.append(tuple(slice(c, c + n) for c, n in zip(corner, size, strict=True)))
        worth[tuple(slice(max(c - n // 4, 0), c + n + n // 4) for c, n in zip(corner, size, strict=True))] = 0
    return regions
