"""Bertsekas's projected Newton method, with truncated CG."""

from collections.abc import Iterator

import numpy as np

from deconv.arrays import Array
from deconv.blocks import norm
from deconv.solvers.cg import Inner, NewtonSystem
from deconv.solvers.line_search import cauchy_step, projected_search
from deconv.solvers.protocols import Bounds, Point, Smooth

_NEAR = 1e-3
"""The widest band along a bound that counts as on it, as a share of the largest variable."""


def projected_newton(objective: Smooth, bounds: Bounds, start: Array, inner: Inner) -> Iterator[Point]:
    """A Newton step for the free variables, and a gradient step for those pressed against a bound."""
    point: Point | None = objective.at(bounds.project(start))
    while point:
        yield point
        x, gradient = point.x, point.gradient
        steepest = -bounds.projected_gradient(x, gradient)
        steepest *= (
            objective.scaling(point) if inner.preconditioner else cauchy_step(objective, point, steepest)
        )
        # Without this band the method jams on variables that are almost, but not quite, on a bound.
        band = min(_NEAR * float(np.abs(x).max()), norm(bounds.project(x + steepest) - x))
        pressed = Bounds(bounds.lower + band, bounds.upper - band).binding(x, gradient)
        pressed &= bounds.active(x + steepest)
        step = NewtonSystem.on_face(objective, point, ~pressed, inner).solve(inner)
        point = projected_search(objective, bounds, point, np.where(pressed, steepest, step.s)) or (
            projected_search(objective, bounds, point, steepest)
        )
