"""Changes the list of sources while that lowers the objective by more than their prices.

Each round adds a point at every peak of the residual, fits all sources together, drops those that do not pay
their price, and lets the rest become extended, points again, or pairs.
"""

from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array, Mask
from deconv.points import moves, population
from deconv.points.births import Births
from deconv.points.fit import Fit
from deconv.points.measure import measure
from deconv.points.neighbours import has_near, pairs_within
from deconv.points.population import DEFECT, STAR, WHOLE
from deconv.points.seeds import follow_saturated
from deconv.points.sources import columns, is_certain, places_of

ROUNDS = 9
_DONE = 0.04
"""The search ends after a round that changes less than this share of the sources."""
_CROWDED = 0.04
"""Stars in a square of the PSF's width, from which close companions are common."""
_CLOSE, _TAIL = 1.3, 2.8
"""In widths: how far an error of the PSF may pass for a companion, and a tail that it lacks altogether."""
_RESTLESS = 3.0
"""The chi-square of a step after which a source gets more of its own."""


@dataclass(frozen=True)
class Beliefs:
    """What is known of a frame's sources before any is looked at."""

    tolerance: float
    """How much the log size of a star may differ from the PSF's."""
    star_share: float = 0.5
    """Among the sources. If it is 1, the frame has no extended light."""
    signed: bool = False
    """Sources may be negative."""
    has_tails: bool = False
    """The PSF changes much over the field, so the sources that are taken for stars may have tails."""
    has_companions: bool = False
    """Light close to a star is no error of the PSF."""


class Search:
    """It leaves its result in the fit's sources."""

    def __init__(self, fit: Fit, beliefs: Beliefs) -> None:
        self.fit, self.beliefs = fit, beliefs
        self._births = Births(fit, beliefs.signed, beliefs.star_share < 1)

    def run(self, rounds: int = ROUNDS, least: float = 0.0, is_final: bool = True) -> None:
        """No point is born under `least` sigma, even if it could pay its price. Only the final search takes
        care over the last step and the errors. Before it the PSF may be wrong, so that a star looks like two;
        it is then given no close companion, unless it is in a crowd.
        """
        fit, failed = self.fit, np.zeros((0, 2))
        for turn in range(rounds):
            before, born = len(fit.sources), self._births.propose(least)
            # A peak that came to nothing would come to nothing again.
            born = born.compress(~has_near(places_of(born), failed, 0.3 * fit.width))
            if not (is_final or self.beliefs.has_companions):
                born = born.compress(~(self._is_too_close(born) & self._is_sparse(born)))
            if (turn > 1 and len(born) <= _DONE * before) or not before + len(born):
                break
            fit.exchange(np.zeros(0, int), born)
            fit.sort()
            if not turn:
                # Or the mesh would take the wings of the brightest, and then leave a hollow there.
                fit.reweigh()
            fit.descend(np.flatnonzero(fit.step() > _RESTLESS), 2)
            if is_final and turn < 2:
                follow_saturated(fit)
            fit.reweigh()
            measure(fit, neighbours=2)
            unsettled = moves.prune(fit, self._births.least_snr(fit.sources))
            changed = self._classify()
            fit.descend(np.union1d(changed, unsettled), 3 if changed.size else 1)
            is_open = is_final | ~self._is_sparse(fit.sources)
            moves.split(fit, is_open, self.beliefs.tolerance, self._births.crowding(fit.sources))
            if turn and max(len(fit.sources) - before, 0) + len(changed) <= _DONE * before:
                break
            if turn:
                homes = columns(fit.sources, ("home_y", "home_x"))
                failed = places_of(born)[~has_near(places_of(born), homes, 1e-3)]
        if fit.sources["is_assumed"].any():
            # One that was born further out may have moved in, to stand for the wings that the PSF lacks.
            stars = places_of(fit.sources[fit.sources["is_assumed"]])
            is_wing = has_near(places_of(fit.sources), stars, _CLOSE * fit.width) & ~is_certain(fit.sources)
            fit.exchange(is_wing & self._is_sparse(fit.sources), fit.sources[:0])
        self._settle(is_final)

    def _is_too_close(self, born: Array) -> Mask:
        sources, places = self.fit.sources, places_of(born)
        reaches = np.where(sources["is_assumed"] & self.beliefs.has_tails, _TAIL, _CLOSE) * self.fit.width
        return np.isin(np.arange(len(born)), pairs_within(places_of(sources), places, reaches)[1])

    def _is_sparse(self, sources: Array) -> Mask:
        return np.asarray(self._births.crowding(sources) < _CROWDED)

    def _settle(self, is_final: bool) -> None:
        """Fit and judge the sources that there are."""
        fit = self.fit
        if not len(fit.sources):
            fit.step()
            return
        fit.descend(np.flatnonzero(fit.step() > 1), 2)
        if not is_final:
            measure(fit, neighbours=2)
            return
        follow_saturated(fit)
        fit.reweigh()
        fit.descend(np.flatnonzero(fit.step() > 1), 1)
        measure(fit)
        unsettled = moves.prune(fit, self._births.least_snr(fit.sources))
        changed = np.union1d(self._classify(), unsettled)
        fit.descend(changed, 3)
        measure(fit, changed)

    def shapes(self, least: float, most: int) -> Array:
        """So many of the highest peaks above `least` sigma, each fitted with a shape of its own."""
        fit, born = self.fit, self._births.propose(least)
        fit.exchange(np.zeros(0, int), born[np.argsort(-np.abs(born["flux"]), kind="stable")[:most]])
        fit.step()
        fit.reweigh()
        fit.sources["is_extended"] = True
        fit.step()
        fit.descend(np.flatnonzero(fit.step() > 0.3), 4)
        measure(fit)
        return np.asarray(fit.sources[fit.sources["snr"] > 4])

    def _classify(self) -> Array:
        """Give each source its probabilities, and the shape that goes with them. Gives those that changed."""
        sources, beliefs = self.fit.sources, self.beliefs
        if beliefs.star_share == 1 or not len(sources):
            sources["p_star"] = sources["star_share"] = 1
        else:
            posteriors, priors = population.classify(
                sources,
                self.fit.width,
                beliefs.tolerance,
                beliefs.star_share,
                *self._births.blending(sources),
            )
            sources["p_star"], sources["p_defect"] = posteriors[:, STAR], posteriors[:, DEFECT]
            sources["star_share"] = priors[:, STAR]
        self._births.count(sources)
        return moves.reshape(self.fit, sources["p_star"] < WHOLE)
