"""What a blind restoration gives."""

from dataclasses import dataclass, field

from deconv.arrays import Array, Region
from deconv.restore.types import Result


@dataclass(frozen=True, kw_only=True)
class Wavefronts:
    """The blur of each frame, with the meanings that `BlindResult` gives."""

    psfs: Array
    phases: Array
    pupil: Array
    zernike: Array
    fluxes: Array
    misfits: Array


@dataclass(frozen=True)
class PatchWavefronts:
    """The wavefronts of one patch of the field. Their tilts are its shifts.

    Attributes
    ----------
    region : tuple of slice
        The patch's pixels along y and x.
    zernike : ndarray, shape (T, J)
        In radians rms, as for the whole field.
    misfits : ndarray, shape (T,)
        NaN if the patch shows too little, and has the wavefronts of the nearest that does not.
    """

    region: Region
    zernike: Array
    misfits: Array


@dataclass(frozen=True, kw_only=True)
class BlindResult(Wavefronts, Result):
    """A `Result` with the wavefronts of T frames in K channels. The history is that of their last solve.

    Attributes
    ----------
    psfs : ndarray, shape (T, K, y, x)
        Of unit sum, with the origin at n//2. Each holds its frame's shift.
    phases : ndarray, shape (T, y, x)
        In radians: what is beyond the known phase of each channel. Zero outside the pupil.
    pupil : ndarray
        The amplitude, on the grid of the phases.
    zernike : ndarray, shape (T, J)
        Radians rms of the modes with the Noll indices 1 to J.
    fluxes : ndarray, shape (T, K)
        The brightness of each frame over that of the object.
    misfits : ndarray, shape (T,)
        The share of each frame's signal that the fit leaves unexplained.
    patches : list of PatchWavefronts
        Empty if one wavefront serves the whole field. Otherwise the first is the patch with the most detail,
        to which the PSFs, phases, Zernike terms and history belong, and `misfits` are the worst of any patch.
    """

    patches: list[PatchWavefronts] = field(default_factory=list)
