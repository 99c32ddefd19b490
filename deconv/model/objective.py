"""J(x) = the misfit of every frame + a sum of penalties."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from deconv.arrays import Array, Mask
from deconv.blocks import BLOCK, lined_up
from deconv.compiled import compiled, entry
from deconv.model.fft import FFT
from deconv.model.likelihood import Likelihood
from deconv.model.preconditioner import misfit_diagonal
from deconv.model.priors import Prior
from deconv.model.pyramid import Pyramid
from deconv.solvers.protocols import Operator, Point

_SLOW_MODES = 30.0
"""The scaling weighs the prior this much more. The modes that converge last are those that the blur all but
removes, and there the misfit's curvature is far below its bound while the prior's is not."""


@dataclass(frozen=True)
class Penalty:
    """weight R(factor x), or weight R(x - origin), on one layer of the object."""

    prior: Prior
    weight: float
    factor: Array | None = None
    layer: int = 0
    origin: Array | None = None

    @property
    def is_smooth(self) -> bool:
        """Whether it has a gradient. If not, the solver deals with it."""
        return self.weight > 0 and self.prior.form in ("quadratic", "smooth")

    def hessian_product(self, x: Array, v: Array) -> Array:
        if self.factor is None:
            return self.weight * self.prior.hessian_product(x, v)
        return self.weight * self.factor * self.prior.hessian_product(x * self.factor, v * self.factor)

    def stiffness(self, x: Array, rows: slice) -> Array | float:
        """Roughly the Hessian's diagonal in some rows of x."""
        if self.factor is None:
            curvature = self.prior.curvature(
                x[rows] if self.origin is None else x[rows] - self.origin[rows], x.ndim
            )
            curvature *= self.weight
            return curvature
        factor = self.factor[rows]
        return np.asarray(self.weight * factor**2 * self.prior.curvature(x[rows] * factor, x.ndim))


class Objective:
    """The `Composite` of `solvers.protocols`. It is best scaled when the noise of the sky is about 1 in x.

    x has the shape of a term's data, or a leading axis of layers whose sum is the object.
    """

    def __init__(
        self,
        terms: Sequence[Likelihood],
        prior: Prior,
        alpha: float,
        fft: FFT,
        more: Sequence[Penalty] = (),
        origin: Array | None = None,
    ) -> None:
        """The prior is of x less its `origin`."""
        self.terms = terms
        self.prior = prior
        self.alpha = alpha
        self.fft = fft
        self.workers = fft.workers
        self._penalties = [
            penalty for penalty in (Penalty(prior, alpha, origin=origin), *more) if penalty.is_smooth
        ]
        self._shape = terms[0].data.shape
        self._pixels = max(sum(term.pixels for term in terms), 1)
        self._spare = np.empty_like(terms[0].data) if len(terms) > 1 or origin is not None else None
        self._curvatures: tuple[Array, Array] | None = None

    def at(self, x: Array, recycle: Point | None = None) -> Point:
        """The value and gradient, in four transforms a frame."""
        gradient = np.empty(x.shape, x.dtype) if recycle is None else recycle.gradient
        layers, slopes = self._layers(x), self._layers(gradient)
        value, chi2 = self._misfit(layers[0] if len(layers) == 1 else layers.sum(0, out=slopes[1]), slopes[0])
        if len(slopes) > 1:
            slopes[1:] = slopes[0]
        for penalty in self._penalties:
            layer = layers[penalty.layer]
            value += penalty.prior.accumulate(
                layer if penalty.origin is None else np.subtract(layer, penalty.origin, out=self._spare),
                penalty.weight,
                slopes[penalty.layer],
                penalty.factor,
            )
        return Point(x, value, gradient, chi2)

    def _layers(self, x: Array) -> Array:
        return x.reshape(-1, *self._shape)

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
            point.state = [term.curvature(self._layers(point.x).sum(0)) for term in self.terms]
        return list(point.state)

    def hessian_product(self, point: Point, v: Array) -> Array:
        """H v, in four transforms a frame."""
        product, layers, changes = np.zeros(v.shape, v.dtype), self._layers(point.x), self._layers(v)
        for term, curvature in zip(self.terms, self.curvatures(point), strict=True):
            work = term.forward(changes[0] if len(changes) == 1 else changes.sum(0))
            work *= curvature
            product += term.adjoint(work, work)
        for penalty in self._penalties:
            at = penalty.layer
            self._layers(product)[at] += penalty.hessian_product(layers[at], changes[at])
        return product

    def scaling(self, point: Point, out: Array | None = None) -> Array:
        """1 / (A'(w A u) / u + the penalties' curvature), with u = |x| + 1 and w the precision.

        The first part bounds the Hessian of the misfit from above for any positive u, and is the scaling of
        Richardson-Lucy where photon noise rules. Near a fit A u is the data, so it takes no transform.
        """
        out = np.empty_like(point.x) if out is None else out
        if self.prior.multilevel and self._curvatures is None:
            self._curvatures = lined_up(out.shape, out.dtype), lined_up(out.shape, out.dtype)
        for layer, (x, scale) in enumerate(zip(self._layers(point.x), self._layers(out), strict=True)):
            self._scale(x, [penalty for penalty in self._penalties if penalty.layer == layer], scale)
        return out

    def _scale(self, x: Array, penalties: Sequence[Penalty], out: Array) -> None:
        exposure = self._exposure

        def slab(rows: slice) -> None:
            parts = [penalty.stiffness(x, rows) for penalty in penalties] or [0.0]
            stiffness, scale = sum(parts[1:], parts[0]), out[rows].reshape(-1)
            misfit = scale
            if self._curvatures:
                misfit, self._curvatures[1][rows] = self._curvatures[0][rows].reshape(-1), stiffness
            stiffness = np.asarray(stiffness, x.dtype).reshape(-1) if np.ndim(stiffness) else float(stiffness)
            _scale(x[rows].reshape(-1), exposure[rows].reshape(-1), stiffness, misfit, scale)

        self.workers.map(slab, len(x), max(BLOCK * len(x) // x.size, 4))

    @cached_property
    def _exposure(self) -> Array:
        return sum((term.exposure for term in self.terms[1:]), self.terms[0].exposure)

    def coarse_scaling(self, point: Point, scaling: Array) -> Pyramid | None:
        """What coarser grids add to the scaling that has just been found for this point."""
        return Pyramid(*self._curvatures, scaling, self.prior.delta) if self._curvatures else None

    def preconditioner(self, point: Point, free: Mask) -> Operator:
        """For conjugate gradients on the free variables: mostly the diagonal of the Hessian.

        Under photon noise the diagonal spans orders of magnitude between a star and the sky, and the free
        pixels of a sparse object hardly overlap. Sparse and circulant stand-ins for the rest cost more than
        they save.
        """
        diagonal = misfit_diagonal(self.terms, self.curvatures(point), self.fft)
        diagonal += self.alpha * self.prior.curvature(point.x, point.x.ndim)
        # A little of the scaling, which is small near zero, keeps faint pixels from hopping on and off the
        # bound.
        scaling = free * self.scaling(point) ** 0.25 / diagonal**0.75
        return lambda residual: scaling * residual


@compiled
def _scale(x: Array, exposure: Array, stiffness: Any, misfit: Array, out: Array) -> None:
    """The curvature of the misfit, and the scaling. The two may share one array."""
    real = x.dtype.type
    for i in range(x.size):
        misfit[i] = exposure[i] / (abs(x[i]) + real(1))
    for i in range(x.size):
        out[i] = real(1) / (misfit[i] + real(_SLOW_MODES) * real(entry(stiffness, i)))
