"""A prior for scenes that are smooth to second order."""

import numpy as np

from deconv.arrays import Array
from deconv.blocks import scratch
from deconv.model.priors.base import Total, neighbours
from deconv.model.priors.quadratic import Quadratic


class Curvature(Quadratic):
    """sum (L f)^2 / 2 for the negative Laplacian L = D'D. It cuts off more sharply than |Df|^2 does."""

    reach = 2

    def local(self, x: Array, total: Total) -> tuple[float, Array]:
        bend, gradient, work = scratch(3, x)
        _laplacian(x, bend, work)
        return total(bend, bend) / 2, _laplacian(bend, gradient, work)

    def local_hessian(self, x: Array, v: Array) -> Array:
        return self.local(v, lambda a, b: 0.0)[1].copy()

    def curvature(self, x: Array, ndim: int) -> float:
        return 2.0 * ndim * (2 * ndim + 1)


def _laplacian(x: Array, out: Array, work: Array) -> Array:
    np.copyto(out, 0)
    for pairs in neighbours(x):
        pairs.add_adjoint(pairs.difference(x, work), out)
    return out
