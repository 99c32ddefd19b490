"""The shift and the turn between two pictures, to about a pixel, by the correlation of their features."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from deconv.arrays import Array
from deconv.model.resampling import resampled

_COARSE = 128
"""The side to which features are binned while every turn is tried."""
_MANY = 6
_STANDS_OUT = 4.0
"""In the units of the features, from which a peak is no noise."""


@dataclass(frozen=True)
class Match:
    """One way to lay their features on ours."""

    matrix: Array
    """(2, 3): from our pixels to theirs."""
    score: float
    """The sum of the products."""


def best_shift(ours: Array, theirs: Array, matrix: Array, reach: float = math.inf) -> Match:
    """The best matrix that differs from this one by a shift of whole pixels of ours, up to `reach`."""
    linear, corners = matrix[:, :2], np.array(list(np.ndindex(2, 2))) * (np.array(theirs.shape) - 1)
    outline = (corners - matrix[:, 2]) @ np.linalg.inv(linear).T
    low, high = np.floor(outline.min(axis=0) + 1e-6), np.ceil(outline.max(axis=0) - 1e-6)
    size = tuple((high - low + 1).astype(int).tolist())
    laid = resampled(theirs, np.c_[linear, matrix[:, 2] + linear @ low], size)
    padded = [scipy.fft.next_fast_len(m + n, real=True) for m, n in zip(size, ours.shape, strict=True)]
    scores = scipy.fft.irfft2(scipy.fft.rfft2(laid, padded) * scipy.fft.rfft2(ours, padded).conj(), padded)
    dy, dx = (start + (np.arange(n) + m) % n - m for start, n, m in zip(low, padded, ours.shape, strict=True))
    scores[np.abs(dy) > reach] = scores[:, np.abs(dx) > reach] = -np.inf
    row, column = np.unravel_index(np.argmax(scores), padded)
    shift = np.array([dy[row], dx[column]])
    return Match(np.c_[linear, matrix[:, 2] + linear @ shift], float(scores.max()))


def best_turn(ours: Array, theirs: Array, width: float, mirrored: bool) -> Match:
    """The best of all turns and shifts, for features of this width."""
    turned = partial(_turned, mirrored=mirrored)
    binning = max(round(width / 2), math.ceil(max(*ours.shape, *theirs.shape) / _COARSE), 1)
    coarse = [_binned(features, binning) for features in (ours, theirs)]
    count = 4 * math.ceil(0.35 * min(max(features.shape) for features in coarse))
    turns = 2 * math.pi * np.arange(count) / count
    turn = turns[np.argmax([best_shift(coarse[0], coarse[1], turned(angle)).score for angle in turns])]
    best, step = best_shift(ours, theirs, turned(turn)), math.pi / count
    while step * max(ours.shape) > width / 2:
        for angle in (turn - step, turn + step):
            if (tried := best_shift(ours, theirs, turned(angle))).score > best.score:
                best, turn = tried, angle
        step /= 2
    return best


def likeness(ours: Array, theirs: Array, matrix: Array) -> float | None:
    """How surely what stands out in the poorer picture is also in the other: 1 if always, and 0 by chance.

    None if in one of them nothing stands out, anywhere.
    """
    if min(ours.max(), theirs.max()) < _STANDS_OUT + 1:
        return None
    laid = resampled(theirs, matrix, ours.shape)
    shared = (laid != 0) & (ours != 0)
    poorer, richer = sorted((ours[shared], laid[shared]), key=lambda values: float(values @ values))
    # A faint source in the poorer one may be bright in the other, but not missing from it.
    clear = np.abs(poorer) > _STANDS_OUT
    if not clear.any():
        return 0.0
    return float(np.mean(np.clip(richer[clear] / poorer[clear], -1, 1)))


def is_beyond_chance(ours: Array, theirs: Array, matrix: Array, or_most: bool) -> bool:
    """Some shift and turn lays a few sources of any field on those of any other. So a match needs many of
    them, or if allowed, most of what the poorer picture shows.
    """
    both = _in_both(ours, theirs, matrix)
    poorer = min(np.count_nonzero(features > _STANDS_OUT) for features in (ours, theirs))
    return bool(scipy.ndimage.label(both)[1] >= _MANY or (or_most and np.count_nonzero(both) > 0.7 * poorer))


def shared_sources(ours: Array, theirs: Array, matrix: Array) -> int:
    """How many lie on each other."""
    return int(scipy.ndimage.label(_in_both(ours, theirs, matrix))[1])


def _in_both(ours: Array, theirs: Array, matrix: Array) -> Array:
    laid = resampled(theirs, matrix, ours.shape)
    return np.asarray((np.minimum(ours, laid) > _STANDS_OUT / 2) & (np.maximum(ours, laid) > _STANDS_OUT))


def _turned(angle: float, mirrored: bool) -> Array:
    c, s, sign = math.cos(angle), math.sin(angle), -1 if mirrored else 1
    return np.array([[c, sign * s, 0], [-s, sign * c, 0]])


def _binned(features: Array, by: int) -> Array:
    """Each source's ring would cancel its peak within one bin, so only peaks are kept."""
    peaks = np.pad(np.maximum(features - 1.5, 0), [(0, -n % by) for n in features.shape])
    peaks = peaks.reshape(len(peaks) // by, by, -1, by).mean(axis=(1, 3))
    return np.asarray(scipy.ndimage.gaussian_filter(peaks, 0.8) - scipy.ndimage.gaussian_filter(peaks, 3))
