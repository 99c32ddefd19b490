"""What a blind restoration gives."""

from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array, Shape
from deconv.blind.objective import PhaseDiversity
from deconv.optics.zernike import fit_zernike
from deconv.restore.types import Result

_TABLE = 66
"""The last Noll index that is reported: radial order 10."""


@dataclass(frozen=True, kw_only=True)
class Wavefronts:
    """The blur of each frame."""

    psfs: Array
    """(T, K, y, x), of unit sum, with the origin at n//2. Each takes the object to its frame, shift included."""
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


def centred_psfs(objective: PhaseDiversity, x: Array, shape: Shape, shifts: Array | None = None) -> Array:
    """The (T, K) PSFs of unit sum, moved by whole pixels and cut to `shape` about an origin at n//2."""
    psfs = objective.imager.psfs(objective.light(objective.split(x)))
    cut = np.empty((*psfs.shape[:2], *shape), psfs.dtype)
    for index in np.ndindex(psfs.shape[:2]):
        origin = np.array(shape) // 2 + (0 if shifts is None else shifts[index])
        cut[index] = np.roll(psfs[index], origin, (0, 1))[: shape[0], : shape[1]]
    return np.asarray(cut / cut.sum(axis=(2, 3), keepdims=True))


def read_wavefronts(
    objective: PhaseDiversity, x: Array, shape: Shape, shifts: Array, fluxes: Array, misfits: Array
) -> Wavefronts:
    """The wavefronts of a solution. The whole pixels by which the frames were aligned return as tilt."""
    imager, turbulence = objective.imager, objective.turbulence
    lit = turbulence.on_pupil(objective.split(x).phases) + shifts[:, 0].astype(imager.dtype) @ imager.ramps
    lit -= np.average(lit, axis=1, weights=imager.amplitude.ravel()[imager.lit])[:, None]
    phases = turbulence.embed(lit)
    # Few samples across the pupil cannot tell high orders apart.
    count = min(_TABLE, imager.lit.size // 10)
    return Wavefronts(
        psfs=centred_psfs(objective, x, shape, shifts),
        phases=phases,
        pupil=imager.amplitude.astype(imager.dtype),
        zernike=fit_zernike(phases, imager.amplitude, *imager.grid.points, count),
        fluxes=fluxes,
        misfits=misfits,
    )
