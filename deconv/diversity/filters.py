"""Frequency grids, and filters for images with missing pixels."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.fft
from scipy import ndimage

from deconv.arrays import Array, Mask, Shape


def frequencies(shape: Shape) -> Array:
    """The size of each frequency of a half spectrum, in cycles per pixel."""
    return np.asarray(np.hypot(scipy.fft.fftfreq(shape[0])[:, None], scipy.fft.rfftfreq(shape[1])))


def smooth(image: Array, good: Mask, width: float) -> Array:
    """The Gaussian-weighted mean of the good pixels about each pixel; far from any, the mean of them all."""
    mean = image.mean(where=good) if good.any() else 0
    total, share = (
        ndimage.gaussian_filter(a.astype(image.dtype), width) for a in ((image - mean) * good, good)
    )
    return np.asarray(mean + total / np.maximum(share, 1e-3))


def mended(image: Array, good: Array, sampling: float) -> Array:
    """The image with its gaps filled from their surroundings, coarse to fine."""
    if good.all():
        return image
    image = np.where(good, image, smooth(image, good, 2 * sampling))
    for width in (1.0, 0.5, 0.5, 0.35, 0.35, 0.35):
        image = np.where(good, image, ndimage.gaussian_filter(image, width * sampling))
    return image


def wrapped(image: Array, shape: Shape) -> Array:
    """The image on a larger grid, with a ramp across the margin from each edge round to the opposite one."""
    for axis, n in enumerate(shape):
        share = np.expand_dims(np.linspace(0, 1, n - image.shape[axis] + 2)[1:-1], 1 - axis)
        ramp = image.take([-1], axis) * (1 - share) + image.take([0], axis) * share
        image = np.concatenate([image, ramp], axis)
    return image


def regridded(psfs: Array, shape: Shape) -> Array:
    """PSFs about index 0 on another periodic grid: with zeros at the far lags, or with those folded in."""
    out = np.zeros((*psfs.shape[:-2], *shape), psfs.dtype)
    rows, columns = (list(_runs(old, new)) for old, new in zip(psfs.shape[-2:], shape, strict=True))
    for (from_y, to_y), (from_x, to_x) in itertools.product(rows, columns):
        out[..., to_y, to_x] += psfs[..., from_y, from_x]
    return out


def _runs(old: int, new: int) -> Iterator[tuple[slice, slice]]:
    """Slices of two periodic axes that hold the same lags."""
    lag, end = -(old // 2), old - old // 2
    while lag < end:
        length = min(end - lag, old - lag % old, new - lag % new)
        yield slice(lag % old, lag % old + length), slice(lag % new, lag % new + length)
        lag += length
