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
from deconv.diversity.modal.search import LADDER, ModalFit, WavefrontSearch
from deconv.diversity.modal.strengths import Halo
from deconv.settings.solver import Stop

_RUNGS = LADDER[:3]
_BANDS, _ORDER = (0.2, 0.24, 0.28, 0.32), 14
_PER_WEIGHT = 12.0
"""The prior's weight is the side of the cut-outs, in lambda/D, over this."""
_CLEARLY = 1.5
_WITHIN_A_PATCH = 0.1
"""The misfit that the change of the wavefronts across one patch may leave. That error does average out."""


@dataclass(frozen=True)
class Caution:
    """The weight that the phase's prior needs; and, if the model has clearly failed, a fit to use instead."""

    weight: float = 1.0
    search: WavefrontSearch | None = None
    fit: ModalFit | None = None


def caution(search: WavefrontSearch, fit: ModalFit, patched: bool) -> Caution:
    """The best frame decides, since the others may merely be stuck."""
    best = max(float(search.misfits(fit.x).min()) ** 2 - patched * _WITHIN_A_PATCH**2, 0) ** 0.5
    if best <= attainable(search, replace(fit, spread=0.0)):
        return Caution()
    side = search.modes.imager.grid.diameter * len(search.spectra.data) ** 0.5
    wary = replace(search.freed(), weight=max(side / _PER_WEIGHT, 2.0))
    # Wild wavefronts would excuse their misfit as strong turbulence, so a stiff fit measures that.
    stiff = wary.climb(wary.flat(np.random.default_rng(0)), _RUNGS)
    stiff = replace(stiff, spread=wary.spread_of(stiff.x))
    excess = ((best / attainable(wary, stiff)) ** 2 - 1) / (_CLEARLY**2 - 1)
    return Caution(wary.weight, wary, stiff) if excess >= 1 else Caution(wary.weight ** max(excess, 0))


def settle(
    search: WavefrontSearch,
    fit: ModalFit,
    stop: Stop | None = None,
    error: Callable[[Evidence, Array], float] | None = None,
) -> Polished:
    """In place of `polish`, for a stiff fit.

    Such data have several answers, which part as the band widens, so this is the mean over a few bands.
    They cannot give the spectrum of the aberrations either, so the halo is only that of the stiff prior.
    """
    spectra, rules, x, answers = search.spectra, LAST_ROUND.overridden(stop or Stop()), fit.x, []
    for cutoff in _BANDS:
        otfs = search.transfer(x)
        logged = partial(error, spectra.likeliest(otfs)) if error and cutoff == _BANDS[-1] else None
        solution = search.solve(x, search.weigh(otfs, cutoff), _ORDER, fit.spread, rules, logged)
        answers.append(x := solution.x)
    solution = replace(solution, x=np.mean(answers, axis=0))
    evidence = spectra.likeliest(search.transfer(solution.x))
    orders, scale = np.arange(1, search.modes.orders[-1] + 1), search.modes.prior.outer_scale
    strengths = fit.spread / np.maximum(orders / 3, 1)
    taken, largest = strengths * (orders > _ORDER / 2), fit.spread * (orders > _ORDER / 3)
    return Polished(solution, strengths, Halo(taken, scale), Halo(largest, scale), evidence)
