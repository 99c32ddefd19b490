"""Frequency grids, and filters for images with missing pixels."""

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
