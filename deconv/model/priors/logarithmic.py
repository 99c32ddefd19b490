"""Smoothness of the logarithm."""

import numpy as np

from deconv.arrays import Array
from deconv.blocks import scratch
from deconv.model.priors.base import Prior, Total, laplacian


class Logarithmic(Prior):
    """sum |D log(f + delta)|^2 / 2.

    It weighs ratios, not differences, so a star or the cusp of a galaxy costs little more for being bright
    and keeps its flux, while the sky stays smooth. It is not convex.
    """

    form = "smooth"
    reach = 1
    needs_positive = True
    convex = False

    @property
    def degree(self) -> float:
        return 0.0

    def local(self, x: Array, total: Total) -> tuple[float, Array]:
        raised, logarithm, gradient, rise = scratch(4, x)
        np.log(np.add(x, self.delta, raised), logarithm)
        value = laplacian(logarithm, gradient, rise, total)
        gradient /= raised
        return value / 2, gradient

    def local_hessian(self, x: Array, v: Array) -> Array:
        raised = x + self.delta
        bend, product, work = np.empty((3, *x.shape), x.dtype)
        laplacian(np.log(raised), bend, work)
        laplacian(v / raised, product, work)
        return np.asarray((product - bend * v / raised) / raised)

    def curvature(self, x: Array, ndim: int) -> Array:
        return np.asarray(2 * ndim / np.square(x + self.delta))
