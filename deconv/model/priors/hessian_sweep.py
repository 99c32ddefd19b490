"""The value and gradient of the `hessian` prior in one pass. A row here is flat, and in a volume is a plane.

Each stage runs a row behind the one that feeds it, so that all that is kept stays in the fastest cache.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from deconv.arrays import Array, Shape
from deconv.blocks import lined_up
from deconv.compiled import compiled, inlined, log_ratio, rounded_up

_G, _RATES, _PULLS, _WEIGHTS, _LINES = 0, 3, 6, 9, 10
"""The lines of the room: three rows each of g, dg/df and the gradient in g, and the weights of r^2 / 2."""


class Layout(NamedTuple):
    """With a stride of 0, every difference along that axis is 0."""

    across: int
    """1 from row to row, or 0."""
    middle: int
    along: int
    pad: int
    """The zeros on each side of a line."""
    inside: Array
    """1 for the pixels of a row that have differences."""
    counted: Array
    """1 for those whose cost counts."""


@lru_cache(8)
def layout_of(shape: Shape, rim: int, dtype: np.dtype[Any]) -> Layout:
    """So many pixels at the ends of each later axis are not counted."""
    *middle, last = (math.prod(shape[axis + 1 :]) * (shape[axis] > 2) for axis in range(1, len(shape)))
    masks = [lined_up(shape[1:], dtype) for _ in range(2)]
    for mask, width in zip(masks, (1, rim), strict=True):
        mask[tuple(slice(width, -width) if n > 2 else slice(None) for n in shape[1:])] = 1
    pad = rounded_up(2 * (sum(middle) + last))
    return Layout(int(shape[0] > 2), sum(middle), last, pad, *(mask.reshape(-1) for mask in masks))


def room_for(layout: Layout) -> Array:
    return lined_up((_LINES, rounded_up(layout.inside.size) + 2 * layout.pad), layout.inside.dtype)


@compiled
def sweep(
    x: Array, out: Array, start: int, stop: int, layout: Layout, terms: Array, room: Array, pulls: bool
) -> float:
    """The cost of the rows from start to stop. `out` gains their gradient, or is given their curvature.

    The terms are delta, a quarter of the slope's weight, the knee, 1 / the shoulder, the stiffness and alpha.
    """
    step, pad, total = layout.across, layout.pad, 0.0
    for row in range(start - 3, stop + 1):
        if 0 <= row + 1 < len(x):
            _asinh(x[row + 1], terms[0], room[_G + (row + 1) % 3, pad:], room[_RATES + (row + 1) % 3, pad:])
        rows = room[_G + (row - step) % 3], room[_G + row % 3], room[_G + (row + step) % 3]
        sums = room[_PULLS + (row - 1) % 3], room[_PULLS + row % 3], room[_PULLS + (row + 1) % 3]
        if max(start - 1, step) <= row < len(x) - step:
            cost = _weigh(rows, layout, terms, room[_WEIGHTS])
            total += cost if start <= row < stop else 0.0
            if pulls:
                _pull(rows, room[_WEIGHTS], layout, terms[1], sums)
        else:
            _clear(room[_WEIGHTS])
            _clear(sums[2])
        if pulls and start <= row - 1:
            _add(terms[5], sums[0][pad:], room[_RATES + (row - 1) % 3, pad:], out[row - 1])
        elif not pulls and start <= row < stop:
            _stiffen(room[_WEIGHTS, pad:], room[_RATES + row % 3, pad:], out[row])
    return total


@inlined
def _clear(values: Array) -> None:
    for i in range(values.size):
        values[i] = 0


@compiled
def _asinh(x: Array, delta: Any, g: Array, rates: Array) -> None:
    one = x.dtype.type(1)
    inverse = one / delta
    for i in range(x.size):
        u = x[i] * inverse
        root = np.sqrt(u * u + one)
        g[i], rates[i] = math.copysign(log_ratio(one, abs(u) + root - one), u), inverse / root


@compiled
def _add(alpha: Any, pulls: Array, rates: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] += alpha * pulls[i] * rates[i]


@compiled
def _stiffen(weights: Array, rates: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = weights[i] * rates[i] * rates[i]


@compiled
def _weigh(rows: Any, layout: Layout, terms: Array, line: Array) -> float:
    """The cost of the middle one of three rows of g. Its weights are put in the line."""
    (before, g, after), (_, m, t, pad, inside, counted) = rows, layout
    share, knee, steep, stiff, weights = terms[1], terms[2], terms[3], terms[4], line[pad:]
    zero, one, two, eighth = g.dtype.type(0), g.dtype.type(1), g.dtype.type(2), g.dtype.type(1 / 8)
    for i in range(inside.size if m else 0):
        at = i + pad
        twists = _rise(after, at, m) - _rise(before, at, m), _rise(g, at + m, t) - _rise(g, at - m, t)
        weights[i] = _square(_at(g, at - m), _at(g, at), _at(g, at + m), share)
        weights[i] += eighth * (twists[0] * twists[0] + twists[1] * twists[1])
    total = zero
    for i in range(inside.size):
        at = i + pad
        # Four times the mixed derivative, which counts twice in |Hg|^2.
        twist = _rise(after, at, t) - _rise(before, at, t)
        square = (weights[i] if m else zero) + eighth * twist * twist
        square += _square(_at(before, at), _at(g, at), _at(after, at), share)
        square += _square(_at(g, at - t), _at(g, at), _at(g, at + t), share)
        length = np.sqrt(square + knee * knee)
        root = np.sqrt(one + (length - knee) * steep)
        part = one / (length * root * (root + one))
        total += (two * (length - knee) * length * root * part + stiff / two * square) * counted[i]
        weights[i] = (part * (root + one) + stiff) * inside[i]
    return float(total)


@compiled
def _pull(rows: Any, w: Array, layout: Layout, share: Any, sums: Any) -> None:
    """Add the gradient of the middle row's cost to the sums of the three rows."""
    (before, g, after), (_, m, t, pad, inside, _) = rows, layout
    above, own, below = sums[0][pad:], sums[1][pad:], sums[2][pad:]
    for i in range(inside.size):
        at = i + pad
        bend = _at(w, at) * (_at(before, at) + _at(after, at) - _at(g, at) - _at(g, at))
        slope = share * _at(w, at) * (_at(after, at) - _at(before, at)) + _turn(before, after, w, at, t)
        middle = _pull_along(g, w, at, t, share) - bend - bend
        above[i], own[i], below[i] = above[i] + bend - slope, own[i] + middle, bend + slope
    for i in range(inside.size if m else 0):
        slope = _turn(before, after, w, i + pad, m)
        above[i], below[i] = above[i] - slope, below[i] + slope
    for i in range(inside.size if m else 0):
        own[i] += _pull_along(g, w, i + pad, m, share) + _pull_twist(g, w, i + pad, m, t)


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
def _square(a: Any, b: Any, c: Any, share: Any) -> Any:
    return (a + c - b - b) * (a + c - b - b) + share * (c - a) * (c - a)


@inlined
def _turn(before: Array, after: Array, w: Array, i: int, s: int) -> Any:
    """What the mixed derivatives across the rows and along s pull on the later row."""
    first, second = (
        (_rise(after, i - s, s) - _rise(before, i - s, s)),
        (_rise(after, i + s, s) - _rise(before, i + s, s)),
    )
    return w.dtype.type(1 / 8) * (_at(w, i - s) * first - _at(w, i + s) * second)


@inlined
def _pull_along(g: Array, w: Array, i: int, s: int, share: Any) -> Any:
    before = _at(w, i - s) * (_bend(g, i - s, s) + share * _rise(g, i - s, s))
    after = _at(w, i + s) * (_bend(g, i + s, s) - share * _rise(g, i + s, s))
    return before + after - g.dtype.type(2) * _at(w, i) * _bend(g, i, s)


@inlined
def _twist(g: Array, w: Array, i: int, s: int, t: int) -> Any:
    return _at(w, i) * (_rise(g, i + s, t) - _rise(g, i - s, t))


@inlined
def _pull_twist(g: Array, w: Array, i: int, s: int, t: int) -> Any:
    like = _twist(g, w, i + s + t, s, t) + _twist(g, w, i - s - t, s, t)
    return g.dtype.type(1 / 8) * (like - _twist(g, w, i + s - t, s, t) - _twist(g, w, i - s + t, s, t))
