"""Bardsley's GPRNCGTR: gradient projection and a trust region on the free variables. J may be non-convex."""

from collections.abc import Iterator

import numpy as np

from deconv.arrays import Array
from deconv.blocks import dot
from deconv.solvers.cg import Inner, NewtonSystem, Step
from deconv.solvers.gp import find_face
from deconv.solvers.line_search import projected_search, rise
from deconv.solvers.protocols import Bounds, Point, Smooth

_ACCEPT, _EXPAND = 0.05, 0.9
"""The paper's eta1 and eta2: thresholds on the actual decrease over the predicted one."""
_GROW, _SHRINK = 2.5, 0.25
_WIDEST = 1e7
_STALL = 0.1
_REJECTIONS = 12
"""After this many in a row the radius is below rounding, and the face is given up."""


def gprncgtr(objective: Smooth, bounds: Bounds, start: Array, inner: Inner) -> Iterator[Point]:
    """Find a face by projection, then take trust-region steps on it until they stall. Each is an iterate."""
    point, radius = objective.at(bounds.project(start)), 0.0
    yield point
    while True:
        before, point = point, find_face(objective, bounds, point)
        best = 0.0
        while True:
            new, radius = _trust_step(objective, bounds, point, radius, inner)
            if new is None:
                break
            gain = -rise(point, new)
            point, best = new, max(best, gain)
            yield point
            released = np.any(bounds.active(point.x) & ~bounds.binding(point.x, point.gradient))
            if gain <= _STALL * best or (released and gain < best):
                break
        if point is before:
            return
        if not best:
            yield point


def _trust_step(
    objective: Smooth, bounds: Bounds, point: Point, radius: float, inner: Inner
) -> tuple[Point | None, float]:
    """The next point that the trust region accepts, and the new radius. A radius of 0 is unknown."""
    system = NewtonSystem.on_face(objective, point, ~bounds.active(point.x), inner)
    radius = radius or system.solve(Inner(iterations=1)).length
    for _ in range(_REJECTIONS):
        step = system.solve(inner, radius=radius)
        if not step.decrease > 0:
            break
        trial, ratio = _attempt(objective, bounds, point, step)
        if ratio > _EXPAND:
            radius = min(max(_GROW * step.length, radius), _WIDEST)
        elif not ratio > _ACCEPT:
            radius = _SHRINK * step.length
            continue
        return trial, radius
    return None, 0.0


def _attempt(objective: Smooth, bounds: Bounds, point: Point, step: Step) -> tuple[Point | None, float]:
    """Where a step leads, and the actual decrease over the predicted one."""
    x = point.x + step.s
    if np.array_equal(x, bounds.project(x)):
        inside = objective.at(x)
        return inside, -rise(point, inside) / step.decrease
    # The paper projects once, after all the steps on a face. A Poisson likelihood has no value outside the
    # bounds, so each step is projected here, and the model is judged on the step that was taken.
    trial = projected_search(objective, bounds, point, step.s)
    if trial is None:
        return None, 0.0
    taken = trial.x - point.x
    predicted = dot(taken, point.gradient + objective.hessian_product(point, taken) / 2)
    return trial, rise(point, trial) / predicted if predicted < 0 else _EXPAND
