"""FISTA in a diagonal metric, with backtracking and restart."""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from deconv.arrays import Array
from deconv.blocks import dot, norm
from deconv.solvers.line_search import rise
from deconv.solvers.protocols import Bounds, Composite, Measured, Point

_BACKTRACKS = 40


def fista(objective: Composite, bounds: Bounds, start: Array) -> Iterator[Measured]:
    """A proximal gradient step from a point that momentum has carried ahead."""
    sparsity = objective.alpha if objective.prior.form == "l1" else 0.0
    point = ahead = objective.at(bounds.project(start))
    scaling, length, t = objective.scaling(point), 1.0, 1.0
    for iteration in count(1):
        yield _measure(point, bounds, sparsity)
        # Momentum needs a metric that settles, so it is renewed at the powers of two only.
        if iteration.bit_count() == 1 and iteration > 1:
            scaling, length = objective.scaling(point, scaling), 2 * length
        for _ in range(_BACKTRACKS):
            metric = length * scaling
            target = ahead.x - metric * ahead.gradient
            target -= np.clip(target, -sparsity * metric, sparsity * metric)
            new = objective.at(bounds.project(target))
            step = new.x - ahead.x
            if rise(ahead, new) <= dot(step, ahead.gradient + step / (2 * metric)):
                break
            length /= 2
        else:
            return
        moved = new.x - point.x
        if ahead is point and not moved.any():
            return
        # O'Donoghue and Candes: restart when the momentum works against the step.
        previous = 1.0 if dot(step / metric, moved) <= 0 else t
        t = (1 + math.sqrt(1 + 4 * previous**2)) / 2
        point = ahead = new
        if previous > 1:
            # Projected, because a Poisson likelihood has no value outside the bounds.
            ahead = objective.at(bounds.project(new.x + (previous - 1) / t * moved))


def _measure(point: Point, bounds: Bounds, sparsity: float) -> Measured:
    """The whole objective, and the subgradient of least norm."""
    x, gradient, value = point.x, point.gradient, point.value
    if sparsity:
        value += sparsity * float(np.abs(x).sum(dtype=np.float64))
        at_zero = gradient - np.clip(gradient, -sparsity, sparsity)
        gradient = np.where(x == 0, at_zero, gradient + sparsity * np.sign(x))
    slope = norm(bounds.projected_gradient(x, gradient))
    return Measured(x, value, point.chi2, slope, None, float(bounds.active(x).mean()))
