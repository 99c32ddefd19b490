"""What to do when frames hold more than the model can explain, as when the scene changes between them.

Such errors are alike in neighbouring frequencies and do not average out as noise does. Given their way, fine
modes would fit them, and the restoration would answer those false aberrations with false contrast.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from deconv.arrays import Array
from deconv.diversity.modal.marginal import Evidence
from deconv.diversity.modal.polish import LAST_ROUND, Polished
from deconv.diversity.modal.restarts import attainable
from deconv.diversity.modal.search import SCHEDULE, ModalFit, WavefrontSearch
from deconv.diversity.modal.strengths import Halo
from deconv.settings.solver import Stop
from deconv.solvers.driver import Rules, Solution

_STAGES = SCHEDULE[:3]
_BANDS, _WIDER, _ORDER = (0.15, 0.2, 0.2), (0.3, 0.45, 1.0), 8
"""After the stiff fit: the bands that are always used, those that are tried, and the finest modes."""
_EXPLAINED = 0.12
"""The share of a ring's power that a fit may leave. Past this, real frames have several answers."""
_ROUND = Rules(60, patience=2)
_PER_WEIGHT = 12.0
"""The prior's weight is the side of the cut-outs, in lambda/D, over this."""
_CLEARLY = 1.5
_WITHIN_A_PATCH = 0.1
"""The misfit that the change of the wavefronts across one patch may leave. That error does average out."""


@dataclass(frozen=True)
class Fallback:
    """The weight that the phase's prior needs; and, if the model has clearly failed, a fit to use instead."""

    weight: float = 1.0
    search: WavefrontSearch | None = None
    fit: ModalFit | None = None


def fallback(search: WavefrontSearch, fit: ModalFit, patched: bool) -> Fallback:
    """The best frame decides, since the others may merely be stuck."""
    best = max(float(search.misfits(fit.x).min()) ** 2 - patched * _WITHIN_A_PATCH**2, 0) ** 0.5
    if best <= attainable(search, replace(fit, phase_variance=0.0)):
        return Fallback()
    side = search.modes.imager.grid.diameter * len(search.spectra.data) ** 0.5
    wary = replace(search.freed(), weight=max(side / _PER_WEIGHT, 2.0))
    # Wild wavefronts would excuse their misfit as strong turbulence, so a stiff fit measures that.
    stiff = wary.climb(wary.flat(np.random.default_rng(0)), _STAGES)
    stiff = replace(stiff, phase_variance=wary.phase_variance_of(stiff.x))
    excess = ((best / attainable(wary, stiff)) ** 2 - 1) / (_CLEARLY**2 - 1)
    return Fallback(wary.weight, wary, stiff) if excess >= 1 else Fallback(wary.weight ** max(excess, 0))


def settle(
    search: WavefrontSearch,
    fit: ModalFit,
    stop: Stop | None = None,
    error: Callable[[Evidence, Array], float] | None = None,
) -> Polished:
    """In place of `polish`, for a stiff fit, which is a safe start but much too soft.

    The coarse modes are let go, with the likeliest variances, on as wide a band as they explain. Such data
    cannot give the spectrum of the aberrations, so the halo is that of the prior beyond those modes.
    """
    search = replace(search, marginal=True, weight=1.0)
    spectra, band = search.spectra, search.spectra.band

    def solve(fit: ModalFit, cutoff: float, is_last: bool = False) -> tuple[ModalFit, Solution]:
        x = search.normalised(fit.x)
        spectra.untaper(search.psfs(x))
        evidence = spectra.likeliest(search.transfer(x))
        rules = LAST_ROUND.overridden(stop or Stop()) if is_last else _ROUND
        logged = partial(error, evidence) if error and is_last else None
        found = search.solve(x, evidence.below(band.count(cutoff)), _ORDER, fit.phase_variance, rules, logged)
        return ModalFit(found.x, search.phase_variance_of(found.x)), found

    for reached in _BANDS:
        fit = solve(fit, reached)[0]
    for cutoff in _WIDER:
        wider, added = solve(fit, cutoff)[0], slice(band.count(reached), band.count(cutoff))
        left = spectra.likeliest(search.transfer(wider.x)).variance - spectra.noise
        if np.any((left.sum(axis=(0, 1)) > _EXPLAINED * spectra.power.sum(axis=(0, 1)))[added]):
            break
        fit, reached = wider, cutoff
    fit, solution = solve(fit, reached, is_last=True)
    x, phase_variance = fit.x, fit.phase_variance
    orders, scale = np.arange(1, search.modes.orders[-1] + 1), search.modes.prior.outer_scale
    strengths, beyond = phase_variance / np.maximum(orders / 3, 1), orders > _ORDER
    taken, largest = Halo(strengths * beyond, scale), Halo(phase_variance * beyond, scale)
    return Polished(solution, strengths, taken, largest, spectra.likeliest(search.transfer(x)))
