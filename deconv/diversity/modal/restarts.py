"""Finds the frames that are stuck in a local minimum by their residuals, and starts them afresh."""

from dataclasses import replace

import numpy as np

from deconv.arrays import Array, Mask
from deconv.diversity.modal.search import LADDER, TOP, ModalFit, WavefrontSearch
from deconv.diversity.modes import Modes

_PATIENCE = 5
"""A frame is left as it is after this many restarts in a row that gain little. It gets three times as many
if another frame fits, since the model is then right and a solution exists."""
_FITTED = 0.04
_CLEARLY = 0.8
_GAIN = 0.1


class Iron:
    """Removes islands that are off by a whole turn, which are the usual local minimum.

    Such an island is invisible in exp(i phi), so a smooth wavefront fitted to that phasor does not have it.
    """

    def __init__(self, modes: Modes) -> None:
        shapes = modes.lit - modes.lit.mean(axis=1, keepdims=True)
        self.variances, self.rotation = np.linalg.eigh((shapes @ shapes.T).astype(float) / shapes.shape[1])
        self.shapes = self.rotation.T.astype(shapes.dtype) @ shapes

    def __call__(self, weights: Array, stiff: int) -> Array:
        """Refit with about `stiff` degrees of freedom at first, and four times as many in the end."""
        target = phase = (weights @ self.rotation).astype(self.shapes.dtype) @ self.shapes
        for freedom in [stiff] * 10 + np.geomspace(stiff, 4 * stiff, 15).astype(int).tolist():
            gap = target - phase
            gap -= np.arctan2(np.sin(gap).sum(axis=1), np.cos(gap).sum(axis=1))[:, None]
            ridge = self.variances[-min(freedom, len(self.variances))]
            fitted = (phase + np.sin(gap)) @ self.shapes.T / (phase.shape[1] * (self.variances + ridge))
            phase = fitted.astype(phase.dtype) @ self.shapes
        return np.asarray(fitted @ self.rotation.T)


def restart_stuck(
    search: WavefrontSearch, fit: ModalFit, rounds: int, rng: np.random.Generator
) -> tuple[ModalFit, int]:
    """A better fit, and the number of restarts that were tried."""
    iron = Iron(search.modes)
    idle, tried = np.zeros(search.frames, int), 0
    for attempt in range(rounds):
        unfitted = search.misfits(search.transfer(fit.x)) > attainable(search, fit)
        stuck = np.flatnonzero(unfitted & (idle < _PATIENCE * (1 if unfitted.all() else 3)))
        if not stuck.size:
            break
        # The other frames hold the object in place meanwhile, so only some start afresh at a time.
        for group in np.array_split(stuck, -(-stuck.size // max(1, search.frames // 3))):
            frames = np.isin(np.arange(search.frames), group)
            fit, gained = _retry(search, fit, frames, iron, attempt, rng)
            idle[group] = np.where(gained, 0, idle[group] + 1)
        fit = search.climb(fit, [TOP])
        tried += stuck.size
    return fit, tried


def first_fit(search: WavefrontSearch, rng: np.random.Generator) -> tuple[WavefrontSearch, ModalFit]:
    """Climb from flat wavefronts. If half the frames fail, try a free object too, and keep the better."""
    fit, freed = search.climb(search.flat(rng), LADDER), search.freed()
    misfits = freed.misfits(search.transfer(fit.x))
    # Not `attainable`: wrong wavefronts are wild ones, and would excuse themselves as strong turbulence.
    if np.median(misfits) <= _FITTED:
        return search, fit
    other = freed.climb(freed.flat(rng), LADDER)
    better = freed.misfits(freed.transfer(other.x)).mean() < _CLEARLY * misfits.mean()
    return (freed, other) if better else (search, fit)


def restart_warily(search: WavefrontSearch, weight: float) -> ModalFit:
    """Start again for frames that break the model: a free object, and `weight` times the phase's prior."""
    search, reach = search.freed(), search.reach(2.0)
    fit = search.flat(np.random.default_rng(0))
    for cutoff, order in LADDER[:-3]:
        evidence = search.weigh(search.transfer(fit.x), min(cutoff, reach))
        fit = replace(fit, x=search.descend(fit.x, evidence, order, fit.spread / weight))
    return replace(fit, spread=search.spread_of(fit.x))


def attainable(search: WavefrontSearch, fit: ModalFit) -> float:
    """The misfit of a right wavefront. It grows with Noll's variance of the modes that are left out."""
    return float(_FITTED + 0.5 * 0.2944 * len(search.modes.lit) ** -0.866 * fit.spread)


def _retry(
    search: WavefrontSearch, fit: ModalFit, frames: Mask, iron: Iron, attempt: int, rng: np.random.Generator
) -> tuple[ModalFit, Mask]:
    """Keep each new wavefront that fits better than the old, and say which gained much."""
    otfs = search.transfer(fit.x)
    evidence = search.weigh(otfs).only(frames, otfs)
    x = fit.x[frames]
    weights, orders = x[:, search.trims :], search.modes.orders
    rungs = LADDER[-3:]
    match attempt % 6:
        case 0 | 2 | 4:
            weights[:] = iron(weights, (15, 30, 8)[attempt % 6 // 2])
        case 1:
            rungs = LADDER[1:]
            weights[:, 2:] = 0.7 * weights[:, 2:] + rng.normal(0, 0.5 * fit.spread**0.5, weights[:, 2:].shape)
        case 3:
            # The twin, -phi(-x), has the same PSF in focus; only the diversity tells them apart.
            rungs = LADDER[1:]
            weights[:, orders % 2 == 0] *= -1
        case _:
            rungs = LADDER
            weights[:, 2:] = rng.normal(0, 0.7 * fit.spread**0.5, weights[:, 2:].shape)
    if attempt % 2:
        x[:, : search.trims] = np.median(fit.x[:, : search.trims], axis=0)
    # A stiffer prior on the way up keeps islands from forming, but may keep out what is real: try both.
    stiffer = 30 ** rng.random()
    for step, (cutoff, order) in enumerate(rungs):
        if attempt % 2 and step == len(rungs) - 2:
            x[:, search.trims :] = iron(x[:, search.trims :], 20)
        count = search.band.count(cutoff)
        part = search.reweigh(evidence.below(count), search.transfer(x)[..., :count], frames)
        x = search.descend(x, part, order, fit.spread / (stiffer if cutoff < 1 else 1))

    old, new = (
        search.misfit(search.unfitted(evidence, s, search.noise[frames]), frames)
        for s in (otfs[frames], search.transfer(x))
    )
    merged = fit.x.copy()
    merged[frames] = np.where((new < old)[:, None], x, fit.x[frames])
    return replace(fit, x=merged), old - new > _GAIN * np.abs(old)
