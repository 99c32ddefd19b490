"""The light across the limb, sector by sector, and the same under Gaussians of every width."""

import math
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array
from deconv.filters import box_mean
from deconv.limb.outline import Limb
from deconv.limb.pictures import blurred, filled, inland

DEPTH, NEAR = 4.5, 3.0
"""In widths of the edge: how far the narrow bins go on the bright side, and on the dark."""
_BINS_A_WIDTH, _GROWTH = 5, 1.25
"""Narrow bins; and the ratio of the distances of the others."""
_SECTORS, _SHORTEST = 32, 2.5
"""The most, and their least length in widths."""
_COVERED = 0.7
"""The share of a sector along which the edge must have been seen."""
_FINEST, _RATIO = 0.7, 1.55
"""The sigma of the narrowest Gaussian, in widths, and the ratio of each to the last."""


@dataclass(frozen=True)
class Sectors:
    """Arrays of (sector, bin). Lengths are in widths of the edge, and distances grow toward the dark side."""

    distance: Array
    light: Array
    noise: Array
    """The variance of `light`; infinite in a bin with no pixel."""
    blurred: Array
    """With a last axis for `sigmas`: the light under each Gaussian."""
    sigmas: Array
    normal: Array
    """Of each sector, as x + iy."""
    curvature: Array
    """Of each sector; negative for a dark disc."""
    ends: Array
    """Of the bins."""


def cut_sectors(light: Array, variance: Array, limb: Limb, reach: float) -> Sectors | None:
    """For a PSF that reaches so many widths. None if too little of the edge has good pixels."""
    ellipse, width, sign = limb.ellipse, limb.width, -1 if limb.is_dark else 1
    arc = len(limb.places) * limb.step * 0.9
    middles = ellipse.spaced(length := max(arc / _SECTORS, _SHORTEST * width, 8.0), limb.places)

    def sector_of(anomaly: Array) -> Array:
        turned = (anomaly - middles.mean() + math.pi) % (2 * math.pi) + middles.mean() - math.pi
        return np.asarray(np.searchsorted((middles[1:] + middles[:-1]) / 2, turned))

    seen = np.bincount(sector_of(ellipse.nearest(limb.places)[0]), minlength=len(middles)) * limb.step
    y, x = np.nonzero(~np.isnan(light))
    anomaly, distance = ellipse.nearest((x + 1j * y).astype(np.complex64))
    distance = distance * (sign / width)
    narrow = max(1 / _BINS_A_WIDTH, 0.4 / width)
    ends = np.arange(-DEPTH, NEAR, narrow)
    farthest = max(float(distance.max()), 2 * NEAR) / ends[-1]
    ends = np.append(ends, ends[-1] * _GROWTH ** np.arange(1, math.log(farthest, _GROWTH) + 1))
    _, normals, curvatures = ellipse.at(middles)
    curvatures, sector = sign * width * curvatures, sector_of(anomaly)
    # Toward the centre of its curvature a sector is too thin to stand for the light beside it.
    is_used = (distance > -DEPTH) & ((distance > 0) | (distance * curvatures[sector] > -0.6))
    is_used &= (distance < NEAR) | inland(light.shape)[y, x]
    shape = len(middles), len(ends) - 1
    bins = (sector * shape[1] + np.searchsorted(ends[1:-1], distance))[is_used]
    y, x = y[is_used], x[is_used]
    counts = np.bincount(bins, minlength=math.prod(shape)).reshape(shape)
    is_whole = (counts[:, np.abs(ends[:-1] + narrow / 2) < 1.5] > 0).mean(axis=1) > 0.4
    ends_seen = (counts[:, ends[1:] < -1.0].any(axis=1)) & (counts[:, ends[:-1] > 1.5].any(axis=1))
    if np.count_nonzero(kept := (seen > _COVERED * length) & is_whole & ends_seen) < 2:
        return None

    def means(values: Array) -> Array:
        return np.asarray(
            (np.bincount(bins, values, counts.size).reshape(shape) / np.maximum(counts, 1))[kept]
        )

    sigmas = _FINEST * _RATIO ** np.arange(max(math.log(reach / _FINEST / 1.5, _RATIO), 2) + 1)
    whole, counted, level = filled(light).astype(np.float32), counts[kept], means(light[y, x])
    # Where the light changes along the limb, a bin's mean depends on where its few pixels happen to lie.
    at = np.where(counted, means(distance[is_used]), (ends[1:] + ends[:-1]) / 2)
    across = np.square(
        np.gradient(filled(np.where(counted, level, np.nan)), axis=1) / np.gradient(at, axis=1)
    )
    across *= means(np.square(distance[is_used], dtype=float)) - at**2
    squares = counted * np.maximum(means(np.square(light[y, x])) - level**2 - across * (counted > 0), 0)
    spread = box_mean(squares, (1, 3)) / np.maximum(box_mean(np.maximum(counted - 1.0, 0), (1, 3)), 1)
    spread *= ends[1:] < NEAR
    return Sectors(
        at,
        level,
        np.where(counted, np.maximum(means(variance[y, x]), spread) / np.maximum(counted, 1), np.inf),
        np.stack([means(blurred(whole, width * sigma)[y, x]) for sigma in sigmas], axis=-1),
        sigmas,
        normals[kept],
        curvatures[kept],
        ends,
    )
