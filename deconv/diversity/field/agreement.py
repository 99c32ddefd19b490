"""Whether one wavefront serves the whole field."""

from collections.abc import Callable

import numpy as np

from deconv.arrays import Array, Region
from deconv.diversity.field.layout import distances
from deconv.diversity.frames.burst import Burst
from deconv.diversity.frames.cutouts import Cutouts, cutouts_of
from deconv.diversity.frames.stack import Stack
from deconv.diversity.modal.search import SCHEDULE, ModalFit, WavefrontSearch
from deconv.diversity.modal.start import best_fit

_PROBES = 5
_FRAMES = 6
_RESTARTS = 1
_LOST = 0.25
"""The misfit from which the shared wavefronts may be no use even as a start."""
_LEAST_DETAIL = 0.3
"""A probe's mean square detail over the variance of its pixels. Noise alone gives a quarter of this."""
_SHARE = 0.01
_MATTERS = 0.06
"""The misfit that sharing must add, in quadrature, for patches to be worth their noise."""
_CLEARLY = 1.4
"""And the factor on the residual's power. Modes of its own let any patch fit a little more of its noise."""


def choose_probes(regions: list[Region], worth: Array) -> list[Region]:
    """The patch with the most detail, and those farthest from it and from one another that have enough."""
    details = np.array([worth[region].mean() for region in regions])
    usable = details >= max(_LEAST_DETAIL, _SHARE * details.max())
    probes: list[Region] = []
    apart, index = np.full(len(regions), np.inf), int(details.argmax())
    while len(probes) < _PROBES and apart[index] >= 1 and usable[index]:
        probes.append(regions[index])
        apart = np.minimum(apart, distances(regions, regions[index]))
        index = int(np.lexsort((details, apart * usable))[-1])
    return probes


def disagreement(
    burst: Burst, probes: list[Region], frames: Array, search_on: Callable[[Cutouts, Stack], WavefrontSearch]
) -> float:
    """The misfit that one wavefront for all adds in the worst probe; 0 if that is too little to matter."""
    if len(probes) < 2:
        return 0.0
    stacks = [burst.stack(region, frames[:_FRAMES]) for region in probes]
    signal, weight = np.array([s.signal for s in stacks]), np.array([s.weight for s in stacks])

    def search_of(chosen: slice) -> WavefrontSearch:
        cutouts = cutouts_of(probes[chosen], signal[chosen], weight[chosen], burst.dark, burst.sampling)
        return search_on(cutouts, stacks[0])

    shared = best_fit(search_of(slice(None)), _RESTARTS, thorough=False)[1]
    for number in reversed(range(len(probes))):
        if added := _added(search_of(slice(number, number + 1)), shared):
            return added
    return 0.0


def _added(search: WavefrontSearch, shared: ModalFit) -> float:
    spectra = search.spectra

    def left(fit: ModalFit) -> Array:
        spectra.untaper(search.psfs(fit.x))
        otfs = search.transfer(fit.x)
        return spectra.misfit(spectra.unfitted(search.freed().weigh(otfs), otfs, spectra.noise))

    left(shared)
    before, noise = left(shared), spectra.misfit(2 * spectra.noise)
    # The median frame decides: one that is stuck in either fit says nothing of the field.
    if np.median(before) <= _MATTERS**2:
        return 0.0
    after = left(search.climb(shared, SCHEDULE[1::2]))
    if np.median(after) > _LOST**2:
        after = np.minimum(after, left(best_fit(search, 0, thorough=False)[1]))
    added, factor = np.median(before - after), np.median((before + noise) / (after + noise))
    return float(np.sqrt(added)) if added > _MATTERS**2 and factor > _CLEARLY else 0.0
