"""The pieces of work that a blind restoration falls into: one region of one group of frames each.

A piece holds all that it needs and can be pickled, so that it may run in another process or on another host.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from deconv.arrays import Array, Mask, Shape
from deconv.blocks import Workers, one_blas_thread
from deconv.diversity.blurs import BlurFinder, Blurs
from deconv.diversity.diagnostics import FAINT, GOOD, discounted, judge
from deconv.diversity.filters import regridded
from deconv.diversity.frames.cutouts import cutout_shape
from deconv.diversity.frames.stack import Stack
from deconv.diversity.instrument import Instrument
from deconv.diversity.modal.drift import drift_misfits
from deconv.diversity.modal.search import ModalFit
from deconv.diversity.modal.start import Hints, best_fit
from deconv.diversity.options import JointOptions, SearchOptions
from deconv.diversity.restoration import Originals, by_wiener
from deconv.diversity.result import Wavefronts
from deconv.model.fft import FFT
from deconv.optics.zernike import fit_zernike
from deconv.restore.types import Choice, Progress, Result
from deconv.solvers.driver import Record

_TABLE = 66
"""The last Noll index that is reported: radial order 10."""
_SEEN = 0.4
"""The signal's power over the noise's from which a ring of frequencies shows detail."""


class Runnable(Protocol):
    """Work for one process."""

    def run(self, threads: int | None, progress: Progress | None) -> Any: ...


PieceRunner = Callable[[Iterable[Runnable], int, int], Iterator[tuple[int, Any]]]
"""Runs pieces, given their number and the bytes that each needs. Gives the rank and the result of each."""


@dataclass(frozen=True)
class Scouted:
    """A first fit to a patch; none if it shows too little."""

    ffts: int
    fit: ModalFit | None = None
    misfits: Array | float = 0.0


@dataclass(frozen=True)
class Restored:
    """A piece's object and wavefronts."""

    final: Result
    wavefronts: Wavefronts
    history: list[Record]
    converged: bool
    reason: str
    choices: dict[str, Choice]
    discounted_misfits: Array
    poor: Mask
    used: Mask
    reach: float
    softness: float
    ffts: int


@dataclass(frozen=True)
class Scouting:
    """The first pass over a patch, which its neighbours will learn from."""

    stack: Stack
    instrument: Instrument
    options: SearchOptions
    joint: JointOptions
    library: str

    def finder(
        self, threads: int | None, progress: Progress | None, truth: Array | None = None
    ) -> BlurFinder:
        fft = FFT(Workers(threads), self.library)
        return BlurFinder(self.stack, self.instrument, self.options, self.joint, fft, truth, progress)

    @one_blas_thread()
    def run(self, threads: int | None, progress: Progress | None) -> Scouted:
        finder = self.finder(threads, progress)
        search = finder.search()
        seen = (self.stack.weight > 0).any(axis=(2, 3)).all() and search.spectra.reach(_SEEN) >= FAINT
        if not seen:
            return Scouted(finder.fft.count)
        search, fit, _ = best_fit(search, 0, thorough=False)
        return Scouted(finder.fft.count, fit, search.misfits(fit.x))


@dataclass(frozen=True)
class BlindPiece:
    """From a stack to its wavefronts and its object."""

    scouting: Scouting
    originals: Originals | None
    """None if Wiener's filter is to give the object."""
    groups: int = 1
    hints: Hints | None = None
    anchor: Array | None = None
    truth: Array | None = None

    @one_blas_thread()
    def run(self, threads: int | None, progress: Progress | None) -> Restored:
        stack = self.scouting.stack
        finder = self.scouting.finder(
            threads, progress, None if self.truth is None else self.truth / stack.unit
        )
        blurs = finder.find(self.hints, self.anchor)
        borrowed = bool(self.hints and self.hints.borrowed)
        misfits = np.minimum(blurs.misfits, 0.0 if borrowed else blurs.least_misfits)
        spectra, drifts = blurs.search.spectra, np.zeros_like(misfits)
        if self.hints and spectra.cutouts.filled:
            drifts = drift_misfits(spectra, spectra.of(regridded(blurs.psfs, spectra.imager.shape)))
        poor, used = judge(discounted(misfits, drifts), self.hints.usual if self.hints else 0.0)
        found = _wavefronts(stack, blurs)
        if self.originals is None:
            final = by_wiener(stack, blurs, used, self.groups)
        else:
            shifts = stack.shifts * (not self.originals.aligned)
            psfs = _centred(blurs.psfs, found.psfs.shape[2:], shifts) * found.fluxes[..., None, None]
            offsets = blurs.offsets * stack.fluxes * stack.unit
            consistent = borrowed or bool(blurs.misfits[used].min() <= GOOD)
            final = self.originals.restore(stack, psfs, offsets, used, consistent, threads, progress)
        solution = blurs.solution
        return Restored(
            final,
            found,
            solution.history,
            solution.converged,
            solution.reason,
            blurs.choices,
            discounted(blurs.misfits, drifts),
            poor,
            used,
            spectra.reach(_SEEN),
            blurs.softness,
            finder.fft.count + final.ffts,
        )


def _wavefronts(stack: Stack, blurs: Blurs) -> Wavefronts:
    """As the user has them: the shifts of alignment return, as tilt, and there is no piston."""
    imager = blurs.prior.imager
    lit = blurs.phases + stack.shifts[:, 0] @ imager.ramps
    lit -= np.average(lit, axis=1, weights=imager.amplitude.ravel()[imager.lit])[:, None]
    phases = blurs.prior.embed(lit.astype(imager.dtype))
    # Few samples across the pupil cannot tell high orders apart.
    count = min(_TABLE, imager.lit.size // 10)
    gains = blurs.psfs.sum(axis=(2, 3), dtype=float)
    return Wavefronts(
        psfs=_centred(blurs.psfs, cutout_shape(stack.signal.shape[2:], imager.sampling), stack.shifts),
        phases=phases,
        pupil=imager.amplitude.astype(imager.dtype),
        zernike=fit_zernike(phases, imager.amplitude, *imager.grid.points, count),
        fluxes=stack.fluxes * gains / np.average(gains[:, 0], weights=stack.fluxes[:, 0]),
        misfits=blurs.misfits,
    )


def _centred(psfs: Array, shape: Shape, shifts: Array) -> Array:
    """PSFs about index 0, moved by whole pixels, cut to `shape` about n//2, and of unit sum."""
    cut = np.empty((*psfs.shape[:2], *shape), psfs.dtype)
    psfs = regridded(psfs, tuple(np.maximum(psfs.shape[2:], shape).tolist()))
    for index in np.ndindex(psfs.shape[:2]):
        origin = np.array(shape) // 2 + shifts[index]
        cut[index] = np.roll(psfs[index], origin, (0, 1))[: shape[0], : shape[1]]
    return np.asarray(cut / cut.sum(axis=(2, 3), keepdims=True))
