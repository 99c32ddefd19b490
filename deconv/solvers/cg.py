"""Truncated conjugate gradients on the Newton system of the free variables."""

import math
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array, Mask
from deconv.blocks import dot, norm
from deconv.solvers.protocols import Operator, Point, Smooth


@dataclass(frozen=True)
class Inner:
    """How the Newton system is solved."""

    preconditioner: bool = True
    iterations: int = 30
    tolerance: float = 0.01
    """Stop once the residual has fallen by this factor."""


@dataclass(frozen=True)
class Step:
    """An approximate minimiser s of the model g's + s'Hs / 2."""

    s: Array
    decrease: float
    """Of the model."""
    length: float
    """In the norm of the preconditioner."""


@dataclass(frozen=True)
class NewtonSystem:
    """H s = -g on a face of the bounds. Every vector is zero off the face."""

    gradient: Array
    product: Operator
    precondition: Operator

    @classmethod
    def on_face(cls, objective: Smooth, point: Point, free: Mask, inner: Inner) -> "NewtonSystem":
        """The system of the free variables at a point."""
        return cls(
            point.gradient * free,
            lambda v: objective.hessian_product(point, v) * free,
            objective.preconditioner(point, free) if inner.preconditioner else lambda r: r,
        )

    def solve(self, inner: Inner, stall: float = 0.0, radius: float = math.inf) -> Step:
        """Steihaug-Toint: go on until the residual is small, the model is concave or `radius` is reached.

        With `stall`, also stop at a decrease of the model below that share of the best one (More-Toraldo).
        """
        s, residual = np.zeros_like(self.gradient), self.gradient.copy()
        target = inner.tolerance * norm(residual)
        direction = -self.precondition(residual)
        energy = -dot(residual, direction)
        # s'Ms, s'Md and d'Md follow by recurrence, so M itself is never needed.
        ss, sd, dd = 0.0, 0.0, energy
        decrease = best = 0.0
        for iteration in range(inner.iterations):
            if not energy > 0:
                break
            product = self.product(direction)
            curvature = dot(direction, product)
            length = energy / curvature if curvature > 0 else math.inf
            reach = (math.sqrt(sd**2 + dd * max(radius**2 - ss, 0)) - sd) / dd
            last = length >= reach
            length = min(length, reach)
            if math.isinf(length):
                if iteration:
                    break
                length = energy / -curvature if curvature < 0 else 1.0
            gain = length * (energy - length * curvature / 2)
            s += length * direction
            ss += length * (2 * sd + length * dd)
            decrease, best = decrease + gain, max(best, gain)
            residual += length * product
            if last or gain <= stall * best or norm(residual) <= target or iteration + 1 == inner.iterations:
                break
            smoothed = self.precondition(residual)
            previous, energy = energy, dot(residual, smoothed)
            beta = energy / previous
            direction = beta * direction - smoothed
            sd, dd = beta * (sd + length * dd), energy + beta**2 * dd
        return Step(s, decrease, math.sqrt(ss))
