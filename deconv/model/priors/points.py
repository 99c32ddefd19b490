"""The prior on the layer of points of a two-part object."""

import numpy as np

from deconv.arrays import Array
from deconv.blocks import scratch
from deconv.model.priors.base import Prior, Total, laplacian

_KNEE = 4.0


class Points(Prior):
    """sum c log(1 + M u / c), where u is a flux in standard errors and M shares half of it among neighbours.

    Its slope is 1 at zero, so with a weight k a point appears only when the data ask for it at k sigma. Well
    past the knee c the slope is gone, so a bright star keeps all its flux, and through M it is free to lie
    between pixels.
    """

    form = "smooth"
    reach = 2
    convex = False

    def local(self, x: Array, total: Total) -> tuple[float, Array]:
        raised, gradient, work = scratch(3, x)
        _share(x, raised, work)
        raised *= 1 / _KNEE
        raised += 1
        gradient.fill(_KNEE)
        value = total(np.log(raised, work), gradient)
        return value, _share(np.reciprocal(raised, raised), gradient, work)

    def local_hessian(self, x: Array, v: Array) -> Array:
        level, change, work = np.empty((3, *x.shape), x.dtype)
        bend = -_KNEE * _share(v, change, work) / (_KNEE + _share(x, level, work)) ** 2
        return _share(bend, change, work)


def _share(x: Array, out: Array, work: Array) -> Array:
    laplacian(x, out, work)
    out *= -1 / (4 * x.ndim)
    out += x
    return out
