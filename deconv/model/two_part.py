"""An object of two non-negative layers: a smooth one, and points on top of it.

With one layer, a prior that lets a star be sharp also lets the galaxy under it be noisy, and one that keeps
the galaxy smooth digs a dark ring round the star.
"""

from collections.abc import Sequence

import numpy as np

from deconv.arrays import Array, Mask
from deconv.blocks import scratch
from deconv.model.fft import FFT
from deconv.model.likelihood import Likelihood
from deconv.model.objective import Objective
from deconv.model.priors import Prior
from deconv.solvers.problem import Operator, Point

_CERTAIN = 16.0
"""The c of the formula."""


class TwoPartObjective(Objective):
    """J(s, p) = L(A (s + p)) + alpha R(s) + sum k c log(1 + u / c), where x stacks s and p.

    u is p in standard errors of a point's flux. A point stays at zero until the data ask for it at k sigma,
    and well past c sigma it is no longer held back, so a bright star keeps all its flux.
    """

    def __init__(
        self,
        terms: Sequence[Likelihood],
        prior: Prior,
        alpha: float,
        fft: FFT,
        precision: Array,
        sigmas: float,
    ) -> None:
        """`precision` is 1 over the standard error of a point's flux at each pixel, and `sigmas` is k."""
        super().__init__(terms, prior, alpha, fft)
        self._precision = precision.reshape(-1)
        self._sigmas = sigmas

    def at(self, x: Array, recycle: Point | None = None) -> Point:
        gradient = np.empty(x.shape, x.dtype) if recycle is None else recycle.gradient
        (smooth, points), (shared, own) = x.reshape(2, -1), gradient.reshape(2, -1)

        def add(part: slice) -> None:
            np.add(smooth[part], points[part], own[part])

        def charge(part: slice) -> list[float]:
            (raised,) = scratch(1, points[part])
            np.multiply(points[part], self._precision[part], raised)
            raised += _CERTAIN
            slope = np.divide(self._precision[part], raised, own[part])
            slope *= self._sigmas * _CERTAIN
            slope += shared[part]
            raised *= 1 / _CERTAIN
            return [self._sigmas * _CERTAIN * float(np.log(raised, raised).sum())]

        self.workers.map(add, points.size)
        value, chi2 = self._misfit(gradient[1], gradient[0])
        value += float(self.workers.sum(charge, points.size)[0])
        return Point(x, value + self.prior.accumulate(x[0], self.alpha, gradient[0]), gradient, chi2)

    def curvatures(self, point: Point) -> list[Array]:
        if point.state is None:
            point.state = [term.curvature(point.x.sum(axis=0)) for term in self.terms]
        return list(point.state)

    def hessian_product(self, point: Point, v: Array) -> Array:
        shared = self._misfit_product(point, v.sum(axis=0))
        precision = self._precision.reshape(shared.shape)
        bend = self._sigmas * _CERTAIN * (precision / (point.x[1] * precision + _CERTAIN)) ** 2
        return np.stack(
            [shared + self.alpha * self.prior.hessian_product(point.x[0], v[0]), shared - bend * v[1]]
        )

    def scaling(self, point: Point, out: Array | None = None) -> Array:
        out = np.empty_like(point.x) if out is None else out
        self._scale(point.x[0], self.alpha, out[0])
        self._scale(point.x[1], 0.0, out[1])
        return out

    def preconditioner(self, point: Point, free: Mask) -> Operator:
        scaling = self.scaling(point) * free
        return lambda residual: scaling * residual
