"""Sparse curvature of the light on an asinh scale."""

from typing import ClassVar

import numpy as np

from deconv.arrays import Array
from deconv.blocks import BLOCK
from deconv.model.priors.base import Prior
from deconv.model.priors.hessian_sweep import layout_of, room_for, sweep


class Hessian(Prior):
    """sum 2 c (sqrt(1 + (r - k) / c) - 1) + q (r^2 - k^2) / 2, with r^2 = |Hg|^2 + s |Dg|^2 + k^2.

    g is asinh(f / delta), and H holds its second derivatives. Above delta an exponential disc is then
    straight, while a dark ring is dear. The cost is quadratic in r up to the knee k, then linear, and grows
    as a root past the shoulder c; the stiffness q keeps a small knot from turning into a spike. A large delta
    leaves a quadratic penalty on f, which suits surfaces of low contrast.
    """

    slope: ClassVar[float] = 0.4
    knee: ClassVar[float] = 0.015
    shoulder: ClassVar[float] = 0.2
    stiffness: ClassVar[float] = 0.5

    form = "smooth"
    reach = 2
    convex = False
    multilevel = True

    @property
    def degree(self) -> float:
        return 0.0

    def accumulate(self, x: Array, alpha: float, gradient: Array, factor: Array | None = None) -> float:
        assert factor is None, "this prior is of the object itself"
        if not self.periodic:
            rows = max(BLOCK * len(x) // x.size, 8 * self.reach)
            return sum(self.workers.map(lambda part: self._sweep(x, part, alpha, gradient, 1), len(x), rows))
        wrapped = self._wrapped(x)
        slope = np.zeros_like(wrapped)
        value = self._sweep(wrapped, self._unwrapped(x)[0], alpha, slope, self.reach)
        gradient += slope[self._unwrapped(x)]
        return value

    def local_hessian(self, x: Array, v: Array) -> Array:
        raise NotImplementedError("only lbfgs takes this prior, and it needs no Hessian")

    def curvature(self, x: Array, ndim: int) -> Array:
        """The weight of |Hf|^2 / 2 in the quadratic that touches R at x."""
        weight = np.empty_like(x)
        self._sweep(x, slice(0, len(x)), 1.0, weight, 1, pulls=False)
        for lines in (weight.swapaxes(0, axis) for axis, n in enumerate(x.shape) if n > 2):
            lines[0], lines[-1] = lines[1], lines[-2]
        return weight

    def _sweep(self, x: Array, rows: slice, alpha: float, out: Array, rim: int, pulls: bool = True) -> float:
        """Add the gradient to some rows of `out`, or else put the curvature there. Gives their cost, without
        a rim of so many pixels along the other axes.

        The differences are central. The outermost pixels have none, and nor has an axis under three long.
        """
        layout, size = layout_of(x.shape, rim, x.dtype), x.size // len(x)
        terms = np.array(
            (self.delta, self.slope / 4, self.knee, 1 / self.shoulder, self.stiffness, alpha), x.dtype
        )
        room = room_for(layout)
        planes = x.reshape(-1, size), out.reshape(-1, size)
        return alpha * sweep(*planes, rows.start, rows.stop, layout, terms, room, pulls)


class Edges(Hessian):
    """The same with most weight on the slope, and an early shoulder: sharp limbs and steps cost little."""

    slope = 2.0
    knee = 0.005
    shoulder = 0.1
    stiffness = 0.0
