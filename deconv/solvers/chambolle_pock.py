"""Chambolle and Pock's primal-dual method for total variation, reweighted for TpV."""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from deconv.arrays import Array
from deconv.blocks import dot, norm
from deconv.solvers.protocols import Bounds, Composite, Measured, Term
from deconv.solvers.terms import back_project, misfit, row_sums

_RELAX = 1.8
_REWEIGHT = 25
"""TpV: iterations between new weights."""


def chambolle_pock(objective: Composite, bounds: Bounds, start: Array) -> Iterator[Measured]:
    """Each frame and the differences have a dual variable; the bounds are the primal's projection."""
    terms, prior = objective.terms, objective.prior
    x = new = bounds.project(start)
    steps = _Steps(objective, x)
    models = new_models = [term.forward(x) for term in terms]
    duals, field = [np.zeros_like(m) for m in models], np.zeros_like(prior.differences(x))
    radius: float | Array = objective.alpha
    for iteration in count():
        value, chi2 = misfit(terms, new_models)
        value += objective.alpha * prior.value(new)
        yield Measured(new, value, chi2, active_fraction=float(bounds.active(new).mean()))
        if prior.form == "tpv" and iteration % _REWEIGHT == 0:
            # The tangent of (|Dx| + floor)^p lies above it. The floor falls, so the start is close to TV.
            floor = steps.contrast * max(0.7 ** (iteration // _REWEIGHT), 1e-3)
            radius = objective.alpha * prior.p * (_length(prior.differences(new)) + floor) ** (prior.p - 1)

        for k, term in enumerate(terms):
            ascended = _ascend(term, duals[k], 2 * new_models[k] - models[k], steps.data, steps.weights[k])
            duals[k] += _RELAX * (ascended - duals[k])
            models[k] = models[k] + _RELAX * (new_models[k] - models[k])
        ascended = field + steps.edges * prior.differences(2 * new - x)
        ascended *= radius / np.maximum(_length(ascended), radius + np.finfo(x.dtype).tiny)
        field += _RELAX * (ascended - field)
        x = x + _RELAX * (new - x)

        steps.balance(iteration, x, duals, field)
        new = bounds.project(
            x - steps.primal * (back_project(terms, duals) + prior.differences_adjoint(field))
        )
        new_models = [term.forward(new) for term in terms]


def _length(field: Array) -> Array:
    return np.asarray(np.sqrt(np.square(field).sum(axis=0)))


def _ascend(term: Term, dual: Array, model: Array, scale: float, weight: Array) -> Array:
    """The proximal step on the conjugate of the misfit, of length sigma = scale * weight."""
    sigma = scale * weight
    moved = dual + sigma * (model - term.data)
    if term.model == "gaussian":
        return np.asarray(moved / (1 + scale))
    # The smaller root of y^2 - (1 + v) y + v - sigma z, in the form that does not cancel.
    counts = sigma * term.counts
    v = moved + counts
    return np.asarray(2 * moved / (1 + v + np.sqrt((v - 1) ** 2 + 4 * counts)))


class _Steps:
    """Diagonal step lengths that keep |sigma^1/2 K tau^1/2| below 1.

    Speed depends on how that budget is split between the primal and each dual. The best split is the ratio
    of the distances that they have to travel, which is estimated from the distances travelled of late.
    """

    def __init__(self, objective: Composite, x: Array) -> None:
        terms = objective.terms
        self.weights = [
            term.weight if term.model == "gaussian" else term.weight / np.maximum(term.counts, 1)
            for term in terms
        ]
        sums = row_sums(terms, self.weights, x)
        self._sums = np.maximum(sums, 1e-3 * float(sums.mean()) or 1.0)
        self._laplacian = 4.0 * x.ndim
        rises = _length(
            objective.prior.differences(
                back_project(terms, (w * term.data for term, w in zip(terms, self.weights, strict=True)))
                / self._sums
            )
        )
        self.contrast = norm(rises) / math.sqrt(rises.size) or 1.0
        """A typical difference between neighbours."""
        self.data, self.edges = 0.1, objective.alpha / self.contrast
        self._before: tuple[Array, list[Array], Array] | None = None
        self._due = 0

    def balance(self, iteration: int, x: Array, duals: list[Array], field: Array) -> None:
        """Split anew, ever more rarely, since convergence needs steps that settle."""
        if iteration < self._due:
            return
        if self._before:
            old_x, old_duals, old_field = self._before
            moved = x - old_x
            travel = sum(
                dot(np.divide(y - old, w, np.zeros_like(y), where=w > 0), y - old)
                for y, old, w in zip(duals, old_duals, self.weights, strict=True)
            )
            self.data = _towards(self.data, travel, dot(moved, self._sums * moved))
            turned = field - old_field
            self.edges = _towards(self.edges, dot(turned, turned), self._laplacian * dot(moved, moved))
        self._before = x, [y.copy() for y in duals], field.copy()
        self._due = iteration + max(10, iteration // 4)
        self.primal = 0.99 / (self.data * self._sums + self._laplacian * self.edges)


def _towards(step: float, dual_square: float, primal_square: float) -> float:
    if not (step and dual_square and primal_square):
        return step
    return step * min(max(math.sqrt(math.sqrt(dual_square / primal_square) / step), 0.25), 4)
