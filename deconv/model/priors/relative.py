"""The relative-difference prior."""

import numpy as np

from deconv.arrays import Array
from deconv.blocks import scratch
from deconv.model.priors.base import Prior, Total, neighbours


class Relative(Prior):
    """sum over neighbours of (f_i - f_j)^2 / (f_i + f_j + delta): smooth where faint, sharp where bright."""

    form = "smooth"
    reach = 1
    needs_positive = True

    def local(self, x: Array, total: Total) -> tuple[float, Array]:
        # With t the difference over the denominator, a pair's slopes are -t (2 + t) and t (2 - t).
        gradient, raised, rise, ratio = scratch(4, x)
        np.add(x, self.delta / 2, raised)
        value = 0.0
        for pairs in neighbours(x):
            pairs.difference(x, rise)
            np.divide(rise, pairs.trim(pairs.sum(raised, ratio), 1.0), ratio)
            value += total(rise, ratio)
            np.subtract(2, ratio, rise)
            rise *= ratio
            ratio *= 4
            if pairs.axis == 0:
                np.subtract(rise, ratio, gradient)
            else:
                gradient += rise
                gradient -= ratio
            pairs.add_to_second(rise, gradient)
        return value, gradient

    def local_hessian(self, x: Array, v: Array) -> Array:
        # A pair's Hessian has rank one: 2 w w' / denominator, with w = (-1 - t, 1 - t).
        product = np.zeros(x.shape, x.dtype)
        for pairs in neighbours(x):
            denominator = pairs.sum(x) + self.delta
            ratio = pairs.difference(x) / denominator
            amount = 2 * (pairs.difference(v) - ratio * pairs.sum(v)) / denominator
            product -= amount * (1 + ratio)
            pairs.add_to_second(amount * (1 - ratio), product)
        return product

    def curvature(self, x: Array, ndim: int) -> Array:
        return 2 * ndim / (x + self.delta / 2)


class TwoPart(Relative):
    """`Relative` on the smooth one of two non-negative layers; `priors.points` weighs the other.

    With one layer, a prior that lets a star be sharp also lets the galaxy under it be noisy, and one that
    keeps the galaxy smooth digs a dark ring round the star.
    """

    has_points = True
    convex = False
