"""A stamp's cubic B-spline and its slopes, at a run of places.

The work goes in three stages, so that only the copying of each place's sixteen coefficients is not
vectorised.
"""

from typing import Any, NamedTuple

import numpy as np

from deconv.arrays import Array
from deconv.compiled import compiled, inlined
from deconv.psf.kernel import FINE

RUN = 256
"""The most places at a time."""
LANES = 16
"""A loop over a multiple of this leaves nothing to be done one by one."""


class Sampler(NamedTuple):
    """Room for a run."""

    v: Array
    u: Array
    """The offsets along y and x from the spline's middle, in pixels. Sampling overwrites them."""
    value: Array
    by_y: Array
    by_x: Array
    knots: Array
    taps: Array
    fours: Array
    """The same memory as `taps`: for each row of coefficients, the four of each place."""


def new_sampler() -> Sampler:
    taps, four = np.zeros((4, 4 * RUN), np.float32), np.dtype([(name, "f4") for name in "abcd"], align=True)
    v, u, value, by_y, by_x = np.zeros((5, RUN), np.float32)
    return Sampler(v, u, value, by_y, by_x, np.zeros(RUN, np.int32), taps, taps.view(four))


@inlined
def rounded_up(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@inlined
def _blend(t: Any, a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    """Between the middle two of four coefficients: the value, and the slope for each pixel."""
    linear, square = np.float32(0.5) * (c - a), np.float32(0.5) * (a + c) - b
    cubic = np.float32(1 / 6) * (d - a) + np.float32(0.5) * (b - c)
    value = b + np.float32(1 / 3) * square + t * (linear + t * (square + t * cubic))
    return value, np.float32(FINE) * (linear + t * (np.float32(2) * square + np.float32(3) * t * cubic))


@inlined
def _along(t: Any, four: Any) -> tuple[Any, Any]:
    return _blend(t, four.a, four.b, four.c, four.d)


@compiled
def sample(spline: Array, side: int, room: Sampler, count: int) -> None:
    """At the first `count` places. The spline is flat and square, and 0 past its edges."""
    v, u, value, by_y, by_x, knots, taps, fours = room
    first, last, count = np.float32(1 - side // 2), np.float32(side - 3 - side // 2), rounded_up(count)
    for i in range(count):
        y, x = np.float32(FINE) * v[i], np.float32(FINE) * u[i]
        row, column = np.floor(y), np.floor(x)
        inside = (row >= first) & (row <= last) & (column >= first) & (column <= last)
        knots[i] = np.int32(row - first) * np.int32(side) + np.int32(column - first) if inside else 0
        v[i], u[i], value[i] = y - row, x - column, np.float32(inside)
    for k in range(4):
        line, copies = spline[k * side :], taps[k]
        for i in range(count):
            at, to = np.uint64(knots[i]), np.uint64(4 * i)
            a, b, c, d = line[at], line[at + np.uint64(1)], line[at + np.uint64(2)], line[at + np.uint64(3)]
            copies[to], copies[to + np.uint64(1)], copies[to + np.uint64(2)], copies[to + np.uint64(3)] = (
                a,
                b,
                c,
                d,
            )
    for i in range(count):
        (a, p), (b, q) = _along(u[i], fours[0, i]), _along(u[i], fours[1, i])
        (c, r), (d, s) = _along(u[i], fours[2, i]), _along(u[i], fours[3, i])
        (level, down), across, inside = _blend(v[i], a, b, c, d), _blend(v[i], p, q, r, s)[0], value[i]
        value[i], by_y[i], by_x[i] = inside * level, inside * down, inside * across
