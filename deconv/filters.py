"""The filters that every run needs. Edges are reflected.

SciPy has them too, but takes longer to import than a small frame takes to solve. So modules that every run
loads say `import scipy`, which puts off its parts until a rarer case uses one.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from deconv.arrays import Array

MEDIAN_SQUARE = 0.455
"""Of a Gaussian of unit variance."""
_BAND = 64
"""Rows of a banded matrix that are multiplied at a time."""
ZEROS = 12
"""Past so many zeros, a spline has forgotten what came before."""


def box_mean(x: Array, sides: int | Sequence[int]) -> Array:
    """The mean of the box round each pixel. One side serves every axis; several serve the last ones."""
    sides = [sides] * x.ndim if isinstance(sides, int) else sides
    return np.asarray(_over_box(np.add, x, sides) / math.prod(sides))


def box_max(x: Array, sides: int | Sequence[int]) -> Array:
    return _over_box(np.maximum, x, sides)


def box_min(x: Array, sides: int | Sequence[int]) -> Array:
    return _over_box(np.minimum, x, sides)


def _over_box(join: np.ufunc, x: Array, sides: int | Sequence[int]) -> Array:
    """Runs of 1, 2, 4 and so on are each two of the last, and the binary digits of a side pick some."""
    sides = [sides] * x.ndim if isinstance(sides, int) else [1] * (x.ndim - len(sides)) + list(sides)
    padded = np.pad(x, [(side // 2, (side - 1) // 2) for side in sides], "symmetric")
    # Flat arrays are quicker than slices along the last axis. What runs over an end is cut off at last.
    flat, spares = padded.reshape(-1), [np.empty(padded.size, x.dtype) for _ in range(2)]
    for axis, side in enumerate(sides):
        stride, total, covered = math.prod(padded.shape[axis + 1 :]), spares.pop(), 0
        for span in (1 << digit for digit in range(side.bit_length())):
            if span > 1:
                shift = span // 2 * stride
                join(flat[:-shift], flat[shift:], out=spares[0][:-shift])
                spares[0][-shift:] = 0
                flat, spares[0] = spares[0], flat
            if side & span:
                shift = covered * stride
                join(total[:-shift], flat[shift:], out=total[:-shift]) if covered else np.copyto(total, flat)
                covered += span
        spares.append(flat)
        flat = total
    return flat.reshape(padded.shape)[tuple(map(slice, x.shape))]


def gaussian(x: Array, sigma: float, reach: float = 4.0) -> Array:
    """Planes, or one line, smoothed out to so many sigmas."""
    half, dtype = int(reach * sigma + 0.5), np.result_type(x, np.float32)
    for axis in range(-1, -1 - min(x.ndim, 2), -1):
        n, smooth = x.shape[axis], np.empty(x.shape, dtype)
        matrix = _gaussian_matrix(n, sigma, half).astype(dtype)
        for start in range(0, n, _BAND):
            own, near = slice(start, start + _BAND), slice(max(start - half, 0), start + _BAND + half)
            if axis == -1:
                smooth[..., own] = x[..., near] @ matrix[own, near].T
            else:
                smooth[..., own, :] = matrix[own, near] @ x[..., near, :]
        x = smooth
    return x


def _gaussian_matrix(n: int, sigma: float, half: int) -> Array:
    offsets = np.arange(-half, half + 1)
    taps, places = np.exp(-0.5 * (offsets / sigma) ** 2), (np.arange(n)[:, None] + offsets) % (2 * n)
    places = np.minimum(places, 2 * n - 1 - places) + n * np.arange(n)[:, None]
    return np.bincount(places.ravel(), np.tile(taps / taps.sum(), n), n * n).reshape(n, n)


def b_spline(offsets: Array, order: int) -> Array:
    """The basis function of a degree of at least 1."""
    rests = (np.maximum((order + 1) / 2 - np.abs(offsets) - k, 0) for k in range(order // 2 + 1))
    terms = ((-1) ** k * math.comb(order + 1, k) * math.prod([rest] * order) for k, rest in enumerate(rests))
    return np.asarray(sum(terms) / math.factorial(order))


@lru_cache(16)
def spline_matrix(n: int, order: int) -> Array:
    """From n values to the coefficients of their B-spline, which is mirrored about the first and the last."""
    offsets, values = np.arange(-(order // 2), order // 2 + 1), np.zeros((n, n))
    places = (np.arange(n)[:, None] + offsets) % (2 * n - 2)
    np.add.at(
        values, (np.arange(n)[:, None], np.minimum(places, 2 * n - 2 - places)), b_spline(offsets, order)
    )
    inverse = np.linalg.inv(values)
    return np.asarray(inverse * (np.abs(inverse) > 1e-18))  # Products that underflow are slow.


def interpolate(image: Array, places: Array, order: int) -> Array:
    """A plane by a spline of order 1 or 3, at (..., 2) places. Zeros lie all round it."""
    padded = np.pad(image, ZEROS)
    if order > 1:
        padded = spline_matrix(len(padded), order) @ padded @ spline_matrix(padded.shape[1], order).T
    places = np.clip(places + ZEROS, 1, np.array(padded.shape) - 3)
    first = places.astype(int) - order // 2
    past = places - first
    shares = [1 - past, past] if order == 1 else [b_spline(past - k, order) for k in range(order + 1)]
    corners, total = first @ (padded.shape[1], 1), np.zeros(places.shape[:-1])
    for y, x in np.ndindex(order + 1, order + 1):
        total += shares[y][..., 0] * shares[x][..., 1] * padded.take(corners + y * padded.shape[1] + x)
    return total


def asinh(x: Array) -> Array:
    """In place, to the rounding of 1. Without AVX-512, NumPy's own takes five times as long."""
    size = np.abs(x).clip(0, 1e18)
    size += np.sqrt(size * size + 1)
    return np.asarray(np.copysign(np.log(size, out=size), x, out=x))


def median(values: Array) -> Array:
    """Along the last axis, of values with no NaN. NumPy's sort is several times as quick as its median."""
    ordered, n = np.sort(values, axis=-1), values.shape[-1]
    return np.asarray((ordered[..., (n - 1) // 2] + ordered[..., n // 2]) / 2)
