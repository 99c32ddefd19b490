"""A further prior that keeps the empty sky smooth.

An alpha that suits a bright planet hardly smooths the sky round it, where the noise then grows.
"""

from collections.abc import Sequence

import numpy as np

from deconv.arrays import Array
from deconv.model.fft import FFT
from deconv.model.likelihood import Likelihood
from deconv.model.objective import Objective
from deconv.model.priors import Prior
from deconv.model.priors.quadratic import Laplacian
from deconv.solvers.problem import Point


class CalmSkyObjective(Objective):
    """J + weight sum |D (faintness x)|^2 / 2, where faintness is 1 on the sky and falls off on sources."""

    def __init__(
        self,
        terms: Sequence[Likelihood],
        prior: Prior,
        alpha: float,
        fft: FFT,
        faintness: Array,
        weight: float,
    ) -> None:
        super().__init__(terms, prior, alpha, fft)
        self._calm = Laplacian(periodic=prior.periodic, workers=self.workers)
        self._faintness = faintness
        self._weight = weight

    def at(self, x: Array, recycle: Point | None = None) -> Point:
        point = super().at(x, recycle)
        point.value += self._calm.accumulate(x, self._weight, point.gradient, self._faintness)
        return point

    def hessian_product(self, point: Point, v: Array) -> Array:
        product = super().hessian_product(point, v)
        self._calm.accumulate(v, self._weight, product, self._faintness)
        return product

    def _stiffness(self, x: Array, rows: slice) -> Array | float:
        own = self._weight * self._calm.curvature(x, x.ndim) * np.square(self._faintness[rows])
        return np.asarray(own + super()._stiffness(x, rows))
