"""The part of a patch's misfit that comes from the change of the wavefronts across it.

That part grows from the middle outward, where a wrong model, a stuck frame or a changing scene leaves the
same share of the signal everywhere.
"""

import numpy as np

from deconv.arrays import Array
from deconv.diversity.modal.spectra import Spectra


def drift_misfits(spectra: Spectra, otfs: Array) -> Array:
    """For each frame. It adds to the rest of the misfit in quadrature."""
    imager, (ny, nx) = spectra.imager, spectra.cutouts.shape
    scene = spectra.weigh(otfs, marginal=False).best_object(otfs)[0]
    model, gains = otfs * scene[:, None, None], np.sqrt(spectra.misfit_weights()).astype(imager.dtype)

    def energy(terms: Array) -> Array:
        images = imager.fft.inverse(spectra.band.put(terms * gains, imager.size), imager.shape)
        return np.asarray(np.square(images[..., :ny, :nx], dtype=float).sum(axis=(0, 2)))

    left, signal = energy(model - spectra.data), energy(model) + 1e-30
    y, x = np.ogrid[:ny, :nx]
    squared_radius = (y - (ny - 1) / 2) ** 2 + (x - (nx - 1) / 2) ** 2

    def mean(values: Array) -> Array:
        """Weighted by the signal, of which `values` already has a factor."""
        return np.asarray(values.sum(axis=(1, 2)) / signal.sum(axis=(1, 2)))

    # A straight line through left / signal against the squared radius.
    usual = mean(signal * squared_radius)
    offsets = squared_radius - usual[:, None, None]
    slope = mean(left * offsets) / mean(signal * offsets**2)
    return np.asarray(np.sqrt(np.clip(slope * usual, 0, mean(left))))
