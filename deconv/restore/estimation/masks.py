"""Runs and margins of masks, by shifts that double, which is far faster than general morphology."""

import numpy as np

from deconv.arrays import Mask


def all_of(mask: Mask, axis: int, length: int) -> Mask:
    """Whether `length` pixels are all set, for each place along an axis where so many fit."""
    lines, have = np.moveaxis(mask, axis, 0), 1
    while have < length:
        step = min(have, length - have)
        lines, have = lines[:-step] & lines[step:], have + step
    return np.moveaxis(lines, 0, axis)


def in_runs(equal: Mask, length: int) -> Mask:
    """The pixels that lie in a run of this length along y or x."""
    found = np.zeros(equal.shape, bool)
    for axis in (-2, -1):
        if equal.shape[axis] >= length:
            padding = [(0, 0)] * equal.ndim
            padding[axis] = (length - 1, length - 1)
            found |= ~all_of(~np.pad(all_of(equal, axis, length), padding), axis, length)
    return found


def grown(mask: Mask, pixels: int) -> Mask:
    """The mask with so many more pixels to each side along y and x."""
    clear = ~np.pad(mask, [(0, 0)] * (mask.ndim - 2) + [(pixels, pixels)] * 2)
    return ~all_of(all_of(clear, -1, 2 * pixels + 1), -2, 2 * pixels + 1)
