"""Bonettini, Zanella and Zanni's scaled gradient projection."""

from collections import deque
from collections.abc import Iterator

from deconv.arrays import Array
from deconv.blocks import dot
from deconv.solvers.line_search import projected_search
from deconv.solvers.protocols import Bounds, Point, Smooth

_SHORTEST, _LONGEST = 1e-5, 1e5


def sgp(objective: Smooth, bounds: Bounds, start: Array) -> Iterator[Point]:
    """Project a scaled step whose length alternates between the two Barzilai-Borwein rules."""
    point = objective.at(bounds.project(start))
    scaling = objective.scaling(point)
    values, short_lengths = deque[float](maxlen=10), deque[float](maxlen=3)
    length, threshold = 1.0, 0.5
    while True:
        yield point
        values.append(point.value)
        direction = bounds.project(point.x - length * scaling * point.gradient) - point.x
        new = projected_search(objective, bounds, point, direction, slack=max(values) - point.value)
        if new is None:
            return
        step = new.x - point.x
        change = (new.gradient - point.gradient) * (step != 0)
        point = new
        scaling = objective.scaling(point, scaling)

        curvature = dot(step, change)
        if curvature <= 0:
            length = min(10 * length, _LONGEST)
            continue
        long, short = dot(step, step / scaling) / curvature, curvature / dot(change, scaling * change)
        short_lengths.append(short)
        if short <= threshold * long:
            length, threshold = min(short_lengths), 0.9 * threshold
        else:
            length, threshold = long, 1.1 * threshold
        length = min(max(length, _SHORTEST), _LONGEST)
