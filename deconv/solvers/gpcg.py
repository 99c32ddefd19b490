"""More and Toraldo's GPCG, for a quadratic objective."""

from collections.abc import Iterator

import numpy as np

from deconv.arrays import Array
from deconv.solvers.cg import Inner, NewtonSystem
from deconv.solvers.gp import find_face
from deconv.solvers.line_search import projected_search
from deconv.solvers.protocols import Bounds, Point, Smooth

_STALL = 0.1


def gpcg(objective: Smooth, bounds: Bounds, start: Array, inner: Inner) -> Iterator[Point]:
    """Find a face by projection and explore it by CG. Stay on it while every active bound is binding."""
    point, promising = objective.at(bounds.project(start)), False
    while True:
        yield point
        before = point
        if not promising:
            point = find_face(objective, bounds, point, inner.preconditioner)
        # A face that may hold the solution is worth solving well.
        system = NewtonSystem.on_face(objective, point, ~bounds.active(point.x), inner)
        step = system.solve(inner, stall=0.0 if promising else _STALL)
        point = projected_search(objective, bounds, point, step.s) or point
        if point is before and not promising:
            return
        binding = bounds.binding(point.x, point.gradient)
        promising = point is not before and np.array_equal(bounds.active(point.x), binding)
