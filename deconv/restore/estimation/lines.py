"""Rows and columns of the detector that are dead, weak or hot, over all or part of their length."""

import numpy as np

from deconv.arrays import Array, Mask, Region
from deconv.restore.estimation.robust import deviation, median
from deconv.restore.estimation.sharpness import REACH, groove_depth

STRETCH = 64
"""A line is judged so many pixels at a time."""
_SIGMAS = 6.0
_PATTERN = 0.15
"""If a larger share of the lines stands out, that is the pattern of the detector's noise."""


def odd_stretches(lines: Array, shoulder: float) -> Mask:
    """For each row of `lines` and each stretch of it, whether it is sharper than the PSF allows."""
    count, length = lines.shape
    side = min(STRETCH, length)
    starts = np.minimum(np.arange(0, length, side), length - side)
    odd = np.zeros((count, len(starts)), bool)
    if side < 16 or count <= 2 * REACH:
        return odd
    padded = np.pad(lines, [(3, 3), (0, 0)], mode="edge")
    # Spikes of bright stars are thin and bright, so a bright line has less leeway.
    for sign, beyond, leeway in ((1, np.less, 0.4), (-1, np.greater, 0.2)):
        votes = beyond(lines, padded[:-6]) & beyond(lines, padded[6:])
        tally = np.stack([votes[:, s : s + side].sum(axis=1, dtype=np.uint8) for s in starts], axis=1)
        row, stretch = np.nonzero(tally > 0.6 * side)
        across = np.clip(row + np.arange(-REACH, REACH + 1)[:, None], 0, count - 1)
        pixels = np.lib.stride_tricks.sliding_window_view(lines, side, axis=1)[across, starts[stretch]]
        pixels = sign * (pixels - pixels[REACH])
        depth = groove_depth(median(pixels), shoulder, leeway)
        noise = np.fmin(*(deviation(pixels[REACH - k] + pixels[REACH + k]) / 2 for k in (1, 3)))
        guilty = (noise > 0) & (depth > _SIGMAS * 1.25 * noise / np.sqrt(side))
        odd[row[guilty], stretch[guilty]] = True
    return odd


def dead_lines(odd: Mask, length: int) -> list[Region]:
    """The regions to leave out, as (rows, along them), from the odd stretches of a whole frame.

    A stretch with a star on it or with the end of the defect in it escapes, so its neighbours answer for it.
    """
    if odd.any(axis=1).mean() > _PATTERN:
        return []
    regions: list[Region] = []
    for row in np.flatnonzero(odd.any(axis=1)).tolist():
        taken = np.convolve(odd[row], np.ones(3))[1:-1] > 0
        if taken.mean() > 0.6:
            taken[:] = True
        ends = np.flatnonzero(np.diff(taken, prepend=False, append=False)) * STRETCH
        regions += [(slice(row, row + 1), slice(a, min(b, length))) for a, b in ends.reshape(-1, 2).tolist()]
    return regions
