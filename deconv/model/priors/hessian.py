"""Sparse curvature of the light on an asinh scale."""

import itertools
import math
from typing import Any, ClassVar

import numpy as np

from deconv.arrays import Array
from deconv.blocks import scratch
from deconv.compiled import compiled, inlined, log_ratio
from deconv.model.priors.base import Prior, Total, neighbours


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

    def local(self, x: Array, total: Total) -> tuple[float, Array]:
        g, weights, rates, costs, pad = self._weigh(x)
        value, share = total(costs.reshape(x.shape), None), x.dtype.type(self.slope / 4)
        gradient, (*depth, across, along) = costs, _strides(x)
        _pull_plane(g, weights, pad, across, along, share, gradient)
        for stride in depth:
            _pull_depth(g, weights, pad, stride, across, along, share, gradient)
        gradient *= rates
        return value, gradient.reshape(x.shape)

    def local_hessian(self, x: Array, v: Array) -> Array:
        raise NotImplementedError("only lbfgs takes this prior, and it needs no Hessian")

    def curvature(self, x: Array, ndim: int) -> Array:
        """The weight of |Hf|^2 / 2 in the quadratic that touches R at x."""
        _, weights, rates, _, pad = self._weigh(x)
        weight = weights[pad : pad + x.size].reshape(x.shape)
        for lines in _long_axes(weight):
            lines[0], lines[-1] = lines[1], lines[-2]
        return np.asarray(weight * np.square(rates, rates).reshape(x.shape))

    def _weigh(self, x: Array) -> tuple[Array, Array, Array, Array, int]:
        """Flat arrays: g and the weights of r^2 / 2, each after a pad of zeros; dg/df; and the costs.

        The differences are central. Pixels on the rim have none, and nor has an axis under three long.
        """
        real, (*depth, across, along) = x.dtype.type, _strides(x)
        pad = 2 * (sum(depth) + across + along)
        g, weights, rates, costs = scratch(4, np.broadcast_to(real(0), x.size + 2 * pad))
        own, rates, costs, share = (
            slice(pad, pad + x.size),
            rates[: x.size],
            costs[: x.size],
            real(self.slope / 4),
        )
        for padded, ends in itertools.product((g, weights), (slice(pad), slice(own.stop, None))):
            padded[ends] = 0
        _asinh(x.reshape(-1), real(self.delta), g[own], rates)
        _square_plane(g, pad, across, along, share, costs)
        for stride in depth:
            _square_depth(g, pad, stride, across, along, share, costs)
        _cost(real(self.knee), real(1 / self.shoulder), real(self.stiffness), costs, weights[own])
        for plane in (costs, weights[own]):
            for lines in _long_axes(plane.reshape(x.shape)):
                lines[0] = lines[-1] = 0
        return g, weights, rates, costs, pad


class Edges(Hessian):
    """The same with most weight on the slope, and an early shoulder: sharp limbs and steps cost little."""

    slope = 2.0
    knee = 0.005
    shoulder = 0.1
    stiffness = 0.0


def _strides(x: Array) -> list[int]:
    """With a stride of 0, every difference along that axis is 0."""
    return [pairs.stride * (n > 2) for pairs, n in zip(neighbours(x), x.shape, strict=True)]


def _long_axes(x: Array) -> list[Array]:
    return [x.swapaxes(0, axis) for axis, n in enumerate(x.shape) if n > 2]


@compiled
def _asinh(x: Array, delta: float, g: Array, rates: Array) -> None:
    for i in range(x.size):
        root = np.sqrt(x[i] * x[i] + delta * delta)
        g[i] = math.copysign(log_ratio(delta, abs(x[i]) + root - delta), x[i])
        rates[i] = x.dtype.type(1) / root


@compiled
def _cost(knee: float, steep: float, stiff: float, squares: Array, weights: Array) -> None:
    """Turns r^2 - k^2 into the cost."""
    one, two = squares.dtype.type(1), squares.dtype.type(2)
    for i in range(squares.size):
        length = np.sqrt(squares[i] + knee * knee)
        root = np.sqrt(one + (length - knee) * steep)
        share = one / (length * root * (root + one))
        weights[i] = share * (root + one) + stiff
        squares[i] = two * (length - knee) * length * root * share + stiff / two * squares[i]


@inlined
def _at(values: Array, i: int) -> Any:
    # An index that cannot be negative needs no test, which would stop the loop from being vectorised.
    return values[np.uint64(i)]


@inlined
def _bend(g: Array, i: int, s: int) -> Any:
    return _at(g, i - s) + _at(g, i + s) - _at(g, i) - _at(g, i)


@inlined
def _rise(g: Array, i: int, s: int) -> Any:
    return _at(g, i + s) - _at(g, i - s)


@inlined
def _square_along(g: Array, i: int, s: int, share: float) -> Any:
    return _bend(g, i, s) * _bend(g, i, s) + share * _rise(g, i, s) * _rise(g, i, s)


@inlined
def _twist(g: Array, i: int, s: int, t: int) -> Any:
    """Four times the mixed derivative, which counts twice in |Hg|^2."""
    return _rise(g, i + s, t) - _rise(g, i - s, t)


@inlined
def _square_twist(g: Array, i: int, s: int, t: int) -> Any:
    return g.dtype.type(1 / 8) * _twist(g, i, s, t) * _twist(g, i, s, t)


@inlined
def _pull_along(g: Array, w: Array, i: int, s: int, share: float) -> Any:
    before = _at(w, i - s) * (_bend(g, i - s, s) + share * _rise(g, i - s, s))
    after = _at(w, i + s) * (_bend(g, i + s, s) - share * _rise(g, i + s, s))
    return before + after - g.dtype.type(2) * _at(w, i) * _bend(g, i, s)


@inlined
def _pull_twist(g: Array, w: Array, i: int, s: int, t: int) -> Any:
    like = _at(w, i + s + t) * _twist(g, i + s + t, s, t) + _at(w, i - s - t) * _twist(g, i - s - t, s, t)
    unlike = _at(w, i + s - t) * _twist(g, i + s - t, s, t) + _at(w, i - s + t) * _twist(g, i - s + t, s, t)
    return g.dtype.type(1 / 8) * (like - unlike)


@compiled
def _square_plane(g: Array, pad: int, s: int, t: int, share: float, out: Array) -> None:
    for i in range(out.size):
        out[i] = _square_along(g, i + pad, s, share) + _square_along(g, i + pad, t, share)
        out[i] += _square_twist(g, i + pad, s, t)


@compiled
def _square_depth(g: Array, pad: int, z: int, s: int, t: int, share: float, out: Array) -> None:
    for i in range(out.size):
        out[i] += (
            _square_along(g, i + pad, z, share)
            + _square_twist(g, i + pad, z, s)
            + _square_twist(g, i + pad, z, t)
        )


@compiled
def _pull_plane(g: Array, w: Array, pad: int, s: int, t: int, share: float, out: Array) -> None:
    for i in range(out.size):
        out[i] = _pull_along(g, w, i + pad, s, share) + _pull_along(g, w, i + pad, t, share)
    for i in range(out.size):
        out[i] += _pull_twist(g, w, i + pad, s, t)


@compiled
def _pull_depth(g: Array, w: Array, pad: int, z: int, s: int, t: int, share: float, out: Array) -> None:
    for i in range(out.size):
        out[i] += _pull_along(g, w, i + pad, z, share)
    for other in (s, t):
        for i in range(out.size):
            out[i] += _pull_twist(g, w, i + pad, z, other)
