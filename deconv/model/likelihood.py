"""The misfit of one frame, under Gaussian or Poisson noise. `solvers.problem.Term` has the formulas."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from deconv.arrays import Array
from deconv.blocks import Workers, dot, scratch
from deconv.model.blur import Operator
from deconv.solvers.problem import NoiseModel


class Likelihood(ABC):
    """A blur, the data that it should give, and a weight for each pixel."""

    model: NoiseModel
    counts: Array

    def __init__(self, blur: Operator, data: Array, weight: Array, workers: Workers) -> None:
        self.blur = blur
        self.data = data
        self.weight = weight
        self.pixels = int(np.count_nonzero(weight))
        self._workers = workers

    def forward(self, x: Array, out: Array | None = None) -> Array:
        """A x."""
        return self.blur.forward(x, out)

    def adjoint(self, y: Array, out: Array | None = None) -> Array:
        """A' y."""
        return self.blur.adjoint(y, out)

    def transfer(self) -> Array:
        """The half spectrum of A."""
        return self.blur.transfer

    def misfit(self, m: Array) -> tuple[float, float]:
        """L(m) and the chi-square. Overwrites m with dL/dm."""
        flat = m.reshape(-1)
        value, chi2 = self._workers.sum(lambda part: self._block(flat[part], part), flat.size)
        return float(value), float(chi2)

    @cached_property
    def exposure(self) -> Array:
        """A'(w m), with m the data raised by the blur of a flat 1, and w the precision at m."""
        level = np.abs(self.data)
        level += abs(self.blur.transfer.flat[0])
        level *= self.precision(level)
        self.adjoint(level, level)
        # Pixels that the data barely see would take wild steps.
        return np.maximum(level, 1e-2 * float(level.mean()) or 1.0, out=level)

    @abstractmethod
    def _block(self, m: Array, part: slice) -> tuple[float, float]: ...

    @abstractmethod
    def curvature(self, x: Array) -> Array:
        """d2L/dm2 at m = A x."""

    @abstractmethod
    def precision(self, m: Array) -> Array:
        """The inverse variance of each pixel if its mean is m; 0 where the weight is."""


class Gaussian(Likelihood):
    """Weighted least squares."""

    model = "gaussian"

    def _block(self, m: Array, part: slice) -> tuple[float, float]:
        (residual,) = scratch(1, m)
        np.subtract(m, self.data.reshape(-1)[part], residual)
        np.multiply(residual, self.weight.reshape(-1)[part], m)
        chi2 = dot(residual, m)
        return chi2 / 2, chi2

    def curvature(self, x: Array) -> Array:
        return self.weight

    def precision(self, m: Array) -> Array:
        return self.weight


class Poisson(Likelihood):
    """Photon noise, with read noise as further counts in both the model and the data."""

    model = "poisson"

    def __init__(self, blur: Operator, data: Array, weight: Array, counts: Array, workers: Workers) -> None:
        super().__init__(blur, data, weight, workers)
        self.counts = counts
        self._epsilon = float(np.finfo(data.dtype).eps)
        self._floor = self._epsilon * max(float(counts.max()), 1.0) / 4

    def _block(self, m: Array, part: slice) -> tuple[float, float]:
        # In terms of the residual r = z - u, L = z log1p(r / u) - r keeps its digits when z is large.
        weight, counts = self.weight.reshape(-1)[part], self.counts.reshape(-1)[part]
        residual, work = scratch(2, m)
        np.subtract(self.data.reshape(-1)[part], m, residual)
        residual *= weight
        np.subtract(counts, residual, work)
        np.clip(work, self._floor, np.inf, out=work)
        np.divide(residual, work, work)
        np.negative(work, m)
        chi2 = dot(residual, work)
        np.clip(work, self._epsilon - 1, np.inf, out=work)
        np.log1p(work, work)
        work *= counts
        work -= residual
        return dot(work, weight), chi2

    def curvature(self, x: Array) -> Array:
        return np.asarray(self.counts * self.precision(self.forward(x)) ** 2)

    def precision(self, m: Array) -> Array:
        mean = self.counts - self.data
        mean += m
        np.clip(mean, self._floor, np.inf, out=mean)
        return np.asarray(np.divide(self.weight, mean, mean))
