"""Tikhonov priors."""

import numpy as np

from deconv.arrays import Array
from deconv.model.priors.base import Prior, Total, neighbours


class Quadratic(Prior):
    """f' H f / 2 for a constant H."""

    form = "quadratic"

    @property
    def degree(self) -> float:
        return 2.0


class Identity(Quadratic):
    """sum f^2 / 2."""

    def local(self, x: Array, total: Total) -> tuple[float, Array]:
        return total(x, x) / 2, x.copy()

    def local_hessian(self, x: Array, v: Array) -> Array:
        return v.copy()

    def curvature(self, x: Array, ndim: int) -> float:
        return 1.0


class Laplacian(Quadratic):
    """sum |Df|^2 / 2."""

    reach = 1

    def local(self, x: Array, total: Total) -> tuple[float, Array]:
        value, gradient = 0.0, np.zeros(x.shape, x.dtype)
        for pairs in neighbours(x):
            rise = pairs.difference(x)
            value += total(rise, rise) / 2
            pairs.add_adjoint(rise, gradient)
        return value, gradient

    def local_hessian(self, x: Array, v: Array) -> Array:
        return self.local(v, lambda a, b: 0.0)[1]

    def curvature(self, x: Array, ndim: int) -> float:
        return 2.0 * ndim
