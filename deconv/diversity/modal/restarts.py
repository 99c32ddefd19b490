"""Finds the frames that are stuck in a local minimum by their residuals, and starts them afresh."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from deconv.arrays import Array, Mask
from deconv.diversity.modal.marginal import Evidence
from deconv.diversity.modal.relaxation import relax
from deconv.diversity.modal.retrieval import retrieve
from deconv.diversity.modal.search import SCHEDULE, TOP, WIDE_SCHEDULE, ModalFit, Stage, WavefrontSearch

_PATIENCE = 4
"""A frame is left as it is after this many restarts in a row that gain little. It gets twice as many
if another frame fits, since the model is then right and a solution exists."""
_FITTED, _LOST = 0.04, 0.2
_CLEARLY = 0.8
_GAIN = 0.1
_BRIEF = 20


def first_fit(
    search: WavefrontSearch, rng: np.random.Generator, thorough: bool = True
) -> tuple[WavefrontSearch, ModalFit]:
    """Climb from flat wavefronts in two ways, and keep the better. Unless `thorough`, the first may do."""
    if search.dark:
        return _in_the_dark(search, rng)
    wide = search.climb(search.flat(rng), WIDE_SCHEDULE)
    if not thorough and search.misfits(wide.x).max() < _LOST:
        return search, wide
    spectra, everything = search.spectra, np.ones(search.frames, bool)

    def cost(x: Array) -> float:
        otfs = search.transfer(x)
        left = spectra.unfitted(search.weigh(otfs), otfs, spectra.noise)
        return float(_costs(search, x, left, everything, wide.phase_variance).sum())

    before = cost(wide.x)
    narrow = search.climb(search.flat(rng), SCHEDULE)
    if cost(narrow.x) < before:
        return search, narrow
    spectra.untaper(search.psfs(wide.x))
    return search, wide


def _in_the_dark(search: WavefrontSearch, rng: np.random.Generator) -> tuple[WavefrontSearch, ModalFit]:
    """The second way, if half the frames fail, is with a free object."""
    fit, freed = search.climb(search.flat(rng), SCHEDULE), search.freed()
    misfits = freed.misfits(fit.x)
    # Not `attainable`: wrong wavefronts are wild ones, and would excuse themselves as strong turbulence.
    if np.median(misfits) <= _FITTED:
        return search, fit
    other = freed.climb(freed.flat(rng), SCHEDULE)
    return (freed, other) if freed.misfits(other.x).mean() < _CLEARLY * misfits.mean() else (search, fit)


def _costs(search: WavefrontSearch, x: Array, left: Array, frames: Mask, phase_variance: float) -> Array:
    """Minus the log probability of each wavefront, which leaves residuals of this power."""
    spectra, strain = search.spectra, (x[:, search.trims + 2 :] ** 2).sum(axis=1) / (2 * phase_variance)
    return np.asarray(spectra.costs(left, frames) * spectra.independence * len(spectra.data) + strain)


def attainable(search: WavefrontSearch, fit: ModalFit) -> float:
    """The misfit of a right wavefront. It grows with Noll's variance of the modes that are left out."""
    return float(_FITTED + 0.5 * 0.2944 * len(search.modes.lit) ** -0.866 * fit.phase_variance)


def restart_stuck(
    search: WavefrontSearch, fit: ModalFit, rounds: int, rng: np.random.Generator, enough: Array | float = 0.0
) -> tuple[ModalFit, int]:
    """A better fit, and the number of restarts that were tried. A misfit below `enough` needs none."""
    idle, tried = np.zeros(search.frames, int), 0
    for attempt in range(rounds):
        unfitted = search.misfits(fit.x) > np.maximum(attainable(search, fit), enough)
        stuck = np.flatnonzero(unfitted & (idle < _PATIENCE * (1 if unfitted.all() else 2)))
        if not stuck.size:
            break
        # The other frames hold the object in place meanwhile, so only some start afresh at a time.
        for group in np.array_split(stuck, -(-stuck.size // max(1, search.frames // 3))):
            frames = np.isin(np.arange(search.frames), group)
            if search.dark and attempt % 2:
                start = retrieved(search, fit, frames, _held(search, fit, frames), rng, attempt > 1)
                fit, gained = retry(search, fit, frames, start, ())
            else:
                turn = attempt // 2 if search.dark else attempt
                fit, gained = retry(search, fit, frames, *_fresh(search, fit, frames, turn, rng))
            idle[group] = np.where(gained, 0, idle[group] + 1)
        fit = search.climb(fit, [TOP])
        tried += stuck.size
    return fit, tried


def _fresh(
    search: WavefrontSearch, fit: ModalFit, frames: Mask, attempt: int, rng: np.random.Generator
) -> tuple[Array, Sequence[Stage], float]:
    """New unknowns for these frames, the stages to take them through, and how stiff the prior is on the
    way."""
    x = fit.x[frames]
    if not attempt % 4:
        return x, (), 1.0
    weights = x[:, search.trims :]
    x[:, : search.trims] = np.median(fit.x[:, : search.trims], axis=0)
    noise = rng.normal(0, fit.phase_variance**0.5, weights[:, 2:].shape)
    if attempt % 8 == 2:
        # The twin, -phi(-x), has the same PSF in focus; only the diversity tells them apart.
        weights[:, search.modes.orders % 2 == 0] *= -1
    elif attempt % 2 == 0 or attempt % 8 == 5:
        weights[:, 2:] = 0.7 * weights[:, 2:] + 0.5 * noise
    else:
        weights[:, 2:] = 0.7 * noise
        return x, SCHEDULE[:-1], 10 ** rng.random()
    # A stiffer prior keeps wild wavefronts from forming, but may keep out what is real: try both.
    return x, SCHEDULE[1:-1], 10 ** rng.random()


def _held(search: WavefrontSearch, fit: ModalFit, frames: Mask) -> Evidence:
    otfs = search.transfer(fit.x)
    return search.weigh(otfs).only(frames, otfs)


def retrieved(
    search: WavefrontSearch,
    fit: ModalFit,
    frames: Mask,
    held: Evidence,
    rng: np.random.Generator,
    afresh: bool,
) -> Array:
    """New unknowns for these frames by projections, from the old ones or `afresh`."""
    x, start, first = fit.x[frames], fit.x[frames], search.trims + 2
    if afresh:
        start[:, first:] = rng.normal(0, 0.7 * fit.phase_variance**0.5, start[:, first:].shape)
    return retrieve(search, held, search.spectra.noise[frames], x, start, fit.phase_variance)


def retry(
    search: WavefrontSearch,
    fit: ModalFit,
    frames: Mask,
    x: Array,
    stages: Sequence[Stage],
    stiffer: float = 1.0,
    held: Evidence | None = None,
) -> tuple[ModalFit, Mask]:
    """Fit some frames from x. Keep each wavefront that is likelier than the old, and say which gained much.

    What the other frames say of the object is held fixed, unless `held` has a better idea of it.
    """
    spectra, held = search.spectra, held or _held(search, fit, frames)

    def evidence(x: Array, cutoff: float) -> Evidence:
        count = spectra.band.count(cutoff)
        return spectra.reweigh(held.below(count), search.transfer(x)[..., :count], frames)

    def judged(x: Array) -> tuple[Array, Array]:
        left = spectra.unfitted(evidence(x, 1.0), search.transfer(x), spectra.noise[frames])
        return _costs(search, x, left, frames, fit.phase_variance), spectra.misfit(left, frames)

    for cutoff, order in stages:
        x = search.descend(x, evidence(x, cutoff), order, fit.phase_variance / stiffer, _BRIEF)
    x = relax(search.objective(evidence(x, 1.0), np.eye(len(search.modes.lit))), x, fit.phase_variance)
    x = search.descend(x, evidence(x, 1.0), TOP[1], fit.phase_variance, _BRIEF)
    (old, old_misfit), (new, new_misfit) = judged(fit.x[frames]), judged(x)
    merged = fit.x.copy()
    merged[frames] = np.where((new < old)[:, None], x, fit.x[frames])
    return replace(fit, x=merged), (new < old) & (old_misfit - new_misfit > _GAIN * np.abs(old_misfit))
