"""The classic scores for alpha, of a fit to all the pixels. Lower is better."""

from collections.abc import Sequence

import numpy as np

from deconv.arrays import Array
from deconv.blocks import dot
from deconv.restore.fit.problem import Hyperparameters, Problem


def chi_square(problem: Problem, x: Array) -> float:
    """The reduced chi-square."""
    return sum(term.misfit(term.forward(x))[1] for term in problem.terms) / _pixels(problem)


def discrepancy(problem: Problem, hyper: Hyperparameters, x: Array) -> float:
    """How far the reduced chi-square is from 1."""
    return (chi_square(problem, x) - 1) ** 2


def gcv(problem: Problem, hyper: Hyperparameters, x: Array) -> float:
    """Generalised cross-validation, which needs the noise only up to a factor."""
    return chi_square(problem, x) / max(1 - _influence(problem, hyper, x), 1e-3) ** 2


def upre(problem: Problem, hyper: Hyperparameters, x: Array) -> float:
    """The unbiased estimate of the predictive risk."""
    return chi_square(problem, x) + 2 * _influence(problem, hyper, x) - 1


def corner_scores(misfits: Sequence[float], penalties: Sequence[float]) -> list[float]:
    """Minus the curvature of the L-curve at each point, in order of rising alpha; 0 at its ends."""
    points = np.log(np.maximum(np.stack([misfits, penalties], axis=1), 1e-300))
    # Each axis spans 1, since neither has a natural scale. Points that nearly coincide show only rounding.
    points /= np.maximum(np.ptp(points, axis=0), 1e-12)
    before, after = points[1:-1] - points[:-2], points[2:] - points[1:-1]
    turn = before[:, 0] * after[:, 1] - before[:, 1] * after[:, 0]
    sides = [np.linalg.norm(side, axis=1) + 0.02 for side in (before, after, before + after)]
    return [0.0, *(-2 * turn / np.prod(sides, axis=0)).tolist(), 0.0]


def _pixels(problem: Problem) -> int:
    return max(sum(term.pixels for term in problem.terms), 1)


def _influence(problem: Problem, hyper: Hyperparameters, x: Array) -> float:
    """trace(W^1/2 A H^-1 A' W^1/2) a pixel, with H the Hessian on the free set, by one random probe."""
    from scipy.sparse.linalg import LinearOperator, cg

    objective = problem.objective(hyper)
    point, rng = objective.at(x), np.random.default_rng(0)
    free = ~problem.bounds(hyper).active(x)
    probe = np.zeros_like(x)
    for term, curvature in zip(problem.terms, objective.curvatures(point), strict=True):
        signs = rng.choice(np.array([-1, 1], x.dtype), curvature.shape)
        probe += term.adjoint(np.sqrt(curvature) * signs)
    probe *= free
    scaling = (objective.scaling(point) * free).ravel()

    def hessian(v: Array) -> Array:
        return np.asarray(objective.hessian_product(point, v.reshape(x.shape)) * free).ravel()

    system = LinearOperator((x.size, x.size), hessian, dtype=x.dtype)
    diagonal = LinearOperator((x.size, x.size), lambda v: scaling * v, dtype=x.dtype)
    solution, _ = cg(system, probe.ravel(), rtol=1e-3, maxiter=150, M=diagonal)
    return dot(probe, solution) / _pixels(problem)
