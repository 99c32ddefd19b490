"""The part of a frame on which the search tries its candidates."""

import math

import numpy as np

from deconv.arrays import Region, Shape, whole
from deconv.restore.estimation.overview import Overview

_WHOLE = 330 * 330
"""A frame of up to this many pixels is its own sample."""
_SIDE = 128
_PATCHES = 4


def sample_regions(overview: Overview, psf: Shape, in_one: bool, zoom: float = 1.0) -> list[Region]:
    """Patches drawn in proportion to their structure, since that is where a wrong choice shows.

    Frames that are warped, or whose PSF varies, need theirs `in_one` piece. It is smaller where another frame
    has `zoom` times the pixels a side.
    """
    shape = overview.shape
    if zoom**2 * math.prod(shape) <= (_WHOLE if len(shape) == 2 else 3 * _WHOLE):
        return [whole(shape)]
    means = np.nan_to_num(overview.means, nan=float(np.nanmedian(overview.means)))
    worth = sum(
        np.abs(means - np.roll(means, shift, axis)) for axis in range(means.ndim) for shift in (1, -1)
    )
    if len(shape) == 3:
        return overview.pick(np.asarray(worth) ** 2, (48, 80, 80), 1)
    # The margin of a wide PSF costs more than a small patch.
    if in_one or max(psf) > _SIDE or min(shape) < _SIDE:
        side = max(round(2 * _SIDE / zoom), 64)
        rows = min(shape[0], max(side, side**2 // shape[1]))
        return overview.pick(np.asarray(worth) ** 2, (rows, side**2 // rows), 1)
    return overview.pick(np.sqrt(worth), (_SIDE, _SIDE), _PATCHES)
