"""Pixels that are high in most frames, wherever the stars lie.

Under a narrow PSF one frame cannot tell a warm pixel from a faint star, and a few would pass for a transient.
"""

import math
from collections.abc import Iterable

import numpy as np

from deconv.arrays import Array, Mask
from deconv.filters import box_mean
from deconv.psf.cleaning import robust_sigma

_HIGH, _MOSTLY, _FEWEST = 2.0, 0.6, 3
"""A hot pixel is so many sigmas above its neighbours, in this share of at least so many frames."""
_SPILT = 0.07
"""The share of its excess that its neighbours may have. Even the sharpest star gives them more."""


def hot_pixels(frames: Iterable[Array]) -> Mask | None:
    """Of the frames that have the shape of the first; None if they are too few."""
    count, sums = 0, np.zeros(0)
    for frame in frames:
        is_finite = np.isfinite(frame)
        if (count and frame.shape != sums.shape[1:]) or is_finite.mean() < 0.1:
            continue
        values = np.where(is_finite, frame - np.median(frame[is_finite]), 0)
        excess = values - neighbours_of(values)
        if noise := robust_sigma(excess[is_finite][::3]) / math.sqrt(1.25):
            own = np.array([values / noise, excess > _HIGH * noise])
            count, sums = count + 1, sums + own if count else own
    if count < _FEWEST:
        return None
    return np.asarray(
        is_lone(sums[0] / count, 2 / math.sqrt(count)) & (sums[1] >= max(_MOSTLY * count, _FEWEST))
    )


def is_lone(plane: Array, slack: float) -> Mask:
    """Where a pixel has kept its light to itself, within this `slack` for the noise."""
    level = (25 * box_mean(plane, 5) - 9 * box_mean(plane, 3)) / 16
    return np.asarray(neighbours_of(plane) - level < _SPILT * (plane - level) + slack)


def neighbours_of(plane: Array) -> Array:
    """The mean of the four."""
    padded = np.pad(plane, 1, "reflect")
    return np.asarray((padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]) / 4)
