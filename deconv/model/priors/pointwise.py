"""Priors on each pixel by itself."""

import numpy as np

from deconv.arrays import Array
from deconv.model.priors.base import Prior, Total


class L1(Prior):
    """sum |f|."""

    form = "l1"

    def value(self, x: Array) -> float:
        return float(np.abs(x).sum(dtype=np.float64))


class Entropy(Prior):
    """sum u log(u / m) - u + m: the Kullback-Leibler distance from u = f + delta to m = level + delta.

    delta keeps the slope finite at f = 0.
    """

    form = "smooth"
    needs_positive = True

    def local(self, x: Array, total: Total) -> tuple[float, Array]:
        raised = x + self.delta
        slope = np.log(raised / (self.level + self.delta))
        return total(raised * slope - x + self.level, None), slope

    def local_hessian(self, x: Array, v: Array) -> Array:
        return v / (x + self.delta)

    def curvature(self, x: Array, ndim: int) -> Array:
        return 1 / (x + self.delta)
