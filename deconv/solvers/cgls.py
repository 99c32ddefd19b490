"""Conjugate gradients for weighted least squares, with a Tikhonov prior or none, and no bounds."""

from collections.abc import Iterator

import numpy as np

from deconv.arrays import Array
from deconv.blocks import dot, norm
from deconv.solvers.protocols import Composite, Operator, Point
from deconv.solvers.terms import back_project, misfit


def cgls(objective: Composite, start: Array, precondition: Operator = lambda r: r) -> Iterator[Point]:
    """Carry A x along, so that A' W A is never formed and an iteration takes one A and one A'."""
    terms, prior, alpha = objective.terms, objective.prior, objective.alpha
    x, direction, energy = start, np.zeros_like(start), 1.0
    models = [term.forward(x) for term in terms]
    rounding = float(np.finfo(x.dtype).eps) * norm(back_project(terms, (t.weight * t.data for t in terms)))
    while True:
        pull = alpha * prior.hessian_product(x, x)
        gradient = pull + back_project(
            terms, (t.weight * (m - t.data) for t, m in zip(terms, models, strict=True))
        )
        value, chi2 = misfit(terms, models)
        yield Point(x, value + dot(x, pull) / 2, gradient, chi2)
        if norm(gradient) <= 4 * rounding:
            return
        smoothed = precondition(gradient)
        previous, energy = energy, dot(gradient, smoothed)
        direction = energy / previous * direction - smoothed
        images = [term.forward(direction) for term in terms]
        curvature = alpha * dot(direction, prior.hessian_product(x, direction))
        curvature += sum(dot(q, term.weight * q) for term, q in zip(terms, images, strict=True))
        if not curvature > 0:
            return
        length = -dot(gradient, direction) / curvature
        x = x + length * direction
        models = [m + length * q for m, q in zip(models, images, strict=True)]
