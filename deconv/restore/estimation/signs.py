"""Whether a frame has sources of both signs, as a difference image or a map of Stokes Q does.

A frame of light has dark places too, once its sky has been taken off. But those are gaps between its sources,
no deeper than the lumps round them are high, or else defects, which are sharper than the PSF.
"""

import math

import numpy as np

from deconv.filters import box_mean
from deconv.psf.detail import core_width
from deconv.restore.estimation.findings import Estimates
from deconv.restore.estimation.outliers import find_outliers
from deconv.restore.estimation.overview import Overview
from deconv.restore.estimation.robust import deviation, median
from deconv.restore.types import Observation

_LOOKED_AT = 6
"""The cells with the lowest means, and as many with the lowest pixels."""
_DEEP = 8.0
"""How far a negative source must stand out of the scatter round it, at the scale of the PSF."""
_SUBTRACTED = 3.0
"""How many times as deep it must be as the sky is high. No dark feature of a scene of light is."""


def zero_level(observation: Observation, estimates: Estimates, overview: Overview) -> float | None:
    """The level between the sources, if some are negative."""
    level, psf = float(np.nanmedian(overview.means)), observation.psf.mean
    if not np.nanmin(overview.lows) < -max(_SUBTRACTED * abs(level), 4 * estimates.sigma):
        return None
    width = core_width(psf[len(psf) // 2] if psf.ndim == 3 else psf)
    side, size = 2 * round(width / 2) + 1, (max(math.ceil(24 * width), 64),) * len(overview.shape)
    cells = np.concatenate([np.argsort(v, axis=None)[:_LOOKED_AT] for v in (overview.means, overview.lows)])
    for cell in np.unique(cells).tolist():
        patch = overview.bad_pixels.read(observation, overview.around(cell, size))
        data = np.where(find_outliers(patch, estimates.law, psf), np.nan, patch.data)
        smooth = box_mean(data, (side, side)).ravel()
        middle, lowest = float(median(smooth)), float(np.fmin.reduce(smooth))
        is_deep = middle - lowest > _DEEP * float(deviation(smooth)) and lowest < -_SUBTRACTED * abs(level)
        # The ring that sharpening or resampling leaves beside a bright star is far fainter than that star.
        if is_deep and level - lowest > 0.05 * (float(np.fmax.reduce(smooth)) - level):
            return level
    return None
