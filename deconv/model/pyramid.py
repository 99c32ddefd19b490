"""The coarse part of a multilevel preconditioner.

Where a prior on the curvature outweighs the data, a diagonal scaling moves broad features hundreds of times
too slowly. Coarser grids each add the step that the finer ones could not take.
"""

from typing import NamedTuple

import numpy as np

from deconv.arrays import Array
from deconv.compiled import compiled, inlined

_BEND, _SLOPE = 40.0, 16.0
"""A coarse pixel of side h meets a stiffness of _BEND / h^4 + _SLOPE / h^2 for a weight of 1."""


class _Levels(NamedTuple):
    half: Array
    quarter: Array
    eighth: Array


class _Room(NamedTuple):
    is_deep: bool
    line: Array
    pairs: Array
    """The same line as complex numbers. Only so does a loop over every other element get vectorised."""
    blend: Array


class Pyramid:
    """sum over levels of P D P', where P interpolates from a level to the grid and D is diagonal."""

    def __init__(self, data: Array, prior: Array, scaling: Array, scale: float) -> None:
        """`data` is the curvature of the misfit for broad features, `prior` the weight of |Hf|^2 / 2, and
        `scaling` the step that the finest grid takes.
        """
        self.scale = scale
        # A plane is a volume one deep, whose first axis is never halved.
        self._shape, line = (1, *data.shape)[-3:], np.zeros(2 * (data.shape[-1] // 2 + 2), data.dtype)
        self._room = _Room(data.ndim == 3, line, line.view(np.result_type(line, 1j)), np.zeros_like(line))
        merged, planes = 2**data.ndim, [values.reshape(self._shape) for values in (data, prior, scaling)]
        self._scaling, steps = planes[-1], []
        for level in range(1, len(_Levels._fields) + 1):
            data, prior, scaling = (self._halved(values, 1 / merged) for values in planes)
            planes, stiffness = [data, prior, scaling], _BEND / 16**level + _SLOPE / 4**level
            steps.append(np.empty_like(data))
            _top_up(
                data.ravel(), prior.ravel(), scaling.ravel(), steps[-1].ravel(), stiffness, 1 / merged**level
            )
        self._steps, self._levels = _Levels(*steps), _Levels(*map(np.empty_like, steps))

    def apply(self, x: Array) -> None:
        """Replace x by its product with the scaling and the coarse part together."""
        _apply(x.reshape(self._shape), self._steps, self._levels, self._room, self._scaling)

    def energy(self, x: Array) -> float:
        """x times its product with the coarse part."""
        return _energy(x.reshape(self._shape), self._steps, self._levels, self._room)

    def _halved(self, x: Array, factor: float) -> Array:
        out = np.empty([(n + 1) // 2 for n in x.shape], x.dtype)
        _gather(x, out, factor, self._room)
        return out


@compiled
def _top_up(data: Array, prior: Array, scaling: Array, out: Array, stiffness: float, share: float) -> None:
    """Raise the scaling to the step that a level can take, and put a share of what was added in `out`."""
    real = out.dtype.type
    for i in range(out.size):
        step = max(real(1) / (data[i] + prior[i] * real(stiffness)), scaling[i])
        out[i], scaling[i] = (step - scaling[i]) * real(share), step


@compiled
def _restrict(x: Array, levels: _Levels, room: _Room) -> None:
    for fine, coarse in ((x, levels.half), (levels.half, levels.quarter), (levels.quarter, levels.eighth)):
        _gather(fine, coarse, 1.0, room)


@compiled
def _weigh(x: Array, steps: Array) -> float:
    """Multiply x by the steps, and give its product with what it was."""
    total = 0.0
    for z in range(len(x)):
        for y in range(x.shape[1]):
            row, weights, part = x[z, y], steps[z, y], x.dtype.type(0)
            for i in range(row.size):
                part += weights[i] * row[i] * row[i]
                row[i] *= weights[i]
            total += part
    return total


@compiled
def _energy(x: Array, steps: _Levels, levels: _Levels, room: _Room) -> float:
    _restrict(x, levels, room)
    return (
        _weigh(levels.half, steps.half)
        + _weigh(levels.quarter, steps.quarter)
        + _weigh(levels.eighth, steps.eighth)
    )


@compiled
def _apply(x: Array, steps: _Levels, levels: _Levels, room: _Room, scaling: Array) -> None:
    _restrict(x, levels, room)
    _weigh(levels.eighth, steps.eighth)
    _prolong(levels.eighth, levels.quarter, steps.quarter, room)
    _prolong(levels.quarter, levels.half, steps.half, room)
    _prolong(levels.half, x, scaling, room)


@inlined
def _tap(i: int, k: int, n: int) -> tuple[int, float]:
    """The k-th of the four pixels, out of n, that coarse pixel i gives light to, and its share. Past the
    ends, the outer pixels take the shares of the missing ones.
    """
    share = 0.75 if k in (1, 2) else 0.25
    return min(max(2 * i - 1 + k, 0), n - 1), share * (k < 2 or 2 * i + 1 < n)


@compiled
def _gather(fine: Array, coarse: Array, factor: float, room: _Room) -> None:
    """The adjoint of the interpolation in `_prolong`, times a factor."""
    real, (depth, rows, n) = fine.dtype.type, fine.shape
    (is_deep, line, pairs, _), near, far = room, real(0.75 * factor), real(0.25 * factor)
    sums, later = line[1:], pairs[1:]
    for z in range(len(coarse)):
        for y in range(coarse.shape[1]):
            taps = _tap(y, 0, rows), _tap(y, 1, rows), _tap(y, 2, rows), _tap(y, 3, rows)
            for k in range(4 if is_deep else 1):
                at, share = _tap(z, k, depth) if is_deep else (0, 1.0)
                a, b = fine[at, taps[0][0]], fine[at, taps[1][0]]
                c, d = fine[at, taps[2][0]], fine[at, taps[3][0]]
                p, q = real(share * taps[0][1]), real(share * taps[1][1])
                r, s = real(share * taps[2][1]), real(share * taps[3][1])
                for i in range(n):
                    sums[i] = (sums[i] if k else real(0)) + p * a[i] + q * b[i] + r * c[i] + s * d[i]
            line[0], sums[n], sums[n + 1] = sums[0], 0 if n % 2 else sums[n - 1], 0
            out = coarse[z, y]
            for i in range(out.size):
                out[i] = near * (pairs[i].imag + later[i].real) + far * (pairs[i].real + later[i].imag)


@inlined
def _beside(i: int, n: int) -> int:
    """The further of the two coarse pixels, out of n, that pixel i takes light from."""
    return min(max(i // 2 + 2 * (i % 2) - 1, 0), n - 1)


@compiled
def _prolong(coarse: Array, fine: Array, steps: Array, room: _Room) -> None:
    """Multiply the fine pixels by their steps, and add the coarse ones by linear interpolation."""
    real, (depth, rows, n), (_, line, pairs, before) = fine.dtype.type, coarse.shape, room
    near, far, blend, after = real(0.75), real(0.25), before[1:], before[2:]
    for z in range(len(fine)):
        for y in range(fine.shape[1]):
            a, b = coarse[z // 2, y // 2], coarse[z // 2, _beside(y, rows)]
            c, d = coarse[_beside(z, depth), y // 2], coarse[_beside(z, depth), _beside(y, rows)]
            for i in range(n):
                blend[i] = near * (near * a[i] + far * b[i]) + far * (near * c[i] + far * d[i])
            before[0], blend[n], out = blend[0], blend[n - 1], fine[z, y]
            for i in range(n):
                pairs[i] = complex(near * blend[i] + far * before[i], near * blend[i] + far * after[i])
            weights = steps[z, y]
            for i in range(out.size):
                out[i] = out[i] * weights[i] + line[i]
