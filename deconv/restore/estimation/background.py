"""The sky under the object.

The object may not go below it, so a sky that is too high adds flux, while one that is too low costs only a
little sharpness. So the estimate errs on the low side.
"""

import math
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array, Mask, Region, Shape
from deconv.restore.estimation.noise import NoiseLaw
from deconv.restore.estimation.overview import Overview

_MESH = 8
"""Cells along the side of a box of a sky that varies."""
_CLEAR = 6.0
"""A cell or pixel this many standard errors below a level shows that the level is not the sky."""
_UNDERSHOOT = 2.5
"""Blur fills in dark features, so the scene may go this many times as deep as the frame does."""
_FEW = 0.08
"""The share of dark cells up to which they are features on a sky, and the frame is no surface."""


@dataclass(frozen=True)
class Sky:
    """A level, and a variation about it that is linear between the centres of cells."""

    level: float
    variation: Array | None = None
    cell: Shape = ()

    def over(self, region: Region) -> Array | float:
        """The sky in a region."""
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


@dataclass(frozen=True)
class _Cells:
    """The cells of an overview against the noise. All is NaN where a cell is."""

    means: Array
    error: Array
    """Of the means."""
    ceiling: Array
    """How high the scene could be at the darkest place in each cell, by its mean and by its lowest pixel."""
    sigma: float
    """Of a typical pixel."""

    @classmethod
    def of(cls, overview: Overview, law: NoiseLaw) -> "_Cells":
        means = overview.means
        lowest = float(np.quantile(means[~np.isnan(means)], 0.02))
        sigma = np.sqrt(law.variance(lowest, overview.variances)) + 0 * means
        shared = law.area if law.smooth else law.redundancy
        error = sigma / math.sqrt(max(math.prod(overview.cell) / shared, 1))
        return cls(
            means,
            error,
            np.minimum(means + _CLEAR * error, overview.lows + _CLEAR * sigma),
            float(np.nanmedian(sigma)),
        )

    def cluster(self, variation: Array | float = 0.0) -> tuple[float, float]:
        """The lowest level that many cells gather at, and their share. A dark patch is not many."""
        known = ~np.isnan(self.means)
        means, error = (self.means - variation)[known], self.error[known]
        lowest = _cluster_from(0.03, means, error)
        above = _cluster_from(0.2, means, error) if lowest[1] < 0.2 else lowest
        return above if above[1] > max(0.35, 3 * lowest[1]) else lowest


def dark_cells(overview: Overview, law: NoiseLaw) -> Mask:
    """The cells that hold something clearly darker than the faint parts of the frame."""
    cells = _Cells.of(overview, law)
    level, share = cells.cluster()
    return np.asarray(cells.ceiling < (level if share >= 0.1 else np.nanquantile(cells.means, 0.03)))


def estimate_sky(overview: Overview, law: NoiseLaw, is_local: bool = False) -> tuple[Sky, str]:
    """The sky, and how it was found. If the bound `is_local`, a few dark features may lie below it."""
    cells = _Cells.of(overview, law)
    means, known, error = cells.means, ~np.isnan(cells.means), float(np.nanmedian(cells.error))
    level, share = cells.cluster()
    # The bias is extrapolated from the noise, and anything darker refutes it.
    bias = law.empty_level if law.empty_level < np.nanmin(cells.ceiling) else -np.inf
    physical = max(bias, 0.0 if means[known].min() > 0 else -np.inf)
    candidates = []
    if share < 0.5 and means.ndim == 2 and min(means.shape) >= 2 * _MESH:
        variation = _mesh(means, known, error)
        variation -= np.median(variation)
        offset, varying_share = cells.cluster(variation)
        if varying_share > max(0.5, 1.5 * share):
            candidates.append((Sky(offset, variation, overview.cell), "pixels, varying over the frame"))
    if share >= 0.1:
        candidates.append((Sky(level), "pixels"))
    else:
        level = float(np.quantile(means[known], 0.25))
    for sky, source in candidates:
        depths = sky.level + (0 if sky.variation is None else sky.variation) - cells.ceiling
        if np.mean(depths[known] >= 0) <= _FEW * is_local:
            return sky if sky.variation is not None else Sky(max(level, law.empty_level)), source
    depth = max(level - float(np.nanmin(cells.ceiling)), 0) + 3 * error
    return Sky(max(level - _UNDERSHOOT * depth, physical)), "pixels, below the darkest feature"


def _cluster_from(share: float, means: Array, error: Array) -> tuple[float, float]:
    """The level that cells gather at near a quantile, and their share."""
    level = float(np.quantile(means, share, method="lower"))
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
