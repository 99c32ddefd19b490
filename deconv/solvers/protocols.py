"""What a solver is given and what it yields."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

from deconv.arrays import Array, Mask
from deconv.blocks import Workers

Operator = Callable[[Array], Array]
NoiseModel = Literal["gaussian", "poisson"]
Form = Literal["none", "quadratic", "smooth", "l1", "tv", "tpv"]
"""The kind of a prior. A "smooth" one is convex; the last three have no gradient."""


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


class Coarse(Protocol):
    """A positive semi-definite addition to a diagonal scaling."""

    @property
    def scale(self) -> float:
        """The scaling holds only while |x| + this changes by less than a factor of 2."""

    def apply(self, x: Array) -> None:
        """Replace x by its product with the sum of the two."""

    def energy(self, x: Array) -> float:
        """x times its product with the addition."""


class Term(Protocol):
    """The misfit L(A x) of one frame. Its arrays have the shape of one layer of x.

    gaussian: L(m) = sum weight (m - data)^2 / 2.
    poisson:  L(m) = sum weight (u - z + z log(z / u)), with z = counts, u = m - data + z, weight 0 or 1.
    """

    @property
    def model(self) -> NoiseModel: ...

    @property
    def data(self) -> Array:
        """What A x should be: the frame less its background; 0 where the weight is."""

    @property
    def weight(self) -> Array: ...

    @property
    def counts(self) -> Array:
        """poisson only. The offset counts - data is positive."""

    def forward(self, x: Array, out: Array | None = None) -> Array:
        """A x. A has no negative entry."""

    def adjoint(self, y: Array, out: Array | None = None) -> Array:
        """A' y."""

    def transfer(self) -> Array:
        """The half spectrum of A; of its mean over the field, if it varies."""

    def misfit(self, m: Array) -> tuple[float, float]:
        """L(m) and the chi-square. Overwrites m with dL/dm."""

    @property
    def pixels(self) -> int:
        """How many pixels have weight."""


class Regulariser(Protocol):
    """A prior R, as the solvers that treat it apart need it."""

    @property
    def form(self) -> Form: ...

    @property
    def p(self) -> float:
        """tv and tpv: R = sum |D x|^p."""

    def value(self, x: Array) -> float: ...

    def hessian_product(self, x: Array, v: Array) -> Array: ...

    def differences(self, x: Array) -> Array:
        """D x, with one leading entry for each axis."""

    def differences_adjoint(self, field: Array) -> Array: ...


class Transforms(Protocol):
    """Counted real FFTs."""

    def forward(self, x: Array, ndim: int = 2, out: Array | None = None) -> Array: ...

    def inverse(self, spectrum: Array, shape: tuple[int, ...], out: Array | None = None) -> Array: ...


class Composite(Smooth, Protocol):
    """J = the sum of the terms + alpha R. If R has no gradient, the `Smooth` methods leave it out."""

    @property
    def terms(self) -> Sequence[Term]: ...

    @property
    def prior(self) -> Regulariser: ...

    @property
    def alpha(self) -> float: ...

    @property
    def fft(self) -> Transforms: ...

    def coarse_scaling(self, point: Point, scaling: Array) -> Coarse | None: ...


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

    def for_loops(self, dtype: np.dtype[Any]) -> tuple[Any, Any]:
        """Each as a flat array or a number of this type, which `compiled.entry` takes alike."""
        lower, upper = (
            np.ascontiguousarray(b, dtype).reshape(-1) if np.ndim(b) else dtype.type(b)
            for b in (self.lower, self.upper)
        )
        return lower, upper
