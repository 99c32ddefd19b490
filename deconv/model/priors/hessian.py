"""Sparse curvature of the light on an asinh scale."""

import math
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np

from deconv.arrays import Array, Shape
from deconv.blocks import BLOCK, scratch
from deconv.compiled import compiled, inlined, log_ratio
from deconv.model.priors.base import Prior

_LEAD = 4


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
        real, size = x.dtype.type, x.size // len(x)
        terms = (self.delta, self.slope / 4, self.knee, 1 / self.shoulder, self.stiffness, alpha)
        g, weights = scratch(2, np.empty((rows.stop - rows.start + 2 * _LEAD) * size, real))
        slab = _Slab(rows.start, rows.stop, g, weights, *_layout(x.shape, rim, x.dtype))
        return alpha * _sweep(x.reshape(-1, size), out.reshape(-1, size), slab, np.array(terms, real), pulls)


class Edges(Hessian):
    """The same with most weight on the slope, and an early shoulder: sharp limbs and steps cost little."""

    slope = 2.0
    knee = 0.005
    shoulder = 0.1
    stiffness = 0.0


class _Slab(NamedTuple):
    """Rows of x, each flat. A stride of 0 makes every difference along its axis 0."""

    start: int
    stop: int
    g: Array
    """It begins `_LEAD` rows before the slab, and so do the weights of r^2 / 2."""
    weights: Array
    across: int
    middle: int
    along: int
    inside: Array
    """1 for the pixels of a row that have differences."""
    counted: Array


@lru_cache(8)
def _layout(shape: Shape, rim: int, dtype: np.dtype[Any]) -> tuple[int, int, int, Array, Array]:
    """The strides and the masks of a slab."""
    first, *middle, last = (math.prod(shape[axis + 1 :]) * (n > 2) for axis, n in enumerate(shape))
    masks = np.zeros((2, *shape[1:]), dtype)
    for mask, width in zip(masks, (1, rim), strict=True):
        mask[tuple(slice(width, -width) if n > 2 else slice(None) for n in shape[1:])] = 1
    return first, sum(middle), last, masks[0].reshape(-1), masks[1].reshape(-1)


@compiled
def _sweep(x: Array, out: Array, slab: _Slab, terms: Array, pulls: bool) -> float:
    """Each stage runs a row behind the one that feeds it, which is then still in the cache."""
    (rows, size), total, rim = x.shape, 0.0, int(slab.across > 0)
    # A rim pixel reads a little way into the next row. Its weight is 0, which does not cancel a stale NaN.
    spill = 2 * (slab.middle + slab.along)
    _clear(slab.g[: (_LEAD - 2) * size])
    _clear(slab.weights[: (_LEAD - 2) * size])
    for row in range(slab.start - 2, slab.stop + 2):
        at = (row - slab.start + _LEAD) * size
        _asinh(x[min(max(row, 0), rows - 1)], terms[0], slab.g[at:])
        _clear(slab.g[at + size :][:spill])
        _clear(slab.weights[at:][:spill])
        if row - 1 < max(rim, slab.start - 1) or row - 1 > min(rows - 1 - rim, slab.stop):
            _clear(slab.weights[at - size : at])
        else:
            cost = _weigh(slab, at - size, terms)
            total += cost if slab.start <= row - 1 < slab.stop else 0.0
        if slab.start <= row - 2 < slab.stop:
            if pulls:
                _pull(slab, at - 2 * size, terms, x[row - 2], out[row - 2])
            else:
                _stiffen(slab.weights[at - 2 * size :], terms[0], x[row - 2], out[row - 2])
    return total


@compiled
def _clear(values: Array) -> None:
    for i in range(values.size):
        values[i] = 0


@compiled
def _asinh(x: Array, delta: Any, g: Array) -> None:
    one = x.dtype.type(1)
    inverse = one / delta
    for i in range(x.size):
        u = x[i] * inverse
        g[i] = math.copysign(log_ratio(one, abs(u) + np.sqrt(u * u + one) - one), u)


@compiled
def _weigh(slab: _Slab, at: int, terms: Array) -> float:
    g, weights, s, m, t = slab.g, slab.weights[at:], slab.across, slab.middle, slab.along
    share, knee, steep, stiff, inside, counted = (
        terms[1],
        terms[2],
        terms[3],
        terms[4],
        slab.inside,
        slab.counted,
    )
    total, one, two = g.dtype.type(0), g.dtype.type(1), g.dtype.type(2)
    _clear(weights[: inside.size])
    for i in range(inside.size if m else 0):
        weights[i] = (
            _square_along(g, i + at, m, share)
            + _square_twist(g, i + at, m, s)
            + _square_twist(g, i + at, m, t)
        )
    for i in range(inside.size):
        square = weights[i] + _square_along(g, i + at, s, share) + _square_along(g, i + at, t, share)
        square += _square_twist(g, i + at, s, t)
        length = np.sqrt(square + knee * knee)
        root = np.sqrt(one + (length - knee) * steep)
        part = one / (length * root * (root + one))
        weights[i] = (part * (root + one) + stiff) * inside[i]
        total += (two * (length - knee) * length * root * part + stiff / two * square) * counted[i]
    return float(total)


@compiled
def _pull(slab: _Slab, at: int, terms: Array, x: Array, out: Array) -> None:
    g, w, s, m, t = slab.g, slab.weights, slab.across, slab.middle, slab.along
    delta, share, alpha = terms[0], terms[1], terms[5]
    for i in range(x.size):
        pull = _pull_along(g, w, i + at, s, share) + _pull_along(g, w, i + at, t, share)
        out[i] += (pull + _pull_twist(g, w, i + at, s, t)) * alpha / np.sqrt(x[i] * x[i] + delta * delta)
    for i in range(x.size if m else 0):
        pull = _pull_along(g, w, i + at, m, share) + _pull_twist(g, w, i + at, m, s)
        out[i] += (pull + _pull_twist(g, w, i + at, m, t)) * alpha / np.sqrt(x[i] * x[i] + delta * delta)


@compiled
def _stiffen(weights: Array, delta: Any, x: Array, out: Array) -> None:
    for i in range(x.size):
        out[i] = weights[i] / (x[i] * x[i] + delta * delta)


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
