"""Tikhonov priors."""

from deconv.arrays import Array
from deconv.blocks import scratch
from deconv.model.priors.base import Prior, Total, laplacian


class Quadratic(Prior):
    """f' H f / 2 for a constant H."""

    form = "quadratic"

    @property
    def degree(self) -> float:
        return 2.0

    def local_hessian(self, x: Array, v: Array) -> Array:
        return self.local(v, lambda a, b: 0.0)[1].copy()


class Identity(Quadratic):
    """sum f^2 / 2."""

    def local(self, x: Array, total: Total) -> tuple[float, Array]:
        return total(x, x) / 2, x.copy()

    def curvature(self, x: Array, ndim: int) -> float:
        return 1.0


class Laplacian(Quadratic):
    """sum |Df|^2 / 2."""

    reach = 1

    def local(self, x: Array, total: Total) -> tuple[float, Array]:
        gradient, work = scratch(2, x)
        return laplacian(x, gradient, work, total) / 2, gradient

    def curvature(self, x: Array, ndim: int) -> float:
        return 2.0 * ndim


class Curvature(Quadratic):
    """sum (D'D f)^2 / 2. It cuts off more sharply than |Df|^2 does."""

    reach = 2

    def local(self, x: Array, total: Total) -> tuple[float, Array]:
        bend, gradient, work = scratch(3, x)
        laplacian(x, bend, work)
        laplacian(bend, gradient, work)
        return total(bend, bend) / 2, gradient

    def curvature(self, x: Array, ndim: int) -> float:
        return 2.0 * ndim * (2 * ndim + 1)
