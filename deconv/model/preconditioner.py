"""The preconditioner of the Newton solvers."""

from __future__ import annotations

from typing import TYPE_CHECKING

from deconv.arrays import Mask
from deconv.solvers.problem import Operator, Point

if TYPE_CHECKING:
    from deconv.model.objective import Objective


def make_preconditioner(objective: Objective, point: Point, free: Mask) -> Operator:
    """A stand-in for the inverse Hessian on the free variables."""
    scaling = objective.scaling(point) * free
    return lambda residual: scaling * residual
