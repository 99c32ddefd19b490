"""The level at which a frame is clipped."""

import math
from collections.abc import Sequence

import numpy as np

from deconv.psf.detail import core_width
from deconv.psf.peaks import joined, plateau
from deconv.restore.estimation.noise import NoiseLaw
from deconv.restore.estimation.overview import Overview
from deconv.restore.estimation.patch import Patch
from deconv.restore.regions import within
from deconv.restore.types import Choice, Observation

_FULL_SCALES = [2.0**bits - 1 for bits in (8, 10, 12, 14, 15, 16)]
_LOOKED_AT = 8
"""The brightest cells of the overview."""
_BRIGHT = 30.0
"""Sigmas of the sky that a flat top must stand above it."""
_LARGEST = 0.2
"""The share of the window that a star may fill."""
_LINEAR = 0.8
"""The share of a flat top's height up to which pixels are believed."""


def find_saturation(
    observation: Observation, overview: Overview, patches: Sequence[Patch], law: NoiseLaw
) -> Choice | None:
    """The level at which the frame is clipped: the header's, that at which the brightest pixels pile up, or
    just under the flat top of a star.
    """
    header = observation.saturation
    peak, typical = overview.peak, float(np.nanmedian(overview.means))
    sigma = float(np.sqrt(law.variance(peak, np.nanmedian(overview.variances))))
    if header is not None and typical + 10 * sigma < header.value <= peak:
        return header
    if law.noiseless or peak <= np.nanmin(overview.means) + 10 * sigma:
        return None
    near = sum(np.count_nonzero((p.data < peak) & (p.data > peak - sigma)) for p in patches)
    at_peak = sum(np.count_nonzero(p.data == peak) for p in patches)
    if peak in _FULL_SCALES or (overview.at_peak >= 5 and at_peak > 2 * near):
        return Choice(peak, "pixels")
    return _under_flat_tops(observation, overview, law) if len(overview.shape) == 2 else None


def _under_flat_tops(observation: Observation, overview: Overview, law: NoiseLaw) -> Choice | None:
    """A flat field, a bias or a resampling leaves the pixels that were clipped a little apart."""
    psf, levels = observation.psf.mean, []
    side = max(math.ceil(24 * core_width(psf)), 96)
    for cell in np.argsort(-np.nan_to_num(overview.means, nan=-np.inf), axis=None)[:_LOOKED_AT].tolist():
        data = overview.bad_pixels.read(observation, overview.around(cell, (side, side))).data
        if np.isnan(data).all():
            continue
        base = float(np.nanquantile(data, 0.2))
        light = np.nan_to_num(data - base)
        middle = np.zeros(data.shape, bool)
        middle[within(overview.around(cell, overview.cell), overview.around(cell, (side, side)))] = True
        own = joined(light > 0.15 * light[middle].max(), middle & (light == light[middle].max()))
        sigma = math.sqrt(law.variance(base, np.nanmedian(overview.variances)))
        is_high = light[own].max() > max((overview.peak - base) / 2, _BRIGHT * sigma)
        if is_high and own.mean() < _LARGEST and (top := plateau(light[own], psf)):
            levels.append(base + _LINEAR * top)
    return Choice(min(levels), "the flat tops of stars") if levels else None
