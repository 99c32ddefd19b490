"""The most likely object behind images that have edges and gaps, if object and noise are Gaussian.

On a periodic grid with no pixel missing, that is Wiener's filter. So the grid gets a margin, and the pixels
of the margin and of the gaps take the values that make the images most likely, by conjugate gradients.
"""

import math
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array, Mask
from deconv.blocks import dot
from deconv.diversity.filters import mended, regridded, wrapped
from deconv.model.fft import FFT, fast_length

MARGIN = 16
"""The least room, in lambda/D, for the scene beyond two opposite edges together."""


@dataclass(frozen=True)
class Wiener:
    """Half spectra on the grid of a completion."""

    otfs: Array
    """(T, K, y, x)."""
    weights: Array
    """The inverse power of each image's noise. It is 0 at the origin, since each has its own offset."""
    precision: Array
    """(y, x): the inverse power of the object."""


class Completion:
    """(T, K) images on a periodic grid, less their means, with a guess at every pixel that is missing."""

    def __init__(self, images: Array, good: Mask, sampling: float, fft: FFT) -> None:
        self.fft, (ny, nx) = fft, images.shape[2:]
        self.shape = tuple(fast_length(n + math.ceil(MARGIN * sampling)) for n in (ny, nx))
        self.images = np.empty((*images.shape[:2], *self.shape), images.dtype)
        self.missing = np.ones(self.images.shape, bool)
        self.missing[..., :ny, :nx] = ~good
        for index in np.ndindex(images.shape[:2]):
            self.images[index] = wrapped(mended(images[index], good[index], sampling), self.shape)
        self._means = self.images.mean(axis=(2, 3), dtype=np.float64)
        self.images -= self._means[..., None, None].astype(images.dtype)

    def levels(self) -> Array:
        """The mean of each image, guesses included."""
        return np.asarray(self._means + self.images.mean(axis=(2, 3), dtype=np.float64))

    def transfer(self, psfs: Array) -> Array:
        """The transforms on this grid of PSFs that have their origin at index 0 of another."""
        return self.fft.forward(regridded(psfs, self.shape))

    def solve(self, model: Wiener, steps: int) -> Array:
        """Improve the guesses, and give the half spectrum of the object, which has a mean of zero."""
        gains = model.otfs.conj() * model.weights
        gains /= (gains * model.otfs).real.sum(axis=(0, 1)) + model.precision

        def slope(images: Array) -> Array:
            spectra = self.fft.forward(images)
            spectra -= model.otfs * (gains * spectra).sum(axis=(0, 1))
            spectra *= model.weights
            forces = self.fft.inverse(spectra, self.shape)
            forces *= self.missing
            return forces

        if steps:
            scaling = 1 / model.weights.mean(axis=(2, 3), keepdims=True)
            residual = -slope(self.images)
            direction = residual * scaling
            size = dot(residual, direction)
            for _ in range(steps):
                product = slope(direction)
                if not (bend := dot(direction, product)) > 0 < size:
                    break
                self.images += size / bend * direction
                residual -= size / bend * product
                scaled = residual * scaling
                previous, size = size, dot(residual, scaled)
                direction *= size / previous
                direction += scaled
        return np.asarray((gains * self.fft.forward(self.images)).sum(axis=(0, 1)))

    def residuals(self, model: Wiener, spectrum: Array) -> Array:
        """Each image less what this object makes of it, and less its own offset."""
        residuals = self.images - self.fft.inverse(model.otfs * spectrum, self.shape)
        return np.asarray(residuals - residuals.mean(axis=(2, 3), keepdims=True))
