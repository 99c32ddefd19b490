"""Tells a disc from the other things that have a round edge: galaxies, cells, and stars that are saturated or
out of focus.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from deconv.arrays import Array
from deconv.filters import box_mean, interpolate
from deconv.limb.outline import Limb
from deconv.limb.pictures import filled, places

_ALONE = 0.8
"""The least share of the bright pixels that belong to a bright disc or its rings."""
_NUCLEUS = 6.0
"""The most that a disc is brighter anywhere than just within its limb. Neptune's storms reach 3."""
_HOLLOW = 0.35
"""A disc that is lit all round has at least this share of its edge's light at its centre."""
_LEVEL = 0.01
"""The least share by which blur makes the light vary just within a limb. A clipped star's is level."""
_ROUND, _WHOLE = 0.93, 0.45
"""Of a dark disc in transit: the least ratio of its axes, and the least share of its edge that is seen."""
_ARC = 7
"""The fewest neighbouring sectors that are judged, if there are so many."""
_RAGGED = 0.15
"""In widths: the most that an edge usually strays from the line through its neighbouring sectors, doubled."""
_VAGUE = 0.014
"""The most for the product of the PSF's error and how far the edge strays, in widths. A terminator strays
and a faint limb leaves an error, but a galaxy's arms do both."""


def is_disc(light: Array, limb: Limb) -> bool:
    """Whether the light within a bright ellipse is that of a planet. It is NaN where it is unknown."""
    ellipse, width, known = limb.ellipse, limb.width, ~np.isnan(light)
    distance = ellipse.nearest(places(light.shape))[1] / width
    light = light - np.quantile(light[known], 0.02)
    if not (shore := light[known & (distance > -1.5) & (distance < -0.5)]).size:
        return False
    level, smooth = np.quantile(shore, 0.8), box_mean(filled(light), 2 * round(width / 2) + 1)
    is_bright = smooth > level / 2
    # Rings are alike on opposite sides of their planet.
    opposite = 2 * ellipse.centre - places(light.shape)[is_bright]
    is_mirrored = interpolate(smooth, np.column_stack([opposite.imag, opposite.real]), 1) > level / 3
    if not is_bright.any() or np.mean(is_mirrored | (distance[is_bright] < 1)) < _ALONE:
        return False
    centre = interpolate(smooth, np.array([[ellipse.centre.imag, ellipse.centre.real]]), 1)[0]
    is_whole = min(distance[[0, -1]].min(), distance[:, [0, -1]].min()) > 0
    is_hollow = is_whole and np.quantile(shore, 0.1) > _HOLLOW * level > centre
    return bool(
        not is_hollow and smooth[distance < 0].max() < _NUCLEUS * level and shore.std() > _LEVEL * level
    )


def is_transit(limb: Limb) -> bool:
    """Whether a dark ellipse is so round and whole that nothing else would have made it."""
    seen = len(limb.places) * limb.step / (2 * math.pi * limb.ellipse.radius)
    return limb.ellipse.minor > _ROUND * limb.ellipse.major and seen > _WHOLE


def is_smooth(shifts: Array, error: float) -> bool:
    """Whether an edge that lies so far from its ellipse in each sector, and fixes the log of the PSF's
    transfer so well, is a limb.
    """
    if len(shifts) < 3:
        return False
    # A gibbous disc has a limb on one side only.
    arcs = sliding_window_view(np.tile(shifts, 2), min(max(len(shifts) // 2, _ARC), len(shifts)))
    ragged = np.median(np.abs(np.diff(arcs, 2)), axis=1)
    return bool(np.any((ragged < _RAGGED) & (error * (ragged + arcs.std(axis=1)) < _VAGUE)))
