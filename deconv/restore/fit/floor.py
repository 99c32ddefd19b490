"""Where the scene leaves the background: the level from which the prior counts, and the bound under dark
places.

The default prior smooths in proportion to the light. That suits a galaxy, whose detail is a good share of its
light, but on a smooth pedestal it would let the noise grow into worms. So there it counts from just below the
pedestal. And a dark feature or defect gets room below the background where it is, and nowhere else.
"""

import numpy as np

from deconv.arrays import Array
from deconv.filters import box_max, box_mean, box_min
from deconv.points.mesh import Mesh

_CONTRAST = 8.0
"""The prior counts from no further below the light than so many times the size of its detail."""
_WINDOW = 5
"""The side over which that is measured, in meshes of two widths of the PSF."""
_SLIGHT = 1.0
"""Sigmas by which the origin must move somewhere, to be worth its cost."""
_CLEAR = 5.0
"""Standard errors from which the smoothed data are below the background."""
_BROAD = 0.4
"""The share of that error which is left over four widths."""
_UNDERSHOOT = 3.5
"""Two blurs have filled in a dark feature, so the scene may go this many times as deep."""


def prior_origin(smoothed: Array, width: float) -> Array | None:
    """For a plane of data that have been through the PSF again; None if it is 0 everywhere."""
    mesh = Mesh(smoothed.shape, max(round(2 * width), 4), (0, 0))
    cover = mesh.gathered(np.ones_like(smoothed)) + 1e-9
    levels = mesh.gathered(smoothed) / cover
    detail = np.sqrt(np.maximum(mesh.gathered(np.square(smoothed - mesh.image(levels))) / cover, 0))
    leeway = _CONTRAST * box_mean(detail, _WINDOW)
    lowest, highest = box_min(levels - leeway, _WINDOW), box_max(levels + leeway, _WINDOW)
    origin = box_mean(box_mean(np.clip(0, lowest, highest), 3), 3)
    return mesh.image(origin).astype(smoothed.dtype) if np.abs(origin).max() > _SLIGHT else None


def room_below(smoothed: Array, error: Array | float, width: float) -> Array | None:
    """The lower bound, given the standard error of the smoothed data; None if it is 0 everywhere."""
    side = 2 * round(width) + 1
    # A sky that was put a little too high shows only on a larger scale.
    broad = box_mean(smoothed, (2 * side + 1,) * 2)
    depths = np.minimum(smoothed * (smoothed < -_CLEAR * error), broad * (broad < -_CLEAR * _BROAD * error))
    if not depths.any():
        return None
    return np.asarray(
        box_mean(box_mean(box_min(_UNDERSHOOT * depths, 2 * side + 1), side), side), smoothed.dtype
    )
