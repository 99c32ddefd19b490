"""Gradient projection, by itself and as the stage of other methods that finds the active set."""

from collections.abc import Iterator

import numpy as np

from deconv.arrays import Array
from deconv.solvers.line_search import descend, rise
from deconv.solvers.protocols import Bounds, Operator, Point, Smooth

_STALL = 0.25
_STAGE = 20
"""The most steps in one stage."""


def gradient_projection(objective: Smooth, bounds: Bounds, start: Array) -> Iterator[Point]:
    """Follow the projected steepest-descent path, from the Cauchy step back."""
    point: Point | None = objective.at(bounds.project(start))
    while point:
        yield point
        point = _step(objective, bounds, point)


def find_face(objective: Smooth, bounds: Bounds, point: Point, preconditioned: bool = False) -> Point:
    """Project until the active set settles or progress stalls. Gives `point` itself if no step descends."""
    scale = objective.preconditioner(point, np.ones(point.x.shape, bool)) if preconditioned else None
    best = 0.0
    for _ in range(_STAGE):
        new = _step(objective, bounds, point, scale)
        if new is None:
            break
        gain = -rise(point, new)
        settled = np.array_equal(bounds.active(point.x), bounds.active(new.x))
        point, best = new, max(best, gain)
        if settled or gain <= _STALL * best:
            break
    return point


def _step(objective: Smooth, bounds: Bounds, point: Point, scale: Operator | None = None) -> Point | None:
    direction = -bounds.projected_gradient(point.x, point.gradient)
    return descend(objective, bounds, point, scale(direction) if scale else direction)
