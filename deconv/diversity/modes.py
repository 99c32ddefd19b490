"""The von Karman prior on a phase, and the Zernike modes as that prior sees them."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from deconv.arrays import Array
from deconv.diversity.filters import frequencies
from deconv.diversity.imaging import Imager
from deconv.optics.turbulence import von_karman
from deconv.optics.zernike import mode_count, zernike_modes

_RECENT: dict[tuple[object, ...], tuple[Array, Array]] = {}


class PhasePrior:
    """The covariance of the phase on an imager's grid when r0 is the pupil's diameter.

    It is circulant, with the power spectrum as eigenvalues, and grows as (D / r0)^(5/3).
    """

    def __init__(self, imager: Imager, outer_scale: float) -> None:
        self.imager, self.outer_scale = imager, outer_scale
        size, diameter = imager.grid.size, imager.grid.diameter
        self.shape = (size, size)
        self.frequency = frequencies(self.shape) * diameter
        """Cycles per diameter."""
        # No wave is longer than the grid, so the piston takes the power of the longest that there is.
        longest = diameter / size
        self.spectrum = von_karman(np.maximum(self.frequency, longest), 1.0, outer_scale) * diameter**2

    def filter(self, phases: Array, gains: Array) -> Array:
        """Multiply the transform of each phase by `gains`."""
        spectra = self.imager.fft.forward(np.ascontiguousarray(phases))
        spectra *= gains
        return self.imager.fft.inverse(spectra, self.shape)

    def embed(self, lit: Array) -> Array:
        """Values on the lit samples to the whole grid, with zero elsewhere."""
        whole = np.zeros((len(lit), self.shape[0] * self.shape[1]), lit.dtype)
        whole[:, self.imager.lit] = lit
        return whole.reshape(-1, *self.shape)

    def on_pupil(self, phases: Array) -> Array:
        """The lit samples of phases on the whole grid."""
        return phases.reshape(len(phases), -1).take(self.imager.lit, axis=1)


class PhaseModes:
    """Zernike modes from Noll index 2 on, recombined so that turbulence makes their weights independent.

    The first n weights fix the first n Zernike coefficients and nothing else; beyond those, the wavefront is
    the most likely one. Each weight has the variance (D / r0)^(5/3), and means the same on any grid.
    """

    def __init__(self, prior: PhasePrior, order: int) -> None:
        imager = prior.imager
        key = (imager.grid, imager.amplitude.tobytes(), prior.outer_scale, order, imager.dtype)
        # Every patch of a field asks for the same ones, and they cost as much as the patch's fit.
        shapes = _RECENT.pop(key, None)
        self.whole, self.to_terms = _RECENT[key] = shapes or _shapes(prior, order)
        """The modes on the grid; and the matrix from weights to Zernike terms, orthonormal on this pupil."""
        self.from_terms = linalg.solve_triangular(self.to_terms, np.eye(len(self.to_terms)), lower=True)
        for old in list(_RECENT)[:-2]:
            _RECENT.pop(old, None)
        self.lit = prior.on_pupil(self.whole)
        self.orders = np.repeat(np.arange(1, order + 1), np.arange(2, order + 2))
        """The radial order of each mode."""
        self.prior, self.imager = prior, imager

    def exponent(self, x: Array, channels: int) -> Array:
        """For one row of unknowns a frame: each channel's trims, then weights of modes."""
        trims, weights = x[:, : 3 * channels], x[:, 3 * channels :]
        phases = weights.astype(self.lit.dtype) @ self.lit[: weights.shape[1]]
        return self.imager.exponent(phases, trims.reshape(len(x), channels, 3))

    def psfs(self, x: Array, channels: int) -> Array:
        """The (T, K) PSFs of such rows, with the origin at index 0."""
        return self.imager.psfs(self.imager.light(self.exponent(x, channels)))


def _shapes(prior: PhasePrior, order: int) -> tuple[Array, Array]:
    imager = prior.imager
    weight = imager.amplitude.ravel()[imager.lit]
    weight = weight / weight.sum()
    probes = zernike_modes(range(2, mode_count(order) + 1), imager.y, imager.x)
    probes -= (probes @ weight)[:, None]
    gram = (probes * weight) @ probes.T
    # On an annulus or a segmented pupil, high orders are all but linearly dependent.
    gram[np.diag_indices_from(gram)] *= 1 + 1e-9
    probes = linalg.solve_triangular(linalg.cholesky(gram, lower=True), probes, lower=True) * weight
    smooth = np.concatenate([prior.filter(prior.embed(part), prior.spectrum) for part in _batches(probes)])
    covariance = probes @ prior.on_pupil(smooth).T
    covariance[np.diag_indices_from(covariance)] *= 1 + 1e-8
    factor = linalg.cholesky(covariance, lower=True)
    shapes = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True) @ smooth.reshape(
        len(smooth), -1
    )
    return np.asarray(shapes.reshape(smooth.shape), imager.dtype), factor


def _batches(rows: Array, count: int = 32) -> Iterator[Array]:
    return (rows[start : start + count] for start in range(0, len(rows), count))
