"""J(x) = the misfit of every frame + alpha R(x)."""

from collections.abc import Sequence

import numpy as np

from deconv.arrays import Array, Mask
from deconv.model.fft import FFT
from deconv.model.likelihood import Likelihood
from deconv.model.preconditioner import make_preconditioner
from deconv.model.priors import Prior
from deconv.solvers.problem import Operator, Point


class Objective:
    """The `Composite` of `solvers.problem`. `noise` is the noise of the sky in the units of x."""

    def __init__(
        self, terms: Sequence[Likelihood], prior: Prior, alpha: float, fft: FFT, noise: float = 1.0
    ) -> None:
        self.terms = terms
        self.prior = prior
        self.alpha = alpha
        self.fft = fft
        self.workers = fft.workers
        self.noise = noise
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
        product = np.zeros(v.shape, v.dtype)
        for term, curvature in zip(self.terms, self.curvatures(point), strict=True):
            work = term.forward(v)
            work *= curvature
            product += term.adjoint(work, work)
        if self._smooth_prior:
            product += self.alpha * self.prior.hessian_product(point.x, v)
        return product

    def scaling(self, point: Point, out: Array | None = None) -> Array:
        """1 / (A'(w A u) / u + the prior's curvature), with u = |x| + the noise and w the precision.

        The first part bounds the Hessian of the misfit from above for any positive u. It is the scaling of
        Richardson-Lucy where photon noise rules, and takes four transforms a frame.
        """
        size = np.abs(point.x, out=out)
        size += self.noise
        total = np.zeros_like(size)
        for term in self.terms:
            work = term.forward(size)
            work *= term.precision(work)
            total += term.adjoint(work, work)
        # Pixels that the data barely see would take wild steps.
        np.clip(total, 1e-2 * float(total.mean()) or 1.0, np.inf, out=total)
        total /= size
        if self._smooth_prior:
            total += self.alpha * self.prior.curvature(point.x, size.ndim)
        return np.asarray(np.reciprocal(total, size))

    def preconditioner(self, point: Point, free: Mask) -> Operator:
        """For conjugate gradients on the free variables."""
        return make_preconditioner(self, point, free)
