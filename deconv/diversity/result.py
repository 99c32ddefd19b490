"""What a blind restoration gives."""

from dataclasses import dataclass, field

from deconv.arrays import Array, Region
from deconv.restore.types import Result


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


@dataclass(frozen=True)
class PatchWavefronts:
    """The wavefronts of one patch of the field. Their tilts are its shifts."""

    region: Region
    zernike: Array
    """(T, J), as for the whole."""
    misfits: Array
    """(T,); NaN if the patch shows too little, and has the wavefronts of the nearest that does not."""


@dataclass(frozen=True, kw_only=True)
class BlindResult(Wavefronts, Result):
    """The object, as `Result` has it, and the wavefronts. The history is that of their last solve."""

    patches: list[PatchWavefronts] = field(default_factory=list)
    """Empty if one wavefront serves the whole field. Otherwise the first is the patch with the most detail,
    to which the PSFs, phases, Zernike terms and history belong, and `misfits` are the worst of any patch."""
