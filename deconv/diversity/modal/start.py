"""Sets up the search on some cut-outs, and takes it as far as restarts can."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Array
from deconv.diversity.frames.cutouts import Cutouts
from deconv.diversity.frames.stack import Stack
from deconv.diversity.imaging import Imager
from deconv.diversity.instrument import Instrument
from deconv.diversity.modal.restarts import first_fit, restart_stuck, retry
from deconv.diversity.modal.search import HIGHEST_ORDER, SCHEDULE, TOP, ModalFit, WavefrontSearch
from deconv.diversity.modal.spectra import Spectra
from deconv.diversity.modes import PhaseModes, PhasePrior
from deconv.diversity.options import SearchOptions
from deconv.model.fft import FFT, fast_length
from deconv.solvers.driver import Record

_UNUSUAL = 1.5
_AFTER_NEIGHBOURS = 2
"""Restarts for a frame that has already tried its neighbours' wavefront."""
_APART = 0.6
"""Radians rms between a wavefront and its neighbours', from which theirs is worth a try."""


@dataclass(frozen=True)
class Hints:
    """What a first pass over the field found."""

    own: ModalFit
    neighbours: Sequence[ModalFit] = ()
    usual: Array | float = 0.0
    """The median misfit of each frame over the field. No restart will do much better."""
    borrowed: bool = False
    """`own` is the nearest patch's, since this one shows too little; it is taken as it is."""


def make_search(
    cutouts: Cutouts,
    stack: Stack,
    instrument: Instrument,
    options: SearchOptions,
    fft: FFT,
    observe: Callable[[Record], None] | None = None,
) -> WavefrontSearch:
    """With as many modes as cut-outs of this size can tell apart."""
    side = max(cutouts.shape)
    imager = Imager(instrument, fast_length(side), fft, stack.signal.dtype.type)
    order = int(np.clip(side / instrument.sampling / 3, 5, HIGHEST_ORDER))
    modes = PhaseModes(PhasePrior(imager, options.outer_scale), order)
    return WavefrontSearch(
        modes, Spectra(cutouts, imager), options.phase_variance, stack.fluxes_known, stack.dark, observe
    )


def best_fit(
    search: WavefrontSearch, restarts: int, hints: Hints | None = None, thorough: bool = True
) -> tuple[WavefrontSearch, ModalFit, int]:
    """The search that did best, its fit, and the number of restarts."""
    rng = np.random.default_rng(0)
    if hints is None:
        search, fit = first_fit(search, rng, thorough)
    else:
        hints = replace(hints, own=search.adopt(hints.own))
        search.spectra.untaper(search.psfs(hints.own.x))
        fit = _like_neighbours(search, hints) if hints.neighbours else hints.own
        restarts = min(restarts, _AFTER_NEIGHBOURS) if hints.neighbours else restarts
    return search, *restart_stuck(search, fit, restarts, rng, _UNUSUAL * hints.usual if hints else 0.0)


def _like_neighbours(search: WavefrontSearch, hints: Hints) -> ModalFit:
    """Each frame that differs from what is usual round about starts again from that."""
    fit, first = hints.own, search.trims + 2
    usual = fit.x.copy()
    usual[:, first:] = np.median([search.adopt(other).x[:, first:] for other in hints.neighbours], axis=0)
    apart: Array = ((usual - fit.x)[:, first:] @ search.modes.lit[2:]).std(axis=1) > _APART
    for t in np.flatnonzero(apart):
        frames = np.arange(search.frames) == t
        fit = retry(search, fit, frames, usual[frames], SCHEDULE[3:-1])[0]
    return fit if np.array_equal(fit.x, hints.own.x) else search.climb(fit, [TOP])
