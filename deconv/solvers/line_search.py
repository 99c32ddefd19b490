"""The projected line search that the descent methods share."""

import math
from typing import Protocol

import numpy as np

from deconv.arrays import Array
from deconv.blocks import dot
from deconv.solvers.protocols import Bounds, Point, Smooth

SUFFICIENT = 1e-4
"""The share of the first-order decrease that a step must deliver."""
_BACKTRACKS = 40


class Differentiable(Protocol):
    """All that a line search needs of an objective."""

    def at(self, x: Array, /) -> Point: ...


def rise(point: Point, trial: Point) -> float:
    """J(trial) - J(point), good even where the difference of the two values is lost in rounding."""
    change = trial.value - point.value
    if not math.isfinite(change):
        return math.inf
    if abs(change) > 4 * float(np.finfo(point.x.dtype).eps) ** 0.75 * abs(point.value):
        return change
    return dot(point.gradient + trial.gradient, trial.x - point.x) / 2


def projected_search(
    objective: Differentiable,
    bounds: Bounds,
    point: Point,
    direction: Array,
    length: float = 1.0,
    slack: float = 0.0,
) -> Point | None:
    """Backtrack along P(x + length direction) to a sufficient decrease; None if there is none.

    Along -gradient this test implies Bertsekas's J(new) <= J - mu |new - x|^2 / length. A non-monotone
    method allows a rise of `slack`.
    """
    for _ in range(_BACKTRACKS):
        x = bounds.project(point.x + length * direction)
        step = x - point.x
        slope = dot(point.gradient, step)
        if slope < 0:
            trial = objective.at(x)
            change = rise(point, trial)
            if change <= SUFFICIENT * slope + slack:
                return trial
            # The minimum of the parabola through the two values and the slope, kept within reason.
            length *= min(max(slope / (2 * (slope - change)), 0.01), 0.5)
        elif step.any():
            # The projection has bent the path uphill; a shorter step meets fewer bounds.
            length /= 2
        else:
            break
    return None


def cauchy_step(objective: Smooth, point: Point, direction: Array) -> float:
    """The length that minimises the quadratic model along a descent direction.

    Where the model is concave, the size of its curvature still gives the scale.
    """
    curvature = abs(dot(direction, objective.hessian_product(point, direction)))
    return -dot(point.gradient, direction) / curvature if curvature > 0 else 1.0


def descend(objective: Smooth, bounds: Bounds, point: Point, direction: Array) -> Point | None:
    """A projected search from the Cauchy step back."""
    if not direction.any():
        return None
    return projected_search(objective, bounds, point, direction, cauchy_step(objective, point, direction))
