"""The misfit of one frame, under Gaussian or Poisson noise. `solvers.protocols.Term` has the formulas."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from deconv.arrays import Array
from deconv.blocks import Workers
from deconv.compiled import RUN, compiled, log_ratio
from deconv.model.blur import Operator
from deconv.solvers.protocols import NoiseModel


class Likelihood(ABC):
    """A blur, the data that it should give, and a weight for each pixel."""

    model: NoiseModel
    counts: Array
    clipped: Array | None = None
    """The flat indices of pixels at which the model need only reach the data."""

    def __init__(self, blur: Operator, data: Array, weight: Array, workers: Workers) -> None:
        self.blur = blur
        self.data = data
        self.weight = weight
        self.pixels = int(np.count_nonzero(weight))
        self._workers = workers
        used = np.flatnonzero(weight.reshape(len(weight), -1).any(axis=1)) * (weight.size // len(weight))
        self._weighted = (
            slice(int(used[0]), int(used[-1]) + weight.size // len(weight)) if used.size else slice(0, 0)
        )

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
        if self.clipped is not None:
            flat[self.clipped] = np.minimum(flat[self.clipped], self.data.reshape(-1)[self.clipped])
        first, last = self._weighted.start, self._weighted.stop
        flat[:first] = flat[last:] = 0

        def block(part: slice) -> tuple[float, float]:
            part = slice(first + part.start, first + part.stop)
            return self._block(flat[part], part)

        value, chi2 = self._workers.sum(block, last - first)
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
        chi2 = _gaussian(m, self.data.reshape(-1)[part], self.weight.reshape(-1)[part])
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
        # The blur rounds by the brightest signal. A pixel that is given a vast offset rounds only itself.
        self._floor = self._epsilon * max(float(np.abs(data).max()), 1.0) / 4

    def _block(self, m: Array, part: slice) -> tuple[float, float]:
        data, weight, counts = (plane.reshape(-1)[part] for plane in (self.data, self.weight, self.counts))
        real, sums = m.dtype.type, np.zeros(2)
        _poisson(m, data, weight, counts, real(self._floor), real(self._epsilon), sums)
        return sums[0], sums[1]

    def curvature(self, x: Array) -> Array:
        return np.asarray(self.counts * self.precision(self.forward(x)) ** 2)

    def precision(self, m: Array) -> Array:
        mean = self.counts - self.data
        mean += m
        np.maximum(mean, np.maximum(self._epsilon / 4 * self.counts, self._floor), out=mean)
        return np.asarray(np.divide(self.weight, mean, mean))


@compiled
def _gaussian(m: Array, data: Array, weight: Array) -> float:
    chi2 = 0.0
    for start in range(0, m.size, RUN):
        run, seen, trust, part = m[start : start + RUN], data[start:], weight[start:], m.dtype.type(0)
        for i in range(run.size):
            residual = run[i] - seen[i]
            run[i] = residual * trust[i]
            part += residual * residual * trust[i]
        chi2 += part
    return chi2


@compiled
def _poisson(
    m: Array, data: Array, weight: Array, counts: Array, floor: float, epsilon: float, sums: Array
) -> None:
    # In terms of the residual r = z - u, L = z log1p(r / u) - r keeps its digits when z is large.
    one, quarter = m.dtype.type(1), epsilon / m.dtype.type(4)
    for start in range(0, m.size, RUN):
        run, seen, trust, z = m[start : start + RUN], data[start:], weight[start:], counts[start:]
        loss, square = m.dtype.type(0), m.dtype.type(0)
        for i in range(run.size):
            residual = (seen[i] - run[i]) * trust[i]
            ratio = residual / max(z[i] - residual, max(floor, quarter * z[i]))
            run[i] = -ratio
            square += residual * ratio
            loss += z[i] * log_ratio(one, max(ratio, epsilon - one)) - residual
        sums[0] += loss
        sums[1] += square
