"""From a search's wavefronts to the likeliest ones, with every variance taken from the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from deconv.arrays import Array
from deconv.diversity.modal.descent import quasi_newton
from deconv.diversity.modal.information import Covariance, Information
from deconv.diversity.modal.marginal import Evidence
from deconv.diversity.modal.search import ModalFit, WavefrontSearch
from deconv.diversity.modal.strengths import Halo, halos, likeliest_strengths, stiffness
from deconv.settings.solver import Stop
from deconv.solvers.driver import Rules, Solution, drive
from deconv.solvers.protocols import Bounds

_ROUNDS = 3
_ROUND = Rules(max_iterations=20)
LAST_ROUND = Rules(max_iterations=500)
_NEGLIGIBLE = 0.2
"""A gain in the log probability of a frame."""
LEAST_TILT = 10.0
"""The strength that lets a frame move by the pixel that alignment may leave."""
_FIRST_SLOPE = 3


@dataclass(frozen=True)
class Polished:
    """The last descent, and the variances that go with its wavefronts."""

    solution: Solution
    strengths: Array
    """For each radial order."""
    halo: Halo
    largest_halo: Halo
    evidence: Evidence


def polish(
    search: WavefrontSearch,
    fit: ModalFit,
    weight: float = 1.0,
    stop: Stop | None = None,
    error: Callable[[Evidence, Array], float] | None = None,
) -> Polished:
    """Renew the variances and the wavefronts in turn. `weight` multiplies the prior on the phase.

    `stop` and `error` apply to the last descent.
    """
    spectra, modes, trims, x = search.spectra, search.modes, search.trims, fit.x
    # Fine aberrations that are there at the start can keep one another in place, so they must earn theirs.
    slope = 0 if search.given_variance else _FIRST_SLOPE
    strengths = fit.phase_variance / np.maximum(np.arange(1, modes.orders[-1] + 1) / 3, 1) ** slope
    strengths[0] = max(fit.phase_variance, LEAST_TILT)
    # The data count for this much less than the objective has them.
    worth = max(spectra.independence, 1e-3) / max(weight, 1e-3)
    information = Information(modes)
    for number in range(_ROUNDS):
        last = number == _ROUNDS - 1
        x = search.normalised(x)
        if number:
            spectra.untaper(search.psfs(x))
        otfs = search.transfer(x)
        evidence = spectra.likeliest(otfs)
        objective = search.objective(evidence, stiffness(modes, strengths) / worth)
        if not number or last:
            matrices = information.matrices(objective, x, otfs)
            covariance = Covariance(matrices, objective.stiffness)
        if number and not search.given_variance:
            blocks = [block[trims:, trims:] / worth for block in covariance.blocks()]
            strengths = likeliest_strengths(modes, x[:, trims:], blocks, strengths)
            objective = search.objective(evidence, stiffness(modes, strengths) / worth)
            covariance = Covariance(matrices, objective.stiffness)
        point = objective.at(x)
        rules = replace(LAST_ROUND if last else _ROUND, objective=_NEGLIGIBLE * len(x) / (point.value or 1))
        solution = drive(
            quasi_newton(objective.at, point, covariance),
            Bounds(),
            rules.overridden(stop) if last and stop else rules,
            lambda: spectra.imager.fft.count,
            partial(error, evidence) if last and error else None,
            search.observe,
        )
        x = solution.x
    mode_variances = np.mean([block.diagonal()[trims:] for block in covariance.blocks()], axis=0) / worth
    halo, largest = halos(modes, strengths, mode_variances)
    return Polished(solution, strengths, halo, largest, spectra.likeliest(search.transfer(x)))
