"""Projected Landweber: gradient steps of one fixed length on a least-squares misfit."""

from collections.abc import Iterator

from deconv.arrays import Array
from deconv.solvers.protocols import Bounds, Composite, Point
from deconv.solvers.terms import row_sums


def fixed_length(objective: Composite, x: Array) -> float:
    """Just under 2 / L, the longest step that converges, where L bounds the eigenvalues of A' W A."""
    largest = float(row_sums(objective.terms, [term.weight for term in objective.terms], x).max())
    return 1.8 / (largest or 1.0)


def landweber(objective: Composite, bounds: Bounds, start: Array) -> Iterator[Point]:
    """x <- P(x + length A' W (data - A x))."""
    length = fixed_length(objective, start)
    point = objective.at(bounds.project(start))
    while True:
        yield point
        point = objective.at(bounds.project(point.x - length * point.gradient))
