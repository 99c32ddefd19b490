"""Parts of a frame on pixels as coarse as a task allows."""

from collections.abc import Callable

import numpy as np

from deconv.arrays import Array, Mask, Region, Shape, extent
from deconv.filters import box_mean

Reader = Callable[[Region], Array]
"""Gives the pixels of a region, NaN where they are unknown."""

_STRIP = 1 << 21
"""Pixels read at a time."""
_MARGIN = 0.08
"""The share of a picture's side within which a wide blur depends much on what lies beyond its edges."""


def binned(plane: Array, factor: int) -> Array:
    """The means of whole squares; NaN where under half of one is known."""
    if factor == 1:
        return plane
    ny, nx = (n // factor for n in plane.shape)
    squares = plane[: ny * factor, : nx * factor].reshape(ny, factor, nx, factor)
    counts, sums = (part.sum(axis=1).sum(axis=-1) for part in (~np.isnan(squares), np.nan_to_num(squares)))
    return np.where(2 * counts >= factor**2, sums / np.maximum(counts, 1), np.nan)


def read_binned(read: Reader, region: Region, factor: int) -> Array:
    """The same for a region that may not fit the memory."""
    (rows, columns), step = region, factor * max(_STRIP // (factor * extent(region)[1]), 1)
    strips = (slice(top, min(top + step, rows.stop)) for top in range(rows.start, rows.stop, step))
    return np.vstack([binned(np.asarray(read((strip, columns)), float), factor) for strip in strips])


def origin(region: Region, factor: int) -> complex:
    """The place in the frame, as x + iy, of the first pixel of a binned region."""
    return complex(region[1].start, region[0].start) + (factor - 1) * (0.5 + 0.5j)


def places(shape: Shape) -> Array:
    """Of each pixel, as x + iy."""
    return np.asarray(np.arange(shape[1]) + 1j * np.arange(shape[0])[:, None])


def filled(plane: Array) -> Array:
    """With each NaN replaced from the nearest pixels that are known."""
    side = 3
    while (blank := np.isnan(plane)).any():
        share, sums = box_mean(1.0 * ~blank, side), box_mean(np.nan_to_num(plane), side)
        plane, side = np.divide(sums, share, out=plane.copy(), where=blank & (share > 0)), 2 * side - 1
    return plane


def blurred(plane: Array, sigma: float) -> Array:
    """Under a Gaussian of any width. Beyond its edges the plane goes on as it is at them."""
    rows, columns = (_gaussian_matrix(n, sigma) for n in plane.shape)
    return np.asarray(rows @ plane.astype(np.float32, copy=False) @ columns.T)


def inland(shape: Shape) -> Mask:
    """The pixels that are not near an edge."""
    margin = round(_MARGIN * min(shape))
    return np.pad(np.ones([n - 2 * margin for n in shape], bool), margin)


def _gaussian_matrix(n: int, sigma: float) -> Array:
    reach = n + round(6 * sigma)
    taps = np.exp(-0.5 * np.square(np.arange(-reach, reach + 1) / sigma))
    # Products that underflow are slow.
    taps = np.where(taps > 1e-12, taps / taps.sum(), 0).astype(np.float32)
    matrix = taps[reach + np.arange(n) - np.arange(n)[:, None]]
    beyond = np.cumsum(taps, dtype=float)[reach - np.arange(n)]
    matrix[:, 0], matrix[:, -1] = beyond, beyond[::-1]
    return np.asarray(matrix)
