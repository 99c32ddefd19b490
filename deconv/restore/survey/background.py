"""The sky under the object.

The object may not go below it, so a sky that is too high adds flux, while one that is too low costs only a
little sharpness. Every doubt is therefore settled downwards.
"""

import math
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array, Mask, Region, Shape
from deconv.restore.survey.noise import NoiseLaw
from deconv.restore.survey.overview import Overview

_MESH = 8
"""Cells along the side of a box of a sky that varies."""
_CLEAR = 6.0
"""A cell or pixel this many standard errors below a level shows that the level is not the sky."""
_UNDERSHOOT = 2.5
"""Blur fills in dark features, so the scene may go this many times as deep as the frame does."""


@dataclass(frozen=True)
class Sky:
    """A level, and a variation about it that is linear between the centres of cells."""

    level: float
    variation: Array | None = None
    cell: Shape = ()

    def over(self, region: Region) -> Array | float:
        """The sky in a region of the frame."""
        if self.variation is None:
            return self.level
        values = self.variation
        for axis, (span, side) in enumerate(zip(region, self.cell, strict=True)):
            last = values.shape[axis] - 1
            place = np.clip((np.arange(span.start, span.stop) + 0.5) / side - 0.5, 0, last)
            below = place.astype(int)
            share = (place - below).reshape(-1, *(1,) * (values.ndim - axis - 1))
            values = (
                values.take(below, axis) * (1 - share)
                + values.take(np.minimum(below + 1, last), axis) * share
            )
        return values + self.level


def estimate_sky(overview: Overview, law: NoiseLaw) -> tuple[Sky, str]:
    """The sky, and how it was found."""
    means, known = overview.means, ~np.isnan(overview.means)
    lowest = float(np.quantile(means[known], 0.02))
    pixels = math.prod(overview.cell) / law.redundancy
    error = np.broadcast_to(np.sqrt(law.variance(lowest, overview.variances) / pixels), means.shape)[known]
    # How high the scene could be at the darkest place in each cell, by its mean and by its lowest pixel.
    ceiling = np.minimum(
        means[known] + _CLEAR * error, overview.lows[known] + _CLEAR * error * math.sqrt(pixels)
    )
    level, share = _lowest_cluster(means[known], error)
    if share < 0.5 and means.ndim == 2 and min(means.shape) >= 2 * _MESH:
        variation = _mesh(means, known, float(np.median(error)))
        variation -= np.median(variation)
        offset, varying_share = _lowest_cluster((means - variation)[known], error)
        if varying_share > max(0.5, 1.5 * share) and (ceiling - variation[known]).min() > offset:
            return Sky(offset, variation, overview.cell), "pixels, varying over the frame"
    if share < 0.1:
        level = float(np.quantile(means[known], 0.25))
    elif ceiling.min() > level:
        return Sky(max(level, law.empty_level)), "pixels"
    depth = max(level - float(ceiling.min()), 0) + 3 * float(np.median(error))
    physical = 0.0 if means[known].min() > 0 else -np.inf
    return Sky(
        max(level - _UNDERSHOOT * depth, law.empty_level, physical)
    ), "pixels, below the darkest feature"


def _lowest_cluster(means: Array, error: Array) -> tuple[float, float]:
    """The lowest level that cells gather at, and their share."""
    level = float(np.quantile(means, 0.03, method="lower"))
    for _ in range(8):
        near = np.abs(means - level) <= 2 * error
        level = float(np.mean(means[near])) if near.any() else level
    return level, float(np.mean(np.abs(means - level) <= 2 * error))


def _mesh(means: Array, known: Mask, unit: float) -> Array:
    import sep

    pedestal = float(np.median(means[known]))
    scaled = np.where(known, (means - pedestal) / unit, 0)
    sky = sep.Background(scaled, mask=~known, bw=_MESH // 2, bh=_MESH // 2, fw=3, fh=3)
    return np.asarray(sky.back() * unit + pedestal)
