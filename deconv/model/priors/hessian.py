"""Sparse curvature of the light on an asinh scale."""

import math
from typing import ClassVar

import numpy as np

from deconv.arrays import Array
from deconv.blocks import scratch
from deconv.compiled import compiled, inlined, log_ratio
from deconv.model.priors.base import Prior, Total


class Hessian(Prior):
    """sum 2 c (sqrt(1 + (r - k) / c) - 1), with r^2 = |Hg|^2 + s |Dg|^2 + k^2 and g = asinh(f / delta).

    H holds the second derivatives. The cost is quadratic in r up to the knee k, then linear, and from the
    shoulder c on grows as a root. Above delta an exponential disc is straight and a cusp costs little, while a
    dark ring is dear. A large delta leaves a quadratic penalty on f, which suits surfaces of low contrast.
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

    def local(self, x: Array, total: Total) -> tuple[float, Array]:
        costs, gradient = self._costs(x)
        return total(costs, None), gradient

    def curvature(self, x: Array, ndim: int) -> Array:
        """The weight of |Hf|^2 / 2 in the quadratic that touches R at x."""
        weight = np.pad(self._costs(x, False)[0][_interior(x)], _rim(x), mode="edge")
        weight /= x * x + self.delta**2
        return weight

    def _costs(self, x: Array, with_gradient: bool = True) -> tuple[Array, Array]:
        g, slope, costs, gradient = scratch(4, x)
        _asinh(x.reshape(-1), x.dtype.type(self.delta), g.reshape(-1), slope.reshape(-1))
        shape = (-1, *x.shape[-2:])
        _penalty(
            g.reshape(shape),
            costs.reshape(shape),
            gradient.reshape(shape),
            with_gradient,
            (self.slope, self.knee, self.shoulder, self.stiffness),
        )
        gradient *= slope
        return costs, gradient


class Edges(Hessian):
    """The same with most weight on the slope, and an early shoulder: sharp limbs and steps cost little."""

    slope = 2.0
    knee = 0.005
    shoulder = 0.1
    stiffness = 0.0


def _rim(x: Array) -> list[tuple[int, int]]:
    return [(1, 1) if n > 2 else (0, 0) for n in x.shape]


def _interior(x: Array) -> tuple[slice, ...]:
    return tuple(slice(rim, n - rim) for (rim, _), n in zip(_rim(x), x.shape, strict=True))


@compiled
def _asinh(x: Array, delta: float, g: Array, slope: Array) -> None:
    for i in range(x.size):
        root = np.sqrt(x[i] * x[i] + delta * delta)
        g[i] = math.copysign(log_ratio(delta, abs(x[i]) + root - delta), x[i])
        slope[i] = x.dtype.type(1) / root


@compiled
def _penalty(g: Array, costs: Array, gradient: Array, with_gradient: bool, shape: tuple[float, ...]) -> None:
    """By central differences, a row at a time. Without the gradient, `costs` gets the weights of r^2 / 2.

    Pixels on the rim have none, and nor has an axis under three long."""
    real = g.dtype.type
    (nz, ny, nx), share, knee, steep = g.shape, real(shape[0] / 4), real(shape[1]), real(1 / shape[2])
    sz, sy, sx = int(nz > 2), int(ny > 2), int(nx > 2)
    n, stiff = nx - 2 * sx, real(shape[3])
    costs[:], gradient[:] = 0, 0
    square, weight = np.empty(n, g.dtype), np.empty(n, g.dtype)
    ahead, behind, twist = np.zeros(n + 4, g.dtype), np.zeros(n + 4, g.dtype), np.zeros(n + 4, g.dtype)
    for z in range(sz, nz - sz):
        for y in range(sy, ny - sy):
            row, up, down = g[z, y], g[z, y - sy], g[z, y + sy]
            square[:] = knee * knee
            _add_along(row[:n], row[sx:], row[2 * sx :], share, square)
            _add_along(up[sx:], row[sx:], down[sx:], share, square)
            _add_twist(up[:n], up[2 * sx :], down[:n], down[2 * sx :], square)
            if sz:
                near, far = g[z - 1], g[z + 1]
                _add_along(near[y, sx:], row[sx:], far[y, sx:], share, square)
                _add_twist(near[y, :n], near[y, 2 * sx :], far[y, :n], far[y, 2 * sx :], square)
                _add_twist(near[y - sy, sx:], near[y + sy, sx:], far[y - sy, sx:], far[y + sy, sx:], square)
            cost = costs[z, y, sx:]
            for j in range(n):
                length = np.sqrt(square[j])
                root = np.sqrt(real(1) + (length - knee) * steep)
                weight[j] = real(1) / (length * root) + stiff
                spent = real(2) * (length - knee) / (root + real(1)) + stiff * (
                    square[j] - knee * knee
                ) / real(2)
                cost[j] = spent if with_gradient else weight[j]
            if not with_gradient:
                continue
            out, out_up, out_down = gradient[z, y], gradient[z, y - sy], gradient[z, y + sy]
            work = (weight, ahead, behind, share)
            _pull_along(row[:n], row[sx:], row[2 * sx :], work, out[:n], out[sx:], out[2 * sx :])
            _pull_along(up[sx:], row[sx:], down[sx:], work, out_up[sx:], out[sx:], out_down[sx:])
            _twist(up[:n], up[2 * sx :], down[:n], down[2 * sx :], weight, twist)
            _pull_twist(twist[:n], out_up[:n], out_up[2 * sx :], out_down[:n], out_down[2 * sx :])
            if sz:
                near, far, out_near, out_far = g[z - 1], g[z + 1], gradient[z - 1], gradient[z + 1]
                _pull_along(
                    near[y, sx:], row[sx:], far[y, sx:], work, out_near[y, sx:], out[sx:], out_far[y, sx:]
                )
                _twist(near[y, :n], near[y, 2 * sx :], far[y, :n], far[y, 2 * sx :], weight, twist)
                _pull_twist(
                    twist[:n], out_near[y, :n], out_near[y, 2 * sx :], out_far[y, :n], out_far[y, 2 * sx :]
                )
                a, b = y - sy, y + sy
                _twist(near[a, sx:], near[b, sx:], far[a, sx:], far[b, sx:], weight, twist)
                _pull_twist(twist[:n], out_near[a, sx:], out_near[b, sx:], out_far[a, sx:], out_far[b, sx:])


@inlined
def _add_along(before: Array, here: Array, after: Array, share: float, square: Array) -> None:
    for j in range(square.size):
        bend, rise = before[j] + after[j] - here[j] - here[j], after[j] - before[j]
        square[j] += bend * bend + share * rise * rise


@inlined
def _add_twist(a: Array, b: Array, c: Array, d: Array, square: Array) -> None:
    for j in range(square.size):
        square[j] += square.dtype.type(1 / 8) * (a[j] - b[j] - c[j] + d[j]) ** 2


@inlined
def _pull_along(
    before: Array,
    here: Array,
    after: Array,
    work: tuple[Array, Array, Array, float],
    first: Array,
    middle: Array,
    last: Array,
) -> None:
    weight, ahead, behind, share = work
    for j in range(weight.size):
        bend, rise = before[j] + after[j] - here[j] - here[j], share * (after[j] - before[j])
        ahead[j], behind[j] = weight[j] * (bend + rise), weight[j] * (bend - rise)
    # The three may overlap, so each has its own loop.
    for j in range(weight.size):
        first[j] += behind[j]
    for j in range(weight.size):
        middle[j] -= ahead[j] + behind[j]
    for j in range(weight.size):
        last[j] += ahead[j]


@inlined
def _twist(a: Array, b: Array, c: Array, d: Array, weight: Array, out: Array) -> None:
    for j in range(weight.size):
        out[j] = weight.dtype.type(1 / 8) * weight[j] * (a[j] - b[j] - c[j] + d[j])


@inlined
def _pull_twist(twist: Array, a: Array, b: Array, c: Array, d: Array) -> None:
    for j in range(twist.size):
        a[j] += twist[j]
    for j in range(twist.size):
        b[j] -= twist[j]
    for j in range(twist.size):
        c[j] -= twist[j]
    for j in range(twist.size):
        d[j] += twist[j]
