"""What the priors share: differences, edges, and evaluation in slabs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from deconv.arrays import Array, Region
from deconv.blocks import BLOCK, Workers, add_up, dot
from deconv.solvers.protocols import Form

Total = Callable[[Array, Array | None], float]
"""The inner product over the pixels that a slab owns, without its halo; with None, the sum."""


@dataclass(frozen=True)
class Prior:
    """R = 0, and the base of every other prior.

    A prior states its formulas for a plain array with hard ends, in `local` and `local_hessian`. Periodic
    edges and the split into slabs are both done here, by a halo of `reach` pixels.
    """

    delta: float = 1.0
    p: float = 1.0
    periodic: bool = False
    level: float = 1.0
    """The mean of the object, as the data have it."""
    workers: Workers = field(default_factory=Workers)

    form: ClassVar[Form] = "none"
    reach: ClassVar[int] = 0
    needs_positive: ClassVar[bool] = False
    convex: ClassVar[bool] = True
    has_points: ClassVar[bool] = False
    """It weighs only the smooth layer of an object that also has a layer of points."""
    multilevel: ClassVar[bool] = False
    """`curvature` is the weight of the squared second derivatives, as `model.pyramid` needs it."""

    @property
    def degree(self) -> float:
        """R(c f; c delta) = c^degree R(f; delta)."""
        return 1.0

    def local(self, x: Array, total: Total) -> tuple[float, Array]:
        """R and its gradient; the gradient may be scratch space."""
        return 0.0, np.zeros_like(x)

    def local_hessian(self, x: Array, v: Array) -> Array:
        """The Hessian at x times v."""
        return np.zeros_like(x)

    def curvature(self, x: Array, ndim: int) -> Array | float:
        """Roughly the Hessian's diagonal at these values of an object with `ndim` axes."""
        return 0.0

    def value(self, x: Array) -> float:
        """R(x)."""
        return self.accumulate(x, 1.0, np.zeros_like(x))

    def accumulate(self, x: Array, alpha: float, gradient: Array, factor: Array | None = None) -> float:
        """Add the gradient of alpha R(factor x) to `gradient`, and return that value."""

        def slab(rows: slice) -> float:
            if self.periodic:
                padded, own = self._wrapped(x if factor is None else x * factor), self._unwrapped(x)
            else:
                around = slice(max(rows.start - self.reach, 0), rows.stop + self.reach)
                padded = x[around] if factor is None else x[around] * factor[around]
                own = (slice(rows.start - around.start, rows.stop - around.start),)
            value, slope = self.local(
                padded, lambda a, b: add_up(a[own]) if b is None else dot(a[own], b[own])
            )
            slope = slope[own]
            slope *= alpha
            if factor is not None:
                slope *= factor[rows]
            np.add(gradient[rows], slope, gradient[rows])
            return alpha * value

        if self.periodic:
            return slab(slice(None))
        return sum(self.workers.map(slab, len(x), max(BLOCK * len(x) // x.size, 8 * self.reach, 1)))

    def hessian_product(self, x: Array, v: Array) -> Array:
        """The Hessian at x times v."""
        if self.periodic:
            return np.asarray(self.local_hessian(self._wrapped(x), self._wrapped(v))[self._unwrapped(x)])
        return self.local_hessian(x, v)

    def differences(self, x: Array) -> Array:
        """D x, with one leading entry for each axis."""
        if self.periodic:
            return np.stack([np.roll(x, -1, axis) - x for axis in range(x.ndim)])
        return np.stack([pairs.difference(x) for pairs in neighbours(x)])

    def differences_adjoint(self, field: Array) -> Array:
        """D' field."""
        total: Array = np.zeros_like(field[0])
        for pairs, part in zip(neighbours(total), field, strict=True):
            if self.periodic:
                total += np.roll(part, 1, pairs.axis) - part
            else:
                pairs.add_adjoint(pairs.trim(part.copy()), total)
        return total

    def _wrapped(self, x: Array) -> Array:
        return np.pad(x, self.reach, mode="wrap")

    def _unwrapped(self, x: Array) -> Region:
        return tuple(slice(self.reach, self.reach + n) for n in x.shape)


@dataclass(frozen=True)
class Pairs:
    """Each pixel with its next neighbour along one axis. A pair's value is stored at its first pixel.

    The arithmetic runs on flattened C-ordered arrays, which is faster than on slices along the last axis.
    """

    axis: int
    stride: int

    def first(self, x: Array) -> Array:
        return x.reshape(-1)[: x.size - self.stride]

    def second(self, x: Array) -> Array:
        return x.reshape(-1)[self.stride :]

    def trim(self, x: Array, fill: float = 0.0) -> Array:
        """Overwrite the entries of the pixels that have no next neighbour."""
        x[(slice(None),) * self.axis + (-1,)] = fill
        return x

    def difference(self, x: Array, out: Array | None = None) -> Array:
        """Second less first; 0 where there is no pair."""
        out = np.empty(x.shape, x.dtype) if out is None else out
        np.subtract(self.second(x), self.first(x), self.first(out))
        return self.trim(out)

    def sum(self, x: Array, out: Array | None = None) -> Array:
        """Second plus first; 0 where there is no pair."""
        out = np.empty(x.shape, x.dtype) if out is None else out
        np.add(self.second(x), self.first(x), self.first(out))
        return self.trim(out)

    def add_to_second(self, values: Array, total: Array) -> None:
        np.add(self.second(total), self.first(values), self.second(total))

    def add_adjoint(self, values: Array, total: Array) -> None:
        """total += D' values."""
        self.add_to_second(values, total)
        total -= values


def neighbours(x: Array) -> Iterator[Pairs]:
    """The pairs along each axis."""
    stride = x.size
    for axis, length in enumerate(x.shape):
        stride //= length
        yield Pairs(axis, stride)


def laplacian(x: Array, out: Array, work: Array, total: Total | None = None) -> float:
    """Put D'D x in `out`. Given `total`, return sum |Dx|^2."""
    value = 0.0
    for pairs in neighbours(x):
        rise = pairs.difference(x, work)
        value += total(rise, rise) if total else 0.0
        if pairs.axis:
            out -= rise
        else:
            np.negative(rise, out)
        pairs.add_to_second(rise, out)
    return value
