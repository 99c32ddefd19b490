"""Byrne's CQ algorithm: find x within the bounds (C) whose image lies within a band round the data (Q)."""

from collections.abc import Iterator

import numpy as np

from deconv.arrays import Array
from deconv.blocks import dot
from deconv.solvers.landweber import fixed_length
from deconv.solvers.protocols import Bounds, Composite, Point
from deconv.solvers.terms import back_project, misfit


def cq(objective: Composite, bounds: Bounds, start: Array, sigmas: float = 1.0) -> Iterator[Point]:
    """x <- P_C(x - length A' W (I - P_Q) A x). The objective is half the squared distance of A x from Q."""
    terms, length = objective.terms, fixed_length(objective, start)
    roots = [np.sqrt(term.weight) for term in terms]
    x = bounds.project(start)
    while True:
        models = [term.forward(x) for term in terms]
        errors = [root * (m - term.data) for term, root, m in zip(terms, roots, models, strict=True)]
        beyond = [error - np.clip(error, -sigmas, sigmas) for error in errors]
        gradient = back_project(terms, map(np.multiply, roots, beyond))
        yield Point(x, sum(dot(b, b) for b in beyond) / 2, gradient, misfit(terms, models)[1])
        x = bounds.project(x - length * gradient)
