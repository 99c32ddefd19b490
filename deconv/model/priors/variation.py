"""Total variation and its relatives."""

from typing import ClassVar

import numpy as np

from deconv.arrays import Array
from deconv.model.priors.base import Prior, Total, neighbours
from deconv.solvers.protocols import Form


class SmoothTV(Prior):
    """sum sqrt(|Df|^2 + delta^2)."""

    form = "smooth"
    reach = 1

    def local(self, x: Array, total: Total) -> tuple[float, Array]:
        rises, length = self._slopes(x)
        gradient = np.zeros(x.shape, x.dtype)
        for pairs, rise in zip(neighbours(x), rises, strict=True):
            rise /= length
            pairs.add_adjoint(rise, gradient)
        return total(length, None), gradient

    def local_hessian(self, x: Array, v: Array) -> Array:
        rises, length = self._slopes(x)
        changes = [pairs.difference(v) for pairs in neighbours(x)]
        along = sum(rise * change for rise, change in zip(rises, changes, strict=True)) / length**2
        product = np.zeros(x.shape, x.dtype)
        for pairs, rise, change in zip(neighbours(x), rises, changes, strict=True):
            pairs.add_adjoint((change - rise * along) / length, product)
        return product

    def curvature(self, x: Array, ndim: int) -> Array:
        stiffness = 1 / self._slopes(x)[1]
        total = ndim * stiffness
        for pairs in neighbours(x):
            pairs.add_to_second(stiffness, total)
        return total

    def _slopes(self, x: Array) -> tuple[list[Array], Array]:
        rises = [pairs.difference(x) for pairs in neighbours(x)]
        square = np.full(x.shape, self.delta**2, x.dtype)
        for rise in rises:
            square += rise * rise
        return rises, np.sqrt(square, square)


class TV(Prior):
    """sum |Df|."""

    form: ClassVar[Form] = "tv"

    @property
    def degree(self) -> float:
        return self.p

    def value(self, x: Array) -> float:
        return float((np.square(self.differences(x), dtype=np.float64).sum(axis=0) ** (self.p / 2)).sum())


class TpV(TV):
    """sum |Df|^p with p below 1, which is not convex."""

    form = "tpv"
