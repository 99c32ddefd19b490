"""Bardsley and Vogel's GPRNCG: gradient projection and reduced Newton steps, for a convex objective."""

from collections.abc import Iterator

from deconv.arrays import Array
from deconv.solvers.cg import Inner, NewtonSystem
from deconv.solvers.gp import find_face
from deconv.solvers.line_search import projected_search
from deconv.solvers.protocols import Bounds, Point, Smooth

_STALL = 0.25


def gprncg(objective: Smooth, bounds: Bounds, start: Array, inner: Inner) -> Iterator[Point]:
    """Find a face by projection, solve its Newton system by CG, and search along the projected result."""
    point = objective.at(bounds.project(start))
    while True:
        yield point
        before, point = point, find_face(objective, bounds, point, inner.preconditioner)
        step = NewtonSystem.on_face(objective, point, ~bounds.active(point.x), inner).solve(inner, _STALL)
        point = projected_search(objective, bounds, point, step.s) or point
        if point is before:
            return
