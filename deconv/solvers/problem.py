"""What a solver is given and what it yields."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from deconv.arrays import Array, Mask
from deconv.blocks import Workers

Operator = Callable[[Array], Array]


@dataclass
class Point:
    """An objective evaluated at x."""

    x: Array
    value: float
    gradient: Array
    chi2: float | None = None
    state: Any = None
    """Whatever the objective keeps for its Hessian products."""


@dataclass
class Measured:
    """An iterate from a solver that has no gradient, or that takes its own measures on the way."""

    x: Array
    value: float | None
    chi2: float | None = None
    projected_gradient: float | None = None
    step: float | None = None
    """|x - previous x| / |x|; the driver works it out when it is None."""
    active_fraction: float | None = None


Iterate = Point | Measured


class Smooth(Protocol):
    """A twice differentiable objective."""

    @property
    def workers(self) -> Workers: ...

    def at(self, x: Array, recycle: Point | None = None) -> Point:
        """Evaluate at x, which the point keeps uncopied. The buffers of `recycle` may be overwritten."""

    def hessian_product(self, point: Point, v: Array) -> Array:
        """H v, as a new array."""

    def scaling(self, point: Point, out: Array | None = None) -> Array:
        """A positive diagonal stand-in for the inverse Hessian."""

    def preconditioner(self, point: Point, free: Mask) -> Operator:
        """A positive definite stand-in for the inverse Hessian on the free variables; zero on the rest."""


@dataclass(frozen=True)
class Bounds:
    """lower <= x <= upper, each a number or an array of the shape of x."""

    lower: float | Array = -np.inf
    upper: float | Array = np.inf

    def project(self, x: Array) -> Array:
        """The nearest feasible point."""
        return np.clip(x, self.lower, self.upper, out=np.empty_like(x))

    def active(self, x: Array) -> Mask:
        """The variables that sit on a bound."""
        return np.asarray((x <= self.lower) | (x >= self.upper))

    def binding(self, x: Array, gradient: Array) -> Mask:
        """The active variables that descent would push out of bounds."""
        return np.asarray(((x <= self.lower) & (gradient >= 0)) | ((x >= self.upper) & (gradient <= 0)))

    def projected_gradient(self, x: Array, gradient: Array) -> Array:
        """The gradient without its binding components; zero at a KKT point."""
        return np.asarray(gradient * ~self.binding(x, gradient))
