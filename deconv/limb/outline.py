"""Whether an ellipse through some edges is a limb: a long, unbroken step into darkness."""

import math
from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Array
from deconv.filters import box_max, box_mean, box_min, interpolate
from deconv.limb.ellipse import Ellipse

_LEAST_RADIUS, _LEAST_ARC, _LEAST_RUN = 2.5, 10.0, 4.0
"""In widths of the edge. A star's radius is about half a width."""
_STRAIGHT = 40.0
"""The largest radius, in sides of the picture."""
_SEEN = 0.3
"""The least share of the arc in the picture along which the edge is seen. A crescent has nearly a half."""
_DARK = 0.7
"""The most that is left two widths beyond a limb, of the light two widths within it."""
_PEAKED = 0.7
"""The most that is left of the steepest slope, somewhere in the two widths within it."""
_CLOSE = 0.3
"""In widths: how far from the ellipse the edge may be seen."""
_SAMPLES = 48
"""On each side of the edge."""


@dataclass(frozen=True)
class Limb:
    """An edge along an ellipse, in the pixels of some picture."""

    ellipse: Ellipse
    is_dark: bool
    """The disc is darker than what lies round it."""
    places: Array
    """Where the edge was seen, as x + iy."""
    step: float = 1.0
    """The usual distance between those places."""
    width: float = math.nan
    """Twice the distance on the dark side over which the edge's slope halves: about the PSF's FWHM."""
    merit: float = 0.0
    """It grows with the length and the share of the picture's arc that is seen, and with the darkness
    beyond."""

    def moved(self, factor: float, shift: complex) -> "Limb":
        """On other pixels, where a place p is factor p + shift."""
        ellipse, places = self.ellipse.moved(factor, shift), factor * self.places + shift
        return replace(
            self, ellipse=ellipse, places=places, step=factor * self.step, width=factor * self.width
        )


def appraised(picture: Array, limb: Limb) -> Limb | None:
    """With its width and merit, and only the places that lie in long runs; None if it is no limb."""
    ellipse = limb.ellipse
    if ellipse.major > _STRAIGHT * max(picture.shape) or len(limb.places) < _LEAST_ARC:
        return None
    width, left = _across(picture, limb)
    if left > _DARK or ellipse.radius < _LEAST_RADIUS * max(width, 2 * limb.step):
        return None
    is_close = np.abs(ellipse.nearest(limb.places)[1]) < max(_CLOSE * width, 0.5 * limb.step)
    if not (limb := replace(limb, places=limb.places[is_close])).places.size:
        return None
    step = max(2 * limb.step, width / 2)
    stations = ellipse.at(ellipse.spaced(step, limb.places))[0]
    gaps = np.abs(limb.places[:, None] - stations)
    is_seen = np.bincount(gaps.argmin(axis=1), minlength=len(stations)) > 0
    run = 2 * round(_LEAST_RUN * width / step / 2) + 1
    is_seen = box_max(box_min(np.tile(is_seen, 3), run), run)[len(stations) : -len(stations)]
    at = np.column_stack([stations.imag, stations.real])
    shown = np.count_nonzero(interpolate(1.0 * ~np.isnan(picture), at, 1) > 0.5)
    if is_seen.sum() * step < _LEAST_ARC * width or is_seen.sum() < _SEEN * shown:
        return None
    merit = (1 - left) * is_seen.sum() * math.sqrt(step / max(shown, is_seen.sum()))
    return replace(limb, places=limb.places[is_seen[gaps.argmin(axis=1)]], width=width, merit=merit)


def _across(picture: Array, limb: Limb) -> tuple[float, float]:
    """The width of the edge, and the share of the light within it that is left beyond it; 1 if the light
    only slopes there.
    """
    places = limb.places[:: 1 + len(limb.places) // 200]
    normals = limb.ellipse.at(limb.ellipse.nearest(places)[0])[1] * (-1 if limb.is_dark else 1)
    step = max(limb.step / 2, 0.5)
    across = step * np.arange(-_SAMPLES, _SAMPLES + 1)
    rays = limb.ellipse.at(limb.ellipse.nearest(places)[0])[0][:, None] + normals[:, None] * across
    known, at = ~np.isnan(picture), np.stack([rays.imag, rays.real], axis=-1)
    light = np.where(known, picture - np.quantile(picture[known], 0.002), 0)
    sums, counts = (interpolate(plane, at, 1).sum(axis=0) for plane in (light, known * 1.0))
    if (seen := counts > 0.5 * counts.max()).sum() < 8:
        return math.inf, 1.0
    profile = np.interp(across, across[seen], sums[seen] / counts[seen])
    slopes = -np.gradient(profile)
    peak = _SAMPLES - 4 + int(np.argmax(slopes[_SAMPLES - 4 : _SAMPLES + 5]))
    is_peak = slopes[peak] > max(slopes[peak - 1], slopes[peak + 1], 0)
    if not is_peak or not (below := np.flatnonzero(slopes[peak:] < slopes[peak] / 2)).size:
        return math.inf, 1.0
    high, low = slopes[peak + below[0] - 1 : peak + below[0] + 1]
    width = max(2 * step * float(below[0] - (slopes[peak] / 2 - low) / (high - low)), 1.5)
    is_within = (across < 0) & (across >= -2 * width)
    within, gentlest = profile[is_within].max(), box_mean(slopes, 3)[is_within].min()
    if within <= 0 or gentlest > _PEAKED * slopes[peak]:
        return width, 1.0
    return width, max(float(np.interp(2 * width, across, profile) / within), 0.0)
