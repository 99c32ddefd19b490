"""The likelihood of the wavefronts alone, with the object integrated out frequency by frequency.

With transfer functions S, data D of variance V and an object of power P, the best object is F = B / A for
A = sum |S|^2 / V + 1 / P and B = sum conj(S) D / V, and each frequency costs
sum |D - S F|^2 / V + |F|^2 / P + log A.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from deconv.arrays import Array, Mask
from deconv.diversity.imaging import Light
from deconv.diversity.modes import Modes
from deconv.solvers.problem import Operator, Point

_PROBES = 3
_TRIM_PRIOR = np.array([1 / 0.3**2, 1 / 2.0**2, 1 / 2.0**2])
"""Inverse variances of log flux and shift about their first estimates."""


class Band:
    """The frequencies of a half spectrum that the telescope passes, sorted from low to high, in rings."""

    def __init__(self, size: int, sampling: float, rings: int = 32) -> None:
        fy, fx = np.meshgrid(scipy.fft.fftfreq(size), scipy.fft.rfftfreq(size), indexing="ij")
        radius = (np.hypot(fy, fx) * sampling).ravel()
        # One of each conjugate pair. The mean is left out: it is lost in the background.
        unique = (((fx > 0) | (fy > 0)) & (fx < 0.5) & (fy > -0.5)).ravel()
        chosen = np.flatnonzero(unique & (radius < 1))
        self.index = chosen[np.argsort(radius[chosen], kind="stable")]
        self.radius = radius[self.index]
        """As a share of the diffraction limit."""
        self.size = size
        width = max(1 / rings, 2 * sampling / size)
        self.starts = np.unique(np.searchsorted(self.radius, np.arange(0, self.radius[-1], width)))
        self.starts = np.delete(self.starts, 1)

    def count(self, cutoff: float) -> int:
        """How many frequencies the whole rings up to `cutoff` hold."""
        ends = np.append(self.starts[1:], self.index.size)
        return int(ends[min(int(np.searchsorted(self.radius[ends - 1], cutoff)), ends.size - 1)])

    def take(self, spectra: Array, count: int | None = None) -> Array:
        """The lowest `count` frequencies of half spectra."""
        return spectra.reshape(*spectra.shape[:-2], -1).take(self.index[:count], axis=-1)

    def put(self, values: Array) -> Array:
        """Half spectra of real images that hold `values` and zero elsewhere."""
        size = self.size
        flat = np.zeros((*values.shape[:-1], size * (size // 2 + 1)), values.dtype)
        flat[..., self.index[: values.shape[-1]]] = values
        spectra = flat.reshape(*values.shape[:-1], size, size // 2 + 1)
        spectra[..., : size // 2 : -1, 0] = spectra[..., 1 : size // 2, 0].conj()
        return spectra

    def ring_mean(self, values: Array) -> Array:
        """Each value replaced by the mean of its ring."""
        starts = self.starts[self.starts < values.shape[-1]]
        sizes = np.diff(starts, append=values.shape[-1])
        return np.repeat(
            np.add.reduceat(values, starts, axis=-1) / sizes.astype(values.dtype), sizes, axis=-1
        )


@dataclass(frozen=True)
class Evidence:
    """The spectra of P patches of T frames in K channels, on the lowest U frequencies of a band."""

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
        weighted = otfs.conj() / self.variance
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
        self, modes: Modes, band: Band, evidence: Evidence, spread: float, fluxes_known: bool
    ) -> None:
        """`spread` is the prior variance of a mode's weight."""
        self.modes, self.band, self.evidence, self.spread = modes, band, evidence, spread
        self.imager, self.workers = modes.imager, modes.imager.fft.workers
        self.channels = evidence.data.shape[2]
        self._loose = np.ones((self.channels, 3), bool)
        # The first channel's shift is the wavefront's tilt.
        self._loose[0, 1:], self._loose[:, 0] = False, not fluxes_known
        self._weights = 1 / evidence.variance
        self._scaling: Array | None = None

    def at(self, x: Array, recycle: Point | None = None) -> Point:
        evidence, light = self.evidence, self.modes.light(x, self.channels)
        patches = len(evidence.data) if evidence.marginal else 0
        otfs = self.band.take(self.imager.fft.forward(self.imager.psfs(light)), evidence.data.shape[-1])
        spectrum, precision = evidence.best_object(otfs)
        residual = otfs * spectrum[:, None, None] - evidence.data
        weighted = residual * self._weights
        strain = np.abs(spectrum - evidence.pull / evidence.precision) ** 2 * evidence.precision
        stiffness = self._stiffness(x)
        value = (
            (weighted.real * residual.real + weighted.imag * residual.imag).sum(dtype=np.float64)
            + strain.sum(dtype=np.float64)
            + patches * np.log(precision / evidence.precision).sum(dtype=np.float64)
            + np.sum(stiffness * x**2) / 2
        )
        slope = (weighted * spectrum.conj()[:, None, None]).sum(axis=0)
        slope += otfs * (self._weights * (patches / precision))
        return Point(x, float(value), self._back(light, slope, x) + stiffness * x, state=(light, otfs))

    def scaling(self, point: Point, out: Array | None = None) -> Array:
        """The inverse diagonal of the Gauss-Newton matrix, which is the variance of the gradient of noise."""
        if self._scaling is None:
            light, otfs = point.state
            evidence, rng = self.evidence, np.random.default_rng(0)
            spectrum = evidence.best_object(otfs)[0]
            brightness = np.sqrt((np.abs(spectrum) ** 2).sum(axis=0))
            curvature = np.zeros_like(point.x)
            for _ in range(_PROBES):
                draws = rng.standard_normal((*otfs.shape[:-1], 2 * otfs.shape[-1]), otfs.real.dtype)
                noise = draws.view(otfs.dtype) * np.sqrt(evidence.variance / 2)
                absorbed = replace(evidence, data=noise[None], pull=0 * spectrum[:1]).best_object(otfs)[0]
                slope = (noise - otfs * absorbed) * self._weights * brightness
                curvature += self._back(light, slope, point.x) ** 2 / _PROBES
            self._scaling = 1 / (self._pooled(curvature) + self._stiffness(point.x))
        return self._scaling

    def hessian_product(self, point: Point, v: Array) -> Array:
        """By a difference of gradients; the quasi-Newton solver that this objective serves never asks."""
        step = 1e-3 / (float(np.abs(v).max()) or 1.0)
        return np.asarray((self.at(point.x + step * v).gradient - point.gradient) / step)

    def preconditioner(self, point: Point, free: Mask) -> Operator:
        return lambda v: v * self.scaling(point) * free

    def _stiffness(self, x: Array) -> Array:
        count = x.shape[1] - 3 * self.channels
        return np.concatenate([np.tile(_TRIM_PRIOR, self.channels), np.full(count, 1 / self.spread)])

    def _pooled(self, squares: Array) -> Array:
        """Means over the modes of each radial order, and over the frames for the trims."""
        cut = 3 * self.channels
        orders = self.modes.orders[: squares.shape[1] - cut]
        same = orders[:, None] == orders
        pooled = np.hstack([squares[:, :cut], squares[:, cut:] @ (same / same.sum(axis=0))])
        return np.asarray(0.8 * pooled + 0.2 * pooled.mean(axis=0))

    def _back(self, light: Light, slope: Array, x: Array) -> Array:
        """The gradient for x, given that a change dS is worth 2 Re sum(conj(slope) dS)."""
        imager = self.imager
        weights = imager.fft.inverse(self.band.put(slope * imager.size**2), imager.shape)
        phases, trims = imager.exponent_adjoint(imager.pull(light, weights))
        trims *= self._loose
        modes = self.modes.lit[: x.shape[1] - 3 * self.channels]
        return np.hstack([trims.reshape(len(x), -1), phases @ modes.T]).astype(np.float64)
