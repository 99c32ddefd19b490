"""What a blind restoration gives."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from deconv.arrays import Array, Shape
from deconv.diversity.filters import frequencies
from deconv.diversity.joint.objective import PhaseDiversity
from deconv.diversity.joint.preconditioners import of_data
from deconv.optics.zernike import fit_zernike
from deconv.restore.types import Result

_TABLE = 66
"""The last Noll index that is reported: radial order 10."""


@dataclass(frozen=True, kw_only=True)
class Wavefronts:
    """The blur of each frame."""

    psfs: Array
    """(T, K, y, x), of unit sum, with the origin at n//2. Each holds its frame's shift."""
    phases: Array
    """(T, y, x), in radians: what is beyond the known phase of each channel. Zero outside the pupil."""
    pupil: Array
    """The amplitude, on the grid of the phases."""
    zernike: Array
    """(T, J): radians rms of the modes with the Noll indices 1 to J."""
    fluxes: Array
    """(T, K): the brightness of each frame over that of the object."""
    misfits: Array
    """(T,): the share of each frame's signal that the fit leaves unexplained."""


@dataclass(frozen=True, kw_only=True)
class BlindResult(Wavefronts, Result):
    """The object, as `Result` has it, and the wavefronts. The history is that of the joint solve."""


def expected_psfs(objective: PhaseDiversity, x: Array, caution: float) -> Array:
    """The (T, K) PSFs on the objective's grid, averaged over the wavefronts that the data allow.

    The best wavefront lacks the fine ripples that are too weak to measure, and so its PSF lacks their halo.
    Ripples with the covariance c(r) multiply the mean transfer function by exp(c(r) - c(0)). That
    covariance is `caution` times the inverse of the curvature.
    """
    imager, fft, point = objective.imager, objective.fft, objective.at(x)
    otfs = point.state.otfs
    if objective.priors.phase.any():
        doubt = caution / of_data(objective, point, bounded=False).phases
        covariance = scipy.fft.irfft2(doubt)[0, : imager.grid.size // 2]
        lag = frequencies(imager.shape) * imager.size
        otfs *= np.exp(np.interp(lag, np.arange(covariance.size), covariance) - covariance[0])
    return np.maximum(fft.inverse(otfs, imager.shape), 0)


def centred(psfs: Array, shape: Shape, shifts: Array) -> Array:
    """PSFs about index 0, moved by whole pixels, cut to `shape` about n//2, and of unit sum."""
    cut = np.empty((*psfs.shape[:2], *shape), psfs.dtype)
    for index in np.ndindex(psfs.shape[:2]):
        origin = np.array(shape) // 2 + shifts[index]
        cut[index] = np.roll(psfs[index], origin, (0, 1))[: shape[0], : shape[1]]
    return np.asarray(cut / cut.sum(axis=(2, 3), keepdims=True))


def pupil_phases(objective: PhaseDiversity, x: Array, shifts: Array) -> tuple[Array, Array]:
    """The phases without piston, and their Zernike terms. The (T, 2) shifts of alignment return as tilt."""
    imager, turbulence = objective.imager, objective.turbulence
    lit = turbulence.on_pupil(objective.split(x).phases) + shifts.astype(imager.dtype) @ imager.ramps
    lit -= np.average(lit, axis=1, weights=imager.amplitude.ravel()[imager.lit])[:, None]
    phases = turbulence.embed(lit)
    # Few samples across the pupil cannot tell high orders apart.
    count = min(_TABLE, imager.lit.size // 10)
    return phases, fit_zernike(phases, imager.amplitude, *imager.grid.points, count)
