"""A source on a frame's pixels, and its slopes, from a quadratic spline of the PSF.

The stamp is the PSF out to a few widths, where it tapers off. Its wings are smooth, and are drawn apart.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from deconv.arrays import Array
from deconv.compiled import compiled, inlined
from deconv.filters import spline_matrix
from deconv.psf.kernel import FINE


class Placed(NamedTuple):
    """Sources as one frame sees them. Each is height x spline(warp (pixel - centre))."""

    centres: Array
    heights: Array
    warps: Array
    """The yy, xx and xy entries of a symmetric matrix."""
    stamps: Array
    """Where the spline of each begins in `splines`, and its side."""
    splines: Array


def coefficients(stamps: Array) -> Array:
    """The splines through square stamps, whose entries are 1 / `FINE` pixels apart, with two zeros round
    them.
    """
    matrix = spline_matrix(stamps.shape[-1] + 4, 2)[:, 2:-2].astype(np.float32)
    return np.asarray(matrix @ stamps.astype(np.float32) @ matrix.T)


def warps_of(shapes: Array) -> tuple[Array, Array]:
    """For (n, 3) sizes and ellipticities: the inverse root of the second moments, and its determinant."""
    _, e1, e2, root, trace = _invariants(shapes)
    straight, shear = trace / (2 * root), 1 / (trace * root)
    return np.column_stack([straight - shear * e1, straight + shear * e1, -shear * e2]), 1 / root


def shape_slopes(shapes: Array) -> tuple[Array, Array]:
    """The slopes along size, e1 and e2: (n, 3) of the log of the determinant, and (n, 3, 2, 2) of the warp,
    times the warp's inverse on the left.
    """
    mean, e1, e2, root, trace = (values[:, None] for values in _invariants(shapes))
    straight, shear = trace / (2 * root), 1 / (trace * root)
    by_root = np.hstack([mean, -e1, -e2]) / root
    of_root, of_trace = by_root / root, (by_root + np.array([1, 0, 0])) / trace**2
    less_shear = shear * (of_trace + of_root)
    # The warp's slope is a I + b [[1, 0], [0, -1]] + c [[0, 1], [1, 0]].
    a = straight * (of_trace - of_root)
    b, c = less_shear * e1 - shear * np.array([0, 1, 0]), less_shear * e2 - shear * np.array([0, 0, 1])
    yy, xx, xy = (mean + root + e1) / trace, (mean + root - e1) / trace, e2 / trace
    rows = (yy * (a + b) + xy * c, yy * c + xy * (a - b), xy * (a + b) + xx * c, xy * c + xx * (a - b))
    return -of_root, np.stack(rows, axis=-1).reshape(-1, 3, 2, 2)


def _invariants(shapes: Array) -> tuple[Array, ...]:
    """With the determinant and the trace of the root of the second moments."""
    mean, e1, e2 = 1 + shapes[:, 0], shapes[:, 1], shapes[:, 2]
    root = np.sqrt(mean**2 - e1**2 - e2**2)
    return mean, e1, e2, root, np.sqrt(2 * (mean + root))


@inlined
def _locate(start: int, side: int, y: float, x: float) -> tuple[Any, Any, Any]:
    """The first of the nine knots round an offset in pixels, and how far along y and x it lies among them.
    Past its edges a spline is 0, as it is in its corner.
    """
    y, x = FINE * y + side // 2 - 0.5, FINE * x + side // 2 - 0.5
    if y < 0 or x < 0 or y >= side - 2 or x >= side - 2:
        y = x = 0.0
    return np.uint64(start + int(y) * side + int(x)), np.float32(y - int(y)), np.float32(x - int(x))


@inlined
def _between(a: Any, b: Any, c: Any, t: Any) -> tuple[Any, Any]:
    """The value and the slope, so far from half way between the first two of three knots."""
    rise, bend = b - a, a - b - b + c
    return np.float32(0.5) * (a + b + t * (rise + rise + t * bend)), rise + t * bend


@inlined
def _sample(splines: Array, at: Any, side: int, t: Any, u: Any) -> tuple[Any, Any, Any]:
    """The value, and its slopes along y and x for each knot."""
    one, two, second, third = np.uint64(1), np.uint64(2), at + np.uint64(side), at + np.uint64(2 * side)
    a, p = _between(splines[at], splines[second], splines[third], t)
    b, q = _between(splines[at + one], splines[second + one], splines[third + one], t)
    c, r = _between(splines[at + two], splines[second + two], splines[third + two], t)
    value, across = _between(a, b, c, u)
    return value, _between(p, q, r, u)[0], across


@inlined
def _taps(t: Any) -> tuple[Any, Any, Any]:
    first, last = np.float32(0.5) * (np.float32(1) - t) * (np.float32(1) - t), np.float32(0.5) * t * t
    return first, np.float32(1) - first - last, last


@compiled
def draw(placed: Placed, image: Array) -> None:
    """Add the stamps to an image."""
    centres, heights, warps, stamps, splines = placed
    for k in range(len(heights)):
        y, x, start, side = centres[k, 0], centres[k, 1], stamps[k, 0], stamps[k, 1]
        yy, xx, xy, height = warps[k, 0], warps[k, 1], warps[k, 2], np.float32(heights[k])
        # The stamp is 0 outside an ellipse. Its last half pixel is as good as 0.
        area, wide = yy * xx - xy * xy, xx * xx + xy * xy
        reach, slant = ((side // 2 - 4) / FINE) * math.sqrt(wide) / area, xy * (yy + xx) / wide
        for row in range(max(math.ceil(y - reach), 0), min(math.floor(y + reach) + 1, image.shape[0])):
            v, line = row - y, image[row]
            middle, half = x - slant * v, math.sqrt(max(reach * reach - v * v, 0.0)) * area / wide
            first, last = max(math.ceil(middle - half), 0), min(math.floor(middle + half) + 1, line.size)
            if yy == xx == 1:
                # All the pixels of a point lie alike among the knots.
                at, t, u = _locate(start, side, v, first - x)
                (a, b, c), (p, q, r), one, down = _taps(t), _taps(u), np.uint64(1), np.uint64(side)
                for column in range(np.uint64(first), np.uint64(max(last, 0))):
                    second, third, two = at + down, at + down + down, one + one
                    line[column] += height * (
                        a * (p * splines[at] + q * splines[at + one] + r * splines[at + two])
                        + b * (p * splines[second] + q * splines[second + one] + r * splines[second + two])
                        + c * (p * splines[third] + q * splines[third + one] + r * splines[third + two])
                    )
                    at += np.uint64(FINE)
                continue
            for column in range(first, last):
                at, t, u = _locate(start, side, yy * v + xy * (column - x), xy * v + xx * (column - x))
                line[np.uint64(column)] += height * _sample(splines, at, side, t, u)[0]


@compiled
def linearise(placed: Placed, mixes: Array, windows: Array, weight: Array, slopes: Array) -> None:
    """Fill in the slopes over sigma along each source's flux and place: its height x P, and two sums of the
    spline's slopes Py and Px, which `mixes` gives. A window is its top, left, bottom and right, and its first
    row in `slopes`.
    """
    centres, heights, warps, stamps, splines = placed
    for k in range(len(mixes)):
        y, x, start, side, to = (
            centres[k, 0],
            centres[k, 1],
            stamps[k, 0],
            stamps[k, 1],
            np.uint64(windows[k, 4]),
        )
        yy, xx, xy, height = warps[k, 0], warps[k, 1], warps[k, 2], np.float32(heights[k])
        a, b, c, d = mixes[k, 0, 0], mixes[k, 0, 1], mixes[k, 1, 0], mixes[k, 1, 1]
        left, right = windows[k, 1], windows[k, 3]
        is_plain = (
            yy == xx == 1
            and max(y - windows[k, 0], windows[k, 2] - y, x - left, right - x) < side // 2 // FINE
        )
        for row in range(windows[k, 0], windows[k, 2]):
            v, weights = row - y, weight[row]
            at, t, u = _locate(start, side, v, left - x)
            for column in range(left, right):
                if not is_plain:
                    at, t, u = _locate(start, side, yy * v + xy * (column - x), xy * v + xx * (column - x))
                value, down, across = _sample(splines, at, side, t, u)
                w = weights[np.uint64(column)]
                slopes[to, 0], slopes[to, 1], slopes[to, 2] = (
                    w * height * value,
                    w * (a * down + b * across),
                    w * (c * down + d * across),
                )
                at, to = at + np.uint64(FINE), to + np.uint64(1)


@compiled
def linearise_shapes(centres: Array, mixes: Array, windows: Array, targets: Array, slopes: Array) -> None:
    """The same along their shapes, from those slopes (F, Y, X), in the rows from `targets` on. `mixes` gives
    each as a sum of F, y Y, y X, x Y and x X, at the offset y, x.
    """
    for k in range(len(mixes)):
        at, to, m = np.uint64(windows[k, 4]), np.uint64(targets[k]), mixes[k]
        for row in range(windows[k, 0], windows[k, 2]):
            y = np.float32(row - centres[k, 0])
            for column in range(windows[k, 1], windows[k, 3]):
                x, value, down, across = (
                    np.float32(column - centres[k, 1]),
                    slopes[at, 0],
                    slopes[at, 1],
                    slopes[at, 2],
                )
                for i in range(3):
                    slopes[to, i] = (
                        m[i, 0] * value
                        + y * (m[i, 1] * down + m[i, 2] * across)
                        + x * (m[i, 3] * down + m[i, 4] * across)
                    )
                at, to = at + np.uint64(1), to + np.uint64(1)


@compiled
def add_squares(centres: Array, amounts: Array, reaches: Array, squares: Array, image: Array) -> None:
    """Add amount x `squares` round the pixel at each centre, out to so many pixels."""
    half = len(squares) // 2
    for k in range(len(amounts)):
        y, x, reach, amount = centres[k, 0], centres[k, 1], reaches[k], amounts[k]
        first, last = max(x - reach, 0), min(x + reach + 1, image.shape[1])
        for row in range(max(y - reach, 0), min(y + reach + 1, image.shape[0]) if first < last else 0):
            line, pattern = image[row, first:last], squares[row - y + half, first - x + half :]
            for i in range(line.size):
                line[i] += amount * pattern[i]
