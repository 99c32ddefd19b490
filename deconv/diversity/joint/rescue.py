"""Frees the frames that the search left stuck, with the help of an empty sky.

When most wavefronts are wrong, so is the object that the search holds, and no restart can succeed. A short
joint solve makes that object non-negative, and so far nearer the truth.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from deconv.arrays import Array, Mask
from deconv.diversity.joint.pose import JointProblem
from deconv.diversity.modal.marginal import Evidence
from deconv.diversity.modal.restarts import attainable, retrieved, retry
from deconv.diversity.modal.search import SCHEDULE, ModalFit, WavefrontSearch
from deconv.settings.solver import Solver, Stop

_SHORT = Stop(max_iterations=300)
_TRIES = 4
_OBJECT_ERROR = 0.02
"""The share of its power by which the joint solve's object may be wrong."""
_PATIENCE = 2


def rescue(
    search: WavefrontSearch, fit: ModalFit, pose: Callable[[ModalFit, Mask], JointProblem], restarts: int
) -> JointProblem:
    """`pose` gives the joint problem that starts from a fit, and trusts the frames that are marked sound."""
    sound = np.zeros(search.frames, bool)
    rng, idle, least = np.random.default_rng(1), 0, np.inf
    for _ in range(restarts // _TRIES):
        enough = attainable(search, fit)
        if idle >= _PATIENCE or (search.misfits(fit.x) <= enough).all():
            break
        problem = pose(fit, sound)
        x = problem.joint.solve(Solver(), _SHORT, observe=search.observe).x
        fit, misfits = replace(fit, x=_as_modes(problem, x, fit.phase_variance)), problem.misfits(x)
        idle, least = 0 if misfits.sum() < 0.95 * least else idle + 1, min(least, misfits.sum())
        if (sound := misfits <= enough).all():
            break
        evidence = _holding(problem, x, search.transfer(fit.x))
        for t in np.flatnonzero(~sound):
            frames = np.arange(search.frames) == t
            held = replace(evidence, data=evidence.data[:, frames], variance=evidence.variance[frames])
            for attempt in range(_TRIES):
                start = retrieved(search, fit, frames, held, rng, afresh=attempt > 0)
                fit = retry(search, fit, frames, start, (), held=held)[0]
        # The frames that were freed now help the others, and what the short solve left half done is mended.
        fit = search.climb(fit, SCHEDULE[-2:])
    return pose(fit, sound)


def _as_modes(problem: JointProblem, x: Array, phase_variance: float) -> Array:
    objective = problem.joint.objective
    unknowns = objective.split(x)
    phases = objective.turbulence.on_pupil(unknowns.phases)
    shapes = problem.modes.lit - problem.modes.lit.mean(axis=1, keepdims=True, dtype=float)
    weights = np.linalg.solve(shapes @ shapes.T + np.eye(len(shapes)) / phase_variance, shapes @ phases.T).T
    return np.hstack([objective.trims(unknowns)[..., :3].reshape(len(phases), -1), weights])


def _holding(problem: JointProblem, x: Array, otfs: Array) -> Evidence:
    """The evidence with the object of a joint solve as its prior."""
    spectra, objective = problem.search.spectra, problem.joint.objective
    ny, nx = spectra.cutouts.shape
    objects = spectra.of(
        spectra.cutouts.taper(objective.split(x).objects[:, :ny, :nx] * objective.priors.unit)
    )
    seen = spectra.band.ring_mean((np.abs(otfs) ** 2 / spectra.noise).sum(axis=(0, 1)))
    power = spectra.band.ring_mean((np.abs(objects) ** 2).mean(axis=0))
    precision = 1 / (_OBJECT_ERROR * power + 1 / (seen + 1e-30))
    return replace(spectra.weigh(otfs), precision=precision, pull=objects * precision)
