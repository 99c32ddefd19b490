"""An object of two non-negative layers: a smooth one, and points on top of it.

With one layer, a prior that lets a star be sharp also lets the galaxy under it be noisy, and one that keeps
the galaxy smooth digs a dark ring round the star.
"""

from collections.abc import Sequence

import numpy as np

from deconv.arrays import Array, Mask
from deconv.model.fft import FFT
from deconv.model.likelihood import Likelihood
from deconv.model.objective import Objective
from deconv.model.priors import Prior
from deconv.model.priors.points import Points
from deconv.solvers.problem import Operator, Point


class TwoPartObjective(Objective):
    """J(s, p) = L(A (s + p)) + alpha R(s) + sigmas Points(precision p), where x stacks s and p.

    `precision` is 1 over the standard error of the flux of a point at each pixel.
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
        super().__init__(terms, prior, alpha, fft)
        self._points = Points(periodic=prior.periodic, workers=self.workers)
        self._precision = precision
        self._sigmas = sigmas

    def at(self, x: Array, recycle: Point | None = None) -> Point:
        gradient = np.empty(x.shape, x.dtype) if recycle is None else recycle.gradient
        (smooth, points), (shared, own) = x.reshape(2, -1), gradient.reshape(2, -1)
        self.workers.map(lambda part: np.add(smooth[part], points[part], own[part]), points.size)
        value, chi2 = self._misfit(gradient[1], gradient[0])
        self.workers.map(lambda part: np.copyto(own[part], shared[part]), points.size)
        value += self.prior.accumulate(x[0], self.alpha, gradient[0])
        value += self._points.accumulate(x[1], self._sigmas, gradient[1], self._precision)
        return Point(x, value, gradient, chi2)

    def curvatures(self, point: Point) -> list[Array]:
        if point.state is None:
            point.state = [term.curvature(point.x.sum(axis=0)) for term in self.terms]
        return list(point.state)

    def hessian_product(self, point: Point, v: Array) -> Array:
        shared = self._misfit_product(point, v.sum(axis=0))
        smooth = self.alpha * self.prior.hessian_product(point.x[0], v[0])
        points = self._points.hessian_product(point.x[1] * self._precision, v[1] * self._precision)
        return np.stack([shared + smooth, shared + self._sigmas * self._precision * points])

    def scaling(self, point: Point, out: Array | None = None) -> Array:
        out = np.empty_like(point.x) if out is None else out
        self._scale(point.x[0], True, out[0])
        self._scale(point.x[1], False, out[1])
        return out

    def preconditioner(self, point: Point, free: Mask) -> Operator:
        scaling = self.scaling(point) * free
        return lambda residual: scaling * residual
