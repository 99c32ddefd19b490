"""The likelihood of the wavefronts alone, with the object integrated out frequency by frequency.

With transfer functions S, data D of variance V and an object of power P, the best object is F = B / A for
A = sum |S|^2 / V + 1 / P and B = sum conj(S) D / V, and each frequency costs
sum |D - S F|^2 / V + |F|^2 / P + log A.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from deconv.arrays import Array, Mask
from deconv.diversity.imaging import Light
from deconv.diversity.modal.band import Band
from deconv.diversity.modes import PhaseModes
from deconv.solvers.protocols import Point

_PROBES = 2
_TRIM_PRIOR = np.array([1 / 0.3**2, 1 / 2.0**2, 1 / 2.0**2])
"""Inverse variances of log flux and shift about their first estimates."""


@dataclass(frozen=True)
class Evidence:
    """The spectra of P cut-outs of T frames in K channels, on the lowest U frequencies of a band."""

    data: Array
    """(P, T, K, U)."""
    variance: Array
    """(T, K, U): the noise, and whatever else the model does not yet explain."""
    precision: Array
    """(U,): what A is without these frames."""
    pull: Array
    """(P, U): what B is without these frames."""
    marginal: bool = True
    """Without the term log A, the object is merely minimised over, and less is assumed of it."""

    def best_object(self, otfs: Array) -> tuple[Array, Array]:
        """F and A."""
        weighted = otfs.conj() * (1 / self.variance)
        precision = (weighted * otfs).real.sum(axis=(0, 1)) + self.precision
        return ((weighted * self.data).sum(axis=(1, 2)) + self.pull) / precision, precision

    def below(self, count: int) -> "Evidence":
        """The lowest frequencies."""
        data, variance = self.data[..., :count], self.variance[..., :count]
        return Evidence(data, variance, self.precision[:count], self.pull[:, :count], self.marginal)

    def only(self, frames: Mask, otfs: Array) -> "Evidence":
        """Some of the frames, with what the others say of the object held fixed."""
        others = replace(self, data=self.data[:, ~frames], variance=self.variance[~frames])
        spectrum, precision = others.best_object(otfs[~frames])
        return Evidence(
            self.data[:, frames], self.variance[frames], precision, spectrum * precision, self.marginal
        )


class Marginal:
    """A smooth objective in the unknowns of each frame: a row of 3 K trims, then weights of the modes."""

    def __init__(
        self, modes: PhaseModes, band: Band, evidence: Evidence, stiffness: Array, fluxes_known: bool
    ) -> None:
        """`stiffness` is the inverse of the prior covariance of the modes that are fitted."""
        self.modes, self.band, self.evidence = modes, band, evidence
        self.channels, self.count = evidence.data.shape[2:]
        self.imager = modes.imager.up_to(float(band.radius[self.count - 1]))
        self._filter = modes.imager.pixel_filter()
        if self._filter is not None:
            self._filter = band.take(self._filter, self.count)
        self.stiffness = linalg.block_diag(np.diag(np.tile(_TRIM_PRIOR, self.channels)), stiffness)
        self.loose = np.ones((self.channels, 3), bool)
        # The first channel's shift is the wavefront's tilt.
        self.loose[0, 1:], self.loose[:, 0] = False, not fluxes_known
        self._weights = 1 / evidence.variance
        self._expected = evidence.pull / evidence.precision

    def at(self, x: Array) -> Point:
        light, tension = self.imager.light(self.modes.exponent(x, self.channels)), x @ self.stiffness
        value, chi2, otfs, slope = self.of_light(light)
        gradient = self._back(light, slope, x) + tension
        return Point(x, value + float(np.vdot(tension, x)) / 2, gradient, chi2, (light, otfs))

    def of_light(self, light: Light) -> tuple[float, float, Array, Array]:
        """The cost without the prior, chi-square, S, and the slope: dS is worth 2 Re sum(conj(slope) dS)."""
        evidence, real = self.evidence, self.imager.dtype
        objects = len(evidence.data) if evidence.marginal else 0
        otfs = self.band.take(self.imager.fft.forward(self.imager.psfs(light)), self.count)
        if self._filter is not None:
            otfs *= self._filter
        spectrum, precision = evidence.best_object(otfs)
        residual = otfs * spectrum[:, None, None] - evidence.data
        weighted = residual * self._weights
        misfit = float(np.vecdot(weighted.view(real), residual.view(real)).sum(dtype=np.float64))
        strain = (np.abs(spectrum - self._expected) ** 2 * evidence.precision).sum(dtype=np.float64)
        volume = objects * np.log(precision / evidence.precision).sum(dtype=np.float64)
        weighted *= spectrum.conj()[:, None, None]
        slope = weighted.sum(axis=0) + otfs * (self._weights * (objects / precision))
        return misfit + float(strain + volume), misfit / residual.size, otfs, slope

    def psf_weights(self, slope: Array) -> Array:
        """The gradient for the PSFs that goes with such a slope, which is destroyed."""
        imager = self.imager
        slope *= imager.size**2 if self._filter is None else imager.size**2 * self._filter
        return imager.fft.inverse(self.band.put(slope, imager.size), imager.shape)

    def curvature(self, point: Point) -> Array:
        """The diagonal of the data's Gauss-Newton matrix, which is the variance of the gradient of noise."""
        light, otfs = point.state
        evidence, rng = self.evidence, np.random.default_rng(0)
        spectrum = evidence.best_object(otfs)[0]
        brightness = np.sqrt((np.abs(spectrum) ** 2).sum(axis=0))
        squares = np.zeros_like(point.x)
        for _ in range(_PROBES):
            draws = rng.random((*otfs.shape[:-1], 2 * otfs.shape[-1]), otfs.real.dtype) - 0.5
            noise = draws.view(otfs.dtype) * np.sqrt(6 * evidence.variance)
            absorbed = replace(evidence, data=noise[None], pull=0 * spectrum[:1]).best_object(otfs)[0]
            slope = (noise - otfs * absorbed) * self._weights * brightness
            squares += self._back(light, slope, point.x) ** 2 / _PROBES
        # So few draws serve because the modes of one radial order are alike, and the frames nearly so.
        cut = 3 * self.channels
        orders = self.modes.orders[: squares.shape[1] - cut] - 1
        sizes = np.bincount(orders)
        means = np.add.reduceat(squares[:, cut:], np.cumsum(sizes) - sizes, axis=1) / sizes
        pooled = np.hstack([squares[:, :cut], means[:, orders]])
        return np.asarray(0.8 * pooled + 0.2 * pooled.mean(axis=0))

    def _back(self, light: Light, slope: Array, x: Array) -> Array:
        phases, trims = self.imager.exponent_adjoint(self.imager.pull(light, self.psf_weights(slope)))
        trims *= self.loose
        modes = self.modes.lit[: x.shape[1] - 3 * self.channels]
        return np.hstack([trims.reshape(len(x), -1), phases @ modes.T]).astype(np.float64)
