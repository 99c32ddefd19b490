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


def shape_slopes(shapes: Array) -> Array:
    """(n, 3, 4): the slope of a source along its size and ellipticities, over its height.

    Each is a sum of P, y Py + x Px, y Py - x Px and x Py + y Px, for the spline P at the offset y, x.
    """
    mean, e1, e2, root, trace = (values[:, None] for values in _invariants(shapes))
    straight, shear = trace / (2 * root), 1 / (trace * root)
    by_root = np.hstack([mean, -e1, -e2]) / root
    of_root, of_trace = by_root / root, (by_root + np.array([1, 0, 0])) / trace**2
    less_shear = shear * (of_trace + of_root)
    planes = (
        -of_root,
        straight * (of_trace - of_root),
        less_shear * e1 - shear * np.array([0, 1, 0]),
        less_shear * e2 - shear * np.array([0, 0, 1]),
    )
    return np.stack(planes, axis=-1)


def _invariants(shapes: Array) -> tuple[Array, ...]:
    """With the determinant and the trace of the root of the second moments."""
    mean, e1, e2 = 1 + shapes[:, 0], shapes[:, 1], shapes[:, 2]
    root = np.sqrt(mean**2 - e1**2 - e2**2)
    return mean, e1, e2, root, np.sqrt(2 * (mean + root))


@inlined
def _taps(t: Any) -> tuple[Any, Any, Any]:
    """Of the knots before, at and after a place that lies t past the one half way between the first two."""
    first, last = np.float32(0.5) * (np.float32(1) - t) ** 2, np.float32(0.5) * t * t
    return first, np.float32(1) - first - last, last


@inlined
def _row(splines: Array, at: Any, t: Any) -> tuple[Any, Any]:
    a, b, c = splines[at], splines[at + np.uint64(1)], splines[at + np.uint64(2)]
    first, middle, last = _taps(t)
    return first * a + middle * b + last * c, b - a + t * (a - b - b + c)


@inlined
def _sample(splines: Array, start: int, side: int, y: float, x: float) -> tuple[Any, Any, Any]:
    """The value and its slopes for each pixel, at an offset in pixels. Past its edges a spline is 0."""
    y, x = FINE * y + side // 2 - 0.5, FINE * x + side // 2 - 0.5
    if y < 0 or x < 0 or y >= side - 2 or x >= side - 2:
        return np.float32(0), np.float32(0), np.float32(0)
    t, u, at = np.float32(y - int(y)), np.float32(x - int(x)), np.uint64(start + int(y) * side + int(x))
    (a, p), (b, q) = _row(splines, at, u), _row(splines, at + np.uint64(side), u)
    (c, r), (first, middle, last) = _row(splines, at + np.uint64(2 * side), u), _taps(t)
    down, across = b - a + t * (a - b - b + c), first * p + middle * q + last * r
    return first * a + middle * b + last * c, np.float32(FINE) * down, np.float32(FINE) * across


@compiled
def draw(placed: Placed, image: Array) -> None:
    """Add the stamps to an image."""
    centres, heights, warps, stamps, splines = placed
    for k in range(len(heights)):
        y, x, start, side = centres[k, 0], centres[k, 1], stamps[k, 0], stamps[k, 1]
        yy, xx, xy, height = warps[k, 0], warps[k, 1], warps[k, 2], np.float32(heights[k])
        # The stamp is 0 outside the ellipse a v^2 + 2 b v u + c u^2 = radius^2.
        radius, b, c = (side // 2 - 2) / FINE, xy * (yy + xx), xx * xx + xy * xy
        area = yy * xx - xy * xy
        reach = radius * math.sqrt(c) / area
        for row in range(max(math.ceil(y - reach), 0), min(math.floor(y + reach) + 1, image.shape[0])):
            v, line = row - y, image[row]
            middle, half = x - b * v / c, math.sqrt(max(reach * reach - v * v, 0.0)) * area / c
            first, last = max(math.ceil(middle - half), 0), min(math.floor(middle + half) + 1, line.size)
            if yy == xx == 1:
                _add_row(splines, start, side, v, first - x, height, line[first : max(first, last)])
                continue
            for column in range(first, last):
                u = column - x
                value = _sample(splines, start, side, yy * v + xy * u, xy * v + xx * u)[0]
                line[np.uint64(column)] += height * value


@inlined
def _add_row(splines: Array, start: int, side: int, y: float, x: float, height: Any, line: Array) -> None:
    """Of a point, whose pixels all lie alike among the knots."""
    y, x = FINE * y + side // 2 - 0.5, FINE * x + side // 2 - 0.5
    (a, b, c), (p, q, r) = _taps(np.float32(y - int(y))), _taps(np.float32(x - int(x)))
    at, one, down = np.uint64(start + int(y) * side + int(x)), np.uint64(1), np.uint64(side)
    for i in range(line.size):
        second, third = at + down, at + down + down
        line[i] += height * (
            a * (p * splines[at] + q * splines[at + one] + r * splines[at + one + one])
            + b * (p * splines[second] + q * splines[second + one] + r * splines[second + one + one])
            + c * (p * splines[third] + q * splines[third + one] + r * splines[third + one + one])
        )
        at += np.uint64(FINE)


@compiled
def linearise(
    placed: Placed, owners: Array, mixes: Array, windows: Array, weight: Array, slopes: Array
) -> None:
    """Fill in three slopes over sigma for each group of parameters, which belongs to one of the sources.

    `mixes` gives them as sums of the planes P, Py, Px, y Py + x Px, y Py - x Px and x Py + y Px. A window is
    its top, left, bottom and right, and its first row in `slopes`.
    """
    centres, _, warps, stamps, splines = placed
    for group in range(len(owners)):
        k, at, m = owners[group], np.uint64(windows[group, 4]), mixes[group]
        yy, xx, xy, start, side = warps[k, 0], warps[k, 1], warps[k, 2], stamps[k, 0], stamps[k, 1]
        for row in range(windows[group, 0], windows[group, 2]):
            v, weights = row - centres[k, 0], weight[row]
            for column in range(windows[group, 1], windows[group, 3]):
                u = column - centres[k, 1]
                value, down, across = _sample(splines, start, side, yy * v + xy * u, xy * v + xx * u)
                y, x, w = np.float32(v), np.float32(u), weights[np.uint64(column)]
                for i in range(3):
                    slopes[at, i] = w * (
                        m[i, 0] * value
                        + (m[i, 1] + (m[i, 3] + m[i, 4]) * y + m[i, 5] * x) * down
                        + (m[i, 2] + (m[i, 3] - m[i, 4]) * x + m[i, 5] * y) * across
                    )
                at += np.uint64(1)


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
