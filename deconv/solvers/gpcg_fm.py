"""Friedlander and Martinez's method for a quadratic objective, which is slow to leave a face."""

from collections.abc import Iterator
from dataclasses import replace

from deconv.arrays import Array
from deconv.blocks import norm
from deconv.solvers.cg import Inner, NewtonSystem
from deconv.solvers.line_search import descend, projected_search
from deconv.solvers.protocols import Bounds, Point, Smooth

_STALL = 0.1


def gpcg_fm(objective: Smooth, bounds: Bounds, start: Array, inner: Inner) -> Iterator[Point]:
    """CG within the face; release bounds only when the chopped gradient outweighs the free gradient."""
    point: Point | None = objective.at(bounds.project(start))
    while point:
        yield point
        chopped, free = _split(bounds, point)
        if norm(chopped) > free:
            point = descend(objective, bounds, point, -chopped)
            if point is None:
                return
            chopped, free = _split(bounds, point)
        # Once the free gradient is well under the chopped one, the face is about to be left anyway.
        enough = replace(inner, tolerance=max(inner.tolerance, norm(chopped) / (2 * free or 1)))
        step = NewtonSystem.on_face(objective, point, ~bounds.active(point.x), inner).solve(enough, _STALL)
        point = projected_search(objective, bounds, point, step.s) or descend(
            objective, bounds, point, -bounds.projected_gradient(point.x, point.gradient)
        )


def _split(bounds: Bounds, point: Point) -> tuple[Array, float]:
    """The projected gradient on the active variables, and its norm on the free ones."""
    active = bounds.active(point.x)
    return bounds.projected_gradient(point.x, point.gradient) * active, norm(point.gradient * ~active)
