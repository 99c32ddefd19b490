"""How sharp a line or an edge of the scene can be once the PSF has blurred it. Defects are sharper."""

import itertools
from functools import lru_cache

import numpy as np

from deconv.arrays import Array

REACH = 5
"""A profile runs this many pixels to each side of the one that it is about."""
_WIDEST = 3
_SPANS = [(a, b) for a, b in itertools.product(range(_WIDEST), repeat=2) if a + b < _WIDEST]
"""How far a thin feature may go before and after the middle of its profile."""


def edge_share(psf: Array, axis: int, pixels: int = 1) -> float:
    """The largest share of a step across this axis that the blur leaves within so many pixels."""
    profile = psf.sum(axis=tuple(a for a in range(psf.ndim) if a != axis % psf.ndim))
    return float(np.convolve(profile, np.ones(pixels)).max() / profile.sum())


def core_shoulder(psf: Array, axis: int) -> float:
    """The neighbours of the PSF's peak along an axis, over that peak."""
    peak: list[int | slice] = list(map(int, np.unravel_index(np.argmax(psf), psf.shape)))
    at, peak[axis] = peak[axis], slice(None)
    assert isinstance(at, int)
    cut = np.pad(psf[tuple(peak)], 1)
    return float((cut[at] + cut[at + 2]) / (2 * cut[at + 1]))


def groove_depth(profiles: Array, shoulder: float, leeway: float = 0.4) -> Array:
    """How deep each profile's middle lies in a groove of up to three pixels that no blur has touched; else 0.

    `profiles` has 2 x REACH + 1 rows. The banks of such a groove are level. Those of a blurred one slope, by
    an amount that the PSF's `shoulder` gives, and the valley between two stars has no level banks either.
    """
    deepest = np.zeros(profiles.shape[1:], profiles.dtype)
    for (before, after), usual in zip(
        _SPANS, _blurred_slopes(shoulder) if deepest.size else (), strict=False
    ):
        first, last = REACH - before, REACH + after
        depth, slope = _groove(profiles, first, last)
        deepest = np.where((slope < min(leeway * usual, 0.5) * depth) & (depth > deepest), depth, deepest)
    return deepest


@lru_cache(16)
def _blurred_slopes(shoulder: float) -> list[float]:
    """For each span, the slope of the banks over the depth, in a groove that has come through the blur."""
    ratios = []
    for before, after in _SPANS:
        blurred = -(shoulder ** ((np.arange(-REACH, REACH + 1) - (after - before) / 2) ** 2))
        depth, slope = _groove(blurred, REACH - before, REACH + after)
        ratios.append(float(slope) / max(float(depth), 1e-9))
    return ratios


def _groove(profiles: Array, first: int, last: int) -> tuple[Array, Array]:
    """The depth of the rows from first to last below both banks, and how far the banks are from level."""
    near, middle, far = ((profiles[first - k] + profiles[last + k]) / 2 for k in (1, 2, 3))
    floor = profiles[first : last + 1].max(axis=0)
    # Half way up a step one bank is high and the other low.
    lower_bank = np.minimum(profiles[first - 1], profiles[last + 1])
    depth = np.minimum(near - floor, 2 * (lower_bank - floor))
    return depth, np.abs(middle - near) + np.abs(far - middle)
