"""J(x) = the misfit of every frame + alpha R(x)."""

from collections.abc import Sequence

import numpy as np

from deconv.arrays import Array, Mask
from deconv.blocks import BLOCK
from deconv.model.fft import FFT
from deconv.model.likelihood import Likelihood
from deconv.model.preconditioner import make_preconditioner
from deconv.model.priors import Prior
from deconv.solvers.problem import Operator, Point

_SLOW_MODES = 30.0
"""The scaling weighs the prior this much more. The modes that converge last are those that the blur all but
removes, and there the misfit's curvature is far below its bound while the prior's is not."""


class Objective:
    """The `Composite` of `solvers.problem`. It is best scaled when the noise of the sky is about 1 in x."""

    def __init__(self, terms: Sequence[Likelihood], prior: Prior, alpha: float, fft: FFT) -> None:
        self.terms = terms
        self.prior = prior
        self.alpha = alpha
        self.fft = fft
        self.workers = fft.workers
        self._smooth_prior = alpha > 0 and prior.form in ("quadratic", "smooth")
        self._pixels = max(sum(term.pixels for term in terms), 1)
        self._spare = np.empty_like(terms[0].data) if len(terms) > 1 else None

    def at(self, x: Array, recycle: Point | None = None) -> Point:
        """The value and gradient, in four transforms a frame."""
        gradient = np.empty(x.shape, x.dtype) if recycle is None else recycle.gradient
        value, chi2 = self._misfit(x, gradient)
        if self._smooth_prior:
            value += self.prior.accumulate(x, self.alpha, gradient)
        return Point(x, value, gradient, chi2)

    def _misfit(self, x: Array, gradient: Array) -> tuple[float, float]:
        """The sum of the terms and the reduced chi-square; their gradient goes to `gradient`."""
        sums = np.zeros(2)
        for index, term in enumerate(self.terms):
            work = term.forward(x, self._spare if index else gradient)
            sums += term.misfit(work)
            term.adjoint(work, work)
            if index:
                gradient += work
        return float(sums[0]), float(sums[1]) / self._pixels

    def curvatures(self, point: Point) -> list[Array]:
        """d2L/dm2 of each term, kept with the point."""
        if point.state is None:
            point.state = [term.curvature(point.x) for term in self.terms]
        return list(point.state)

    def hessian_product(self, point: Point, v: Array) -> Array:
        """H v, in four transforms a frame."""
        product = self._misfit_product(point, v)
        if self._smooth_prior:
            product += self.alpha * self.prior.hessian_product(point.x, v)
        return product

    def _misfit_product(self, point: Point, v: Array) -> Array:
        product = np.zeros(v.shape, v.dtype)
        for term, curvature in zip(self.terms, self.curvatures(point), strict=True):
            work = term.forward(v)
            work *= curvature
            product += term.adjoint(work, work)
        return product

    def scaling(self, point: Point, out: Array | None = None) -> Array:
        """1 / (A'(w A u) / u + the prior's curvature), with u = |x| + 1 and w the precision.

        The first part bounds the Hessian of the misfit from above for any positive u, and is the scaling of
        Richardson-Lucy where photon noise rules. Near a fit A u is the data, so it takes no transform.
        """
        out = np.empty_like(point.x) if out is None else out
        self._scale(point.x, self._smooth_prior, out)
        return out

    def _stiffness(self, x: Array, rows: slice) -> Array | float:
        """The curvature of the prior in some rows of x."""
        return self.alpha * self.prior.curvature(x[rows], x.ndim)

    def _scale(self, x: Array, with_prior: bool, out: Array) -> None:
        exposures = [term.exposure for term in self.terms]

        def slab(rows: slice) -> None:
            total = np.abs(x[rows], out[rows])
            total += 1
            np.divide(sum((exposure[rows] for exposure in exposures[1:]), exposures[0][rows]), total, total)
            if with_prior:
                total += _SLOW_MODES * self._stiffness(x, rows)
            np.reciprocal(total, total)

        self.workers.map(slab, len(x), max(BLOCK * len(x) // x.size, 2))

    def preconditioner(self, point: Point, free: Mask) -> Operator:
        """For conjugate gradients on the free variables."""
        return make_preconditioner(self, point, free)
