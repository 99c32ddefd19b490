"""The logarithmic barrier method, with Newton-CG inside."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array
from deconv.blocks import dot, norm
from deconv.solvers.cg import Inner, NewtonSystem
from deconv.solvers.line_search import projected_search
from deconv.solvers.protocols import Bounds, Measured, Point, Smooth

_SHRINK = 0.2
_KEEP = 0.02
"""The share of its distance from a bound that a variable keeps in one step."""


@dataclass
class _Barrier:
    """J - mu sum log(distance to each bound). The state of a point is the point of J itself."""

    objective: Smooth
    bounds: Bounds
    mu: float

    def gaps(self, x: Array) -> Array:
        """The distances to the lower and the upper bound; infinite if there is none, or no room between."""
        gaps = self._distances(x)
        return np.where(gaps > 0, gaps, np.inf)

    def at(self, x: Array) -> Point:
        return self.around(self.objective.at(x))

    def around(self, point: Point) -> Point:
        gaps = self.gaps(point.x)
        value = point.value - self.mu * float(np.log(gaps[gaps < np.inf]).sum(dtype=np.float64))
        return Point(point.x, value, point.gradient - self.mu / gaps[0] + self.mu / gaps[1], state=point)

    def interior(self, x: Array) -> Bounds:
        """The box that one step from x may use."""
        gaps = self._distances(x)
        room = np.where(gaps > 64 * np.spacing(np.abs(x)), (1 - _KEEP) * gaps, 0)
        return Bounds(x - room[0], x + room[1])

    def _distances(self, x: Array) -> Array:
        return np.array([x - self.bounds.lower, self.bounds.upper - x], x.dtype)


def barrier(objective: Smooth, bounds: Bounds, start: Array, inner: Inner) -> Iterator[Measured]:
    """Take Newton steps on the barrier function, and lower mu whenever they have nearly centred it."""
    point = objective.at(_inside(bounds, start))
    free = np.broadcast_to(np.less(bounds.lower, bounds.upper), start.shape)
    problem = _Barrier(objective, bounds, 0.0)
    gaps = problem.gaps(point.x).min(axis=0)
    walls = int(np.count_nonzero(gaps < np.inf))
    problem.mu = 0.1 * dot(np.abs(point.gradient), np.where(gaps < np.inf, gaps, 0)) / max(walls, 1)
    least = problem.mu * float(np.finfo(start.dtype).eps) ** 1.5
    while True:
        scaling = objective.scaling(point)
        # No variable ever reaches a bound, so those that a gradient step would take there count as on it.
        pressed = bounds.active(point.x - scaling * point.gradient)
        yield Measured(
            point.x, point.value, point.chi2, norm(point.gradient * ~pressed), None, pressed.mean()
        )
        new = None
        while new is None:
            here = problem.around(point)
            step = _system(problem, here, free, scaling).solve(inner)
            new = projected_search(problem, problem.interior(point.x), here, step.s)
            if new is None and problem.mu <= least:
                return
            if new is None or step.decrease <= 0.1 * problem.mu * walls:
                problem.mu = max(_SHRINK * problem.mu, least)
        point = new.state


def _system(problem: _Barrier, here: Point, free: Array, scaling: Array) -> NewtonSystem:
    point, gaps = here.state, problem.gaps(here.x)
    # Just after mu has fallen, mu / gap underestimates a multiplier, and the gradient does not.
    multipliers = np.maximum(problem.mu / gaps, [point.gradient, -point.gradient])
    stiffness = (multipliers / gaps).sum(axis=0)
    diagonal = free / (1 / scaling + stiffness)
    return NewtonSystem(
        here.gradient * free,
        lambda v: (problem.objective.hessian_product(point, v) + stiffness * v) * free,
        lambda residual: diagonal * residual,
    )


def _inside(bounds: Bounds, start: Array) -> Array:
    x = bounds.project(start)
    margin = np.minimum(0.01 * (float(np.abs(x).mean()) or 1.0), np.subtract(bounds.upper, bounds.lower) / 4)
    return Bounds(bounds.lower + margin, bounds.upper - margin).project(x)
