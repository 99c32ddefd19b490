"""The coarse part of a multilevel preconditioner.

Where a prior on the curvature outweighs the data, a diagonal scaling moves broad features hundreds of times
too slowly. Coarser grids each add the step that the finer ones could not take.
"""

import math

import numpy as np

from deconv.arrays import Array, Shape
from deconv.compiled import compiled

_LEVELS = 3
_BEND, _SLOPE = 40.0, 16.0
"""A coarse pixel of side h meets a stiffness of _BEND / h^4 + _SLOPE / h^2 for a weight of 1."""


class Pyramid:
    """sum over levels of P D P', where P interpolates from a level to the grid and D is diagonal."""

    def __init__(self, data: Array, prior: Array, scaling: Array, scale: float) -> None:
        """`data` is the curvature of the misfit for broad features, `prior` the weight of |Hf|^2 / 2, and
        `scaling` the step that the finest grid takes.
        """
        self.scale = scale
        self._shapes = [data.shape]
        self._steps: list[Array] = []
        for level in range(1, _LEVELS + 1):
            data, prior, scaling = (_halved(values) / 2**data.ndim for values in (data, prior, scaling))
            step = 1 / (data + prior * (_BEND / 16**level + _SLOPE / 4**level))
            self._steps.append(np.maximum(step - scaling, 0) / 2 ** (level * data.ndim))
            self._shapes.append(data.shape)
            scaling = np.maximum(step, scaling)

    def apply(self, x: Array, out: Array) -> None:
        """Put the product with x in `out`."""
        parts = [step * coarse for step, coarse in zip(self._steps, self._levels(x), strict=True)]
        for level in range(_LEVELS - 1, 0, -1):
            parts[level - 1] += _doubled(parts[level], self._shapes[level])
        _doubled(parts[0], self._shapes[0], out)

    def energy(self, x: Array) -> float:
        """x times the product with x."""
        pairs = zip(self._steps, self._levels(x), strict=True)
        return sum(float(np.vdot(step * coarse, coarse)) for step, coarse in pairs)

    def _levels(self, x: Array) -> list[Array]:
        levels = [x.reshape(self._shapes[0])]
        for _ in range(_LEVELS):
            levels.append(_halved(levels[-1]))
        return levels[1:]


def _lines(x: Array, axis: int) -> Array:
    return x.reshape(math.prod(x.shape[:axis]), x.shape[axis], -1)


def _halved(x: Array) -> Array:
    """The adjoint of `_doubled`."""
    for axis, n in enumerate(x.shape):
        out = np.empty((*x.shape[:axis], (n + 1) // 2, *x.shape[axis + 1 :]), x.dtype)
        _gather(_lines(x, axis), _lines(out, axis))
        x = out
    return x


def _doubled(x: Array, shape: Shape, out: Array | None = None) -> Array:
    """Linear interpolation to pixels half as wide."""
    for axis in reversed(range(x.ndim)):
        size = (*x.shape[:axis], *shape[axis:])
        finer = np.empty(size, x.dtype) if axis or out is None else out.reshape(size)
        _spread(_lines(x, axis), _lines(finer, axis))
        x = finer
    return x


@compiled
def _gather(fine: Array, coarse: Array) -> None:
    near, far, n = fine.dtype.type(0.75), fine.dtype.type(0.25), fine.shape[1]
    for block in range(len(fine)):
        inner = max((n - 3) // 2, 0) if fine.shape[2] == 1 else 0
        line, out = fine[block].reshape(-1)[1:], coarse[block].reshape(-1)[1:]
        for j in range(inner):
            out[j] = near * (line[2 * j + 1] + line[2 * j + 2]) + far * (line[2 * j] + line[2 * j + 3])
        for k in range(coarse.shape[1] - inner):
            i = k + inner if k else 0
            # Past the ends, the outer pixels take the share of the missing ones.
            paired = fine.dtype.type(2 * i + 1 < n)
            a, b = fine[block, max(2 * i - 1, 0)], fine[block, 2 * i]
            c, d = fine[block, min(2 * i + 1, n - 1)], fine[block, min(2 * i + 2, n - 1)]
            row = coarse[block, i]
            for j in range(row.size):
                row[j] = far * a[j] + near * b[j] + paired * (near * c[j] + far * d[j])


@compiled
def _spread(coarse: Array, fine: Array) -> None:
    near, far, last = fine.dtype.type(0.75), fine.dtype.type(0.25), coarse.shape[1] - 1
    for block in range(len(fine)):
        inner = last if fine.shape[2] == 1 else 0
        line, out = coarse[block].reshape(-1), fine[block].reshape(-1)[1:]
        for j in range(inner):
            out[2 * j] = near * line[j] + far * line[j + 1]
            out[2 * j + 1] = far * line[j] + near * line[j + 1]
        for k in range(fine.shape[1] - 2 * inner):
            i = k + 2 * inner if k else 0
            a, b = coarse[block, i // 2], coarse[block, min(max(i // 2 + 2 * (i % 2) - 1, 0), last)]
            row = fine[block, i]
            for j in range(row.size):
                row[j] = near * a[j] + far * b[j]
