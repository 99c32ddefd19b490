"""The connected patches of a mask, and their depths. SciPy's take longer to import than to find."""

import itertools

import numpy as np

from deconv.arrays import Array, Mask


def patches(mask: Mask, by_corners: bool = False) -> list[Array]:
    """The (n, axes) pixels of each, in the order of their first pixels."""
    padded = np.pad(mask, 1)
    if not (flat := np.flatnonzero(padded)).size:
        return []
    strides = np.cumprod((1, *padded.shape[:0:-1]))[::-1]
    steps = (
        np.array(list(itertools.product((-1, 0, 1), repeat=mask.ndim))) @ strides if by_corners else strides
    )
    steps = steps[steps > 0]
    first, step = np.nonzero(padded.take(flat[:, None] + steps))
    second, roots = np.searchsorted(flat, flat[first] + steps[step]), np.arange(flat.size)
    # Each root is hooked onto the lowest that it touches, and the chains are then halved until they are flat.
    while (is_open := roots[first] != roots[second]).any():
        first, second = first[is_open], second[is_open]
        low, high = np.sort([roots[first], roots[second]], axis=0)
        np.minimum.at(roots, high, low)
        while not np.array_equal(above := roots[roots], roots):
            roots = above
    order = np.argsort(roots, kind="stable")
    pixels = np.column_stack(np.unravel_index(flat[order], padded.shape)) - 1
    return np.split(pixels, np.flatnonzero(np.diff(roots[order])) + 1)


def depths(pixels: Array, shape: tuple[int, ...], most: int) -> Array:
    """For a patch of a plane of this shape: how far each of its pixels is from the nearest that is not, up to
    `most`. It may go on past the plane's edges.
    """
    low, high = np.maximum(pixels.min(axis=0) - 1, 0), np.minimum(pixels.max(axis=0) + 2, shape)
    is_outside, at = np.ones(high - low, bool), tuple((pixels - low).T)
    is_outside[at] = False
    rows = np.arange(len(is_outside))[:, None]
    above = rows - np.maximum.accumulate(np.where(is_outside, rows, -most), axis=0)
    below = np.minimum.accumulate(np.where(is_outside, rows, len(rows) + most)[::-1], axis=0)[::-1] - rows
    upright = np.minimum(np.minimum(above, below), most) ** 2
    squares = upright.copy()
    for gap in range(1, min(most, upright.shape[1])):
        np.minimum(squares[:, gap:], upright[:, :-gap] + gap**2, out=squares[:, gap:])
        np.minimum(squares[:, :-gap], upright[:, gap:] + gap**2, out=squares[:, :-gap])
    return np.asarray(np.sqrt(squares[at]))
